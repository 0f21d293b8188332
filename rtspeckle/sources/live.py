"""What all live sources share: pairing, counting what is lost, and noticing a stall."""

import abc
import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame
from rtspeckle.sources.crop import stated_window
from rtspeckle.sources.pairing import Pairer, wrap_modulus
from rtspeckle.sources.pixel_values import unwrapped, with_saturation_marked
from rtspeckle.sources.sequence import flipped, narrowed
from rtspeckle.sources.sky_angles import SkyAngles

_POLL_S = 0.1
_LONGEST_POLL_S = 0.25
_WAITING_BYTES = 2**26
_MOST_NOTICES = 64
_EARLY_MISFITS = 2
"""If more frames than these are too small for the crop before one fits, the crop is at fault."""
_COUNTED_TOPICS = ("unpaired", "restart", "repeat", "lost", "dropped")


@dataclass(frozen=True)
class Exposure:
    """One camera's frame. It owns its pixels."""

    pixels: Array
    time_s: float
    is_timed: bool = True
    """False if `time_s` only says when the frame was fetched or its file written."""
    counter: int | None = None
    angle_deg: float | None = None
    missed: int | None = None
    """Frames lost since the last one, from a camera that knows better than `counter` shows."""
    bit_depths: tuple[int, ...] = ()
    """What the camera states; see `with_saturation_marked`."""


Arrival = tuple[Exposure | None, Exposure | None]
"""(science, sensor). If both are there, they are a pair."""


@dataclass(frozen=True)
class Notice:
    """Something that happened to a stream between two frames, for the run's event log."""

    kind: str
    text: str
    missing: int = 0
    """Science frames that were sent and never came."""


class LiveSource(abc.ABC):
    """A subclass opens its devices in `open` and hands over what has come in `receive`."""

    live = True
    can_wait = False
    length: int | None = None
    wfs_reference: Array | None = None

    def __init__(self, config: Config) -> None:
        self.config = config
        self.shape: tuple[int, int] | None = None
        self.warnings: list[str] = []
        self.unpaired = 0
        self.has_ended = False
        self.notices: deque[Notice] = deque(maxlen=_MOST_NOTICES)
        """Whoever reads the frames takes these."""
        self._notes: dict[str, str] = {}
        self._realignments = 0
        self._sky = SkyAngles(config.sky)
        self._science = _Watch(self, "science camera", config.source.science)
        self._sensor = _Watch(self, "sensor", config.source.wfs or Feed()) if config.wfs else None
        self._method = config.source.pairing.by
        self._pairer: Pairer[Exposure] | None = None
        self._early: list[Arrival] = []
        self._discarded = 0
        self._spare_misfits: float = _EARLY_MISFITS
        self._devices = contextlib.ExitStack()

    @abc.abstractmethod
    def open(self, devices: contextlib.ExitStack) -> None:
        """Open the devices, and push their closing onto `devices`."""

    @abc.abstractmethod
    def receive(self) -> list[Arrival]:
        """What has come, after a short wait if nothing has. It may set `has_ended`."""

    def align_counters(self, pairer: Pairer[Exposure]) -> None:  # noqa: B027 (most need nothing)
        """Called when pairing by counters begins, and when a camera's counter has gone back."""

    def needs(self, science: bool) -> bool:
        """Whether pairing can use a frame of this camera now; for cameras whose frames can wait."""
        if self._sensor is None:
            return science
        if self._pairer is None:
            return not any(arrival[0 if science else 1] for arrival in self._early)
        return self._pairer.wants_science == science

    def note(self, topic: str, sentence: str | None) -> None:
        """Set, replace or remove the warning on one topic."""
        if self._notes.get(topic) != sentence:
            if sentence is None:
                del self._notes[topic]
            else:
                self._notes[topic] = sentence
            self.warnings[:] = self._notes.values()

    def retarget(self, config: Config) -> None:
        """Go on to another target, whose [sky] and crop may differ. Losses are counted anew."""
        self.config, self._sky = config, SkyAngles(config.sky)
        self.unpaired = self._discarded = 0
        if self._pairer:
            self._pairer.unpaired = self._pairer.unused = self._pairer.restarts = 0
        for watch in filter(None, (self._science, self._sensor)):
            watch.forget_losses()
        for topic in [topic for topic in self._notes if topic.endswith(_COUNTED_TOPICS)]:
            self.note(topic, None)

    def frames(self, start: int = 0) -> Iterator[Frame | None]:
        ids, last_yield = itertools.count(start), time.monotonic()
        watches = [watch for watch in (self._science, self._sensor) if watch]
        while not self.has_ended:
            pairs = [pair for arrival in self.receive() for pair in self._pairs(arrival)]
            for watch in watches:
                watch.check_stall(not self.can_wait or self.needs(watch is self._science))
            if self._pairer:
                gives_up = watches[-1].is_stalled and not self.can_wait
                pairs += self._pairer.pairs(final=self.has_ended or gives_up)
            self._count_unpaired()
            for science, sensor in pairs:
                yield self._frame(next(ids), science, sensor)
            if pairs or time.monotonic() - last_yield > _POLL_S:
                if not pairs:
                    yield None
                last_yield = time.monotonic()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as devices:
            self.open(devices)
            self._devices = devices.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self.has_ended = True
        if self._pairer:
            self._pairer.abandon()
        self._count_unpaired()
        self._devices.close()

    def _pairs(self, arrival: Arrival) -> list[tuple[Exposure, Exposure | None]]:
        """The arrival, if it needs no partner; otherwise it is left with the pairer."""
        science = arrival[0] and self._science.accept(arrival[0])
        if self._sensor is None:
            if arrival[1]:
                self.note("no sensor", "Sensor frames are ignored: there is no [wfs] section.")
            return [(science, None)] if science else []
        sensor = arrival[1] and self._sensor.accept(arrival[1])
        if science and sensor:
            return [(science, sensor)]
        if arrival[0] and arrival[1]:
            self._discarded += science is not None
        elif science or sensor:
            self._early.append((science, sensor))
            self._feed_pairer()
        return []

    def _feed_pairer(self) -> None:
        assert self._sensor is not None
        restarts = self._pairer.restarts if self._pairer else None
        if self._pairer is None:
            firsts = self._science.last, self._sensor.last
            size = max(first.pixels.nbytes for first in firsts if first)
            room = max(16, _WAITING_BYTES // max(size, 2**14))
            if not (firsts[0] and firsts[1]):
                if len(self._early) > room:
                    is_science = self._early.pop(0)[0] is not None
                    self._discarded += is_science
                    (self._science if is_science else self._sensor).skip()
                return
            self._choose_method(firsts[0], firsts[1])
            settings, by_time = self.config.source.pairing, self._method == "time"
            self._pairer = Pairer(settings, by_time, room + 1, lambda exposure: exposure.time_s)
        for science, sensor in self._early:
            if science and (stamp := self._science.stamp(science, self._method)) is not None:
                self._pairer.add_science(stamp, science)
            elif sensor and (stamp := self._sensor.stamp(sensor, self._method)) is not None:
                self._pairer.add_sensor(stamp, sensor)
            else:
                self._discarded += science is not None
                self.note("counter", "Frames come without the counter by which they are paired.")
        self._early.clear()
        if self._method == "counter" and self._pairer.restarts != restarts:
            self.align_counters(self._pairer)

    def _choose_method(self, science: Exposure, sensor: Exposure) -> None:
        if self._method != "auto":
            return
        if science.is_timed and sensor.is_timed:
            self._method = "time"
            return
        counted = science.counter is not None and sensor.counter is not None
        self._method = "counter" if counted else "order"
        self.note(
            "method",
            f"The frames carry no times and are paired by {self._method}, which is right only if "
            "one trigger drives both cameras"
            + ("" if counted else " and neither loses a frame")
            + f'; source.pairing.by = "{self._method}" confirms that.',
        )

    def _count_unpaired(self) -> None:
        pairer = self._pairer
        left = sum(science is not None for science, _ in self._early) if self.has_ended else 0
        self.unpaired = self._discarded + left + (pairer.unpaired if pairer else 0)
        if self.unpaired:
            most = self.unpaired > self._science.received / 2
            self.note(
                "unpaired",
                f"{self.unpaired} science frames had no sensor frame of the same moment and were "
                f"left out, as were {pairer.unused if pairer else 0} sensor frames"
                + ("; check the sensor and [source.pairing]." if most else "."),
            )
        if pairer and pairer.restarts:
            self.note("restart", f"A camera's {self._method} went back {pairer.restarts} times.")
        if pairer and pairer.restarts and pairer.realignments > self._realignments:
            self._realignments = pairer.realignments
            text = "One camera's counter started again; the two were aligned anew by their times."
            self.notices.append(Notice("pairing", text))

    def _frame(self, frame_id: int, science: Exposure, sensor: Exposure | None) -> Frame:
        pixels, angle_deg = science.pixels, science.angle_deg
        try:
            if window := stated_window(self.config.source, pixels.shape):
                pixels = pixels[window].copy()
            self._spare_misfits = math.inf
        except InputError:
            self._spare_misfits -= 1
            is_unplaced = self.shape is None and self.config.source.crop_centre_px is None
            if self._spare_misfits < 0 or is_unplaced:
                raise
            self.note("crop", "The crop does not fit in some frames, which were left whole.")
        self.shape = pixels.shape
        if self._sky.from_time:
            angle_deg = self._sky.at_time(science.time_s)
        elif angle_deg is None and (self._sky.key or self.config.source.angles):
            self.note(
                "angle",
                "Frames come without a sky angle, and 0 is used; live, it can come from a watched "
                "file's header, the publisher, or the site in [sky].",
            )
        pixels, wfs = narrowed(pixels), unwrapped(sensor.pixels) if sensor else None
        if self.config.camera.saturation_adu is None:
            pixels = with_saturation_marked(pixels, science.bit_depths)
        return Frame(frame_id, pixels, wfs, science.time_s, angle_deg or 0.0)


class _Watch:
    """The health of one camera."""

    def __init__(self, source: LiveSource, name: str, feed: Feed) -> None:
        self._source, self._name, self._feed = source, name, feed
        self.last: Exposure | None = None
        self.received = 0
        self.is_stalled = False
        self._checked, self._quiet_s = time.monotonic(), 0.0
        self._counts_frames = False
        self._order = itertools.count()
        self._lost = self._repeats = self._stalls = 0

    def accept(self, exposure: Exposure) -> Exposure | None:
        """The exposure, flipped; or None if it is the last one again, under its counter."""
        last, exposure = self.last, replace(exposure, pixels=flipped(exposure.pixels, self._feed))
        if exposure.missed is not None:
            self._count_lost(exposure.missed)
        elif last and last.counter is not None and exposure.counter is not None:
            step = exposure.counter - last.counter
            if step == 0 and np.array_equal(exposure.pixels, last.pixels):
                self._repeats += 1
                self._note("repeat", f"repeated a frame {self._repeats} times; it counted once")
                return None
            if step < 0 and (modulus := wrap_modulus(last.counter, exposure.counter, None)):
                # GigE Vision's counter leaves out 0.
                step = step % modulus - (modulus == 2**16 and exposure.counter > 0)
            self._counts_frames |= step == 1  # A number in a file's name may be a time.
            if step > 1 and self._counts_frames:
                self._count_lost(step - 1)
        self.last, self._quiet_s = exposure, 0.0
        self.received += 1
        if self.is_stalled:
            self.is_stalled = False
            self._stalls += last is not None
            times = "once" if self._stalls == 1 else f"{self._stalls} times"
            self._note("stall", f"stalled {times}" if self._stalls else None)
        return exposure

    def forget_losses(self) -> None:
        self._lost = self._repeats = 0

    def stamp(self, exposure: Exposure, method: str) -> float | None:
        if method == "order":
            return next(self._order)
        return exposure.time_s if method == "time" else exposure.counter

    def skip(self) -> None:
        """Let a frame that is left out keep its place in the order."""
        next(self._order)

    def check_stall(self, is_awaited: bool) -> None:
        """Time in which the run did not ask for frames is not held against the camera."""
        previous, self._checked = self._checked, time.monotonic()
        if is_awaited:
            self._quiet_s += min(self._checked - previous, _LONGEST_POLL_S)
        if not self.is_stalled and self._quiet_s > self._feed.stall_s:
            self.is_stalled = True
            state = "has stalled: it has sent nothing" if self.last else "has sent no frame"
            self._note("stall", f"{state} for over {self._feed.stall_s:g} s")

    def _count_lost(self, frames: int) -> None:
        if frames:
            self._lost += frames
            self._note("lost", f"lost {self._lost} frames on their way here, by its counter")

    def _note(self, topic: str, words: str | None) -> None:
        self._source.note(f"{self._name} {topic}", words and f"The {self._name} {words}.")
