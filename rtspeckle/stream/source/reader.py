"""Taking frames from a source: in a thread, so that a camera never waits for the sockets."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rtspeckle.frames import Frame
from rtspeckle.results.recorder import Recorder
from rtspeckle.results.targets import Position
from rtspeckle.sources.base import FrameSource
from rtspeckle.sources.live import LiveSource, Notice
from rtspeckle.stream.published import PublishedSource, StampedFrame
from rtspeckle.stream.source.cuts import CutMade, PendingCut

_BATCH_S = 0.002


class Arrival(NamedTuple):
    frame: Frame | None
    """None if there was no room for its pixels."""
    time_s: float | None
    arrived_s: float


Item = Arrival | Notice | Position | CutMade
"""What a reader hands over, in the stream's order. A position counts from the last cut."""


class Reader:
    """Reads a source as fast as it comes if `eager`, and otherwise as far as `allow` says.

    It numbers the frames through all cuts, those that never came included.
    """

    def __init__(
        self, source: FrameSource, eager: bool, recorder: Recorder | None, room_bytes: float
    ) -> None:
        self.descriptor, self._wake = os.pipe()
        """Readable when there is news."""
        os.set_blocking(self.descriptor, False)
        os.set_blocking(self._wake, False)
        self.recorder = recorder
        self._source, self._room_bytes, self._eager = source, room_bytes, eager
        self._inbox: deque[Item] = deque()
        self._cuts: deque[PendingCut] = deque()
        self._thread: threading.Thread | None = None
        self._stirred = threading.Event()
        self._number = self._last_cut = self._allowed = self._recorded = self._seen = 0
        self._position = Position()
        self._signal_s = 0.0
        self._halted = self._finished = self._has_reference = False
        self._error: BaseException | None = None

    @property
    def finished(self) -> bool:
        """Whether the last frame has been taken."""
        return self._finished and not self._inbox and self._error is None

    def start(self, first: int, end: int | None, seen: int = 0) -> None:
        """Read the frames that a target numbers `first` to `end` - 1, in place of any earlier.

        `seen` frames are passed over first, for a live source that begins again with old ones.
        """
        self.halt()
        if self._thread is not None:
            self._thread.join()
        self._inbox.clear()
        self._seen = seen
        self._number, self._allowed, self._halted, self._finished = first, first, False, False
        self._thread = threading.Thread(target=self._run, args=(end,), daemon=True)
        self._thread.start()

    def allow(self, end: int) -> None:
        """Let a reader that is not eager read up to this number."""
        if end > self._allowed:
            self._allowed = end
            self._signal_s = time.monotonic()
            self._stirred.set()

    def cut(self, cut: PendingCut) -> None:
        """Mark the place in the stream before which the frames were sent."""
        self._cuts.append(cut)
        self._stirred.set()

    def halt(self) -> None:
        """Read no more."""
        self._halted = True
        self._stirred.set()

    def clear_signal(self) -> None:
        """Empty `descriptor`, once it is readable."""
        os.read(self.descriptor, 4096)

    def take(self) -> Iterator[Item]:
        """What has arrived, and then the source's error if it met one."""
        while self._inbox:
            yield self._inbox.popleft()
        if self._error is not None and not self._inbox:
            error, self._error = self._error, None
            raise error

    def close(self) -> None:
        """Stop, without waiting long for a camera that is stuck."""
        self.halt()
        if self._thread is not None:
            self._thread.join(2.0)
        if self._thread is None or not self._thread.is_alive():
            os.close(self.descriptor)
            os.close(self._wake)

    def _run(self, end: int | None) -> None:
        try:
            try:
                self._read(math.inf if end is None else end)
            finally:
                if self.recorder is not None:
                    self.recorder.close()
        except BaseException as error:  # It is raised again in the thread that takes the frames.
            self._error = error
        self._finished = True
        self._signal()

    def _read(self, end: float) -> None:
        frames = self._source.frames(0 if self._source.live else self._number)
        while not self._halted and self._number - self._last_cut < end:
            cut = self._cuts[0] if self._cuts else None
            if cut is not None and cut.is_due():
                self._make_cut()
            elif self._eager or self._number < self._allowed or (cut and cut.hurries):
                start_s = time.monotonic()
                try:
                    frame = next(frames)
                except StopIteration:
                    self._note_end()
                    return
                if cut is not None:
                    cut.note_read(frame, time.monotonic() - start_s)
                self._take_in(frame)
            else:
                self._stirred.wait()
                self._stirred.clear()

    def _take_in(self, frame: Frame | None) -> None:
        self._pass_notices()
        if frame is None:
            return
        if self._seen:
            self._seen -= 1
            return
        while self._cuts and not self._halted and self._cuts[0].precedes(frame):
            self._make_cut()
            if isinstance(self._source, PublishedSource):
                frame = self._source.last_frame()
        if self._halted and not isinstance(frame, StampedFrame):
            return  # It was read by chance. A publisher's has been sent, and must be counted.
        self._note_position(frame)
        self._deliver(frame)
        self._number += 1

    def _pass_notices(self) -> None:
        while isinstance(self._source, LiveSource) and self._source.notices:
            self._tell(notice := self._source.notices.popleft())
            self._number += notice.missing

    def _note_position(self, frame: Frame) -> None:
        source = self._source
        if isinstance(frame, StampedFrame) and isinstance(source, PublishedSource):
            name, sequence = frame.stamp.publisher, frame.stamp.sequence
            offset = (sequence or 0) - (self._number - self._last_cut)
            position = Position(name, offset, source.missing_of(name))
            if sequence is not None and position != self._position:
                self._position = position
                self._tell(position)

    def _note_end(self) -> None:
        self._pass_notices()
        if isinstance(self._source, PublishedSource):
            last = self._position
            self._tell(Position(last.publisher, last.offset, last.missing, ended=True))

    def _make_cut(self) -> None:
        cut, source = self._cuts.popleft(), self._source
        if cut.config is None:
            self._halted = True
            return
        self._tell(CutMade(cut, list(source.warnings), source.unpaired))
        self._position = self._position.shifted(self._number - self._last_cut)
        self._last_cut, self._halted = self._number, self._halted or cut.reopens
        if self.recorder is not None:
            self.recorder.close()
        self.recorder, self._has_reference = cut.recorder, False
        if isinstance(source, LiveSource) and not cut.reopens:
            source.retarget(cut.config)

    def _deliver(self, frame: Frame) -> None:
        arrived_s = time.time()
        if self.recorder is not None and self._number >= self._recorded:
            if not self._has_reference and self._source.wfs_reference is not None:
                self.recorder.keep_reference(self._source.wfs_reference)
            self.recorder.write(frame)
            self._recorded, self._has_reference = self._number + 1, True
        crowded = self._eager and len(self._inbox) * frame.science.nbytes > self._room_bytes
        self._inbox.append(Arrival(None if crowded else frame, frame.time_s, arrived_s))
        if self._eager:
            due = len(self._inbox) == 1
        else:  # A quick batch is announced once, at its end.
            due = self._number + 1 >= self._allowed or time.monotonic() > self._signal_s + _BATCH_S
        if due:
            self._signal()

    def _tell(self, item: Item) -> None:
        self._inbox.append(item)
        self._signal()

    def _signal(self) -> None:
        self._signal_s = time.monotonic()
        try:
            os.write(self._wake, b".")
        except BlockingIOError:  # The pipe is full of news already.
            return


class FileReader:
    """A `Reader` for a recording that never pauses. A thread would cost more than the reading."""

    def __init__(self, source: FrameSource) -> None:
        self.finished = False
        self._source = source
        self._frames: Iterator[Frame | None] = iter(())
        self._next = self._allowed = 0
        self._end = math.inf

    def start(self, first: int, end: int | None, seen: int = 0) -> None:
        """Read the frames `first` to `end` - 1, in place of any earlier."""
        self._frames, self._end = self._source.frames(first), math.inf if end is None else end
        self._next = self._allowed = first
        self.finished = False

    def allow(self, end: int) -> None:
        """Let `take` read up to this id."""
        self._allowed = end

    def halt(self) -> None:
        """Read no more."""
        self.finished = True

    close = halt

    def take(self) -> Iterator[Item]:
        """The frames that are allowed."""
        while self._next < self._allowed and not self.finished:
            frame = next(self._frames, None) if self._next < self._end else None
            if frame is None:
                self.finished = True
            else:
                self._next += 1
                yield Arrival(frame, frame.time_s, time.time())
