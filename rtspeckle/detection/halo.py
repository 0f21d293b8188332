"""The seeing-wide pedestal that a companion leaves in the statistic, under its sharp peak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from rtspeckle.detection.grid import OffsetGrid, value_at
from rtspeckle.frames import Array

MIN_D_OVER_R0 = 6.0
"""In better seeing the pedestal is too narrow to be told from the peak, and is not used."""
WIDTHS = (1.0, 0.6)
"""The widths of the model halos, relative to the seeing. The narrower one represents the clumps
that a single frame's halo has and the mean halo lacks."""
SKIRT = 2.2
"""The Gaussian sigma, in lambda/D, of the peak and its rings once they are smoothed."""
SHAPES = len(WIDTHS) + 1
_CELLS = 40
Sites = Sequence[tuple[float, float, float]]
"""(dx, dy, flux ratio) of companions."""


@dataclass(frozen=True)
class Seeing:
    """What sets the pedestal's shape."""

    d_over_r0: float
    flux_e: float
    noise_variance_e2: float
    window_px: int


class Pedestal:
    """Shapes that sum to a companion's smooth part. Injections measure their heights."""

    def __init__(self, grid: OffsetGrid, seeing: Seeing) -> None:
        self._grid = grid
        self._halos = [_Halo(grid, seeing, width * seeing.d_over_r0) for width in WIDTHS]
        self._ring = np.abs(grid.separation - _Halo.REFERENCE * grid.radius_px) < 1

    def of(self, sites: Sites, variance: Array) -> Array:
        """(SHAPES, y, x), each in proportion to the variance map."""
        axis, root = self._grid.x[0], np.sqrt(variance)
        skirt, sigma_px = np.zeros(variance.shape), SKIRT * self._grid.resolution_px
        for dx, dy, ratio in sites:
            along_x, along_y = (np.exp(-0.5 * ((axis - at) / sigma_px) ** 2) for at in (dx, dy))
            skirt += np.outer(along_y * ratio * value_at(root, dx, dy), along_x)
        scale = variance[self._ring].mean()
        return np.array([*(halo.statistic(sites) * scale for halo in self._halos), skirt * root])


class _Halo:
    """The statistic of a companion if frames held no speckles, on a coarse grid."""

    REFERENCE = 0.7
    """The share of the map's radius at which the variance is taken for 1."""

    def __init__(self, grid: OffsetGrid, seeing: Seeing, d_over_r0: float) -> None:
        cell_px = seeing.window_px / _CELLS
        self._axis = (np.arange(_CELLS) - _CELLS // 2) * cell_px
        self._radii = np.linspace(0, seeing.window_px + grid.reach_px, 120)
        baseline = (np.arange(160) + 0.5) / 160 * min(4 / d_over_r0, 1)
        # Fried's short-exposure transfer function, since the window follows the image's motion.
        turbulence = 3.44 * (baseline * d_over_r0) ** (5 / 3) * (1 - 0.8 * baseline ** (1 / 3))
        diffraction = np.arccos(baseline) - baseline * np.sqrt(1 - baseline**2)
        rings = special.j0(2 * np.pi * np.outer(self._radii / grid.resolution_px, baseline))
        profile = rings @ (np.exp(-turbulence) * diffraction * baseline) * 8 * baseline[0]
        self._profile = np.maximum(profile, 0) * seeing.flux_e / grid.resolution_px**2
        star = self._image(0, 0)
        self._weights = 1 / (star + seeing.noise_variance_e2)
        self._levels = np.array([star.ravel(), np.ones(star.size)])
        weighted = self._levels * self._weights.ravel()
        self._level_fit = np.linalg.solve(weighted @ self._levels.T, weighted)
        light = self._light(self.REFERENCE * grid.radius_px, 0)
        self._template = fft.rfft2(star, (2 * _CELLS,) * 2).conj() / np.sum(
            light**2 * self._weights
        )
        distance = grid.x[0][:, None] / cell_px - fft.fftfreq(2 * _CELLS, 1 / (2 * _CELLS))
        self._to_pixels = np.exp(-0.5 * (distance / max(grid.smoothing_px / cell_px, 0.7)) ** 2)
        self._to_pixels /= self._to_pixels.sum(axis=1, keepdims=True)

    def statistic(self, sites: Sites) -> Array:
        """Smoothed, on the pixels of the result."""
        light = sum(ratio * self._light(dx, dy) for dx, dy, ratio in sites) * self._weights
        lags = fft.irfft2(fft.rfft2(light, (2 * _CELLS,) * 2) * self._template)
        return self._to_pixels @ (lags - lags[0, 0]) @ self._to_pixels.T

    def _image(self, dx_px: float, dy_px: float) -> Array:
        radius = np.hypot(self._axis - dx_px, self._axis[:, None] - dy_px)
        return np.interp(radius, self._radii, self._profile)

    def _light(self, dx_px: float, dy_px: float) -> Array:
        """A companion's halo, less what the fitted flux and background take up."""
        light = self._image(dx_px, dy_px)
        return light - (self._level_fit @ light.ravel() @ self._levels).reshape(light.shape)
