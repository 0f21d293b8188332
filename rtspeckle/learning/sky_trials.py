"""Trying another model of the sky on the frames that are being learned from."""

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.instrument.learned import SkyModel
from rtspeckle.learning.refine import Refinement

TRIAL_EVALUATIONS = 16


def tried_with(
    refinement: Refinement, sky: SkyModel, evaluations: int = TRIAL_EVALUATIONS
) -> Refinement:
    """A copy whose frames have been fitted on, under this sky."""
    trial = refinement.trying(sky)
    trial.fit_frames(evaluations)
    return trial


def settled(refinement: Refinement) -> Refinement:
    """After two rounds, in which the optics give back what they had taken up of the new effect."""
    for _ in range(2):
        refinement.correct()
        refinement.fit_frames(TRIAL_EVALUATIONS // 2)
    return refinement


def cost_gain(before: list[Solution], after: list[Solution]) -> float:
    """The usual fall in a frame's cost."""
    pairs = zip(before, after, strict=True)
    return float(np.median([old.fit.cost - new.fit.cost for old, new in pairs]))
