"""Taking frames from a source: in a thread, so that a camera never waits for the sockets."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterator

from rtspeckle.frames import Frame
from rtspeckle.results.recorder import Recorder
from rtspeckle.sources.base import FrameSource

_BATCH_S = 0.002

Arrival = tuple[Frame | None, float | None, float]
"""The frame (None if there was no room for its pixels), its own time, and when it arrived."""


class Reader:
    """Reads a source as fast as it comes if `eager`, and otherwise as far as `allow` says."""

    def __init__(
        self, source: FrameSource, eager: bool, recorder: Recorder | None, room_bytes: float
    ) -> None:
        self.descriptor, self._wake = os.pipe()
        """Readable when there is news."""
        os.set_blocking(self.descriptor, False)
        os.set_blocking(self._wake, False)
        self._source, self._recorder, self._room_bytes = source, recorder, room_bytes
        self._eager = eager
        self._inbox: deque[Arrival] = deque()
        self._thread: threading.Thread | None = None
        self._stirred = threading.Event()
        self._allowed = self._recorded = self._seen = 0
        self._signal_s = 0.0
        self._halted = self._finished = False
        self._error: BaseException | None = None

    @property
    def finished(self) -> bool:
        """Whether the last frame has been taken."""
        return self._finished and not self._inbox and self._error is None

    def start(self, first: int, end: int | None, seen: int = 0) -> None:
        """Read the frames that the run numbers `first` to `end` - 1, in place of any earlier.

        `seen` frames are passed over first, for a live source that begins again with old ones.
        """
        self.halt()
        if self._thread is not None:
            self._thread.join()
        self._inbox.clear()
        self._seen = seen
        self._allowed, self._halted, self._finished = first, False, False
        self._thread = threading.Thread(target=self._run, args=(first, end), daemon=True)
        self._thread.start()

    def allow(self, end: int) -> None:
        """Let a reader that is not eager read up to this id."""
        if end > self._allowed:
            self._allowed = end
            self._signal_s = time.monotonic()
            self._stirred.set()

    def halt(self) -> None:
        """Read no more."""
        self._halted = True
        self._stirred.set()

    def clear_signal(self) -> None:
        """Empty `descriptor`, once it is readable."""
        os.read(self.descriptor, 4096)

    def take(self) -> Iterator[Arrival]:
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

    def _run(self, first: int, end: int | None) -> None:
        try:
            try:
                self._read(first, end)
            finally:
                if self._recorder is not None:
                    self._recorder.close()
        except BaseException as error:  # It is raised again in the thread that takes the frames.
            self._error = error
        self._finished = True
        self._signal()

    def _read(self, number: int, end: int | None) -> None:
        frames = self._source.frames(0 if self._source.live else number)
        while not self._halted and (end is None or number < end):
            if not self._eager and number >= self._allowed:
                self._stirred.wait()
                self._stirred.clear()
                continue
            try:
                frame = next(frames)
            except StopIteration:
                return
            if frame is not None and self._seen:
                self._seen -= 1
            elif frame is not None:
                self._deliver(frame, number)
                number += 1

    def _deliver(self, frame: Frame, number: int) -> None:
        arrived_s = time.time()
        if self._recorder is not None and number >= self._recorded:
            if not self._recorded and self._source.wfs_reference is not None:
                self._recorder.keep_reference(self._source.wfs_reference)
            self._recorder.write(frame)
            self._recorded = number + 1
        crowded = self._eager and len(self._inbox) * frame.science.nbytes > self._room_bytes
        self._inbox.append((None if crowded else frame, frame.time_s, arrived_s))
        if self._eager:
            due = len(self._inbox) == 1
        else:  # A quick batch is announced once, at its end.
            due = number + 1 >= self._allowed or time.monotonic() > self._signal_s + _BATCH_S
        if due:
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

    def take(self) -> Iterator[Arrival]:
        """The frames that are allowed."""
        while self._next < self._allowed and not self.finished:
            frame = next(self._frames, None) if self._next < self._end else None
            if frame is None:
                self.finished = True
            else:
                self._next += 1
                yield frame, frame.time_s, time.time()
