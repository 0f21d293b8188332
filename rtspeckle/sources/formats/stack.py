"""What the readers of all formats share."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtspeckle.config.limits import (
    FREE_UNPACKED_BYTES,
    MAX_FILE_FRAMES,
    MAX_FRAME_PIXELS,
    MAX_UNPACKING_RATIO,
    may_unpack,
)
from rtspeckle.config.source import RowOrder
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.clocks import UnknownClockError
from rtspeckle.sources.mounts import Mount

BIT_DEPTH_KEYS = ("BITDEPTH", "BIT_DEPTH", "BIT_DEPTH_READOUT", "ADCBITS", "DATABITS", "BITSPERP")


class CutOffError(InputError):
    """A file ends before its first whole frame."""


@dataclass(frozen=True)
class Channels:
    """The colours, or other channels, that a file holds of each moment."""

    names: tuple[str, ...]
    """Empty for one that has no name."""
    step: int
    """From one channel's plane to the next's; 0 if a pixel's samples lie side by side."""
    is_certain: bool = True
    """False where the planes may as well be frames."""


class Stack(abc.ABC):
    """The frames of one file. It holds a descriptor only between `read` and `close`."""

    format: str
    count: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.times_s: Array | None = None
        self.counters: Array | None = None
        self.key_values: Array | None = None
        """For each frame, the value of the header key that was asked for."""
        self.from_rtspeckle = False
        self.is_cut = False
        self.camera = "science"
        """Whose frames these are: `science` or `wfs`."""
        self.linked_files: list[Path] = []
        """Other files that hold its pixels."""
        self.clock_fault = ""
        """Why the times, if it has any, may not be UTC."""
        self.row_order: RowOrder | None = None
        """`top-down` or `bottom-up`, where the file or its format says."""
        self.bit_depths: tuple[int, ...] = ()
        """The bits of the camera's converter as stated, and of any narrower type than `dtype`."""
        self.mosaic = ""
        """The filters' initials over the first 2 x 2 stored pixels, row by row."""
        self.channels: Channels | None = None
        self.channel: str | int | None = None
        """The one that is read, of a file that has several."""
        self.may_be_channels = False
        self.is_sequential = False
        """Whether reaching a frame means unpacking all before it."""
        self.stacker = ""
        """The stacking program that wrote it, if one did: `Siril` or `PixInsight`."""
        self.mounts: list[tuple[int, Mount]] = []
        """The camera's orientation from each of these frames on, where a header gives it."""
        self.remarks: list[str] = []
        """What to tell the user once for all such files; each follows the file's name."""

    @property
    def moments(self) -> int:
        """The frames of one channel."""
        is_planar = self.channels and self.channels.step
        return self.count // len(self.channels.names) if self.channels and is_planar else self.count

    @abc.abstractmethod
    def read(self, index: int) -> Array:
        """A new array in native byte order."""

    @abc.abstractmethod
    def close(self) -> None:
        """Release descriptors and caches. A later `read` opens the file again."""

    def header(self) -> dict[str, Any]:
        """The file's own metadata, by key."""
        return {}

    def doubt_clock(self, cause: object) -> None:
        """Note why the times are not known to be UTC."""
        self.clock_fault = f"The times in {self.path.name} are not known to be UTC: {cause}"

    def set_times(self, convert: Callable[[], Array | None]) -> None:
        """Take these times; or, if their clock is unknown, keep what there is and note why."""
        try:
            self.times_s = convert()
        except UnknownClockError as error:
            self.doubt_clock(error)

    def keep_whole_frames(self, whole: int, claimed: int | None) -> None:
        """Set the count to the frames that are there, and say so if the header differs."""
        if whole <= 0:
            raise CutOffError(f"{self.path} ends before its first whole frame")
        if whole > MAX_FILE_FRAMES:
            raise InputError(
                f"{self.path} claims {whole:,} frames; the limit is {MAX_FILE_FRAMES:,} in a file"
            )
        self.count = whole
        if claimed != whole:
            self.is_cut = True
            header = "" if claimed is None else f", where its header says {claimed}"
            self.warnings.append(
                f"{self.path.name} was cut off or not closed; it has {whole} whole frames{header}."
            )


class PackedStack(Stack):
    """Uncompressed frames at equal steps in a file."""

    def __init__(
        self, path: Path, name: str, shape: tuple[int, int], stored: np.dtype[Any], offset: int
    ) -> None:
        super().__init__(path)
        self.format = name
        self.shape = checked_shape(path, shape)
        self.stored = checked_dtype(path, stored)
        self.dtype = stored.newbyteorder("=")
        self.offset = offset
        self.frame_bytes = self.stride = math.prod(shape) * stored.itemsize
        self._stream: BinaryIO | None = None

    def frames_in_file(self) -> int:
        room = self.path.stat().st_size - self.offset
        return max(0, (room + self.stride - self.frame_bytes) // self.stride)

    def read(self, index: int) -> Array:
        self._stream = self._stream or self.path.open("rb")
        return read_pixels(self._stream, self.offset + index * self.stride, self.shape, self.stored)

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None


def read_pixels(stream: Any, offset: int, shape: tuple[int, int], stored: np.dtype[Any]) -> Array:
    """One uncompressed frame, in native byte order."""
    pixels = np.empty(shape, stored)
    stream.seek(offset)
    if stream.readinto(pixels.reshape(-1).view(np.uint8)) != pixels.nbytes:
        raise EOFError("the file has become shorter")
    return native(pixels)


def stated_depth(bits: float | None) -> tuple[int, ...]:
    """A header's bit depth, unless no camera has it."""
    return (int(bits),) if bits and bits in range(8, 33) else ()


def cause_of(error: Exception) -> str:
    """A library's complaint, on one line."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())[:200]


def native(pixels: Array) -> Array:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def checked_shape(origin: object, shape: tuple[int, ...]) -> tuple[int, int]:
    """(rows, columns) of a header's claim, which is refused if no camera could have made it."""
    rows, columns = (int(length) for length in shape)
    if rows <= 0 or columns <= 0:
        raise InputError(f"{origin} holds no image: its frames are {rows} x {columns} pixels")
    if rows * columns > MAX_FRAME_PIXELS:
        raise InputError(
            f"{origin} claims frames of {rows} x {columns} pixels; "
            f"the limit is {MAX_FRAME_PIXELS:,} pixels"
        )
    return rows, columns


def check_unpacking(origin: object, packed_bytes: int, unpacked_bytes: int) -> None:
    """Refuse a small file that unpacks to so much that counting its frames could take hours."""
    if not may_unpack(packed_bytes, unpacked_bytes):
        raise InputError(
            f"{origin} unpacks to more than {FREE_UNPACKED_BYTES >> 20} MiB and "
            f"{MAX_UNPACKING_RATIO} times its size, which is the limit; if it is a real "
            "recording, unpack it first"
        )


def checked_dtype(origin: object, dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind not in "buif":
        raise InputError(f"{origin} holds no image: its values are {dtype}, not real numbers")
    return dtype
