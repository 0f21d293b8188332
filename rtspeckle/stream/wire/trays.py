"""Shared memory in which a worker on the source's host gets its tasks.

A socket costs the source several times as much as one copy into memory. A tray is a file that is in
no folder, so the system frees it with the last process that has it, however that ends. It needs
Linux. A task that cannot go into a tray goes through the socket.

Each connection has a tray of its own, which is written only while the worker says that it has taken
all that was put there. So no task is overwritten, whichever side is restarted or given up for hung.
"""

import itertools
import logging
import mmap
import os
import uuid
from pathlib import Path
from typing import Any

from rtspeckle.stream.wire import messages
from rtspeckle.stream.wire.messages import InTray, Ready, Task, Tray

log = logging.getLogger(__name__)


class SourceTray:
    """The source's side, for one connection."""

    def __init__(self) -> None:
        self.offer: Tray | None = None
        """What to tell the worker; None if this system has no such memory."""
        self._memory: _Memory | None = None
        self._put, self._is_free = 0, False
        name = f"rtspeckle-{uuid.uuid4().hex}"
        try:
            descriptor = os.memfd_create(name)
        except (AttributeError, OSError):
            return
        self._memory = _Memory(descriptor, mmap.ACCESS_WRITE)
        self.offer = Tray(name, os.getpid(), descriptor)

    def note(self, request: Ready) -> None:
        """Take in what the worker says of its tray."""
        is_open = self.offer is not None and request.tray == self.offer.name
        self._is_free = is_open and request.taken == self._put

    def put(self, task: Task) -> InTray | Task:
        """What to send: word that the task is in the tray, or else the task itself."""
        # A tray never shrinks, and a task of learning is rare and may be far larger than others.
        if self._memory is None or not self._is_free or task.learn:
            return task
        parts = messages.encode(task, stacked=False)
        sizes = [len(parts[0]), *(array.nbytes for array in parts[1:])]
        try:
            memory = self._memory.mapped(sum(sizes))
        except OSError as error:
            log.info("a tray cannot hold its task, so the socket serves: %s", error)
            self.close()
            return task
        memory.seek(0)
        for part in parts:
            memory.write(part)
        self._put, self._is_free = self._put + 1, False
        return InTray(sizes)

    def close(self) -> None:
        if self._memory is not None:
            self._memory.close()
        self._memory = None


class WorkerTray:
    """The worker's side: the tray that it was offered last, if it could open that."""

    def __init__(self) -> None:
        self.name, self.taken = "", 0
        self._memory: _Memory | None = None

    def open(self, offer: Tray) -> None:
        """Take up an offer, in place of any earlier."""
        self.close()
        try:
            self._memory, self.name = _Memory(_open(offer), mmap.ACCESS_READ), offer.name
        except OSError as error:
            log.info("the source's tray is out of reach, so the socket serves: %s", error)

    def take(self, notice: InTray) -> Any:
        """The task, as a copy: an answer may still share its pixels when the next one comes."""
        if self._memory is None:
            raise ValueError("a task is in a tray that is not open")
        bounds = [0, *itertools.accumulate(notice.sizes)]
        with memoryview(self._memory.mapped(bounds[-1])) as view:
            parts = [bytearray(view[first:end]) for first, end in itertools.pairwise(bounds)]
        self.taken += 1
        return messages.decode(parts)

    def close(self) -> None:
        if self._memory is not None:
            self._memory.close()
        self._memory, self.name, self.taken = None, "", 0


class _Memory:
    """An open tray. It stays mapped, since mapping its pages anew costs more than copying them."""

    def __init__(self, descriptor: int, access: int) -> None:
        self._descriptor, self._access = descriptor, access
        self._map: mmap.mmap | None = None

    def mapped(self, size_bytes: int) -> mmap.mmap:
        if self._map is None or len(self._map) < size_bytes:
            if self._access == mmap.ACCESS_WRITE:
                # A lack of memory is then an error here, and not a signal on writing.
                os.posix_fallocate(self._descriptor, 0, size_bytes)
            self._map = mmap.mmap(self._descriptor, size_bytes, access=self._access)
        return self._map

    def close(self) -> None:
        self._map = None
        os.close(self._descriptor)


def _open(offer: Tray) -> int:
    """In another container, or once the tray is closed, its numbers may be another file's."""
    path, expected = Path(f"/proc/{offer.pid}/fd/{offer.descriptor}"), f"/memfd:{offer.name} "
    if str(path.readlink()).startswith(expected):
        descriptor = os.open(path, os.O_RDONLY)
        if str(Path(f"/proc/self/fd/{descriptor}").readlink()).startswith(expected):
            return descriptor
        os.close(descriptor)
    raise OSError(f"{path} is another file")
