"""Noticing that a recording's file is written anew while it is replayed."""

import bisect
import contextlib
import hashlib
import itertools
from pathlib import Path

from rtspeckle.errors import InputError
from rtspeckle.sources.sequence import FrameSequence

_SAMPLES, _SAMPLE_BYTES = 16, 4096
_PADDING_BYTES = 2880
"""So much of a FITS file's end may be padding, over which the next frame is written."""


class RewriteWatch:
    """Holds files to their size and time at the start. The last may grow, as a camera's does."""

    def __init__(self, frames: FrameSequence) -> None:
        self._files = [(stack.path, *stack.linked_files) for stack in frames.stacks]
        self._ends = list(itertools.accumulate(stack.count for stack in frames.stacks))
        self._stamps = {path: _stamp(path) for path in frames.paths}
        self._growing = {
            path: (stamp[0], _sample(path, stamp[0]))
            for path in self._files[-1]
            if (stamp := self._stamps[path])
        }

    def check(self, index: int) -> None:
        """Raise InputError if the frame that was just read may be of another recording."""
        for path in self._files[bisect.bisect_right(self._ends, index)]:
            stamp = _stamp(path)
            if stamp is None or stamp == self._stamps[path]:  # An open file may be moved away.
                continue
            size, sample = self._growing.get(path, (stamp[0], b""))
            if stamp[0] <= size or _sample(path, size) != sample:
                raise InputError(
                    f"{path} was changed during its replay, so only the frames read before that "
                    "are counted; if it still holds the same frames, go on with --resume"
                )
            self._stamps[path] = stamp


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _sample(path: Path, size: int) -> bytes:
    """A digest of blocks in the second half of `size` bytes, well past a header's frame count."""
    digest, first, end = hashlib.sha256(), size // 2, size - min(_PADDING_BYTES, size // 4)
    with contextlib.suppress(OSError), path.open("rb") as file:
        for place in range(first, end, max((end - first) // _SAMPLES, 1)):
            file.seek(place)
            digest.update(file.read(min(_SAMPLE_BYTES, end - place)))
    return digest.digest()
