"""Pairs of science and sensor frames, by time, counter or order.

Each science frame is matched by its own stamp, so a lost frame costs one pair and shifts none.
"""

import statistics
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from rtspeckle.config.source import Pairing

T = TypeVar("T")
_INTERVALS_KEPT = 31
_INTERVALS_NEEDED = 8
_ALIGNING_FRAMES = 8
_MOST_LOST_AT_WRAP = 8
"""Live, a counter that falls by more beside a power of two has more likely been restarted."""


class Pairer(Generic[T]):
    """Takes each camera's frames in its own order, and gives pairs as soon as they are certain.

    A science frame takes the nearest sensor frame within the tolerance; a slower sensor's frame
    may serve several. Stamps are seconds if `by_time`, and otherwise counters. With `time_of`,
    counters are aligned anew by the frames' times when one camera's alone starts again.
    """

    def __init__(
        self,
        settings: Pairing,
        by_time: bool,
        max_waiting: int | None = None,
        time_of: Callable[[T], float] | None = None,
    ) -> None:
        self._settings, self._by_time, self._max_waiting = settings, by_time, max_waiting
        self._science: deque[tuple[float, T]] = deque()
        self._sensor: deque[tuple[float, T]] = deque()
        self._last: list[float | None] = [None, None]
        self._intervals: deque[float] = deque(maxlen=_INTERVALS_KEPT)
        self._sensor_frames = 0
        self._head_is_used = False
        self._surely_nearest = 0.0
        self._time_of = None if by_time else time_of
        self._delays: deque[float] = deque(maxlen=_INTERVALS_KEPT)
        self._restarted: set[int] = set()
        self._shift = 0.0
        self.realignments = 0
        self.tolerance = settings.tolerance_s if by_time else 0
        self.modulus = 2**settings.counter_bits if settings.counter_bits else None
        self.unpaired = 0
        """Science frames that were given up."""
        self.unused = 0
        """Sensor frames that served no science frame."""
        self.restarts = 0
        """How often a camera's stamps went backwards, other than by a counter's wrap."""

    @property
    def wants_science(self) -> bool:
        return len(self._science) < (_ALIGNING_FRAMES if self._restarted else 1)

    def add_science(self, stamp: float, item: T) -> None:
        self._follow(0, stamp)
        if not self._by_time:
            stamp = stamp * self._settings.counter_ratio + self._settings.counter_offset
        self._science.append((stamp, item))
        if self._max_waiting and len(self._science) > self._max_waiting:
            self._science.popleft()
            self.unpaired += 1

    def add_sensor(self, stamp: float, item: T) -> None:
        previous = self._last[1]
        self._follow(1, stamp)
        if self._by_time and previous is not None and stamp > previous:
            self._intervals.append(stamp - previous)
            self._sensor_frames += 1
            is_due = self._sensor_frames % _INTERVALS_NEEDED == 0
            if is_due and self._settings.tolerance_s is None:
                self._estimate_tolerance()
            if is_due and self._max_waiting:  # Live, where waiting for the next frame costs time.
                self._surely_nearest = min(self._intervals) / 2
        self._sensor.append(
            (stamp - self._settings.clock_offset_s if self._by_time else stamp, item)
        )
        if self._max_waiting and len(self._sensor) > self._max_waiting:
            self._drop_sensor()

    def pairs(self, final: bool = False) -> Iterator[tuple[T, T]]:
        """(science, sensor) items. `final` says that no more sensor frames will come."""
        if self.tolerance is None and final:
            self._estimate_tolerance()
        science, sensor = self._science, self._sensor
        if self._restarted and not self._realign(final):
            return
        while science and self.tolerance is not None:
            stamp, item = science[0]
            while len(sensor) > 1 and self._is_nearer(sensor[1][0], sensor[0][0], stamp):
                self._drop_sensor()
            lead = self._lead(sensor[0][0], stamp) if sensor else None
            if not final and (lead is None or (lead < -self._surely_nearest and len(sensor) == 1)):
                return  # A nearer one may still come.
            science.popleft()
            if lead is not None and abs(lead) <= self.tolerance:
                self._head_is_used = True
                if self._time_of is not None:
                    self._delays.append(self._time_of(sensor[0][1]) - self._time_of(item))
                yield item, sensor[0][1]
            else:
                self.unpaired += 1

    def align(self, lead: int | None) -> None:
        """Take the sensor's counter to lead by this much more; if None, by what the times show."""
        if lead is None:
            self._restarted = {0, 1}
        else:
            self.realignments += bool(self._restarted)
            self._restarted, self._shift = set(), lead

    def abandon(self) -> None:
        """Count everything that still waits as without a partner."""
        self._abandon_own(0)
        self._abandon_own(1)

    def _realign(self, final: bool) -> bool:
        """Find the counters' new offset from frames of the same times. False while those lack."""
        science, sensor, time_of = self._science, self._sensor, self._time_of
        if not (sensor and science and time_of):
            return final
        delay_s = statistics.median(self._delays or [0.0])
        while len(science) > 1 and time_of(science[1][1]) + delay_s < time_of(sensor[0][1]):
            science.popleft()
            self.unpaired += 1
        moments = [(stamp, time_of(item) + delay_s) for stamp, item in science][:_ALIGNING_FRAMES]
        is_covered = len(moments) == _ALIGNING_FRAMES and time_of(sensor[-1][1]) >= moments[-1][1]
        if not (is_covered or final):
            return False
        self._shift += statistics.mode(
            self._lead(min(sensor, key=lambda each: abs(time_of(each[1]) - time_s))[0], stamp)
            for stamp, time_s in moments
        )
        self._restarted.clear()
        self.realignments += 1
        return True

    def _estimate_tolerance(self) -> None:
        self.tolerance = statistics.median_low(self._intervals or [0]) / 2

    def _lead(self, sensor: float, science: float) -> float:
        lead = sensor - science - self._shift
        if self._by_time or self.modulus is None:
            return lead
        return (lead + self.modulus // 2) % self.modulus - self.modulus // 2

    def _is_nearer(self, later: float, earlier: float, science: float) -> bool:
        lead = self._lead(later, science)
        return lead <= 0 or lead < -self._lead(earlier, science)

    def _drop_sensor(self) -> None:
        self._sensor.popleft()
        self.unused += not self._head_is_used
        self._head_is_used = False

    def _follow(self, camera: int, stamp: float) -> None:
        previous, self._last[camera] = self._last[camera], stamp
        if previous is None or stamp >= previous:
            return
        if not self._by_time and (modulus := wrap_modulus(int(previous), int(stamp), self.modulus)):
            lost = (stamp - previous) % modulus - 1
            if lost <= _MOST_LOST_AT_WRAP or self.modulus or self._time_of is None:
                self.modulus = modulus
                return
        self.restarts += 1
        if self._restarted and camera not in self._restarted:  # Both count from their start again.
            self._restarted, self._shift = set(), 0.0
            self._abandon_own(camera)
        elif self._time_of is not None:
            # The other camera's frames may have arrived early, and their times will place them.
            self._restarted.add(camera)
            self._abandon_own(camera)
        else:
            self.abandon()

    def _abandon_own(self, camera: int) -> None:
        if camera == 0:
            self.unpaired += len(self._science)
            self._science.clear()
        while camera == 1 and self._sensor:
            self._drop_sensor()


def wrap_modulus(previous: int, counter: int, known: int | None) -> int | None:
    """The power of two at which a counter that fell has wrapped, or None if it started anew."""
    modulus = known or 2 ** max(8, (previous - min(counter, 0)).bit_length())
    return modulus if (counter - previous) % modulus <= min(modulus // 4, 4096) else None
