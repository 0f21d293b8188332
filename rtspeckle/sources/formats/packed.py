"""The formats that are a header and then pixels: SER, SPE, .npy and headerless raw."""

import math
import re
import struct
from pathlib import Path

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.stack import (
    CutOffError,
    PackedStack,
    Stack,
    checked_shape,
    native,
)

_SER_HEADER_BYTES = 178
_SER_TICKS_AT_1970 = 621_355_968_000_000_000  # of 100 ns, since year 1
_SPE_HEADER_BYTES = 4100
_SPE_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def open_raw(path: Path, feed: Feed) -> Stack:
    if feed.raw_shape is None or feed.raw_dtype is None:
        raise InputError(
            f"{path} is not FITS, SER, SPE, TIFF, .npy or HDF5. If it is headerless pixels, give "
            "--raw-shape ROWSxCOLUMNS and --raw-dtype (such as uint16), or raw_shape and raw_dtype "
            "in [source.science] or [source.wfs]"
        )
    try:
        dtype = np.dtype(feed.raw_dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f"raw_dtype = {shown(feed.raw_dtype)} is no pixel type; try uint8, uint16 or float32"
        ) from None
    if not feed.raw_dtype.startswith(">"):
        dtype = dtype.newbyteorder("<")
    stack = PackedStack(path, "raw", feed.raw_shape, dtype, feed.raw_offset_bytes)
    whole = stack.frames_in_file()
    stack.keep_whole_frames(whole, whole)
    if spare := (path.stat().st_size - stack.offset) % stack.frame_bytes:
        stack.is_cut = True
        stack.warnings.append(
            f"{path.name} has {spare} bytes after its {whole} whole frames; "
            "it was cut off, or its shape or pixel type is given wrongly."
        )
    return stack


def open_ser(path: Path) -> Stack:
    header = _header(path, _SER_HEADER_BYTES)
    colour, order_flag, columns, rows, bits, claimed = struct.unpack_from("<6i", header, 18)
    if colour >= 100:
        raise InputError(f"{path} holds colour frames; record in monochrome")
    shape = checked_shape(path, (rows, columns))
    room = path.stat().st_size - _SER_HEADER_BYTES
    stated = 1 if 0 < bits <= 8 else 2
    # Programs misstate the depth, so a depth that explains the file's size exactly comes first.
    exact = [
        width
        for width in (stated, 3 - stated)
        if claimed > 0 and room - claimed * rows * columns * width in (0, 8 * claimed)
    ]
    if not exact and not 0 < bits <= 16:
        raise InputError(f"{path} claims {bits} bits a pixel; SER has 1 to 16")
    width = exact[0] if exact else stated
    # In practice flag 0 means little-endian, against the specification.
    dtype = np.dtype(f"{'>' if order_flag else '<'}u{width}")
    stack = PackedStack(path, "SER", shape, dtype, _SER_HEADER_BYTES)
    spare = room - claimed * stack.frame_bytes
    complete = claimed > 0 and 0 <= spare <= 8 * claimed
    stack.keep_whole_frames(claimed if complete else stack.frames_in_file(), claimed)
    if width != stated or not 0 < bits <= 16:
        stack.warnings.append(f"{path.name} says {bits} bits, but is read as {8 * width}-bit.")
    if colour:
        stack.warnings.append(f"{path.name} is a Bayer mosaic, and is read as monochrome.")
    if width == 2 and _looks_byte_swapped(stack.read(0)):
        stack.stored = stack.stored.newbyteorder()
        stack.warnings.append(
            f"{path.name} is read against its byte order flag, as its pixels ask."
        )
    if stack.count == claimed and spare >= 8 * claimed:
        ticks = np.fromfile(path, "<i8", claimed, offset=stack.offset + claimed * stack.frame_bytes)
        ticks &= 2**62 - 1
        if (ticks > _SER_TICKS_AT_1970).all():
            stack.times_s = (ticks - _SER_TICKS_AT_1970) / 1e7
    stack.close()
    return stack


def _looks_byte_swapped(frame: Array) -> bool:
    """Noise is in the low byte, so the wrong order makes neighbours differ far more."""
    pixels = frame.ravel()[:1_000_000]
    if pixels.size < 256 or np.ptp(pixels & 255) == 0 or np.ptp(pixels >> 8) == 0:
        return False
    as_read, swapped = (
        np.median(np.abs(np.diff(values.astype(np.int32))))
        for values in (pixels, pixels.byteswap())
    )
    return bool(as_read > 8 * max(swapped, 1))


def open_spe(path: Path) -> Stack:
    header = _header(path, _SPE_HEADER_BYTES)
    columns, code, rows, footer, claimed, version = (
        struct.unpack_from(form, header, offset)[0]
        for form, offset in (
            ("<H", 42), ("<h", 108), ("<H", 656), ("<Q", 678), ("<i", 1446), ("<f", 1992)
        )
    )  # fmt: skip
    if code not in _SPE_TYPES:
        raise InputError(f"{path} is no SPE file: its pixel type is {code}")
    stack = PackedStack(path, "SPE", (rows, columns), np.dtype(_SPE_TYPES[code]), _SPE_HEADER_BYTES)
    if version >= 3 and _SPE_HEADER_BYTES < footer < path.stat().st_size:
        # Version 3 may put metadata after each frame; the XML footer gives the step.
        text = np.fromfile(path, np.uint8, 4096, offset=footer).tobytes()
        if found := re.search(rb'<DataBlock[^>]*\sstride="(\d+)"', text):
            stack.stride = max(int(found[1]), stack.frame_bytes)
    whole = stack.frames_in_file()
    stack.keep_whole_frames(min(whole, claimed) if claimed > 0 else whole, claimed)
    return stack


def open_npy(path: Path) -> Stack:
    with path.open("rb") as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, column_major, dtype = read(stream)
        offset = stream.tell()
    if len(shape) < 2:
        raise InputError(f"{path} holds no image: its array has the shape {shape}")
    if len(shape) > 2 and shape[-1] in (3, 4) and shape[-2] > 4:
        raise InputError(f"{path} has the shape {shape}; expected (frames, rows, columns)")
    kind = _ColumnMajorStack if column_major else PackedStack
    stack = kind(path, "npy", (shape[-2], shape[-1]), dtype, offset)
    claimed, whole = math.prod(shape[:-2]), stack.frames_in_file()
    if column_major and whole != claimed:
        raise CutOffError(f"{path} is cut off, and in Fortran order no frame of it is whole")
    stack.keep_whole_frames(whole, claimed)
    return stack


class _ColumnMajorStack(PackedStack):
    def read(self, index: int) -> Array:
        array = np.load(self.path, mmap_mode="r")
        return native(np.array(array[np.unravel_index(index, array.shape[:-2])], order="C"))


def _header(path: Path, size: int) -> bytes:
    with path.open("rb") as stream:
        header = stream.read(size)
    if len(header) < size:
        raise CutOffError(f"{path} ends within its header")
    return header
