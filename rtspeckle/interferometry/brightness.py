"""On which side of its star a companion lies, and how bright it is.

A companion with q of its star's light has fringes of amplitude q / (1 + q^2), which says little
as q nears 1 and falls where the two stars see different air. The third moment has a peak on the
companion's side, and one q times as high on the other, whatever the air. Where the two halos
stand apart, their heights give q too, and better.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.grid import value_at
from rtspeckle.detection.search import BRIGHTEST_SPIKE
from rtspeckle.frames import Array
from rtspeckle.interferometry.fringes import Fringe
from rtspeckle.interferometry.lags import LagGrid

PAIR_RATIO = 0.1
"""From this flux ratio, the power spectrum and the third moment measure a companion well."""
SIDE_SIGMA = 3.5
"""The side is settled if one peak of the third moment is higher than the other by so much."""
CONTRAST_ERROR = 0.08
"""Of a fringe's amplitude, from the noise floor and from the air between the two stars."""
SKEW_ERROR = 0.015
"""Of a peak of the third moment: the two stars' halos are never quite alike."""
APART_WIDTHS = 2.0
"""Halos stand apart from this many half widths at half height."""
HALO_ERROR = 0.08
"""Of their ratio: each star twinkles by itself, and a flat field is seldom perfect."""
_RATIOS = np.geomspace(1e-6, 1, 6000)


@dataclass(frozen=True)
class Companion:
    """A fringe, as a star."""

    dx_px: float
    dy_px: float
    ambiguous: bool
    ratio: float
    """Its light over that of its star."""
    ratio_error: float
    is_spike: bool
    """Whether it is faint and lies on both sides of the star at once, as a vane's spike does."""


def companion_of(
    grid: LagGrid,
    fringe: Fringe,
    sigma: float,
    skews: Array,
    overlap: Array,
    other_power: float,
    saturated_share: float,
    halo: Array | None,
) -> Companion:
    """The companion that explains a fringe, whose amplitude has the error `sigma`.

    `skews` is each block's third moment, `overlap` the map of the share of a companion's speckles
    that the frames record, and `other_power` the sum of q^2 over the other companions. `halo` is
    the frames' smooth part, summed about the star.
    """
    peaks, ring_sigma = _skew_peaks(grid, skews, complex(fringe.dx_px, fringe.dy_px))
    shares = skews[:, grid.whole_px, grid.whole_px].clip(1e-300)
    shares = shares / shares.sum()
    side = 1 if peaks[0].sum() >= peaks[1].sum() else -1
    halos = None if halo is None else _halo_ratio(halo, complex(fringe.dx_px, fringe.dy_px))
    side = halos.side if halos and halos.side else side
    near, far = peaks[::side]
    dx_px, dy_px = side * fringe.dx_px, side * fringe.dy_px

    def misfit(ratios: Array) -> Array:
        """Of far = ratio x near, in sigma."""
        parts = far - ratios[:, None] * near
        totals = parts.sum(axis=1)
        scatter = np.sum((parts - totals[:, None] * shares) ** 2, axis=1)
        variance = scatter / max(1 - np.sum(shares**2), 1e-3) * (1 + 4 / (len(shares) - 1))
        variance = np.maximum(variance, ring_sigma**2 * (1 + ratios**2))
        return totals / np.sqrt(variance + (SKEW_ERROR * near.sum()) ** 2 + 1e-300)

    # The overlap takes the light of a bright pair for one star's, and so overstates the loss.
    loss = (1 - float(value_at(overlap, dx_px, dy_px))) * (1 - _RATIOS**2)
    expected = _RATIOS / (1 + _RATIOS**2 + other_power) * (1 - loss)
    share_error = np.hypot(np.hypot(CONTRAST_ERROR, loss / (1 - loss) / 3), 2 * saturated_share)
    variance = sigma**2 + (share_error * fringe.amplitude) ** 2
    chi_square = (fringe.amplitude - expected) ** 2 / variance
    if halos:
        # So far apart the stars see other air, and their fringes give no more than a least q.
        chi_square *= expected < fringe.amplitude
        chi_square += ((_RATIOS - halos.ratio) / halos.error) ** 2
    chi_square += misfit(_RATIOS) ** 2
    best = np.argmin(chi_square)
    # Where the two measures disagree, the error grows until they do not.
    allowed = _RATIOS[chi_square <= chi_square[best] + max(1, chi_square[best])]
    ratio = float(_RATIOS[best])
    error = max(allowed.max() - ratio, ratio - allowed.min(), 2 * saturated_share * ratio)
    ambiguous = bool(misfit(np.ones(1))[0] > -SIDE_SIGMA and not (halos and halos.side))
    is_spike = bool(fringe.amplitude < BRIGHTEST_SPIKE and far.sum() > near.sum() / 2)
    return Companion(dx_px, dy_px, ambiguous, ratio, float(error), is_spike)


@dataclass(frozen=True)
class _Halos:
    """A companion's halo beside its star's."""

    ratio: float
    error: float
    side: int
    """1 if it lies at the offset, -1 if opposite, and 0 if the star may be the other one."""


def _halo_ratio(halo: Array, offset: complex) -> _Halos | None:
    """By photometry in apertures on the ring through the offset; None where that cannot be done."""
    y, x = np.indices(halo.shape) - len(halo) // 2
    places, distance = x + 1j * y, np.hypot(x, y)
    radii = np.arange(len(halo) // 2)
    profile = np.array([_median(halo[np.abs(distance - each) <= 0.7]) for each in radii])
    if not np.isfinite(profile[: math.ceil(abs(offset)) + 1]).all():
        return None
    profile -= np.nanmin(profile)
    width_px = float(np.argmax(profile < profile[0] / 2))
    if not 0 < APART_WIDTHS * width_px <= abs(offset):
        return None
    rest = halo - np.interp(distance, radii[np.isfinite(profile)], profile[np.isfinite(profile)])
    ring = offset * np.exp(2j * np.pi * np.arange(24) / 24)
    sums = np.array([rest[np.abs(places - place) <= width_px].mean() for place in ring])
    beside = sums[np.minimum(np.abs(ring - offset), np.abs(ring + offset)) > 2.5 * width_px]
    if not np.isfinite(sums[0::12]).any() or np.count_nonzero(np.isfinite(beside)) < 4:
        return None
    star = np.interp(distance[distance <= width_px], radii, np.nan_to_num(profile)).mean()
    near, far = np.nan_to_num(sums[0::12] - np.nanmedian(beside)) / star
    noise = float(np.nanstd(beside) / star)
    # Nearly equal stars take turns at being the brighter, which puts some of each on either side.
    swapped = min(near, far) > SIDE_SIGMA * noise + 0.03 * max(near, far)
    ratio = near + far if swapped else max(near, far)
    error = math.hypot(1.5 * noise, HALO_ERROR * ratio)
    if ratio < SIDE_SIGMA * error:
        return None
    is_fainter = not swapped and ratio + SIDE_SIGMA * error < 1
    return _Halos(float(ratio), error, int(np.sign(near - far) * is_fainter))


def _median(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) > values.size / 3 else math.nan


def _skew_peaks(grid: LagGrid, skews: Array, offset: complex) -> tuple[Array, float]:
    """Each block's third moment at an offset and at its opposite, [side, block], above the ring
    through them; and that ring's scatter."""
    count = max(4 * round(np.pi * abs(offset) / 2), 24)
    places = offset * np.exp(2j * np.pi * np.arange(count) / count)
    at = np.array([places.imag, places.real]) + grid.whole_px
    ring = np.array([ndimage.map_coordinates(each, at, float, mode="mirror") for each in skews])
    away = np.minimum(np.abs(places - offset), np.abs(places + offset))
    beside = away > min(2 * grid.resolution_px, 0.8 * abs(offset))
    beside &= np.abs(at - grid.whole_px).max(axis=0) <= grid.whole_px
    ring -= ring[:, beside].mean(axis=1, keepdims=True)
    cells = beside.mean() * 2 * np.pi * abs(offset) / grid.resolution_px
    scatter = float(ring[:, beside].sum(axis=0).std()) * (1 + 3 / max(cells, 1))
    return ring[:, [0, count // 2]].T, scatter
