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
"""A frame with less of the usual flux adds next to nothing, and its fit means little."""
MIN_MATCH = 0.25
"""The correlation with the predicted speckles, which is near 0.9 on a calibrated bench."""
IDEAL_GOODNESS = 0.9
"""Chi-square a pixel of a perfect model. It is under 1 since the fit takes up some noise."""
CHANCE_SIGMA = 4.0
"""How far photon noise may raise a good fit's chi-square."""


@dataclass(frozen=True)
class Bound:
    """The highest goodness: `base`, plus chance, plus a multiple of the run's usual excess."""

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
    """Why the frame is rejected; empty if it is not."""
    if not solution.fit.flux > CLOUD_SHARE * bench.learned.conditions.flux_e:
        return CLOUDED
    if not USABLE.holds(bench, solution):
        return POOR_FIT if solution.observation.match >= MIN_MATCH else UNRELATED
    return ""
