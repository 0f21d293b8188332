"""Pairs of science and sensor frames, by time, counter or order.

Each science frame is matched by its own stamp, so a lost frame costs one pair and shifts none.
"""

import statistics
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

from rtspeckle.config.source import Pairing

T = TypeVar("T")
_INTERVALS_KEPT = 31
_INTERVALS_NEEDED = 8


class Pairer(Generic[T]):
    """Takes each camera's frames in its own order, and gives pairs as soon as they are certain.

    A science frame takes the nearest sensor frame within the tolerance; a slower sensor's frame
    may serve several. Stamps are seconds if `by_time`, and otherwise counters.
    """

    def __init__(self, settings: Pairing, by_time: bool, max_waiting: int | None = None) -> None:
        self._settings, self._by_time, self._max_waiting = settings, by_time, max_waiting
        self._science: deque[tuple[float, T]] = deque()
        self._sensor: deque[tuple[float, T]] = deque()
        self._last: list[float | None] = [None, None]
        self._intervals: deque[float] = deque(maxlen=_INTERVALS_KEPT)
        self._sensor_frames = 0
        self._head_is_used = False
        self._surely_nearest = 0.0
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
        return not self._science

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
                yield item, sensor[0][1]
            else:
                self.unpaired += 1

    def abandon(self) -> None:
        """Count everything that still waits as without a partner."""
        self.unpaired += len(self._science)
        self._science.clear()
        while self._sensor:
            self._drop_sensor()

    def _estimate_tolerance(self) -> None:
        self.tolerance = statistics.median_low(self._intervals or [0]) / 2

    def _lead(self, sensor: float, science: float) -> float:
        lead = sensor - science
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
            self.modulus = modulus
            return
        self.restarts += 1
        self.abandon()


def wrap_modulus(previous: int, counter: int, known: int | None) -> int | None:
    """The power of two at which a counter that fell has wrapped, or None if it started anew."""
    modulus = known or 2 ** max(8, (previous - min(counter, 0)).bit_length())
    return modulus if (counter - previous) % modulus <= min(modulus // 4, 4096) else None
