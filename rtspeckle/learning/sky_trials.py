"""Trying another model of the sky on the frames that are being learned from."""

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.instrument.learned import SkyModel
from rtspeckle.learning.refine import Refinement

TRIAL_EVALUATIONS = 16


def tried_with(
    refinement: Refinement, sky: SkyModel, evaluations: int = TRIAL_EVALUATIONS
) -> Refinement:
    """A copy of the refinement under this sky, whose fits are continued by so many
    `evaluations`."""
    trial = refinement.trying(sky)
    trial.fit_frames(evaluations)
    return trial


def settled(refinement: Refinement) -> Refinement:
    """Update the optics and refit the frames twice, in place.

    The optics may have absorbed part of an effect that has only now entered the model.
    """
    for _ in range(2):
        refinement.correct()
        refinement.fit_frames(TRIAL_EVALUATIONS // 2)
    return refinement


def cost_gain(before: list[Solution], after: list[Solution]) -> float:
    """The median fall in a frame's cost, between two fits of the same frames."""
    pairs = zip(before, after, strict=True)
    return float(np.median([old.fit.cost - new.fit.cost for old, new in pairs]))
