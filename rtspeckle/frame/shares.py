"""Which frames take on the work that only a share of them need do."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.config.analysis import Detection

_STRIDES = np.sqrt([2, 3, 5, 7, 11]) % 1
"""Irrational steps spread each job evenly over the ids, and never in step with dropped frames."""
SEQUENCE_START = 32
"""Until so many frames are used, every sequence gets an injection."""


@dataclass(frozen=True)
class Jobs:
    """One frame's extra work."""

    bootstrap: bool
    injection: bool
    evidence: bool
    probe: bool
    example: bool
    injection_weight: float
    """The inverse of the share of the frames that get an injection."""


@dataclass(frozen=True)
class SpeckleJobs:
    """One frame's extra work without a confirmed wavefront. A weight says for how many frames of
    the run it stands, and is 0 if the work falls to other frames."""

    injection_weight: float
    refit_weight: float
    spectrum: bool


def speckle_jobs_for(frame_id: int, frames_used: int, settings: Detection) -> SpeckleJobs:
    """The extra work of a frame without a confirmed wavefront. Arguments are as in `jobs_for`.

    An injection into the weighted statistic needs no fit, so more frames get one than a refit.
    """
    falling = 1 / np.sqrt(frames_used + 16)
    injection, refit = (
        settings.injection_share or min(max(factor * falling, 1 / 64), 1) for factor in (4, 2)
    )
    shares = injection, refit, max(24 / (frames_used + 16), 1 / 128)
    plant, fit, spectrum = (frame_id * _STRIDES[:3] % 1 < shares).tolist()
    return SpeckleJobs(plant / float(injection), fit / float(refit), spectrum)


def jobs_for(frame_id: int, frames_used: int, settings: Detection, together: int = 1) -> Jobs:
    """Choose a frame's extra work. The same arguments always give the same choice.

    Unless the settings fix it, each job's share of the frames falls as 1 / sqrt(frames used),
    because a longer run needs fewer samples for each frame.

    Args:
        frame_id: The frame's `Frame.id`.
        frames_used: The number of frames that the run has used so far.
        settings: The `[detection]` table.
        together: The number of frames that are fitted jointly. One injection into all of them tells
            less than one into each, so sequences get injections more often.
    """
    falling = 1 / np.sqrt(frames_used + 16)
    # The first result needs a throughput, whichever frames come back first.
    injection = settings.injection_share or (max(0.7 * falling, 1 / 128) if frames_used else 0.5)
    if together > 1 and not settings.injection_share:
        injection = 1.0 if frames_used < SEQUENCE_START else min(together, 3) * injection
    bootstrap = settings.bootstrap_share or max(0.25 * falling, 1 / 100)
    shares = (
        bootstrap,
        injection,
        max(4 * falling, 1 / 16),
        max(0.4 * falling, 1 / 256),
        falling / 8,
    )
    draw, plant, learn, probe, show = (frame_id * _STRIDES % 1 < shares).tolist()
    draw = draw and settings.bootstrap != "off"
    show = show or (plant and not frames_used)
    return Jobs(draw, plant, learn or probe, probe, show, 1 / float(injection))
