"""The lenslet array, as its image of a flat wavefront shows it."""

import contextlib
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft, ndimage, optimize

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sensor import kernels
from rtspeckle.sensor.spots import HOT_SHARPNESS, SpotTracker, pairs_within

FEWEST_SPOTS = 7
_SMALLEST_PITCH_PX = 3.75
_FAINTEST = 0.03
"""Of a well-lit spot. A fainter one is mostly its neighbours' wings."""
_LEAST_CONTRAST = 0.15
"""Of a cell's first harmonic to its light: 0.75 for a spot a quarter of the pitch wide."""


@dataclass(frozen=True)
class Lenslets:
    """A lattice of spots. Positions are (x, y) in pixels, from the first pixel's centre."""

    positions_px: Array
    """(n, 2) centroids."""
    centres_px: Array
    """(n, 2) the same spots on the regular lattice that fits them best."""
    brightness: Array
    """(n,) relative to a well-lit spot."""
    basis_px: Array
    """(2, 2) the lattice's two vectors, as rows, 90 or 60 degrees apart."""
    grid: Literal["square", "hexagonal"]
    pupil_centre_px: tuple[float, float]
    pupil_diameter_px: float
    """Of the circle that fits the lit lenslets. It is the pupil only if the telescope's stop was in
    the beam."""
    resolved: bool
    """Whether the spots are wide enough to tell from hot pixels."""

    @property
    def count(self) -> int:
        return len(self.positions_px)

    @property
    def pitch_px(self) -> float:
        """The distance between neighbours."""
        return _pitch(self.basis_px, self.grid)

    @property
    def angle_deg(self) -> float:
        """The direction of the row of lenslets that is nearest to +x."""
        period = 90 if self.grid == "square" else 60
        angle = np.degrees(np.arctan2(self.basis_px[0, 1], self.basis_px[0, 0]))
        return float((angle + period / 2) % period - period / 2)


def find_lenslets(image: Array) -> Lenslets:
    """The square or hexagonal lattice of spots in an image of any offset and scale.

    Raises InputError("no usable spots: ...") if there is none.
    """
    if image.ndim != 2 or min(image.shape) < 3 * _SMALLEST_PITCH_PX:
        raise _unusable(f"an image of shape {image.shape} cannot hold a lenslet array")
    light, noise = _without_background(image)
    cleaned = light.copy()
    kernels.repair(cleaned, HOT_SHARPNESS, 8 * noise)
    # Spots of about one pixel look hot. If cleaning took their peaks, do without it.
    with contextlib.suppress(InputError):
        lenslets = _find(cleaned, noise)
        if ndimage.maximum_filter(cleaned < light, 3)[_pixels(lenslets.positions_px)].mean() < 0.1:
            return lenslets
    return replace(_find(light, noise), resolved=False)


def _find(light: Array, noise: float) -> Lenslets:
    basis, grid = _lattice_vectors(light)
    pitch = _pitch(basis, grid)
    smooth = ndimage.gaussian_filter(light, pitch / 8, truncate=2.5, mode="constant")
    # A spot, unlike a defect, has neighbours.
    shifted = [np.roll(smooth, step, (1, 0)) for step in np.rint(basis).astype(int)]
    best = np.minimum.reduce([smooth, *shifted]).argmax()
    origin = np.array(np.unravel_index(best, smooth.shape))[::-1].astype(float)

    # The first round corrects the lattice, the second starts every window in the right place.
    for _ in range(2):
        indices = _indices_within(light.shape, origin, basis)
        sites = origin + indices @ basis
        nearby = ndimage.maximum_filter(smooth, int(pitch / 2))[_pixels(sites)].clip(0)
        tracker = SpotTracker(sites, pitch, nearby)
        # A spot's counts are about its smoothed peak times the smoothing's area.
        wings = 0.01 * _well_lit(nearby) * 2 * np.pi * (pitch / 8) ** 2
        floor = max(6 * noise * tracker.read_noise_gain, wings)
        spots = tracker.track(light, np.full(len(sites), floor))
        brightness = spots.strength / _well_lit(spots.strength)
        good = brightness > 0.3
        if good.sum() < FEWEST_SPOTS:
            raise _unusable(f"only {good.sum()} stand out from the noise")
        design = np.c_[np.ones(len(sites)), indices]
        positions = sites + spots.shift_px
        fitted = np.linalg.lstsq(design[good], positions[good])[0]
        origin, basis, centres = fitted[0], fitted[1:], design @ fitted
    stray = np.hypot(*(positions - centres).T) / pitch
    if np.median(stray[good]) > 0.15 or _grid_of(basis) != grid:
        raise _unusable("the bright places lie on no square or hexagonal lattice")
    counts = ndimage.uniform_filter(light, tracker.width)[_pixels(sites)] * tracker.width**2
    contrast = spots.strength / np.maximum(counts, spots.strength + 1e-30)
    if np.median(contrast[good]) < _LEAST_CONTRAST:
        raise _unusable("the light fills the lenslets' cells, as from the sky or far out of focus")
    compact = contrast > 0.5 * np.median(contrast[good])
    found = (brightness > _FAINTEST) & (good | (compact & (stray < 0.25)))
    found &= _neighbours(centres, pitch, good) >= 1
    found &= _neighbours(centres, pitch, found) >= 2
    good &= found
    if good.sum() < FEWEST_SPOTS:
        raise _unusable(f"only {good.sum()} have neighbours")
    centre, diameter = _outline(centres, np.where(found, brightness, 0), pitch)
    resolved = _spot_area(light, positions[good], tracker.width) > 6
    return Lenslets(
        positions[found], centres[found], brightness[found], basis, grid, centre, diameter, resolved
    )


def _unusable(reason: str) -> InputError:
    return InputError(f"no usable spots: {reason}")


def _pitch(basis: Array, grid: str) -> float:
    sides = basis if grid == "square" else np.vstack([basis, basis[0] - basis[1]])
    return float(np.hypot(*sides.T).mean())


def _pixels(points: Array) -> tuple[Array, Array]:
    x, y = np.rint(points).astype(int).T
    return y, x


def _without_background(image: Array) -> tuple[Array, float]:
    """The light as finite float32, and a pixel's noise."""
    finite = np.isfinite(image)
    if not finite.any() or np.ptp(image[finite]) == 0:
        raise _unusable("the image is blank")
    light = np.ascontiguousarray(image - np.percentile(image[finite], 20), np.float32)
    kernels.repair(light, 0.0, 3e38)
    # The lower quartile of the steps between pixels, which the spots' flanks hardly reach.
    return light, float(np.percentile(np.abs(np.diff(light)), 25)) / 0.451


def _lattice_vectors(light: Array) -> tuple[Array, Literal["square", "hexagonal"]]:
    """The two shortest shifts that carry the image onto itself, from its autocorrelation."""
    reach = min(light.shape) // 2
    shape = [fft.next_fast_len(side + reach, real=True) for side in light.shape]
    # The clip keeps a few very bright pixels from outweighing the spots.
    ceiling = np.partition(light, -4 * FEWEST_SPOTS, axis=None)[-4 * FEWEST_SPOTS]
    scaled = light.clip(-ceiling, ceiling) / max(ceiling, 1e-30)
    lags = np.arange(-reach, reach + 1)
    overlap = fft.irfft2(np.abs(fft.rfft2(scaled - scaled.mean(), shape)) ** 2, shape)
    overlap = overlap[np.ix_(lags, lags)]
    peaks = overlap == ndimage.maximum_filter(overlap, 3)
    peaks[[0, -1]] = peaks[:, [0, -1]] = False
    peaks &= np.hypot(lags, lags[:, None]) > 2.5
    y, x = np.nonzero(peaks & (overlap > 0.6 * overlap[peaks].max(initial=0)))
    if len(x) < 4:
        raise _unusable("the image does not repeat")

    def vertex(before: Array, after: Array) -> Array:
        return (after - before) / (2 * np.maximum(2 * overlap[y, x] - before - after, 1e-30))

    shifts = np.c_[
        lags[x] + vertex(overlap[y, x - 1], overlap[y, x + 1]),
        lags[y] + vertex(overlap[y - 1, x], overlap[y + 1, x]),
    ]
    shifts = shifts[np.argsort(np.hypot(*shifts.T), kind="stable")]
    turn = np.degrees(np.angle((shifts @ [1, 1j]) / (shifts[0] @ [1, 1j])))
    basis = np.array([shifts[0], shifts[np.argmax((turn > 40) & (turn < 105))]])
    grid = _grid_of(basis)
    if grid is None:
        raise _unusable("the image repeats on no square or hexagonal lattice")
    if _pitch(basis, grid) < _SMALLEST_PITCH_PX:
        raise _unusable("the pattern repeats within less than 4 pixels")
    return basis, grid


def _grid_of(basis: Array) -> Literal["square", "hexagonal"] | None:
    first, second = basis @ [1, 1j]
    if abs(second - first * 1j) < 0.18 * abs(first):
        return "square"
    if abs(second - first * np.exp(1j * np.pi / 3)) < 0.18 * abs(first):
        return "hexagonal"
    return None


def _indices_within(shape: tuple[int, ...], origin: Array, basis: Array) -> Array:
    last = np.array(shape[::-1]) - 1
    corners = (last * [[0, 0], [0, 1], [1, 0], [1, 1]] - origin) @ np.linalg.inv(basis)
    low, high = np.floor(corners.min(0)), np.ceil(corners.max(0)) + 1
    indices = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
    sites = origin + indices @ basis
    return indices[((sites >= 0) & (sites <= last)).all(1)]


def _well_lit(strength: Array) -> float:
    """The median of the spots that carry the light."""
    ranked = np.sort(strength)
    return max(float(ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)]), 1e-30)


def _neighbours(centres: Array, pitch: float, counted: Array) -> Array:
    """How many of each site's neighbours are `counted`. A lone spot is a defect or a ghost."""
    pairs = pairs_within(centres, 1.55 * pitch)
    return np.bincount(pairs.ravel(), counted[pairs[:, ::-1]].ravel(), len(centres))


def _spot_area(light: Array, positions: Array, width: int) -> float:
    """The pixels that a spot's light would fill at its mean brightness."""
    at = _pixels(positions)
    mean, square = (ndimage.uniform_filter(light**power, width)[at] for power in (1, 2))
    return float(np.median((mean * width) ** 2 / square))


def _outline(centres: Array, brightness: Array, pitch: float) -> tuple[tuple[float, float], float]:
    """The centre and diameter of the circle whose edge explains the partly lit lenslets."""
    lit = centres[brightness > 0.3]
    middle = (lit.min(0) + lit.max(0)) / 2
    radius = np.ptp(lit, axis=0).mean() / 2 + 0.3 * pitch
    rim = np.hypot(*(centres - middle).T) > radius - 2 * pitch
    points, light = centres[rim], brightness[rim]

    def misfit(guess: Array) -> Array:
        offset = points - guess[:2]
        covered = np.clip((guess[2] - np.hypot(*offset.T)) / pitch + 0.5, 0, 1)
        # A partly lit lenslet's spot is wider, and so weaker than its share of the light.
        return covered**1.2 * (guess[3] + offset @ guess[4:] / radius) - light

    start = np.array([*middle, radius, 1, 0, 0])
    best = optimize.least_squares(misfit, start, loss="soft_l1", f_scale=0.05, max_nfev=30).x
    if np.abs(best - start)[:3].max() > 1.5 * pitch:  # The lit region is no circle.
        best = start
    return (float(best[0]), float(best[1])), float(2 * best[2])
