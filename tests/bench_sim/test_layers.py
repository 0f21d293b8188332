"""The layered sky and its dispersion against their theory."""

import numpy as np
import pytest
from scipy import special

from bench_sim import Bench
from bench_sim.atmosphere import Atmosphere
from rtspeckle.errors import InputError

R0_M = 0.2
WAVELENGTH_M = 600e-9


@pytest.fixture
def air(small_config):
    def make(layers, *settings, spacing_m=0.05):
        settings = (f"layers={layers}", *settings)
        config = small_config(*(f"simulation.{text}" for text in settings))
        return Atmosphere(config, (np.arange(24) - 11.5) * spacing_m)

    return make


def test_layers_add_up_to_the_stated_seeing(air):
    atmosphere = air([[0, 3, 6, 20], [0, 1, 20, 250]], "interval_s=0.37", "outer_scale_m=5")
    screens = np.array([atmosphere.phase_rad(index) for index in range(500)])
    for dy, dx in [(0, 4), (4, 0), (0, 20), (9, 9)]:
        z = 2 * np.pi * np.hypot(dx, dy) * 0.05 / 5
        correlation = 2 ** (1 / 6) / special.gamma(5 / 6) * z ** (5 / 6) * special.kv(5 / 6, z)
        steps = screens[:, dy:, dx:] - screens[:, : 24 - dy, : 24 - dx]
        expected = 0.1726 * (5 / R0_M) ** (5 / 3) * (1 - correlation)
        assert np.mean(steps**2) == pytest.approx(expected, rel=0.1)
    assert atmosphere.amplitude(0) is None


def test_a_high_layer_scintillates_as_rytov_says(air):
    atmosphere = air([[0, 0.7, 6, 20], [9000, 0.3, 20, 70]], "interval_s=0.37", spacing_m=0.01)
    amplitude = np.array([atmosphere.amplitude(index) for index in range(400)])
    wavenumber = 2 * np.pi / WAVELENGTH_M
    turbulence = 0.3 * R0_M ** (-5 / 3) / (0.423 * wavenumber**2)  # the integral of Cn^2
    expected = 0.563 * wavenumber ** (7 / 6) * turbulence * 9000 ** (5 / 6)
    assert np.log(amplitude).var() == pytest.approx(expected, rel=0.08)
    assert np.mean(amplitude**2) == pytest.approx(1, abs=0.015)


def test_light_gathers_where_the_phase_converges(air):
    """Transport of intensity: over a short z, ln(I) = -z / k x the Laplacian of the phase."""
    atmosphere = air([[300, 1, 6, 20]])
    phase, amplitude = atmosphere.phase_rad(3), atmosphere.amplitude(3)
    laplacian = np.diff(phase, 2, axis=0)[:, 1:-1] + np.diff(phase, 2, axis=1)[1:-1]
    assert np.corrcoef(laplacian.ravel(), np.log(amplitude[1:-1, 1:-1]).ravel())[0, 1] < -0.9


def test_the_wind_carries_phase_and_amplitude_its_way(air):
    direction_deg = np.degrees(np.arctan2(4, -3))
    atmosphere = air([[8000, 1, 25, float(direction_deg)]], "interval_s=0.01", "boiling_s=1e9")
    for screen in (atmosphere.phase_rad, atmosphere.amplitude):
        assert np.ptp(screen(8)[4:, :-3] - screen(7)[:-4, 3:]) < 1e-6
        assert np.ptp(screen(8) - screen(7)) > 0.1


def test_boiling_renews_a_layer_gradually(air):
    atmosphere = air([[0, 1, 0, 0]], "interval_s=0.002", "boiling_s=0.1")
    ripples = [np.diff(atmosphere.phase_rad(index), 2).ravel() for index in range(151)]
    likeness = np.corrcoef(ripples)
    assert np.diag(likeness, 1).min() > 0.995
    assert abs(likeness[0, 150]) < 0.2


def test_an_exposure_is_the_mean_of_its_instants(small_config):
    layers = "simulation.layers=[[0, 0.7, 6, 20], [9000, 0.3, 25, 70]]"
    long = Bench(small_config(layers, "simulation.exposure_s=0.003")).image(0)
    short = Bench(small_config(layers, "simulation.interval_s=0.0002"))
    mean = np.mean([short.image(index) for index in range(-7, 8)], axis=0)
    photon_noise = np.sqrt(mean)
    assert np.std((long - mean) / photon_noise) < 0.1
    assert np.std((short.image(0) - mean) / photon_noise) > 0.5


def test_the_sensor_sees_the_scintillation(small_config):
    def scatter(distance_m):
        config = small_config(
            f"simulation.layers=[[{distance_m}, 1, 6, 20]]", "simulation.r0_m=0.3"
        )
        bench = Bench(config)
        spots = bench.frame(0).wfs - 100.0
        middle = len(spots) // 2
        inner = spots[middle - 32 : middle + 32, middle - 32 : middle + 32]
        flux = inner.reshape(8, 8, 8, 8).sum(axis=(1, 3))
        return flux.std() / flux.mean()

    assert scatter(20_000) > 4 * scatter(0)


def test_dispersion_draws_the_star_out_as_it_grows_and_rotates(small_config):
    band = ("camera.bandwidth_nm=6", "simulation.turbulence=none")
    sharp = np.fft.fft2(Bench(small_config(*band)).image(0))
    settings = ("mas=60", "drift_to_mas=240", "drift_frames=10", "angle_deg=20")
    settings += ("turn_deg_per_frame=9",)
    bench = Bench(small_config(*band, *(f"simulation.dispersion_{text}" for text in settings)))
    frequency = np.fft.fftfreq(96)
    for index, length_px, angle in [(0, 60 / 48, np.radians(20)), (10, 240 / 48, np.radians(110))]:
        along = frequency * np.cos(angle) + frequency[:, None] * np.sin(angle)
        expected = sharp * np.sinc(along * length_px)
        assert np.abs(np.fft.fft2(bench.image(index)) - expected).max() < 3e-3 * abs(sharp[0, 0])


def test_dispersion_moves_the_red_end_along_its_direction(small_config, tmp_path):
    (tmp_path / "red.txt").write_text("570 0.001\n620 0.001\n621 1\n630 1\n")
    settings = ("camera.bandwidth_nm=60", f"camera.spectrum='{tmp_path / 'red.txt'}'")
    settings += ("simulation.dispersion_mas=480", "simulation.dispersion_angle_deg=90")
    image = Bench(small_config(*settings, "simulation.turbulence=none")).image(0)
    assert np.unravel_index(image.argmax(), image.shape) == (48 + 4, 48)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (("layers=[[0, 1, 5, 0]]", "wind_m_s=3"), "remove wind_m_s"),
        (("layers=[[0, 1, 5, 0]]", "scintillation_index=0.1"), "remove scintillation_index"),
        (("layers=[[0, 1, 20, 0]]", "exposure_s=2"), "give it in seconds"),
        (("layers=[[0, 1, 5, 0]]", "exposure_s=0.004", "interval_s=0.002"), "longer than"),
        (("layers=[[0, 0, 5, 0]]",), "layers"),
        (("interval_s=0.002",), "no effect without wind"),
        (("dispersion_mas=20",), "set camera.bandwidth_nm"),
    ],
)
def test_an_impossible_sky_is_refused(small_config, settings, words):
    with pytest.raises(InputError, match=words):
        Bench(small_config(*(f"simulation.{text}" for text in settings)))
