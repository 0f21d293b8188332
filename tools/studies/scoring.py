"""A result held against the companions that were planted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.result import Candidate, Result
from rtspeckle.frames import Array

Planted = tuple[float, float, float]
"""dx and dy in pixels, and the flux ratio."""
WRONG_SIGMA = 3.5


@dataclass(frozen=True)
class Match:
    """A planted companion, and the candidate that was listed for it."""

    planted: Planted
    found: Candidate

    @property
    def flux_share(self) -> float:
        return self.found.flux_ratio / self.planted[2]

    @property
    def flux_sigma(self) -> float:
        return (self.found.flux_ratio - self.planted[2]) / self.found.flux_ratio_error

    @property
    def offset_px(self) -> Array:
        return np.subtract((self.found.dx_px, self.found.dy_px), self.planted[:2])

    @property
    def offset_sigma(self) -> Array:
        return self.offset_px / self.found.position_error_px

    @property
    def is_right(self) -> bool:
        return bool(np.abs([self.flux_sigma, *self.offset_sigma]).max() <= WRONG_SIGMA)


def pair(result: Result | None, planted: Sequence[Planted]) -> tuple[list[Match], list[Candidate]]:
    """Each companion's strongest candidate within lambda/D, and the candidates that are left."""
    if result is None:
        return [], []
    matches, left = [], list(result.candidates)
    for companion in planted:
        for candidate in left:
            match = Match(companion, candidate)
            if np.hypot(*match.offset_px) <= max(result.resolution_px, 1):
                matches.append(match)
                left.remove(candidate)
                break
    return matches, left


def sample(image: Array, dx_px: float, dy_px: float) -> float:
    """A map's value at an offset from its centre, by a cubic spline."""
    centre, finite = len(image) // 2, np.where(np.isfinite(image), image, 0)
    return float(ndimage.map_coordinates(finite, [[centre + dy_px], [centre + dx_px]])[0])


def separation_of(result: Result) -> Array:
    """Of each pixel of the maps, in lambda/D."""
    axis = np.arange(len(result.snr)) - len(result.snr) // 2
    return np.hypot(axis, axis[:, None]) / result.resolution_px


def empty_sky(result: Result, inner: float = 0.0, outer: float = np.inf) -> Array:
    """The S/N of the empty sky between two separations in lambda/D."""
    separation = separation_of(result)
    return result.snr[result.empty_sky & (separation >= inner) & (separation < outer)]


def limit_at(result: Result, separation: float) -> float:
    """The contrast curve at a separation in lambda/D."""
    curve = result.contrast
    return float(np.interp(separation * result.resolution_px, curve.separation_px, curve.limit))
