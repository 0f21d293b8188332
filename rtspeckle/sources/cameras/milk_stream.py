"""One ImageStreamIO stream: the layout of its file, and copies of its whole frames.

The file is only read, so no semaphore is taken and the bench's own loops notice nothing. It is read
with `pread` and not mapped: a mapping kills its process when an old writer truncates the file.
"""

import os
import struct
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtspeckle.errors import InputError

_SEMAPHORE_BYTES = {"1.04": (0, 0), "1.05": (208, 0), "2.00": (32, 32)}
"""For each known layout version: what the file holds for each semaphore, and for the logger's."""
_FIELDS = struct.Struct("<32s80xB3x3I8xB7xQ16s16s16s16s24xb17x2H2x2Q8xBxHII4xQ")
_SIZE_OFFSETS = {312: 384, 328: 400}
"""The header's length, by where it holds the data's size. A write history moves that on."""
_PARTIAL_WRITES_BYTES = 4112  # What a build for DAO adds to the header.
_DTYPES = dict(enumerate(("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"), 1)) | {
    13: "f2"
}
_TIMED_SLICES = 0x20001  # CIRCULAR_BUFFER | ZAXIS_TEMPORAL, under the mask 0xF000F.
_KEYWORD_BYTES, _TRACE_BYTES, _COPY_STAMP_BYTES = 128, 64, 48
_HISTORY_BYTES = 3200
_MAX_FRAME_BYTES = 2**28
_TIMESPEC = struct.Struct("<2q")


class Header(NamedTuple):
    """The fields of IMAGE_METADATA that a reader needs, on a 64-bit little-endian host."""

    version: bytes
    axes: int
    columns: int
    rows: int
    slices: int
    datatype: int
    image_type: int
    created: bytes
    accessed: bytes
    acquired: bytes
    written: bytes
    location: int
    semaphores: int
    traces: int
    counter: int
    """cnt0."""
    last_slice: int
    """cnt1."""
    is_writing: int
    keywords: int
    copies: int
    """CBsize: how many recent frames the library keeps."""
    last_copy: int
    copy_cycles: int


class Copy(NamedTuple):
    """A whole frame."""

    counter: int
    time_s: float | None
    pixels: bytes


class NotReadyError(InputError):
    """A stream is absent, or is being made."""


@dataclass(frozen=True)
class _Ring:
    """The places that hold a stream's recent frames."""

    offset: int
    slots: int
    stamps_offset: int | None = None
    """Of the slices' times of acquisition, their times of writing, and their counters."""


class Stream:
    """An open stream. `last` is the counter up to which frames have been taken or missed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except FileNotFoundError:
            raise NotReadyError(f"{path} does not exist") from None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            self._first = self._header()
            self._check(self._first)
            self._locate(self._first)
        except BaseException:
            self.close()
            raise
        self.last = self._first.counter
        self._phase = None if self._first.is_writing else self._phase_of(self._first)
        self._glimpse = self._first
        """The last header that was seen while the writer's flag was up."""
        self._last_time_s: float | None = None
        self._seen, self._uses_ring = self._first, False

    @property
    def identity(self) -> str:
        """Differs for a stream that was made anew."""
        return f"{os.fstat(self._descriptor).st_ino}-{self._first.created.hex()}"

    @property
    def slots(self) -> int:
        """How many frames it holds, as far as its writer has been seen to use them."""
        return self._ring.slots if self._uses_ring else 1

    def start_from_zero(self) -> None:
        """Take all the frames that a new stream still holds."""
        self.last = 0

    def is_replaced(self) -> bool:
        """Whether its name now belongs to another file, or to none."""
        try:
            return not os.path.samestat(self.path.stat(), os.fstat(self._descriptor))
        except OSError:
            return True

    def poll(self) -> list[Copy]:
        """The frames after `last` that are still whole. NotReadyError if it was made anew.

        A writer sets its flag, writes, counts, and clears the flag. So a frame is whole if the
        header is the same after the copy as before, or if the writer is not yet back at its slot.
        While the flag is up, a ring still gives all its slots but the one being written.
        """
        before = self._header()
        if before.created != self._first.created or before[:7] != self._first[:7]:
            raise NotReadyError(f"{self.path} was made anew")
        if before.counter == self.last or (before.is_writing and not self._is_settled(before)):
            return []
        if before.counter < self.last:  # The writer has reset its counter.
            self.last, self._phase = before.counter - 1, None
        self._check_slices(before)
        phase = self._phase_of(before)
        ring = self._ring if phase == self._phase or before.axes == 3 else self._newest
        whole_slots = ring.slots - bool(before.is_writing) if phase == self._phase else 1
        count = min(before.counter - self.last, whole_slots)
        newest = before.last_slice if before.axes == 3 else before.last_copy
        counters = range(before.counter - count + 1, before.counter + 1)
        slots = [(newest - before.counter + counter) % ring.slots for counter in counters]
        pixels = [self._read(ring.offset + slot * self.size, self.size) for slot in slots]
        times_s = [self._slot_time_s(ring, slot) for slot in slots]
        if before.is_writing and ring.stamps_offset and not self._has_new_stamp(times_s):
            return []
        # Some writers never set the flag.
        if ring.slots == 1 and pixels[0] != self._read(ring.offset, self.size):
            return []
        after = self._header()
        if after != before and (ring.slots == 1 or after.created != before.created):
            return []
        times_s = self._completed(times_s, before, counters)
        self._uses_ring = phase == self._phase
        self.last, self._phase, self._seen = before.counter, phase, before
        oldest = counters[0] if after == before else after.counter + 2 - ring.slots
        copies = (copy for copy in map(Copy, counters, times_s, pixels) if copy.counter >= oldest)
        return [copy for copy in copies if copy.time_s or not times_s[-1]]

    def counter(self) -> int:
        """cnt0, as it is now."""
        return self._header().counter

    def is_held(self) -> bool:
        """Whether frames were counted that `poll` has not been able to take."""
        return self.counter() != self.last

    def close(self) -> None:
        os.close(self._descriptor)

    def _phase_of(self, header: Header) -> int:
        """Constant for as long as each count moves the ring on by one slot."""
        if header.axes == 3:
            return (header.last_slice - header.counter) % header.slices
        return header.copy_cycles * header.copies + header.last_copy - header.counter

    def _is_settled(self, header: Header) -> bool:
        """Whether a ring's counter and its newest slot agree, although the writer's flag is up.

        Some writers keep it up nearly always. The two disagree only while a frame is being counted,
        so that two counts with one phase show the true one.
        """
        phase, glimpse, self._glimpse = self._phase_of(header), self._glimpse, header
        if self._ring.slots == 1:
            return False
        if header.counter < self.last:  # The writer has reset its counter.
            self.last, self._phase = header.counter, None
        is_confirmed = header.counter > glimpse.counter and phase == self._phase_of(glimpse)
        # Before its first frame, a stream's cnt1 names no slice.
        if is_confirmed and (self._phase is None or not self._seen.counter):
            self._phase = phase
        return phase == self._phase and header.counter > self.last

    def _has_new_stamp(self, times_s: list[float | None]) -> bool:
        """A writer may count a slice before it stamps it. The stamp is then a turn old, or none."""
        earlier = [time_s for time_s in (self._last_time_s, *times_s[:-1]) if time_s]
        return not earlier or (times_s[-1] or 0) > earlier[-1]

    def _check_slices(self, header: Header) -> None:
        if header.axes == 3 and header.slices > 1:
            seen = self._seen
            stands_still = (
                header.last_slice == seen.last_slice and header.counter == seen.counter + 1
            )
            if header.last_slice >= header.slices or (stands_still and seen is not self._first):
                raise InputError(
                    f"{self.path} is a cube that is written as a whole, not a circular buffer "
                    "whose cnt1 names the newest frame"
                )

    def _slot_time_s(self, ring: _Ring, slot: int) -> float | None:
        if ring.stamps_offset is None:
            return None
        places = (ring.stamps_offset + 16 * (slot + skip) for skip in (0, ring.slots))
        return next(filter(None, (_unix_s(self._read(place, 16)) for place in places)), None)

    def _completed(
        self, times_s: list[float | None], header: Header, counters: range
    ) -> list[float | None]:
        """The header has the newest frame's time. Earlier ones that have none are spaced evenly."""
        stamps = ((header.acquired, self._seen.acquired), (header.written, self._seen.written))
        is_first = self._last_time_s is None and self._seen is self._first
        fresh = (_unix_s(now) for now, then in stamps if now != then or is_first)
        newest_s = times_s[-1] or next(filter(None, fresh), None)
        previous_s, self._last_time_s = self._last_time_s, newest_s
        previous_s = previous_s or _unix_s(self._seen.acquired) or _unix_s(self._seen.written)
        since = header.counter - self._seen.counter
        if newest_s is None or previous_s is None or since <= 0:
            return [*times_s[:-1], newest_s]
        step_s = (newest_s - previous_s) / since
        return [
            time_s or newest_s - (header.counter - counter) * step_s
            for time_s, counter in zip(times_s, counters, strict=True)
        ]

    def _header(self) -> Header:
        return Header(*_FIELDS.unpack(self._read(0, _FIELDS.size)))

    def _read(self, offset: int, size: int) -> bytes:
        try:
            data = os.pread(self._descriptor, size, offset)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if len(data) < size:
            raise NotReadyError(f"{self.path} is too short for an ImageStreamIO stream")
        return data

    def _check(self, header: Header) -> None:
        version = self._version = header.version.partition(b"\0")[0].decode("latin-1")
        if not version or not any(header.created):
            raise NotReadyError(f"{self.path} has no ImageStreamIO header yet")
        if version not in _SEMAPHORE_BYTES:
            raise InputError(
                f"{self.path} has the layout version {version!a}, and this rtspeckle reads "
                f"ImageStreamIO's {', '.join(_SEMAPHORE_BYTES)}"
            )
        if header.location >= 0:
            raise InputError(f"{self.path} keeps its pixels on GPU {header.location}, out of reach")
        if header.axes not in (2, 3) or header.datatype not in _DTYPES:
            raise InputError(
                f"{self.path} holds no image of real numbers: it has {header.axes} axes, "
                f"and the data type {header.datatype}"
            )
        self.shape, self.dtype = (header.rows, header.columns), _DTYPES[header.datatype]
        self.size = header.rows * header.columns * int(self.dtype[1])
        if not 0 < self.size <= _MAX_FRAME_BYTES or (header.axes == 3 and not header.slices):
            raise InputError(
                f"{self.path} claims frames of {header.rows} x {header.columns} pixels"
            )

    def _locate(self, header: Header) -> None:
        """Options of the writer's build change the header's length; the file's size tells which."""
        slices = header.slices if header.axes == 3 else 1
        data_bytes, (each, logger) = slices * self.size, _SEMAPHORE_BYTES[self._version]
        blocks = [data_bytes, _KEYWORD_BYTES * header.keywords, each * header.semaphores + logger]
        blocks += [*[4 * header.semaphores] * 4, _TRACE_BYTES * header.traces]
        if not self._version.startswith("1."):
            blocks = [-(-size // 8) * 8 for size in blocks]
        is_timed = header.image_type & 0xF000F == _TIMED_SLICES
        copies = sum(blocks) + 40 * slices * is_timed + _COPY_STAMP_BYTES * header.copies
        places = (
            at for at in _SIZE_OFFSETS if self._read(at, 8) == data_bytes.to_bytes(8, "little")
        )
        start = _SIZE_OFFSETS.get(next(places, 0), 0)
        spare = os.fstat(self._descriptor).st_size - start - copies - data_bytes * header.copies
        spare -= _HISTORY_BYTES * (start > min(_SIZE_OFFSETS.values()))
        if spare // 8 == _PARTIAL_WRITES_BYTES // 8:
            start, spare = start + _PARTIAL_WRITES_BYTES, 0
        if not start or not 0 <= spare < 8:
            raise InputError(f"{self.path} has a size that does not fit its header's layout")
        self._newest = self._ring = _Ring(start, 1)
        if header.axes == 3:
            self._ring = _Ring(start, slices, start + sum(blocks) if is_timed else None)
        elif header.copies > 1:
            self._ring = _Ring(start + copies, header.copies)


def _unix_s(stamp: bytes) -> float | None:
    """The library stamps with CLOCK_TAI, and cameras' programs often with UTC: the nearer holds."""
    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
    if seconds <= 0:
        return None
    time_s, now_s = seconds + nanoseconds / 1e9, time.time()
    ahead_s = tai_offset_s()
    return time_s - ahead_s if abs(time_s - ahead_s - now_s) < abs(time_s - now_s) else time_s


def tai_offset_s() -> int:
    """How far this host's CLOCK_TAI is ahead: 37 s if it was told the leap seconds, or else 0."""
    try:
        return round(time.clock_gettime(time.CLOCK_TAI) - time.time())
    except (AttributeError, OSError):
        return 0
