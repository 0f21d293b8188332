"""Step 5: whether a fit is good enough to count, and whether it deserves another try."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.instrument.bench import Bench

POOR_FIT = "poor fit"
UNRELATED = "speckles unlike the sensor's prediction"
NO_LOCK = "no lock on the wavefront"
CLOUDED = "too faint (clouds?)"

CLOUD_SHARE = 0.03
"""A frame with less than this share of the usual flux adds little, and its fit is unreliable."""
MIN_MATCH = 0.25
"""The least correlation of a frame with its predicted speckles. A calibrated bench gives 0.9."""
IDEAL_GOODNESS = 0.9
"""Chi-square a pixel of a perfect model. It is under 1 since the fit takes up some noise."""
CHANCE_SIGMA = 4.0
"""The number of standard deviations by which photon noise may raise a good fit's chi-square."""


@dataclass(frozen=True)
class Bound:
    """An upper bound on a fit's reduced chi-square. It is `base`, plus an allowance for noise, plus
    `excesses` times the amount by which the run's typical fit exceeds `IDEAL_GOODNESS`."""

    base: float
    excesses: float

    def holds(self, bench: Bench, solution: Solution) -> bool:
        typical, exposure = bench.learned.conditions, solution.observation.exposure
        # What the model leaves unexplained grows with the flux.
        excess = max(typical.goodness - IDEAL_GOODNESS, 0) * max(
            solution.fit.flux / typical.flux_e, 1
        )
        chance = CHANCE_SIGMA * np.sqrt(2 / max(exposure.valid[bench.core].sum(), 1))
        return bool(solution.goodness <= self.base + chance + self.excesses * excess)


CONVERGED = Bound(1.05, 1.5)
"""Good fits reach 1.0 at low flux. Above this a second try usually finds a better minimum."""
USABLE = Bound(1.3, 3.0)
"""Fits in a wrong minimum have 2 or more, and would add false structure to the maps."""


def gate(bench: Bench, solution: Solution) -> str:
    """The reason for which a fitted frame is rejected, or an empty string if it is used."""
    if not solution.fit.flux > CLOUD_SHARE * bench.learned.conditions.flux_e:
        return CLOUDED
    if not USABLE.holds(bench, solution):
        return POOR_FIT if solution.observation.match >= MIN_MATCH else UNRELATED
    return ""
