"""What a monitor shows of a run: rates, latency and trends, in bounded memory."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.results.summary import quoted_limit
from rtspeckle.stream.wire.status import Findings, History

_MOST_STRETCHES = 240
_RATE_WINDOW_S = 5.0
_LATENCY_FRAMES = 2000
_QUANTITIES = 4


@dataclass
class Trends:
    """Sums over equal stretches of frames. Stretches join in pairs whenever there are too many."""

    frames: int = 0
    stretch_frames: int = 1
    stretches: list[list[float]] = field(default_factory=list)
    """For each, the sums of the quantities and then the counts of their known values."""

    def add(self, r0_m: float, flux_e: float, goodness: float, used: bool) -> None:
        """Take in one processed frame. The conditions are those of the frames used."""
        if self.frames == _MOST_STRETCHES * self.stretch_frames:
            self.stretches = np.reshape(self.stretches, (-1, 2, 2 * _QUANTITIES)).sum(1).tolist()
            self.stretch_frames *= 2
        if self.frames % self.stretch_frames == 0:
            self.stretches.append([0.0] * (2 * _QUANTITIES))
        sums = self.stretches[-1]
        for place, value in enumerate((r0_m, flux_e, goodness, used)):
            if math.isfinite(value) and (used or place == _QUANTITIES - 1):
                sums[place] += value
                sums[place + _QUANTITIES] += 1
        self.frames += 1

    def history(self) -> History:
        """The means."""
        sums, counts = np.reshape(self.stretches, (-1, 2, _QUANTITIES)).transpose(1, 2, 0)
        means = sums / np.where(counts > 0, counts, np.nan)
        ends = np.minimum(self.stretch_frames * np.arange(1, means.shape[1] + 1), self.frames)
        return History(tuple(ends.tolist()), *(tuple(row) for row in means.tolist()))


class Rate:
    """How fast a count has grown over the last few seconds."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque()

    def note(self, now_s: float, count: int) -> None:
        """Take a sample."""
        samples = self._samples
        if len(samples) == 1 and samples[0][1] == count:
            samples.clear()  # The wait for the first frame is not part of the rate.
        samples.append((now_s, count))
        while len(samples) > 2 and now_s - samples[1][0] > _RATE_WINDOW_S:
            samples.popleft()

    @property
    def hz(self) -> float:
        """Counts a second."""
        if len(self._samples) < 2:
            return 0.0
        (start_s, before), (end_s, after) = self._samples[0], self._samples[-1]
        return max(0.0, (after - before) / (end_s - start_s)) if end_s > start_s else 0.0


class Latency:
    """The delays of the most recent frames."""

    def __init__(self) -> None:
        self._delays_s: deque[float] = deque(maxlen=_LATENCY_FRAMES)
        self.add = self._delays_s.append

    def quantile_s(self, share: float) -> float | None:
        """The delay that this share of them does not exceed."""
        ordered = sorted(self._delays_s)
        return ordered[math.ceil(share * len(ordered)) - 1] if ordered else None


def findings(result: Result | None, config: Config) -> Findings | None:
    """The part of a result that monitors get."""
    if result is None:
        return None
    separation_mas, limit = quoted_limit(result, config)
    return Findings(
        result.frames_used,
        result.candidates,
        limit,
        separation_mas,
        result.snr.astype(np.float32),
        result.pixel_scale_mas,
        result.doubt,
        result.resolution_px,
        result.sky,
        result.method,
        result.method_reason,
        result.locked_share,
        config.sky.north_stated,
        result.searched_mas,
        result.notices,
    )
