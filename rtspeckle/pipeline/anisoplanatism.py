"""A companion's light crosses the high layers beside its star's, so its speckles are no exact copy.

Injections cannot show that loss. The scintillation tells how strong and how high the layers are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.result import Candidate, Result
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import Learned

STRUCTURE = 6.88
"""Kolmogorov's structure function of the phase at r0."""
EFFECTIVE, UNCERTAINTY = 0.21, 0.35
"""The share of that variance which spoils the copy, and its relative error. A shift of a whole
wavefront changes no image, and the scintillation overrates the highest layer. It was measured with
`tools/recorders/record_night.py`, and is less on 60 cm than on 2 m."""
MOST_LOSS = 3.0
MAS = math.radians(1 / 3.6e6)


@dataclass
class Anisoplanatism:
    """The loss at 1 arcsecond, as the mean over frames that each had their own epoch's air."""

    photons: float = 0.0
    weighted: float = 0.0

    def add(self, learned: Learned, wavelength_nm: float, photons: float) -> None:
        sky = learned.sky
        distance_m = sky.fresnel_m**2 / (wavelength_nm * 1e-9)
        shift = 1000 * MAS * distance_m / learned.conditions.r0_m
        self.photons += photons
        self.weighted += (
            photons * EFFECTIVE * STRUCTURE * sky.scintillation_share * shift ** (5 / 3)
        )

    def merge(self, other: "Anisoplanatism") -> None:
        self.photons += other.photons
        self.weighted += other.weighted

    def loss(self, separation_mas: Array | float) -> Array:
        """Minus the logarithm of the share of a companion that is a copy of its star."""
        at_arcsecond = self.weighted / self.photons if self.weighted else 0.0
        return np.minimum(at_arcsecond * (np.asarray(separation_mas) / 1000) ** (5 / 3), MOST_LOSS)


def corrected(result: Result, air: Anisoplanatism) -> Result:
    """With flux ratios and limits that include the loss. S/N stays as it is."""
    if not air.weighted:
        return result

    def factor(separation_mas: Array | float) -> Array:
        return np.exp(air.loss(separation_mas))

    def candidate(each: Candidate) -> Candidate:
        if each.injected:
            return each
        # The fit's wavefront lies between those of two equal stars, and favours neither.
        lost = float(air.loss(each.separation_mas))
        lost *= max(1 - 2 * each.flux_ratio, 0)
        ratio = each.flux_ratio * math.exp(lost)
        ratio /= 1 + ratio - each.flux_ratio
        share = math.hypot(each.flux_ratio_error / each.flux_ratio, UNCERTAINTY * lost)
        each = replace(each, uncorrected_flux_ratio=each.flux_ratio)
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
