"""A camera whose frames lie in milk's ImageStreamIO shared memory."""

import collections
import contextlib
import fcntl
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.sources.cameras import milk_relay
from rtspeckle.sources.cameras.milk_relay import NOTE, RECORD
from rtspeckle.sources.cameras.milk_stream import NotReadyError, Stream
from rtspeckle.sources.live import Exposure

_SUFFIX = ".im.shm"
_PIPE_BYTES = 2**20  # The most that Linux gives an ordinary user.
_FRAMES_TO_WATCH = 16
_WATCH_S = (0.02, 0.5)
"""The least and the most time for which two streams' counters are compared."""


class MilkCamera:
    """Takes the frames that come after `start`, from a process that watches the stream."""

    def __init__(self, feed: Feed, section: str, devices: contextlib.ExitStack) -> None:
        self.path = stream_path(feed, section)
        self.warning: str | None = None
        self._relay: subprocess.Popen[bytes] | None = None
        devices.callback(self._stop)
        self._position()  # A stream that cannot be read stops the run before it begins.
        self._pipe = -1
        self._head, self._body = bytearray(RECORD.size), np.empty(0, np.uint8)
        self._wanted = memoryview(self._head)
        self._has_head = False

    def start(self) -> None:
        command = [sys.executable, "-P", "-m", milk_relay.__name__, str(self.path)]
        self._relay = relay = subprocess.Popen(
            [*command, *self._position()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        assert relay.stdout is not None
        self._pipe = relay.stdout.fileno()
        os.set_blocking(self._pipe, False)
        with contextlib.suppress(AttributeError, OSError):
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def read(self) -> Exposure | None:
        while self._fill():
            dtype, rows, columns, counter, missed, time_s, size = RECORD.unpack(self._head)
            self._has_head = not self._has_head
            if self._has_head:
                self._body = np.empty(size, np.uint8)
                self._wanted = self._body.data
                continue
            self._wanted = memoryview(self._head)
            if dtype == NOTE:
                self.warning = self._body.tobytes().decode() or None
                continue
            pixels = self._body.view(dtype.decode()).reshape(rows, columns)
            pixels = pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels
            is_timed = not math.isnan(time_s)
            return Exposure(
                pixels, time_s if is_timed else time.time(), is_timed, counter, None, missed
            )
        return None

    def _fill(self) -> bool:
        """Whether the part of a record that was awaited is now whole."""
        while len(self._wanted):
            try:
                size = os.readv(self._pipe, [self._wanted])
            except BlockingIOError:
                return False
            if not size:
                raise RtspeckleError(f"the process that reads {self.path} has ended")
            self._wanted = self._wanted[size:]
        return True

    def _position(self) -> tuple[str, str]:
        """The stream's identity and its counter. One that is not there yet is waited for."""
        try:
            with contextlib.closing(Stream(self.path)) as stream:
                return stream.identity, str(stream.last)
        except NotReadyError:
            return "", "0"

    def _stop(self) -> None:
        if self._relay is not None:
            with self._relay:
                self._relay.kill()


def counter_lead(science: MilkCamera, sensor: MilkCamera, ratio: int) -> int | None:
    """The sensor's cnt0 minus `ratio` times the science camera's, for frames of one moment.

    Each stream counts from its own creation, so the two are watched side by side. What holds most
    of the time is right if both cameras deliver within half a frame of each other. None if the
    counters do not keep step.
    """
    leads: collections.Counter[int] = collections.Counter()
    try:
        with (
            contextlib.closing(Stream(science.path)) as own,
            contextlib.closing(Stream(sensor.path)) as other,
        ):
            began_s = time.monotonic()
            while (spent_s := time.monotonic() - began_s) < _WATCH_S[1] or not leads:
                counter, partner = own.counter(), other.counter()
                if own.counter() == counter:
                    leads[partner - ratio * counter] += 1
                if leads and spent_s > _WATCH_S[0] and counter - own.last >= _FRAMES_TO_WATCH:
                    break
                time.sleep(0)
    except InputError:
        return None
    # A faster sensor runs through `ratio` counts for each science frame; the first is its partner.
    shares = {lead: sum(leads[lead + step] for step in range(min(ratio, 64))) for lead in leads}
    lead = max(shares, key=lambda lead: shares[lead])
    return lead if 3 * shares[lead] > leads.total() else None


def stream_path(feed: Feed, section: str) -> Path:
    """The file that `files` names, or that of the name in `device`, where milk would put it."""
    if len(feed.files) + bool(feed.device) != 1:
        raise InputError(
            f"[{section}] must name one milk stream: by its name as `device`, "
            f"or by its {_SUFFIX} file as `files`"
        )
    if feed.device:
        folders = (os.environ.get("MILK_SHM_DIR"), "/milk/shm")
        folder = next(
            (Path(name) for name in folders if name and Path(name).is_dir()), Path("/tmp")
        )
        return folder / (feed.device.removesuffix(_SUFFIX) + _SUFFIX)
    path = feed.files[0]
    if not path.name.endswith(_SUFFIX) or not path.parent.is_dir():
        raise InputError(
            f"{section}.files = {path} must be a {_SUFFIX} file in a folder that exists"
        )
    return path
