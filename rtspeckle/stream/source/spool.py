"""One target's frames on disk, from their arrival until a checkpoint has counted them.

A file holds records in the order of their ids. Each is a fixed head, a plain tree, and the tree's
large arrays. A frame that was dropped has a record too, which gives the reason.
"""

import contextlib
import os
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from rtspeckle.errors import InputError
from rtspeckle.frames import Frame
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import codec
from rtspeckle.results.files import writing
from rtspeckle.stream.wire.messages import Loss

SPOOL_VERSION = 1
_HEAD = struct.Struct("<4sIq3Q")
"""A mark, the version, the id, and the bytes of the tree and of up to two arrays."""
_MARK = b"RTSP"
_FILE_BYTES, _FILES = 64e6, 16
"""Room is freed a file at a time, so a small budget is shared among so many."""


@dataclass(frozen=True)
class Record:
    """It has a frame or a loss."""

    frame: Frame | None = None
    loss: Loss | None = None
    arrived_s: float = 0.0


@dataclass
class Budget:
    """The room on disk that all targets' spools share."""

    total_bytes: float
    used_bytes: int = 0


@dataclass
class _File:
    path: Path
    end_id: int = 0
    size_bytes: int = 0


class Spool:
    """Records are appended at one end, and read from a place that can be set back."""

    def __init__(self, folder: Path, budget: Budget) -> None:
        """It goes on from the files that the folder has."""
        self.end_id = self.unread = 0
        """The id after the last record's, and the number of records that are yet to be read."""
        self._folder, self._budget = folder, budget
        self._files: deque[_File] = deque()
        self._place: tuple[_File | None, int] = None, 0
        """Of the next record to be read; no file if that is the first."""
        self._writes_on = False
        for path in sorted(folder.glob("*.frames")):
            file = _File(path, size_bytes=path.stat().st_size)
            whole_bytes = 0
            for frame_id, _, whole_bytes in _heads(file):  # noqa: B007
                self.end_id = file.end_id = frame_id + 1
            file.size_bytes = whole_bytes  # A kill may have broken the last record off.
            budget.used_bytes += whole_bytes
            if whole_bytes:  # Or the next file may take its name.
                self._files.append(file)
            else:
                path.unlink()

    def has_room(self, size_bytes: int) -> bool:
        return self._budget.used_bytes + size_bytes <= self._budget.total_bytes

    def append(self, frame_id: int, record: Record, is_read: bool = False) -> None:
        """One that `is_read` has been passed on already, as nothing was waiting before it."""
        tree, arrays = codec.pack(to_plain(record))
        sizes = [len(tree), *(each.nbytes for each in arrays), 0, 0][:3]
        most_bytes = min(_FILE_BYTES, self._budget.total_bytes / _FILES)
        with writing(self._folder):
            if not (self._writes_on and self._files and self._files[-1].size_bytes < most_bytes):
                self._folder.mkdir(parents=True, exist_ok=True)
                self._files.append(_File(self._folder / f"{frame_id:012d}.frames"))
            file, self._writes_on = self._files[-1], False
            with file.path.open("ab" if file.size_bytes else "wb") as stream:
                stream.write(_HEAD.pack(_MARK, SPOOL_VERSION, frame_id, *sizes) + tree)
                for array in arrays:
                    stream.write(array.data)
        self._writes_on, self.end_id = True, frame_id + 1
        file.end_id, file.size_bytes = self.end_id, file.size_bytes + _HEAD.size + sum(sizes)
        self._budget.used_bytes += _HEAD.size + sum(sizes)
        self.unread += not is_read
        if is_read:
            self._place = file, file.size_bytes

    def read(self) -> Record:
        """The next of the `unread` ones."""
        file, offset = self._place
        while file is None or offset >= file.size_bytes:
            file, offset = self._files[self._files.index(file) + 1 if file else 0], 0
        with _reading(file.path) as stream:
            stream.seek(offset)
            sizes = _HEAD.unpack(stream.read(_HEAD.size))[3:]
            tree, *parts = (stream.read(size) for size in sizes)
            record = from_plain(Record, codec.unpack(tree, parts))
        self._place, self.unread = (file, offset + _HEAD.size + sum(sizes)), self.unread - 1
        return record

    def rewind(self, first_id: int) -> set[int]:
        """Read again from this id on. Returns the ids that have a record there."""
        ids: set[int] = set()
        self._place = (self._files[-1], self._files[-1].size_bytes) if self._files else (None, 0)
        for file in (each for each in self._files if each.end_id > first_id):
            for frame_id, offset, _ in _heads(file):
                if frame_id >= first_id:
                    self._place = self._place if ids else (file, offset)
                    ids.add(frame_id)
        self.unread = len(ids)
        return ids

    def release(self, below_id: int) -> None:
        """Remove the files whose frames will not be asked for again."""
        while self._files and self._files[0].end_id <= below_id:
            file = self._files.popleft()
            file.path.unlink(missing_ok=True)
            self._budget.used_bytes -= file.size_bytes
            if self._place[0] is file:
                self._place = None, 0


def _heads(file: _File) -> Iterator[tuple[int, int, int]]:
    """The id, start and end of each whole record."""
    with _reading(file.path) as stream:
        while (start := stream.tell()) + _HEAD.size <= file.size_bytes:
            mark, version, frame_id, *sizes = _HEAD.unpack(stream.read(_HEAD.size))
            if mark == _MARK and version > SPOOL_VERSION:
                raise ValueError("it is from a newer rtspeckle")
            if mark != _MARK or start + _HEAD.size + sum(sizes) > file.size_bytes:
                return
            yield frame_id, start, stream.seek(sum(sizes), os.SEEK_CUR)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as stream:
            yield stream
    except (OSError, ValueError, TypeError, struct.error) as error:
        raise InputError(f"cannot read {path}; move it away to go on: {error}") from error
