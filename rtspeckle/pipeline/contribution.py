"""What a worker returns for a frame."""

import math
from dataclasses import dataclass

from rtspeckle.calibration.lessons import Lesson
from rtspeckle.detection.result import Example
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery
from rtspeckle.frames import Array


@dataclass(frozen=True)
class FrameRecord:
    """A frame's row in the run's table. Numbers are NaN where they are not known."""

    id: int
    time_s: float
    outcome: str
    """Either "used" or "rejected"."""
    reason: str = ""
    flux_e: float = math.nan
    r0_m: float = math.nan
    goodness: float = math.nan
    evaluations: int = 0
    seconds: float = math.nan


@dataclass(frozen=True)
class Contribution:
    """A used frame has `maps`. A share of the used frames has each of the other parts."""

    record: FrameRecord
    maps: Maps | None = None
    bias_draw: Array | None = None
    recovery: Recovery | None = None
    lesson: Lesson | None = None
    example: Example | None = None

    @classmethod
    def rejected(cls, frame_id: int, time_s: float | None, reason: str) -> "Contribution":
        return cls(
            FrameRecord(frame_id, math.nan if time_s is None else time_s, "rejected", reason)
        )
