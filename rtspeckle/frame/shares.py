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


@dataclass(frozen=True)
class SpeckleJobs:
    """One frame's extra work without a confirmed wavefront. A weight says for how many frames of
    the run it stands, and is 0 if the work falls to other frames."""

    injection_weight: float
    refit_weight: float
    spectrum: bool


def speckle_jobs_for(frame_id: int, frames_used: int, settings: Detection) -> SpeckleJobs:
    """An injection needs no fit, so more frames get one than get a refit."""
    falling = 1 / np.sqrt(frames_used + 16)
    injection, refit = (
        settings.injection_share or min(max(factor * falling, 1 / 64), 1) for factor in (4, 2)
    )
    shares = injection, refit, max(24 / (frames_used + 16), 1 / 128)
    plant, fit, spectrum = (frame_id * _STRIDES[:3] % 1 < shares).tolist()
    return SpeckleJobs(plant / float(injection), fit / float(refit), spectrum)


def jobs_for(frame_id: int, frames_used: int, settings: Detection, together: int = 1) -> Jobs:
    """Each share falls with the root of the frames used, as the error that it controls allows.

    An injection into frames that are fitted `together` tells less than one into each would, so such
    sequences get more of them.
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
