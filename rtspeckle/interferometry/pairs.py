"""What the power spectrum adds to an answer: bright pairs, and close ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.detection.grid import ring_medians
from rtspeckle.detection.result import INTERFEROMETRY, Candidate, Result
from rtspeckle.interferometry.brightness import PAIR_RATIO
from rtspeckle.optics.scene import Companion

REFUTED_LIMITS = 2.0
"""A candidate this many times brighter than the other methods' limit would be among theirs."""
DISAGREEMENT_SIGMA = 2.5


def is_taken_out(pairs: Result, companions: Sequence[Companion]) -> bool:
    """Whether these `companions` leave less than `PAIR_RATIO` of each bright one that the power
    spectrum shows. The weighted statistic has false peaks at multiples of any brighter one."""
    for pair in pairs.candidates:
        place, taken = complex(pair.dx_px, pair.dy_px), 0.0
        for each in companions:
            distance_px = min(
                abs(side * place - complex(each.dx_px, each.dy_px)) for side in (1, -1)
            )
            taken += each.flux_ratio * (distance_px <= max(pairs.resolution_px, 1.5))
        if pair.flux_ratio - 2 * pair.flux_ratio_error - taken > PAIR_RATIO:
            return False
    return True


def with_pairs(result: Result, pairs: Result) -> Result:
    """`result`, with the candidates of the power spectrum's result that it lacks or measures less
    well, and with that one's limit where it is the deeper."""
    if result.snr.shape != pairs.snr.shape:
        return result
    candidates, snr, flux_ratio = list(result.candidates), result.snr, result.flux_ratio
    y, x = np.indices(snr.shape) - len(snr) // 2
    for pair in pairs.candidates:
        near = np.hypot(x - pair.dx_px, y - pair.dy_px) <= max(result.resolution_px, 1.5)
        if same := [each for each in candidates if _is_same(pair, each, result.resolution_px)]:
            candidates[candidates.index(same[0])] = _better(same[0], pair)
        elif (
            pair.flux_ratio < REFUTED_LIMITS * result.limit[near].max()
            or pair.flux_ratio > PAIR_RATIO
        ):
            candidates.append(pair)
            snr, flux_ratio = (
                np.where(near, pairs.snr, snr),
                np.where(near, pairs.flux_ratio, flux_ratio),
            )
    limit, curve = np.minimum(result.limit, pairs.limit), result.contrast
    own = ring_medians(pairs.limit, curve.separation_px)
    by_method = dict(curve.limit_by_method or {result.method: curve.limit})
    by_method[INTERFEROMETRY] = np.minimum(own, by_method.get(INTERFEROMETRY, np.inf))
    curve = replace(
        curve,
        limit=ring_medians(limit, curve.separation_px),
        limit_by_method=by_method if len(by_method) > 1 else {},
    )
    return replace(
        result,
        snr=snr,
        flux_ratio=flux_ratio,
        limit=limit,
        contrast=curve,
        candidates=tuple(sorted(candidates, key=lambda each: -each.snr)),
        notices=result.notices or pairs.notices,
    )


def _is_same(pair: Candidate, other: Candidate, resolution_px: float) -> bool:
    """A bright pair has one companion, whichever side each statistic takes it to be on."""
    either_side = pair.ambiguous or other.ambiguous or pair.flux_ratio > PAIR_RATIO
    return any(
        math.hypot(side * pair.dx_px - other.dx_px, side * pair.dy_px - other.dy_px)
        <= max(resolution_px, 1.5)
        for side in (1, -1)[: 1 + either_side]
    )


def _better(found: Candidate, pair: Candidate) -> Candidate:
    """The other statistics measure the part of a companion that is a copy of its star. The third
    moment and the halos measure all of it, so their flux holds where it is clearly higher."""
    found = replace(found, snr_by_method={INTERFEROMETRY: pair.snr} | found.snr_by_method)
    error = math.hypot(found.flux_ratio_error, pair.flux_ratio_error)
    is_higher = pair.flux_ratio - found.flux_ratio > DISAGREEMENT_SIGMA * error
    is_closer = pair.flux_ratio > PAIR_RATIO and pair.flux_ratio_error < found.flux_ratio_error
    if not (is_higher or is_closer):
        return found
    return replace(found, flux_ratio=pair.flux_ratio, flux_ratio_error=pair.flux_ratio_error)
