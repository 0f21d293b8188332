"""Turbulence against its theory."""

import numpy as np
import pytest
from scipy import special

from bench_sim.atmosphere import Atmosphere
from rtspeckle.errors import InputError

SPACING_M = 1 / 20
X_M = (np.arange(24) - 11.5) * SPACING_M
R0_M = 0.2
# So far in a frame that even the largest waves have nothing in common from one to the next.
GALE = "wind_m_s=3.3e11"


@pytest.fixture
def air(small_config):
    def make(*settings, x_m=X_M):
        return Atmosphere(small_config(*(f"simulation.{text}" for text in settings)), x_m)

    return make


def structure_function(lag_m, outer_scale_m):
    if outer_scale_m is None:
        return 6.88 * (lag_m / R0_M) ** (5 / 3)
    z = 2 * np.pi * lag_m / outer_scale_m
    correlation = 2 ** (1 / 6) / special.gamma(5 / 6) * z ** (5 / 6) * special.kv(5 / 6, z)
    return 0.1726 * (outer_scale_m / R0_M) ** (5 / 3) * (1 - correlation)


def assert_structure(screens, outer_scale_m):
    """Within 3 % and the sample's own error, along x, along y and along a diagonal."""
    size = screens.shape[1]
    for dy, dx in [(0, 4), (4, 0), (0, 20), (20, 0), (9, 9)]:
        steps = screens[:, dy:, dx:] - screens[:, : size - dy, : size - dx]
        expected = structure_function(np.hypot(dx, dy) * SPACING_M, outer_scale_m)
        ratios = np.mean(steps**2, axis=(1, 2)) / expected
        assert abs(ratios.mean() - 1) < 0.03 + 3 * ratios.std() / np.sqrt(len(ratios))


@pytest.mark.parametrize("outer_scale_m", [None, 25.0, 2.0])
def test_independent_screens_have_the_structure_function_of_theory(air, outer_scale_m):
    atmosphere = air(f"outer_scale_m={outer_scale_m}" if outer_scale_m else "turbulence=kolmogorov")
    screens = np.array([atmosphere.phase_rad(index) for index in range(2000)])
    assert_structure(screens, outer_scale_m)
    slopes = screens[:, 0, 20] - screens[:, 0, 0]
    assert abs(np.corrcoef(slopes[1:], slopes[:-1])[0, 1]) < 0.08


@pytest.mark.parametrize(
    ("outer_scale_m", "settings", "frames"),
    [(None, (GALE, "turbulence=kolmogorov"), 200), (5.0, ("wind_m_s=130", "outer_scale_m=5"), 500)],
)
def test_frozen_screens_have_it_too(air, outer_scale_m, settings, frames):
    atmosphere = air(*settings)
    assert_structure(np.array([atmosphere.phase_rad(i) for i in range(frames)]), outer_scale_m)


def test_kolmogorov_phase_has_the_variances_of_noll(air):
    atmosphere = air("turbulence=kolmogorov")
    x, y = np.meshgrid(X_M, X_M)
    disc = np.hypot(x, y) < 0.5
    phases = np.array([atmosphere.phase_rad(index)[disc] for index in range(2000)]).T
    plane = np.column_stack([np.ones(disc.sum()), x[disc], y[disc]])
    without_tilt = phases - plane @ np.linalg.lstsq(plane, phases)[0]
    strength = (2 * SPACING_M * np.sqrt(disc.sum() / np.pi) / R0_M) ** (5 / 3)
    assert phases.var(axis=0).mean() == pytest.approx(1.03 * strength, rel=0.07)
    assert without_tilt.var() == pytest.approx(0.134 * strength, rel=0.05)


@pytest.mark.parametrize("turbulence", ["von-karman", "kolmogorov"])
def test_wind_carries_the_phase_towards_positive_x(air, turbulence):
    atmosphere = air("wind_m_s=7.5", "frame_rate_hz=50", f"turbulence={turbulence}")
    for index in (0, 8, 123_456):
        change = atmosphere.phase_rad(index + 1)[:, 3:] - atmosphere.phase_rad(index)[:, :-3]
        assert np.ptp(change) < 1e-5


def test_frozen_flow_does_not_repeat(air):
    atmosphere = air("wind_m_s=120")  # one width of the grid in a frame
    strip = np.hstack([np.diff(atmosphere.phase_rad(i), 2, axis=0) for i in range(200)])
    power = np.sum(np.abs(np.fft.rfft(strip)) ** 2, axis=0)
    correlation = np.fft.irfft(power)
    assert np.abs(correlation[10:-10]).max() < 0.1 * correlation[0]


def test_drifting_seeing_scales_the_phase_between_its_extremes(air):
    steady, drifting = air(), air("r0_drift_to_m=0.12", "r0_drift_frames=40")
    assert [drifting.r0_m(i) for i in (0, 20, 40, 80)] == pytest.approx([0.2, 0.16, 0.12, 0.2])
    assert np.allclose(drifting.phase_rad(40), steady.phase_rad(40) * (0.2 / 0.12) ** (5 / 6))


def test_adaptive_optics_leave_the_variance_of_a_capped_spectrum(air):
    atmosphere = air("ao_actuators=4", "turbulence=kolmogorov")
    variance = np.mean([atmosphere.phase_rad(index).var() for index in range(200)])
    # The flat part gives pi f^2 Phi(f) at the cut, and the power law beyond it 1.2 times that.
    expected = 0.0229 * np.pi * R0_M ** (-5 / 3) * (2.2 * 2.0 ** (-5 / 3) - 1.2 * 11.2 ** (-5 / 3))
    assert variance == pytest.approx(expected, rel=0.05)


def test_scintillation_has_its_index_and_keeps_the_mean_flux(air):
    atmosphere = air("scintillation_index=0.2")
    intensity = np.array([atmosphere.amplitude(index) ** 2 for index in range(200)])
    assert intensity.mean() == pytest.approx(1, abs=0.01)
    assert intensity.var() == pytest.approx(0.2, rel=0.05)
    assert air().amplitude(0) is None


def test_an_exposure_averages_the_phase_along_the_wind(air):
    moving = air("wind_m_s=10", "exposure_s=0.008")
    mean = sum(share * phase for share, phase, _ in moving.exposure(3))
    delays_s = (np.arange(40) - 19.5) / 40 * 0.008
    plain = np.mean([moving.phase_rad(3, delay_s) for delay_s in delays_s], axis=0)
    assert np.std(mean - plain) < 0.01 * np.std(mean - moving.phase_rad(3))


def test_an_exposure_in_the_wrong_unit_is_refused(air):
    with pytest.raises(InputError, match=r"exposure_s.*seconds"):
        air("wind_m_s=10", "exposure_s=5")
