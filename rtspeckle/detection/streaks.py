"""The last guard: light that is drawn out along a line or an arc is no point source."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.levels import robust_level, sigmas_above_one, significant_level
from rtspeckle.frames import Array

AXIS_SIGMA, AXIS_REPORTED_SIGMA = 3.5, 5.0
"""How far the variance along the star's row or column must stand above chance to count as noise,
and to be reported."""
AXIS_WIDTH, AXIS_LENGTH = 2.0, 5.0
"""In lambda/D: how far to each side of an axis strips are judged, and the Gaussian sigma along
them."""
RAY = (1.5, 4.5)
"""From where to where, in lambda/D from a peak, a streak is sought. A second point source covers
under half of that, and dispersion does not draw a peak out so far."""
ONE_SIDE, BOTH_SIDES = (3.0, 0.35), (2.2, 0.3)
"""A streak's least height on one side of a peak, and on both: in sigma, and as a share of the peak.
Noise reaches either beside one peak in several hundred."""
LINED_UP = 3
"""So many peaks on one axis of the detector are no coincidence."""
ARTEFACT_SNR = 2.0
"""The noise about an artefact is raised until it has no more than this S/N."""
AXIS_NAMES = ("row", "column")


@dataclass(frozen=True)
class AxisExcess:
    """The variance along the star's row and column."""

    level: Array
    """As a multiple of the sky's around them; 1 elsewhere."""
    samples: float
    """The independent values on which it rests."""
    reported: tuple[str, ...]
    """Those of `AXIS_NAMES` along which it is beyond doubt."""


@dataclass(frozen=True)
class Artefact:
    """A peak that was not listed because of its surroundings."""

    dx_px: float
    dy_px: float
    axis: str
    """The one of `AXIS_NAMES` on which it lies, or empty."""
    variance: Array
    """What it adds to the sharp part's noise, as a multiple of the summed variance."""


class DetectorAxes:
    """The star's row and column, as they lie on the maps at the run's mean sky angle."""

    def __init__(self, grid: OffsetGrid, angle_rad: float, beam_px: float) -> None:
        self._grid, self._turn = grid, np.exp(1j * angle_rad)
        self._width = int(np.ceil(AXIS_WIDTH * grid.resolution_px))
        self._reach = int(np.ceil(np.sqrt(2) * grid.radius_px))
        self._sigma_px = max(AXIS_LENGTH * grid.resolution_px, 8.0)
        self._patch_px = max(np.sqrt(np.pi) * beam_px, 1.0)

    def axis_of(self, dx_px: float, dy_px: float) -> str:
        """The name of the axis on which this place lies, or empty."""
        at = complex(dx_px, dy_px) * self._turn
        near = abs(np.array([at.imag, at.real])) <= max(0.5 * self._grid.resolution_px, 1)
        return AXIS_NAMES[int(np.argmax(near))] if near.any() else ""

    def strip(self, axis: str) -> Array:
        """The pixels within lambda/D of an axis."""
        return np.abs(self._along(axis).imag) <= max(self._grid.resolution_px, 1.5)

    def excess(self, power: Array, counted: Array) -> AxisExcess:
        """From the squares of a map whose variance should be 1. A few peaks do not count."""
        level, reported = np.ones(power.shape), []
        counted = counted & (self._grid.separation >= 1.5 * self._grid.resolution_px)
        for axis in AXIS_NAMES:
            inside, cells = self._cells(axis)
            strips, samples = self._strip_levels(power[inside], counted[inside], cells)
            middle = np.s_[self._width - 1 : self._width + 2]
            sigmas = float(sigmas_above_one(strips[middle], samples[middle]).max())
            if sigmas > AXIS_SIGMA:
                # Once the axis itself shows an excess, less evidence is needed along and beside it.
                level[inside] = np.maximum(
                    level[inside], significant_level(strips, samples, 1.5)[cells]
                )
            if sigmas > AXIS_REPORTED_SIGMA:
                reported.append(axis)
        return AxisExcess(level, 2 * np.sqrt(np.pi) * self._sigma_px / self._patch_px, (*reported,))

    def _along(self, axis: str) -> Array:
        """Each pixel's place along the axis, and across it as the imaginary part."""
        return (self._grid.x + 1j * self._grid.y) * self._turn * 1j ** AXIS_NAMES.index(axis)

    def _cells(self, axis: str) -> tuple[Array, tuple[Array, Array]]:
        """The pixels near an axis, and the strip and the place along it of each."""
        at = np.round(self._along(axis))
        inside = np.abs(at.imag) <= self._width
        across, along = at.imag[inside] + self._width, at.real[inside] + self._reach
        return inside, (across.astype(int), along.astype(int))

    def _strip_levels(
        self, power: Array, counted: Array, cells: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The running variance along each strip, and its number of independent values."""
        sums, weights = np.zeros((2, 2 * self._width + 1, 2 * self._reach + 1))
        sums[cells], weights[cells] = power * counted, counted
        places = np.arange(sums.shape[1])
        window = np.exp(-0.5 * ((places - places[:, None]) / self._sigma_px) ** 2)
        total = weights @ window + 1e-9
        level = robust_level(sums, lambda values: values @ window / total)
        return level, np.maximum(total**2 / (weights @ window**2 + 1e-9) / self._patch_px, 1)


def streak_through(
    grid: OffsetGrid, rest: Array, spread: Array, dx_px: float, dy_px: float, height: float
) -> Array | None:
    """The pixels of the streak to which a peak of this height belongs; None for a point.

    `rest` is the sharp map without the peak, and `spread` its standard deviation.
    """
    at, step_px = complex(dx_px, dy_px), max(grid.resolution_px, 1.5)
    steps = np.linspace(*RAY, 9) * step_px
    rays = np.exp(1j * np.radians(np.arange(0, 180, 7.5)))[:, None] * steps
    # A source that moves about the star leaves an arc.
    arc = np.exp(1j * steps / max(abs(at), steps[-1] / 2))
    paths = np.array([[*(at + rays), at * arc], [*(at - rays), at / arc]])
    where = [paths.imag + grid.radius_px, paths.real + grid.radius_px]
    sigmas, heights = (
        np.median(ndimage.map_coordinates(each, where, order=1), axis=-1)
        for each in (rest / spread, rest / height)
    )
    one = (sigmas > ONE_SIDE[0]) & (heights > ONE_SIDE[1])
    both = (sigmas.mean(axis=0) > BOTH_SIDES[0]) & (heights.min(axis=0) > BOTH_SIDES[1] / 2)
    both &= heights.mean(axis=0) > BOTH_SIDES[1]
    if not (one | both).any():
        return None
    ridge = float(heights[one | both].max()) * height
    own = np.hypot(grid.x - dx_px, grid.y - dy_px) <= steps[0]
    labels, _ = ndimage.label(own | (rest > np.maximum(ridge / 2, spread)), np.ones((3, 3)))
    return ndimage.binary_dilation(labels == labels[own][0], iterations=int(np.ceil(step_px / 2)))


def covering_variance(grid: OffsetGrid, heights: Array, region: Array) -> Array:
    """The variance under which no peak of `heights` in the region stands out."""
    size = 2 * int(np.ceil(2 * grid.resolution_px)) + 1
    highest = ndimage.maximum_filter(np.where(region, heights, 0), size)
    return np.where(region, (highest / ARTEFACT_SNR) ** 2, 0)
