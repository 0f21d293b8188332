"""What a result says beside its numbers: when the frames were taken, and what was injected."""

import math
from dataclasses import dataclass, replace

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Candidate, Result
from rtspeckle.pipeline.astrometry import calibrated
from rtspeckle.sources.clocks import DATES_S


@dataclass
class TimeSpan:
    """The Unix times of the first and the last frame that have a date."""

    times_s: tuple[float, ...] = ()

    def add(self, time_s: float) -> None:
        """Take in a frame's time, which may be NaN."""
        if DATES_S[0] < time_s < DATES_S[1]:
            self.times_s = min((*self.times_s, time_s)), max((*self.times_s, time_s))

    def merge(self, other: "TimeSpan") -> None:
        for time_s in other.times_s:
            self.add(time_s)


def labelled(result: Result, config: Config, span: TimeSpan) -> Result:
    """The result with its frames' times and the sky's calibration, and injections marked."""
    result = calibrated(result, config.sky)
    candidates = tuple(
        replace(each, injected=_is_injected(each, config, result.resolution_px))
        for each in result.candidates
    )
    return replace(result, candidates=candidates, observed_s=span.times_s)


def _is_injected(candidate: Candidate, config: Config, resolution_px: float) -> bool:
    """Within lambda/D of an injection, a peak is that injection or is blended with it."""
    return any(
        math.hypot(side * candidate.dx_px - dx_px, side * candidate.dy_px - dy_px) <= resolution_px
        for dx_px, dy_px, _ in config.detection.inject
        for side in ((1, -1) if candidate.ambiguous else (1,))
    )
