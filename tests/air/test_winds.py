"""Winds from screens that are moved by whole samples, which shares no code with the estimate."""

import numpy as np
import pytest
from scipy import fft, ndimage

from rtspeckle.air.flow import Flow, Wind
from rtspeckle.air.winds import estimate_flow, lagged_spectra
from rtspeckle.optics.pupil import Pupil, sample_aperture
from rtspeckle.optics.waves import PlaneWaves

SIZE, R0, SPACING_M = 48, 7.0, 0.015
WAVES, APERTURE = PlaneWaves(SIZE), sample_aperture(Pupil(0.2), 44, SIZE)
APERTURE /= np.linalg.norm(APERTURE)


def screen(rng):
    f = np.hypot(fft.fftfreq(256)[:, None], fft.fftfreq(256)).clip(1 / 256)
    spread = np.sqrt(0.0229 * R0 ** (-5 / 3) * f ** (-11 / 3))
    return fft.ifft2(spread * fft.fft2(rng.normal(size=f.shape))).real


def blown(rng, x, y, frames=24):
    layer = screen(rng)
    return np.array([np.roll(layer, (t * y, t * x), (0, 1))[:SIZE, :SIZE] for t in range(frames)])


def estimate(phases, log_amplitudes=None):
    seen = lagged_spectra(WAVES, np.float32(phases), log_amplitudes, APERTURE)
    return estimate_flow(seen, WAVES, APERTURE, SPACING_M, R0, 1e6)


def shares_near(flow, velocity):
    near = [w for w in flow.winds if abs(complex(w.x_m, w.y_m) / SPACING_M / velocity - 1) < 0.35]
    return sum(w.phase_share for w in near), sum(w.amplitude_share for w in near)


@pytest.mark.parametrize("seed", range(3))
def test_two_layers_come_back_with_their_shares(seed):
    rng = np.random.default_rng(seed)
    ground, aloft = blown(rng, 1, 0), blown(rng, -2, 3)
    twinkle = np.float32([ndimage.laplace(each) for each in aloft])
    flow = estimate(0.7**0.5 * ground + 0.3**0.5 * aloft, twinkle)
    slow, fast = shares_near(flow, 1)[0], shares_near(flow, -2 + 3j)[0]
    assert slow + fast > 0.8
    # These layers have none of the scatter that the estimate assumes, which favours the fast one.
    assert 0.25 < fast < slow < 0.75
    assert shares_near(flow, -2 + 3j)[1] > 0.6
    assert flow.boiling < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_independent_screens_have_no_flow(seed):
    rng = np.random.default_rng(seed)
    assert estimate([screen(rng)[:SIZE, :SIZE] for _ in range(16)]) is None


def test_a_wind_turns_each_wave_and_boiling_fades_it():
    flow = Flow((Wind(0.02, -0.01, 0.0, 1.0, 1.0),), 0.1, 1.0)
    fx, fy = np.array([[3.0], [-3.0]]), np.array([5.0])
    turns = -2 * (fx[:, 0] * 0.02 - 5 * 0.01)
    wanted = np.exp(2j * np.pi * turns - 0.2)
    np.testing.assert_allclose(flow.correlation(fx, fy, np.array([2.0]))[0, 0].ravel(), wanted)


def test_a_pupil_of_small_holes_shows_no_wind():
    holes = np.zeros((SIZE, SIZE), np.float32)
    holes[4::8, 4::8] = 1 / 6
    seen = lagged_spectra(WAVES, np.float32(blown(np.random.default_rng(0), 1, 0)), None, holes)
    assert estimate_flow(seen, WAVES, holes, SPACING_M, R0, 1e6) is None
