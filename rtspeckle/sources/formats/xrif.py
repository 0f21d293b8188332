"""xrif archives, as MagAO-X's stream writers leave them, through fixr."""

import ctypes
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.limits import MAX_FRAME_PIXELS
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.clocks import is_tai_lead, to_utc
from rtspeckle.sources.formats.channels import layout_of
from rtspeckle.sources.formats.stack import (
    CutOffError,
    Stack,
    checked_dtype,
    checked_shape,
)

_HEADER = struct.Struct("<4s6IH3hI8x")
_TIMING_SHAPE = (1, 1, 5)
"""The counter, then the times of acquisition and of writing, each as seconds and nanoseconds."""
_MAX_ARCHIVE_PIXELS = 4 * MAX_FRAME_PIXELS


@dataclass(frozen=True)
class _Section:
    """A header and the encoded cube that follows it."""

    start: int
    end: int
    shape: tuple[int, int, int, int]
    """(frames, planes, rows, columns)."""
    dtype: np.dtype[Any]


class XrifStack(Stack):
    """An archive is encoded as a whole, so it is decoded and held as a whole."""

    format = "xrif"

    def __init__(self, path: Path, time_scale: str | None = None) -> None:
        super().__init__(path)
        self._cube: Array | None = None
        pixels = self._section(0)
        if pixels is None:
            raise CutOffError(f"{path} is cut off, and no frame of an xrif archive is whole then")
        self._pixels = pixels
        self.shape = checked_shape(path, pixels.shape[2:])
        self.dtype = checked_dtype(path, pixels.dtype)
        self.channels = layout_of(pixels.shape, "TCYX").channels
        self.keep_whole_frames(math.prod(pixels.shape[:2]), math.prod(pixels.shape[:2]))
        timing = self._section(pixels.end)
        if timing and timing.shape == (pixels.shape[0], *_TIMING_SHAPE):
            self._stamp(self._decode(timing).reshape(-1, 5), time_scale)
        elif path.stat().st_size > pixels.end:
            self.warnings.append(f"{path.name} ends in something else than its frames' times.")

    def read(self, index: int) -> Array:
        if self._cube is None:
            self._cube = self._decode(self._pixels).reshape(-1, *self.shape)
        return self._cube[index].copy()

    def close(self) -> None:
        self._cube = None

    def _stamp(self, rows: Array, time_scale: str | None) -> None:
        """ImageStreamIO stamps with CLOCK_TAI, and cameras' programs often with UTC."""
        self.counters = rows[:, 0].astype(np.int64)
        # A camera's program may leave the time of acquisition at 0.
        stamps = [s + ns / 1e9 for s, ns in rows[:, 1:].T.reshape(2, 2, -1) if s.all()]
        if not stamps:
            return
        self.times_s = to_utc(stamps[0], time_scale or "")
        last_s = float(stamps[0][-1])
        witnesses = {"time of writing": float(stamps[-1][-1]), "file": self.path.stat().st_mtime}
        for name, then_s in witnesses.items():
            if time_scale is None and is_tai_lead(last_s, then_s):
                self.doubt_clock(
                    f"the last frame is {last_s - then_s:.0f} s younger than its {name}, as in "
                    'TAI; set time_scale to "tai" or "utc" in the camera\'s section'
                )

    def _section(self, start: int) -> _Section | None:
        """None if the file ends within it."""
        with self.path.open("rb") as stream:
            stream.seek(start)
            header = stream.read(_HEADER.size)
        if len(header) < _HEADER.size or not header.startswith(b"xrif"):
            return None
        _, version, size, columns, rows, planes, frames, code, *_, encoded = _HEADER.unpack(header)
        fixr, shape = _library(), (frames, planes, rows, columns)
        if version > fixr.xrif.XRIF_VERSION or size != _HEADER.size:
            raise InputError(f"{self.path} has xrif format {version}; upgrade fixr and rtspeckle")
        if code not in fixr.XRIF2NUMPY_DTYPE or not 0 < math.prod(shape) <= _MAX_ARCHIVE_PIXELS:
            raise InputError(
                f"{self.path} claims pixels of type {code} and shape {shape}; "
                f"the limit is {_MAX_ARCHIVE_PIXELS:,} pixels in an archive"
            )
        end, dtype = start + size + encoded, np.dtype(fixr.XRIF2NUMPY_DTYPE[code])
        return _Section(start, end, shape, dtype) if end <= self.path.stat().st_size else None

    def _decode(self, section: _Section) -> Array:
        """With the library's own calls, since `fixr.xrif2numpy` returns a failed decoding too."""
        xrif = _library().xrif
        with self.path.open("rb") as stream:
            stream.seek(section.start)
            header = stream.read(_HEADER.size)
            encoded = stream.read(section.end - stream.tell())
        size = math.prod(section.shape) * section.dtype.itemsize
        *_, compression, _ = _HEADER.unpack(header)
        if compression == xrif.XRIF_COMPRESS_NONE and len(encoded) < size:
            raise ValueError("it holds fewer bytes than its header says")
        handle = xrif.xrif_t()
        xrif.xrif_new(handle)
        try:
            failed = xrif.xrif_read_header(handle, ctypes.c_uint32(), header)
            failed = failed or xrif.xrif_allocate_reordered(handle)
            buffer = ctypes.create_string_buffer(
                encoded, max(size, len(encoded), xrif.xrif_min_raw_size(handle))
            )
            failed = failed or xrif.xrif_set_raw(handle, buffer, len(buffer))
            if failed := failed or xrif.xrif_decode(handle):
                raise ValueError(f"xrif cannot decode it (error {failed})")
        finally:
            xrif.xrif_delete(handle)
        return np.frombuffer(memoryview(buffer), section.dtype, math.prod(section.shape))


def _library() -> Any:
    try:
        import fixr
    except ImportError:
        raise InputError("xrif archives need the extra `xrif`: pip install fixr") from None
    return fixr
