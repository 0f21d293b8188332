"""Step 6: the detection statistic of a fitted frame, turned to sky angle 0."""

import numpy as np

from rtspeckle.detection.grid import value_at
from rtspeckle.detection.statistic import Statistic
from rtspeckle.detection.sums import Maps
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import weights_of


def score(bench: Bench, work: Workspace, solution: Solution) -> Maps:
    """The statistic S and its variance V."""
    exposure, fit = solution.observation.exposure, solution.fit
    angle_deg = solution.observation.prepared.frame.angle_deg
    weights = weights_of(exposure, fit.expected)
    residual = (exposure.electrons - fit.expected) * weights
    statistic, variance = correlator(bench, work, angle_deg).score_and_variance(
        fit.star, residual, weights
    )
    trim = len(statistic) // 2 - bench.grid.reach_px
    on_detector = statistic[trim:-trim, trim:-trim].copy() if trim else None
    variance = np.maximum(to_sky(bench, variance, angle_deg), 0)
    modelled = []
    for known in bench.learned.companions:
        amount = known.flux_ratio * float(value_at(variance, known.dx_px, known.dy_px))
        if amount > 0:
            modelled.append([amount, amount * known.dx_px, amount * known.dy_px])
    return Maps(to_sky(bench, statistic, angle_deg), variance, modelled, angle_deg, on_detector)


def statistic_of(bench: Bench, work: Workspace, observation: Observation, fit: Fit) -> Array:
    """S alone."""
    exposure, angle_deg = observation.exposure, observation.prepared.frame.angle_deg
    residual = (exposure.electrons - fit.expected) * weights_of(exposure, fit.expected)
    return to_sky(bench, correlator(bench, work, angle_deg).score(fit.star, residual), angle_deg)


def correlator(bench: Bench, work: Workspace, angle_deg: float) -> Statistic:
    """The statistic for a frame at this angle. A rotated map's corners come from further out."""
    reach = bench.grid.reach_px
    return work.statistic(int(np.ceil(np.sqrt(2) * reach)) if angle_deg else reach)


def to_sky(bench: Bench, on_detector: Array, angle_deg: float) -> Array:
    """A wide map at sky angle 0, from one of the `correlator`."""
    if not angle_deg:
        return on_detector
    return warp(on_detector, rotation(angle_deg), np.zeros(2), 2 * bench.grid.reach_px + 1)
