"""The sensor behind diffracting lenslets, under Kolmogorov screens."""

import numpy as np
import pytest
from scipy import fft, ndimage

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.sensor.wavefront import WavefrontSensor

LENSLETS, CELL, PITCH_M, WAVELENGTH_M = 14, 8, 0.09, 550e-9
SIDE = LENSLETS * CELL
AXIS_M = (np.arange(SIDE) - (SIDE - 1) / 2) * PITCH_M / CELL
PUPIL = np.hypot(AXIS_M, AXIS_M[:, None]) < LENSLETS * PITCH_M / 2


@pytest.fixture(scope="module")
def screens():
    """32 screens whose r0 is one pitch."""
    frequency = fft.fftfreq(4 * SIDE)
    squared = frequency**2 + frequency[:, None] ** 2
    squared[0, 0] = np.inf
    amplitude = np.sqrt(0.0229 * CELL ** (-5 / 3) * squared ** (-11 / 6)) / (4 * SIDE)
    rng = np.random.default_rng(1)
    field = fft.fft2(amplitude * (rng.normal(size=(*squared.shape, 2)) @ [1, 1j]))
    tiles = field.reshape(4, SIDE, 4, SIDE).swapaxes(1, 2).reshape(-1, SIDE, SIDE)
    return np.concatenate([tiles.real, tiles.imag])


def spots(phase, photons):
    """Each lenslet's far field, two pixels per lambda/d, spilling into its neighbours' cells."""
    cells = (PUPIL * np.exp(1j * phase)).reshape(LENSLETS, CELL, LENSLETS, CELL).swapaxes(1, 2)
    far = fft.fftshift(abs(fft.fft2(cells, (2 * CELL, 2 * CELL))) ** 2, (2, 3))
    image = np.zeros((SIDE + CELL, SIDE + CELL))
    for j, i in np.ndindex(LENSLETS, LENSLETS):
        image[j * CELL : (j + 2) * CELL, i * CELL : (i + 2) * CELL] += far[j, i]
    return image * photons / (2 * CELL**2) ** 2


@pytest.fixture(scope="module")
def sensor():
    scale_mas = np.degrees(WAVELENGTH_M / PITCH_M / 2) * 3600e3
    keys = Sensor(
        pixel_scale_mas=scale_mas, pupil_diameter_px=SIDE, gain_e_per_adu=0.6, read_noise_e=1.3
    )
    telescope = Telescope(diameter_m=LENSLETS * PITCH_M)
    return WavefrontSensor(spots(0, 1e4), keys, telescope, WAVELENGTH_M * 1e9)


@pytest.mark.parametrize(
    ("r0_m", "photons", "worst"), [(0.1, 3000, 0.42), (0.3, 3000, 0.42), (0.2, 150, 0.75)]
)
def test_phase_and_r0(sensor, screens, r0_m, photons, worst):
    strength = (PITCH_M / r0_m) ** (5 / 3)
    nodes = np.meshgrid(*[AXIS_M / sensor.spacing_m + (sensor.size - 1) / 2] * 2, indexing="ij")
    rng = np.random.default_rng(2)
    variances, estimates = [], []
    for screen in screens * np.sqrt(strength):
        light = spots(screen, photons)
        measured = sensor.measure((rng.poisson(light) + rng.normal(0, 1.3, light.shape)) / 0.6)
        phase = ndimage.map_coordinates(measured.phase_rad, [axis[PUPIL] for axis in nodes])
        variances.append((phase - screen[PUPIL]).var())
        estimates.append(measured.r0_m)
    # No sensor sees beyond its lenslets' Nyquist frequency, where 0.23 of the strength lies.
    assert 0.15 < np.mean(variances) / strength < worst
    # A centroid lies between the Zernike tilt, which the estimate assumes, and the mean gradient,
    # for which it would be 9 % too large.
    assert 0.97 < np.mean(estimates) / r0_m < 1.09
