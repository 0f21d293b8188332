"""Following the sky's effects, once they are in the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.frame.motion import FREE_SHARE
from rtspeckle.frame.sky_evidence import MotionEvidence, SkyEvidence
from rtspeckle.instrument.learned import Learned, SkyModel
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.sampling import dispersed

SCINTILLATION_SPREAD = np.array([0.3, 0.1])
"""How far the logarithms of the share and of the Fresnel length may move in one update."""
LARGEST_STEP = np.array([1.0, 0.25])
"""Fisher scoring overshoots when it starts far too low."""
MOTION_RUN_FRAMES = 16
"""The two frames at a run's ends have one neighbour each, and so a slightly poorer motion."""
LEAST_FREE_RAD2 = 3e-4
"""A free motion whose prior has shrunk to this no longer changes the image, and is left out."""
OUTGROWN = 1.3
"""Chi-square has risen by this factor since the effects were chosen: another one may have begun."""


def follow_sky(instrument: Instrument, learned: Learned, frames: Sequence[SkyEvidence]) -> Learned:
    """`learned`, with the scintillation and the dispersion that these frames show."""
    sky = learned.sky
    equations = [each.scintillation for each in frames if each.scintillation]
    if sky.scintillation_share and equations:
        values = np.log([sky.scintillation_share, sky.fresnel_m])
        step = sum(equations[1:], equations[0]).solve(values, SCINTILLATION_SPREAD) - values
        share, fresnel_m = np.exp(values + step / max(*np.abs(step / LARGEST_STEP), 1)).tolist()
        sky = replace(sky, scintillation_share=min(share, 2.0), fresnel_m=fresnel_m)
    if sky.dispersion_px and (rows_px := [e.dispersion_px for e in frames if e.dispersion_px]):
        # The dispersion turns and grows, so the later frames say more.
        latest = rows_px[-max(len(rows_px) // 3, 6) :]
        sky = replace(sky, dispersion_px=tuple(np.median(latest, axis=0).tolist()))
    if sky.motion_gains and (kept := [each.persistence for each in frames if each.persistence]):
        sky = replace(sky, persistence=tuple(np.median(kept, axis=0).tolist()))
    return with_sky(instrument, learned, sky)


def follow_motion(sky: SkyModel, frames: Sequence[MotionEvidence]) -> SkyModel:
    """`sky`, with the motion that these frames show."""
    frames = [each for each in frames if len(each.gains) == len(sky.motion_gains)]
    if not (sky.moves and frames):
        return sky
    rows = [[each.free_rad2, each.total_rad2, *each.gains] for each in frames]
    free, total, *gains = np.median(rows, axis=0).tolist()
    free = FREE_SHARE * free if sky.free_motion_rad2 else 0.0
    free = free if free > LEAST_FREE_RAD2 else 0.0
    return replace(sky, motion_gains=tuple(gains), free_motion_rad2=free, motion_rad2=total)


def with_sky(instrument: Instrument, learned: Learned, sky: SkyModel) -> Learned:
    """With this sky, and the sampling and the runs that it needs."""
    sampling = learned.sampling
    if sky.dispersion_px:
        d_over_r0 = instrument.config.telescope.diameter_m / learned.conditions.r0_m
        size = abs(sky.blue_to_red_px) / instrument.resolution_px
        sampling = dispersed(sampling, instrument.band, d_over_r0, size)
    run_frames = max(learned.run_frames, MOTION_RUN_FRAMES if sky.motion_gains else 1)
    return replace(learned, sky=sky, sampling=sampling, run_frames=run_frames)


def outgrown(learned: Learned) -> bool:
    """Whether the frames have come to fit so much worse that the effects should be chosen again."""
    first = learned.sky.first_goodness
    return bool(first) and learned.conditions.goodness > OUTGROWN * max(first, 0.9)
