"""One answer from several statistics of the same frames, combined by their measured noise.

Each statistic gives a standard normal map z, and the flux ratio e that makes 1 sigma in it. Their
noise has the correlation matrix R, which the empty sky shows. A companion of unit flux ratio gives
z = 1 / e, so the best combination is a . z, with a in proportion to R^-1 (1 / e) and a R a = 1. No
weight may be negative: that would lean on R being exact. Since each statistic alone is one of the
combinations that are tried, the answer is nowhere shallower than any of them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtspeckle.detection.candidates import Labels, false_alarm_probability, position_angle_deg
from rtspeckle.detection.grid import OffsetGrid, ring_medians, subpixel_peak
from rtspeckle.detection.peak_fit import CHOSEN_PLACE
from rtspeckle.detection.result import Candidate, Result
from rtspeckle.detection.search import MAX_PEAKS, SHARP_SHARE
from rtspeckle.detection.significance import Measure, Significance
from rtspeckle.frames import Array

MOST_CORRELATION = 0.95
PEAK_WIDTH = 0.35
"""The Gaussian sigma of a peak, in lambda/D."""
BETWEEN_PIXELS = 0.95
"""The interpolated map shows at least this share of a peak's height."""
WORTH_A_WARNING = 0.1
"""A statistic's warnings are given if it has this much of the weight, on average over the
logarithm of the separation."""


@dataclass(frozen=True)
class Statistic:
    """One statistic's search."""

    significance: Significance
    labels: Labels


def combine(grid: OffsetGrid, statistics: Sequence[Statistic], threshold_snr: float) -> Result:
    """The first statistic leads: it gives what cannot be combined, such as the raw sums."""
    results = [each.significance.result(each.labels) for each in statistics]
    if len(results) == 1:
        return results[0]
    mixture = _Mixture(grid, results)
    candidates = []
    if places := _places(grid, results, mixture.snr, threshold_snr):
        measures = [each.significance.measure(places, each.labels) for each in statistics]
        results = [each.significance.result(each.labels, places) for each in statistics]
        mixture = _Mixture(grid, results)
        for place, *views in zip(places, *measures, strict=True):
            if found := mixture.candidate(place, views, statistics[0].labels, threshold_snr):
                candidates.append(found)
    return mixture.result(sorted(candidates, key=lambda each: -each.snr))


def _places(
    grid: OffsetGrid, results: list[Result], snr: Array, threshold_snr: float
) -> list[complex]:
    """The x + iy of each statistic's candidates, and of peaks that only the combination shows."""
    listed = sorted(
        (each for result in results for each in result.candidates),
        key=lambda each: (each.ambiguous, -each.snr),
    )
    crests = (snr == ndimage.maximum_filter(snr, 3)) & (snr >= threshold_snr / 2)
    crests &= grid.separation >= grid.resolution_px
    proposals = [(complex(each.dx_px, each.dy_px), each.ambiguous) for each in listed]
    peaks = np.array([subpixel_peak(snr, y, x) for y, x in np.argwhere(crests).tolist()], complex)
    heights = ndimage.map_coordinates(snr, [peaks.imag, peaks.real], order=5, mode="mirror")
    for index in np.argsort(-heights)[: np.sum(heights >= BETWEEN_PIXELS * threshold_snr)]:
        proposals.append((complex(peaks[index]) - grid.radius_px * (1 + 1j), False))
    places: list[complex] = []
    for place, ambiguous in proposals:
        sides = (place, -place) if ambiguous else (place,)
        gaps = (abs(side - other) for side in sides for other in places)
        if min(gaps, default=np.inf) > 1.5 * max(grid.resolution_px, 1):
            places.append(place)
    return places[:MAX_PEAKS]


def best_weights(response: Array, correlation: Array) -> Array:
    """The weights a >= 0 with a R a = 1 that make a . response greatest.

    `response` is (..., statistic), and `correlation`, R, is (..., statistic, statistic).
    """
    count, best = response.shape[-1], np.zeros(response.shape)
    for chosen in itertools.product((False, True), repeat=count):
        inside = np.array(chosen)
        matrix = np.where(inside[:, None] & inside, correlation, np.eye(count))
        weights = np.linalg.solve(matrix, (response * inside)[..., None])[..., 0]
        weights /= np.sqrt(np.sum(weights * response, axis=-1, keepdims=True).clip(1e-300))
        is_better = np.sum((weights - best) * response, axis=-1) > 0
        best = np.where((is_better & (weights >= 0).all(axis=-1))[..., None], weights, best)
    return best


class _Mixture:
    """The combined maps of several results."""

    def __init__(self, grid: OffsetGrid, results: list[Result]) -> None:
        self._grid, self._results = grid, results
        self._response = np.stack([5 / each.limit for each in results], axis=-1)
        self._correlation = np.tile(np.eye(len(results)), (*grid.x.shape, 1, 1))
        for i, j in itertools.combinations(range(len(results)), 2):
            measured = self._correlation_of(results[i], results[j])
            self._correlation[..., i, j] = self._correlation[..., j, i] = measured
        self._weights = best_weights(self._response, self._correlation)
        self.snr = np.sum(self._weights * np.stack([each.snr for each in results], -1), axis=-1)

    def _correlation_of(self, first: Result, second: Result) -> Array:
        """In wide rings of the empty sky. It is raised by its error, to err on the safe side."""
        grid, empty = self._grid, first.empty_sky & second.empty_sky
        mean, pixels = grid.ring_averager(empty, 1.5 * grid.resolution_px + 0.3 * grid.rings_px)
        product = mean(first.snr * second.snr)
        measured = product / np.sqrt(mean(first.snr**2) * mean(second.snr**2) + 1e-300)
        samples = np.maximum(pixels / max(grid.resolution_px**2, 1), 1)
        measured += (1 - measured**2) / np.sqrt(samples)
        return grid.spread(measured.clip(0, MOST_CORRELATION))

    def candidate(
        self, place: complex, views: list[Measure | None], labels: Labels, threshold_snr: float
    ) -> Candidate | None:
        """The candidate that the statistics' views of a place make together, if they make one."""
        grid = self._grid
        at = round(place.imag) + grid.radius_px, round(place.real) + grid.radius_px
        seen = np.array([view is not None for view in views]) & (self._response[at] > 0)
        if not seen.any():
            return None
        measures = [view for view in itertools.compress(views, seen) if view]
        found = [each.candidate for each in measures]
        correlation, response = self._correlation[at][np.ix_(seen, seen)], self._response[at][seen]
        weights = best_weights(response, correlation)
        height = float(weights @ [each.height for each in measures])
        sharp_height = float(weights @ [each.sharp_height for each in measures])
        snr = float(np.sqrt(max(height**2 - CHOSEN_PLACE, 0)))
        if height < 0 or snr < threshold_snr or sharp_height < SHARP_SHARE * threshold_snr:
            return None

        by_method: dict[str, float] = {}
        for each in found:
            by_method[each.method] = max(each.snr, by_method.get(each.method, -np.inf))
        shares = weights * response / (weights @ response)
        leader = max(found, key=lambda each: each.snr * (shares[found.index(each)] > 0))
        flux_ratio, flux_ratio_error = _mean(
            [each.flux_ratio for each in found], [e.flux_ratio_error for e in found], correlation
        )
        errors_px = [each.position_error_px for each in found]
        # Only a statistic that chose the place for itself has measured it.
        errors_px = [
            error if each.snr >= threshold_snr or each is leader else np.inf
            for each, error in zip(found, errors_px, strict=True)
        ]
        (dx_px, error_px), (dy_px, _) = (
            _mean([getattr(each, name) for each in found], errors_px, correlation)
            for name in ("dx_px", "dy_px")
        )
        separation_px, gain = float(np.hypot(dx_px, dy_px)), snr / max(leader.snr, 1e-9)
        area = grid.x.size / (PEAK_WIDTH * max(grid.resolution_px, 1.5)) ** 2
        return replace(
            leader,
            dx_px=dx_px,
            dy_px=dy_px,
            position_error_px=error_px,
            separation_mas=separation_px * labels.pixel_scale_mas,
            separation_error_mas=error_px * labels.pixel_scale_mas,
            position_angle_deg=position_angle_deg(dx_px, dy_px, labels.sky),
            position_angle_error_deg=float(np.degrees(error_px / separation_px)),
            snr=snr,
            flux_ratio=flux_ratio,
            flux_ratio_error=flux_ratio_error,
            false_alarm_probability=false_alarm_probability(min(height, sharp_height), area),
            growth_snr=tuple(gain * each for each in leader.growth_snr),
            halves_snr=tuple(gain * each for each in leader.halves_snr),
            ambiguous=all(each.ambiguous for each in found),
            snr_by_method=by_method,
        )

    def result(self, candidates: list[Candidate]) -> Result:
        results, lead = self._results, self._results[0]
        parts = self._weights * self._response
        response = parts.sum(axis=-1)
        seen = response > 0
        limit = np.where(seen, 5 / np.maximum(response, 1e-300), np.inf)
        shares = parts / np.maximum(response, 1e-300)[..., None]
        flux_ratio = np.sum(shares * np.stack([each.flux_ratio for each in results], -1), axis=-1)
        by_method: dict[str, Array] = {}
        for each in results:
            by_method[each.method] = np.minimum(
                each.contrast.limit, by_method.get(each.method, np.inf)
            )
        curve = ring_medians(limit, lead.contrast.separation_px)
        contrast = replace(lead.contrast, limit=curve, limit_by_method=by_method)
        nearest = np.argmin(np.abs(contrast.separation_mas - lead.depth.separation_mas))
        before = lead.contrast.limit[nearest]
        gain = curve[nearest] / before if np.isfinite(before) else 1.0
        per_octave = 1 / np.maximum(self._grid.separation[seen], 1) ** 2
        usual = np.average(shares[seen], 0, per_octave) if seen.any() else np.ones(1)
        matters = usual >= WORTH_A_WARNING
        warnings = [
            lead.warnings,
            *(each.warnings for each in itertools.compress(results, matters)),
        ]
        empty = [each.empty_sky | ~np.isfinite(each.limit) for each in results]
        return replace(
            lead,
            snr=self.snr,
            flux_ratio=flux_ratio,
            limit=limit,
            empty_sky=np.all(empty, axis=0) & np.any([each.empty_sky for each in results], axis=0),
            contrast=contrast,
            depth=replace(lead.depth, limit=lead.depth.limit * gain),
            candidates=tuple(candidates),
            warnings=_without_repeats(warnings),
        )


def _mean(values: list[float], errors: list[float], correlation: Array) -> tuple[float, float]:
    """The best mean of measures with these correlated errors, and its error."""
    response = 1 / np.maximum(errors, 1e-300)
    parts = best_weights(response, correlation) * response
    return float(parts @ values / parts.sum()), float(1 / parts.sum())


def _without_repeats(groups: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The sentences, without those that differ from an earlier group's in their numbers alone."""
    kept: dict[str, None] = {}
    for group in groups:
        known = {"".join(filter(str.isalpha, each)) for each in kept}
        kept |= {each: None for each in group if "".join(filter(str.isalpha, each)) not in known}
    return tuple(kept)
