"""The grid of offsets from the star, and the filters that work on its maps."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse

from rtspeckle.frames import Array

SMOOTHING = 4 / 3
"""The Gaussian sigma, in lambda/D, that parts a map's sharp structure from its smooth."""
FINE_STEP_PX = 0.5


@functools.lru_cache(maxsize=6)
def offset_grid(radius_px: int, resolution_px: float, fine: bool = False) -> "OffsetGrid":
    return OffsetGrid(radius_px, resolution_px, fine)


class OffsetGrid:
    """Results are squares out to `radius_px`. Sums are *wide*: out to `reach_px`, for the filters.

    Methods take one map or a stack of them.
    """

    def __init__(self, radius_px: int, resolution_px: float, fine: bool = False) -> None:
        self.radius_px, self.resolution_px = radius_px, resolution_px
        self.smoothing_px = max(SMOOTHING * resolution_px, 2.0)
        self.margin_px = int(np.ceil(2.5 * self.smoothing_px))
        self.reach_px = radius_px + self.margin_px
        self.wide_axis = np.arange(-self.reach_px, self.reach_px + 1)
        self.y, self.x = np.mgrid[-radius_px : radius_px + 1, -radius_px : radius_px + 1]
        self.separation = np.hypot(self.x, self.y)
        lag = self.x[0][:, None] - self.wide_axis
        smoothing = np.exp(-0.5 * (lag / self.smoothing_px) ** 2)
        self._smoothing = smoothing / smoothing.sum(axis=1, keepdims=True)
        self.rings_px = _ring_radii(radius_px, resolution_px)
        """Radial profiles are linear between these radii."""
        self._rings = _interpolation(self.separation.ravel(), self.rings_px)
        self._to_rings = self._rings.T.tocsr()
        self._profiles = self._rings
        if fine:
            knots = np.arange(0, np.sqrt(2) * radius_px + FINE_STEP_PX, FINE_STEP_PX)
            self._profiles = _interpolation(self.separation.ravel(), knots)
        self._to_profiles = self._profiles.T.tocsr()
        self._profile_inverse = np.linalg.pinv((self._to_profiles @ self._profiles).toarray())

    def holds(self, dx_px: float, dy_px: float) -> bool:
        """Whether this offset lies on the maps."""
        return max(abs(dx_px), abs(dy_px)) <= self.radius_px

    def crop(self, wide: Array) -> Array:
        return wide[..., self.margin_px : -self.margin_px, self.margin_px : -self.margin_px]

    def smooth(self, wide: Array) -> Array:
        """The smooth part of a wide map, cropped."""
        return self._smoothing @ wide @ self._smoothing.T

    def split(self, wide: Array) -> Array:
        """The sharp and the smooth part, cropped and each less its radial profile: (2, ...)."""
        smooth = self.smooth(wide)
        parts = np.array([self.crop(wide) - smooth, smooth])
        return parts - self.radial(parts)

    def parts(self, wide: Array) -> Array:
        """`split`, with the smooth part as `by_symmetry` gives it: (3, ...)."""
        return by_symmetry(self.split(wide))

    def radial(self, maps: Array) -> Array:
        """The part that depends on the separation alone, by least squares."""
        columns = maps.reshape(-1, self.separation.size).T
        profiles = self._profile_inverse @ (self._to_profiles @ columns)
        return (self._profiles @ profiles).T.reshape(maps.shape)

    def with_fine_rings(self) -> "OffsetGrid":
        """Whose `radial` follows diffraction rings at any separation. A statistic that matches a
        frame with itself holds the speckles' autocorrelation, which rings like an Airy pattern."""
        return offset_grid(self.radius_px, self.resolution_px, fine=True)

    def ring_mean(self, values: Array, counted: Array, width_px: Array) -> tuple[Array, Array]:
        """The mean over the `counted` pixels about each of `rings_px`, and how many it rests on.

        Rings are weighted by a Gaussian in separation, of sigma `width_px` for each.
        """
        mean, pixels = self.ring_averager(counted, width_px)
        return mean(values), pixels

    def ring_averager(
        self, counted: Array, width_px: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """`ring_mean` as a function of the values, for many maps."""
        pixels = self._to_rings @ counted.ravel().astype(float)
        weights = np.exp(-0.5 * ((self.rings_px[:, None] - self.rings_px) / width_px[:, None]) ** 2)
        total = weights @ pixels + 1e-300

        def mean(values: Array) -> Array:
            return weights @ (self._to_rings @ np.where(counted, values, 0).ravel()) / total

        return mean, total**2 / (weights**2 @ pixels + 1e-300)

    def spread(self, profile: Array) -> Array:
        """The map of a profile on `rings_px`."""
        return (self._rings @ profile).reshape(self.separation.shape)


def by_symmetry(split: Array) -> Array:
    """The sharp part, and the smooth one's odd and even halves about the star.

    Dispersion spoils only the odd half, and motion within the exposure only the even one.
    """
    sharp, smooth = split
    opposite = smooth[..., ::-1, ::-1]
    return np.array([sharp, (smooth - opposite) / 2, (smooth + opposite) / 2])


def value_at(maps: Array, dx_px: float, dy_px: float) -> Array:
    """A centred map's value, or a stack's values, at an offset: bilinear, for smooth maps."""
    last = maps.shape[-1] - 1
    x, y = (min(max(offset + last / 2, 0), last - 1e-9) for offset in (dx_px, dy_px))
    left, top = int(x), int(y)
    corner = maps[..., top : top + 2, left : left + 2]
    return corner @ [1 - (x - left), x - left] @ [1 - (y - top), y - top]


def subpixel_peak(image: Array, y: int, x: int) -> complex:
    """The x + iy of a peak to a fraction of a pixel, from parabolas through its neighbours."""
    around = np.pad(image, 1, "reflect")[y : y + 3, x : x + 3]

    def vertex(before: float, middle: float, after: float) -> float:
        return (after - before) / max(2 * (2 * middle - before - after), 1e-12)

    return complex(x + vertex(*around[1]), y + vertex(*around[:, 1]))


def ring_medians(values: Array, separations_px: Array) -> Array:
    """Of a centred map, over the pixels within half a pixel of each separation."""
    distance = np.hypot(*(np.indices(values.shape) - len(values) // 2))
    return np.array([np.median(values[np.abs(distance - each) <= 0.5]) for each in separations_px])


def local_mean(values: Array, counted: Array, sigma_px: float) -> Array:
    """The Gaussian-weighted mean of the `counted` pixels about each pixel."""
    along_y, along_x = (_gaussian(length, sigma_px) for length in values.shape)
    sums, weights = along_y @ np.array([np.where(counted, values, 0.0), counted]) @ along_x.T
    return sums / (weights + 1e-9)


@functools.lru_cache(maxsize=8)
def _gaussian(length: int, sigma_px: float) -> Array:
    """The filter as a matrix, which is several times faster on maps this small."""
    return ndimage.gaussian_filter1d(np.eye(length), sigma_px, axis=0, truncate=3)


def _ring_radii(radius_px: int, resolution_px: float) -> Array:
    """Close near the star, where errors of the model ring like its image, and wider outside."""
    radii = [0.0]
    while radii[-1] < 1.15 * radius_px:
        step = max(resolution_px / 3, (radii[-1] - 3 * resolution_px) / 6, 0.8)
        radii.append(radii[-1] + step)
    return np.array([*radii[:-1], max(np.sqrt(2) * radius_px, radii[-1])])


def _interpolation(points: Array, knots: Array) -> sparse.csr_array:
    position = np.interp(points, knots, np.arange(len(knots))).clip(None, len(knots) - 1 - 1e-9)
    below, rows = position.astype(int), np.arange(len(points))
    shares = np.concatenate([1 - (position - below), position - below])
    indices = np.tile(rows, 2), np.concatenate([below, below + 1])
    return sparse.csr_array((shares, indices), shape=(len(points), len(knots)))
