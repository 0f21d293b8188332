"""A folder into which a camera's own program writes files."""

import contextlib
import fcntl
import math
import os
import re
import signal
import time
import zlib
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.sources.files import file_order, is_frame_file, may_be_preview, without_previews
from rtspeckle.sources.images import stated_row_order
from rtspeckle.sources.live import Exposure
from rtspeckle.sources.mounts import Flips
from rtspeckle.sources.sequence import FrameSequence
from rtspeckle.sources.sky_angles import SkyAngles

_LISTING_S = 0.05
_FILES_STILL_WATCHED = 16


@dataclass(eq=False)
class _File:
    path: Path
    state: tuple[int, int] | None = None
    """Size and time of change."""
    since: float = 0.0
    state_when_read: tuple[int, int] | None = None
    frames_read: int = 0
    first_frame_crc: int | None = None

    def look(self) -> float:
        """For how long the file has been seen unchanged."""
        try:
            status = self.path.stat()
            state = status.st_size, status.st_mtime_ns
        except OSError:
            state = None
        if state != self.state:
            self.state, self.since = state, time.monotonic()
        return time.monotonic() - self.since


class WatchedFolder:
    """Reads each file once it is whole, has stopped changing, and is open to no writer.

    The folder is listed again and again, since network shares send no word of changes.
    """

    def __init__(
        self,
        feed: Feed,
        section: str,
        devices: contextlib.ExitStack,
        sky: SkyAngles,
        calibrations: Sequence[Path] = (),
    ) -> None:
        """`calibrations` are the camera's dark and the like, whose row order is checked."""
        if len(feed.files) != 1:
            raise InputError(f"{section}.files must name one folder, or one pattern, to watch")
        entry = feed.files[0]
        self._folder = entry if entry.is_dir() else entry.parent
        self._pattern = None if entry.is_dir() else entry.name
        is_pattern = re.search(r"[*?[]|\.\w+$", entry.name)
        if not self._folder.is_dir() or (self._pattern and not is_pattern):
            raise InputError(f"{section}.files: the folder of {entry} does not exist")
        self._feed, self._sky = feed, sky
        self.warning: str | None = None
        self._faults = 0
        self._section, self._calibrations = section, calibrations
        self._is_first = True
        self._has_fine_times = False
        self._flips, self._frames_followed = Flips(feed.pier_side), 0
        self._known: set[str] = set()
        self._pending: deque[_File] = deque()
        self._recent: deque[_File] = deque(maxlen=_FILES_STILL_WATCHED)
        self._next_listing = 0.0
        self._exposures = self._watch()
        devices.callback(self._exposures.close)

    def start(self) -> None:
        """The camera is its own program's to start."""

    def read(self) -> Exposure | None:
        return next(self._exposures)

    def _watch(self) -> Generator[Exposure | None, None, None]:
        while True:
            if time.monotonic() >= self._next_listing:
                self._list()
            file = self._next_settled()
            frames = file and self._open(file)
            if file and frames:
                with frames:
                    yield from self._read_file(file, frames)
            else:
                yield None

    def _list(self) -> None:
        began = time.monotonic()
        try:
            names = set(os.listdir(self._folder))  # noqa: PTH208 (names alone are much faster)
        except OSError as error:
            self.warning = f"The watched folder {self._folder} cannot be read: {error.strerror}."
            names = self._known
        new = [name for name in names - self._known if is_frame_file(name, self._pattern)]
        if new and self._pattern is None and any(map(may_be_preview, new)):
            kept = without_previews([name for name in names if is_frame_file(name)])
            new = list(set(new) & set(kept))
        self._known = names
        for file in list(self._recent):  # A program may add to a file, or write it anew.
            file.look()
            if file.state != file.state_when_read:
                self._recent.remove(file)
                self._pending.append(file)
        watched = {file.path.name for file in self._pending} if new else set()
        for name in sorted(set(new) - watched, key=file_order):
            self._pending.append(_File(self._folder / name))
            self._pending[-1].look()
        self._next_listing = time.monotonic() + max(_LISTING_S, 10 * (time.monotonic() - began))

    def _next_settled(self) -> _File | None:
        """Files are read in order; but one that its writer has long held idle blocks no other."""
        while self._pending and self._pending[0].state is None:
            self._pending.popleft()
        for file in self._pending:
            idle_s = file.look()
            if file.state and idle_s >= self._feed.settle_s and not _has_writer(file.path):
                return file
            if idle_s < self._feed.stall_s:
                break
        return None

    def _open(self, file: _File) -> FrameSequence | None:
        """None while the file is not whole. If it stays so, its whole frames are taken."""
        changes = {"files": (file.path,), "times": None, "flip_x": False, "flip_y": False}
        frames, fault = None, None
        try:
            feed, camera = self._feed.model_copy(update=changes), self._section.partition(".")[2]
            frames = FrameSequence(feed, self._sky.key, camera)
            fault = frames.warnings[-1].rstrip(".") if frames.ends_early else None
        except InputError as error:
            fault = str(error)
        if fault and file.look() < self._feed.stall_s:
            return None
        if fault:
            self._report(fault)
        if frames and frames.clock_fault and self._sky.from_time and "science" in self._section:
            raise InputError(f"{frames.clock_fault}. Sky angles from the site need UTC")
        if frames and self._is_first:
            self._is_first = False
            remarks = [*([] if fault else frames.warnings), *self._other_row_orders(frames)]
            self.warning = " ".join(filter(None, [self.warning, *remarks])) or None
        self._pending.remove(file)
        self._recent.append(file)
        file.state_when_read = file.state
        return frames

    def _other_row_orders(self, frames: FrameSequence) -> Generator[str, None, None]:
        """A run reads its dark before the first frame has come, so it cannot match the two."""
        if self._feed.row_order is None and frames.row_order:
            for path in self._calibrations:
                if stated_row_order(Feed(files=(path,))) not in (None, frames.row_order):
                    yield (
                        f"The frames are stored {frames.row_order}, but {path.name} states the "
                        f'opposite ROWORDER; set {self._section}.row_order = "{frames.row_order}" '
                        "to have it flipped."
                    )

    def _read_file(self, file: _File, frames: FrameSequence) -> Generator[Exposure, None, None]:
        try:
            first, start = frames.read(0), self._follow_mount(frames)
            if (crc := zlib.crc32(first.tobytes())) != file.first_frame_crc:
                file.first_frame_crc, file.frames_read = crc, 0
            for index in range(file.frames_read, frames.count):
                pixels = frames.read(index) if index else first
                file.look()
                if file.state is None or file.state != file.state_when_read:
                    return  # It changed under our hands, and will come round again.
                file.frames_read = index + 1
                time_s, counter, angle_deg = self._stamps(file, frames, index)
                if angle_deg is None and not self._sky.key:
                    angle_deg = self._flips.turn_deg(start + index) or None
                yield Exposure(
                    pixels,
                    time_s or file.state[1] / 1e9,
                    time_s is not None,
                    counter,
                    angle_deg,
                    bit_depths=frames.bit_depths(index),
                )
        except InputError as error:
            self._report(str(error))

    def _follow_mount(self, frames: FrameSequence) -> int:
        """Note a meridian flip, and return the number by which `_flips` knows the first frame."""
        start, self._frames_followed = self._frames_followed, self._frames_followed + frames.count
        if "science" in self._section:
            frames.follow_mount(self._flips, start)
            has_angles = self._sky.key or self._sky.from_time or frames.angles_deg is not None
            for remark in self._flips.remarks(bool(has_angles)):
                if remark not in (self.warning or ""):
                    self.warning = f"{self.warning or ''} {remark}".lstrip()
        return start

    def _stamps(
        self, file: _File, frames: FrameSequence, index: int
    ) -> tuple[float | None, int | None, float | None]:
        time_s, counter, value, angle_deg = (
            None if values is None or math.isnan(values[index]) else values[index].item()
            for values in (frames.times_s, frames.counters, frames.key_values, frames.angles_deg)
        )
        if time_s is not None and not self._has_fine_times:
            self._has_fine_times = time_s % 1 != 0
            time_s = time_s if self._has_fine_times else None  # Whole seconds tell no frames apart.
        number = re.search(r"(\d{1,12})(\.\w+)+$", file.path.name)
        if counter is None and frames.count == 1 and number:
            counter = number[1]
        angle_deg = angle_deg if value is None else self._sky.of_key(value)
        return time_s, None if counter is None else int(counter), angle_deg

    def _report(self, fault: str) -> None:
        self._faults += 1
        self.warning = f"{self._faults} watched files could not be read in full; the last: {fault}."


def _has_writer(path: Path) -> bool:
    """Whether a process of this host has the file open for writing, where Linux will tell.

    That catches a program which gives the file its full size first, and fills it slowly.
    """
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        # Should a writer open the file just now, the default signal would end this process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return _is_local(descriptor)
    except OSError:  # Another user's file, or a file system without leases.
        return False
    finally:
        os.close(descriptor)
    return False


def _is_local(descriptor: int) -> bool:
    """NFS and SMB refuse a lease also when the server has merely not delegated the file."""
    device = os.fstat(descriptor).st_dev
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True
