"""A companion's light crosses the high layers beside its star's, so its speckles are no exact copy.

Injections cannot show that loss. The scintillation tells how strong and how high the layers are.
"""

import math
from dataclasses import replace

import numpy as np

from rtspeckle.detection.result import Candidate, Result
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import Learned

STRUCTURE = 6.88
"""Kolmogorov's structure function of the phase at r0."""
EFFECTIVE, UNCERTAINTY = 0.24, 0.35
"""The share of that variance which spoils the copy, and its relative error. A shift of a whole
wavefront changes no image, and the scintillation overrates the highest layer. It was measured with
`tools/recorders/record_night.py`, as 0.19 on 60 cm and 0.3 on 2 m."""
MOST_LOSS = 3.0
MAS = math.radians(1 / 3.6e6)


def loss(learned: Learned, wavelength_nm: float, separation_mas: Array | float) -> Array:
    """Minus the logarithm of the share of a companion that is a copy of its star."""
    sky = learned.sky
    distance_m = sky.fresnel_m**2 / (wavelength_nm * 1e-9)
    shift = np.asarray(separation_mas) * MAS * distance_m / learned.conditions.r0_m
    return np.minimum(EFFECTIVE * STRUCTURE * sky.scintillation_share * shift ** (5 / 3), MOST_LOSS)


def corrected(result: Result, learned: Learned, wavelength_nm: float) -> Result:
    """With flux ratios and limits that include the loss. S/N stays as it is."""
    if not learned.sky.scintillation_share:
        return result

    def factor(separation_mas: Array | float) -> Array:
        return np.exp(loss(learned, wavelength_nm, separation_mas))

    def candidate(each: Candidate) -> Candidate:
        if each.injected:
            return each
        # The fit's wavefront lies between those of two equal stars, and favours neither.
        lost = float(loss(learned, wavelength_nm, each.separation_mas))
        lost *= max(1 - 2 * each.flux_ratio, 0)
        ratio = each.flux_ratio * math.exp(lost)
        ratio /= 1 + ratio - each.flux_ratio
        share = math.hypot(each.flux_ratio_error / each.flux_ratio, UNCERTAINTY * lost)
        return replace(each, flux_ratio=ratio, flux_ratio_error=share * ratio)

    offsets_px = np.indices(result.snr.shape) - len(result.snr) // 2
    maps = factor(np.hypot(*offsets_px) * result.pixel_scale_mas)
    curve, depth = result.contrast, result.depth
    rings = factor(curve.separation_mas)
    return replace(
        result,
        flux_ratio=result.flux_ratio * maps,
        limit=result.limit * maps,
        contrast=replace(
            curve,
            limit=curve.limit * rings,
            throughput=curve.throughput / rings,
            limit_by_method={name: each * rings for name, each in curve.limit_by_method.items()},
        ),
        depth=replace(depth, limit=depth.limit * factor(depth.separation_mas)),
        candidates=tuple(map(candidate, result.candidates)),
    )
