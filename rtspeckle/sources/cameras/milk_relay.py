"""The process that follows one milk stream, and passes its frames on through a pipe.

A stream may hold a frame for half a millisecond. No thread that shares Python's lock with the rest
of a run can promise to look that often. Run as: PATH IDENTITY COUNTER, to take the frames after
that counter if the stream still has that identity.
"""

import contextlib
import math
import os
import select
import signal
import struct
import sys
import time
from collections import deque
from pathlib import Path

from rtspeckle.errors import InputError
from rtspeckle.sources.cameras.milk_stream import Copy, NotReadyError, Stream

RECORD = struct.Struct("<2s2I2QdQ")
"""Pixel type, rows, columns, counter, frames missed before it, time or NaN, and the bytes that
follow. The type `NOTE` carries a warning's text instead, which is empty when it is over."""
NOTE = b"!!"
_QUEUE_BYTES = 2**28
_POLL_S = (2e-5, 2e-4)
_LONGEST_PAUSE_S = 1e-3
_POLLS_PER_FRAME = 6
_LOOK_FOR_NEW_S = 0.02
_HELD_S = 1.0


class Relay:
    """Follows a stream through its re-creations, and queues records for its reader."""

    def __init__(self, path: Path, identity: str, counter: int) -> None:
        self._path, self._begin = path, (identity, counter)
        self._stream: Stream | None = None
        self.queue: deque[bytes | memoryview] = deque()
        self.queued_bytes = 0
        self._sent = self._missed = self._renewals = 0
        self._note, self._is_held = "", False
        self._next_look_s = 0.0
        self._frame_s, self._interval_s = time.monotonic(), _HELD_S

    @property
    def pause_s(self) -> float:
        """Short against the time for which a frame stays, also if a quiet stream bursts out."""
        slots = self._stream.slots if self._stream else 1
        pause_s = min(max(self._interval_s / _POLLS_PER_FRAME, _POLL_S[0]), _POLL_S[1])
        return min(pause_s * slots, _LONGEST_PAUSE_S)

    def step(self) -> None:
        """Take what is new."""
        now_s = time.monotonic()
        is_due = now_s >= self._next_look_s
        try:
            if self._stream is None and is_due:
                self._open()
            is_replaced = is_due and self._stream is not None and self._stream.is_replaced()
            if self._stream is not None:
                self._take(self._stream, now_s, is_due)
            if is_replaced:
                raise NotReadyError(f"{self._path} was removed or made anew")
        except InputError as error:
            self._drop_stream()
            self._tell(f"No frames come: {error}.")
            if not isinstance(error, NotReadyError):
                self._next_look_s, is_due = now_s + _HELD_S, False
        if is_due:
            self._next_look_s = now_s + _LOOK_FOR_NEW_S

    def _open(self) -> None:
        self._stream = stream = Stream(self._path)
        identity, counter = self._begin
        if stream.identity == identity:
            stream.last = counter
        else:
            stream.start_from_zero()
            self._renewals += bool(identity)
        self._sent, self._begin = stream.last, (stream.identity, stream.last)

    def _drop_stream(self) -> None:
        if self._stream is not None:
            self._missed += max(0, self._stream.last - self._sent)
            self._begin = self._begin[0], self._stream.last
            self._stream.close()
        self._stream = None

    def _take(self, stream: Stream, now_s: float, is_due: bool) -> None:
        if copies := stream.poll():
            self._interval_s = min(
                (now_s - self._frame_s) / len(copies), 2 * self._interval_s + 1e-5
            )
            self._frame_s, self._is_held = now_s, False
            renewed = f"{self._path} was made anew {self._renewals} times."
            self._tell(renewed if self._renewals else "")
        elif is_due and now_s - self._frame_s > _HELD_S:
            self._interval_s = _HELD_S
            was_held, self._is_held = self._is_held, stream.is_held()
            if was_held and self._is_held:
                self._tell(f"No frame of {self._path} can be read: it is always being written.")
        for copy in copies:
            self._queue_frame(stream, copy)

    def _queue_frame(self, stream: Stream, copy: Copy) -> None:
        self._missed += max(0, copy.counter - self._sent - 1)
        self._sent = copy.counter
        if self.queued_bytes > _QUEUE_BYTES:
            self._missed += 1
            return
        time_s = math.nan if copy.time_s is None else copy.time_s
        fields = (*stream.shape, copy.counter, self._missed, time_s, len(copy.pixels))
        self._put(RECORD.pack(stream.dtype.encode(), *fields) + copy.pixels)
        self._missed = 0

    def _tell(self, note: str) -> None:
        if note != self._note:
            self._note, text = note, note.encode(errors="backslashreplace")
            self._put(RECORD.pack(NOTE, 0, 0, 0, 0, 0, len(text)) + text)

    def _put(self, record: bytes) -> None:
        self.queue.append(record)
        self.queued_bytes += len(record)

    def flush(self, descriptor: int) -> None:
        """Write the oldest record, or as much of it as the pipe takes."""
        with contextlib.suppress(BlockingIOError):
            written = os.write(descriptor, self.queue[0])
            self.queued_bytes -= written
            if rest := memoryview(self.queue.popleft())[written:]:
                self.queue.appendleft(rest)


def main(path: str, identity: str, counter: str) -> None:
    """Until the pipe's reader has gone."""
    for number in signal.SIGINT, signal.SIGTERM:  # They are for the run, which may still read on.
        signal.signal(number, signal.SIG_IGN)
    relay, pipe = Relay(Path(path), identity, int(counter)), sys.stdout.fileno()
    os.set_blocking(pipe, False)
    with contextlib.suppress(BrokenPipeError):
        while True:
            relay.step()
            waiting = [pipe] if relay.queue else []
            # Nothing is ever sent on the standard input: it becomes readable when its holder ends.
            ended, ready, _ = select.select([sys.stdin], waiting, [], relay.pause_s)
            if ended:
                return
            if ready:
                relay.flush(pipe)


if __name__ == "__main__":
    main(*sys.argv[1:])
