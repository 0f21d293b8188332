"""The seeing-wide pedestal that a companion leaves in the statistic, under its sharp peak."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.frames import Array

MIN_D_OVER_R0 = 6.0
"""In better seeing the pedestal is too narrow to be told from the peak, and is not used."""
_CELLS = 48


@dataclass(frozen=True)
class Seeing:
    """What sets the pedestal's shape."""

    d_over_r0: float
    flux_e: float
    noise_variance_e2: float
    window_px: int


class Pedestal:
    """The statistic's response to a companion if frames held no speckles, only the mean halo.

    It gives the shape alone. Injections measure the height, as a share of the variance.
    """

    def __init__(self, grid: OffsetGrid, seeing: Seeing) -> None:
        self._grid = grid
        self._cell_px = seeing.window_px / _CELLS
        self._axis = (np.arange(_CELLS) - _CELLS // 2) * self._cell_px
        self._radii = np.linspace(0, seeing.window_px + 2 * grid.reach_px, 400)
        baseline = (np.arange(200) + 0.5) / 200 * min(4 / seeing.d_over_r0, 1)
        # Fried's short-exposure transfer function: windows follow the image's motion.
        turbulence = (
            3.44 * (baseline * seeing.d_over_r0) ** (5 / 3) * (1 - 0.8 * baseline ** (1 / 3))
        )
        diffraction = np.arccos(baseline) - baseline * np.sqrt(1 - baseline**2)
        rings = special.j0(2 * np.pi * np.outer(self._radii / grid.resolution_px, baseline))
        profile = rings @ (np.exp(-turbulence) * diffraction * baseline) * 8 * baseline[0]
        self._profile = np.maximum(profile, 0) * seeing.flux_e / grid.resolution_px**2
        self._star = self._halo(0, 0)
        self._weights = 1 / (self._star + seeing.noise_variance_e2)
        self._template = fft.rfft2(self._star, (2 * _CELLS, 2 * _CELLS)).conj()
        lags = fft.fftfreq(2 * _CELLS, 1 / (2 * _CELLS))
        self._to_pixels = np.sinc(grid.wide_axis[:, None] / self._cell_px - lags)
        self._to_pixels *= np.exp(
            -0.5 * ((grid.wide_axis[:, None] / self._cell_px - lags) / 3) ** 2
        )
        light = self._light(0.7 * grid.radius_px, 0)
        self._reference = float(np.sum(light**2 * self._weights))

    def of(self, companions: list[tuple[float, float, float]], variance: Array) -> Array:
        """The wide map for companions (dx, dy, flux ratio), scaled by a cropped variance map."""
        light = sum(ratio * self._light(dx, dy) for dx, dy, ratio in companions) * self._weights
        lags = fft.irfft2(fft.rfft2(light, (2 * _CELLS, 2 * _CELLS)) * self._template)
        ring = np.abs(self._grid.separation - 0.7 * self._grid.radius_px) < 1
        scale = variance[ring].mean() / self._reference
        return self._to_pixels @ (lags - lags[0, 0]) @ self._to_pixels.T * scale

    def _halo(self, dx_px: float, dy_px: float) -> Array:
        radius = np.hypot(self._axis - dx_px, self._axis[:, None] - dy_px)
        return np.interp(radius, self._radii, self._profile)

    def _light(self, dx_px: float, dy_px: float) -> Array:
        """A companion's halo, less what the fitted flux and background take up."""
        light = self._halo(dx_px, dy_px).ravel()
        levels = np.array([self._star.ravel(), np.ones(light.size)])
        weighted = levels * self._weights.ravel()
        light -= np.linalg.solve(weighted @ levels.T, weighted @ light) @ levels
        return light.reshape(self._star.shape)
