"""The formats that are a header and then pixels: SER, SPE, .npy and headerless raw."""

import math
import re
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.files import FORMAT_NAMES
from rtspeckle.sources.formats.channels import RGB, Layout, layout_of
from rtspeckle.sources.formats.stack import (
    Channels,
    CutOffError,
    PackedStack,
    Stack,
    checked_shape,
    native,
    stated_depth,
)

_SER_HEADER_BYTES = 178
_SER_TICKS_AT_1970 = 621_355_968_000_000_000  # of 100 ns, since year 1
_SER_TICKS = 2**62 - 1  # The two bits above say whether .NET took the time as UTC or as local.
_SER_ZONE_TICKS = 900 * 10**7  # Time zones differ by quarters of an hour.
_SER_MOSAICS = {
    8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR", 16: "CYYM", 17: "YCMY", 18: "YMCY", 19: "MYYC"
}  # fmt: skip
_SER_COLOURS = {100: RGB, 101: RGB[::-1]}
_SPE_HEADER_BYTES = 4100
_SPE_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def open_raw(path: Path, feed: Feed) -> Stack:
    if feed.raw_shape is None or feed.raw_dtype is None:
        raise InputError(
            f"{path} is not {FORMAT_NAMES}. If it is headerless pixels, give --raw-shape "
            "ROWSxCOLUMNS and --raw-dtype (such as uint16), or raw_shape and raw_dtype in "
            "[source.science] or [source.wfs]"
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
    if colour and colour not in _SER_MOSAICS | _SER_COLOURS:
        raise InputError(f"{path} has the colour code {colour}, which SER does not define")
    columns *= 3 if colour in _SER_COLOURS else 1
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
    else:
        stack.bit_depths = stated_depth(bits)
    stack.row_order, stack.mosaic = "top-down", _SER_MOSAICS.get(colour, "")
    stack.channels = Channels(_SER_COLOURS[colour], 0) if colour in _SER_COLOURS else None
    if width == 2 and _looks_byte_swapped(stack.read(0)):
        stack.stored = stack.stored.newbyteorder()
        stack.warnings.append(
            f"{path.name} is read against its byte order flag, as its pixels ask."
        )
    if stack.count == claimed and spare >= 8 * claimed:
        ticks = np.fromfile(path, "<u8", claimed, offset=stack.offset + claimed * stack.frame_bytes)
        _stamp_ser(stack, ticks, header)
    stack.close()
    return stack


def _stamp_ser(stack: Stack, trailer: Array, header: bytes) -> None:
    """The trailer should be UTC. The header has the start in local time and in UTC, to check."""
    ticks = (trailer & _SER_TICKS).astype(np.int64)
    if (ticks <= _SER_TICKS_AT_1970).any():
        return
    local, utc = (value & _SER_TICKS for value in struct.unpack_from("<2Q", header, 162))
    first, kind = int(ticks[0]), int(trailer[0]) >> 62
    if min(local, utc) > _SER_TICKS_AT_1970:
        zone = round((local - utc) / _SER_ZONE_TICKS) * _SER_ZONE_TICKS
        if zone and abs(first - local) < abs(first - utc):
            ticks -= zone
            stack.remarks.append(f"has local times, UTC{zone / 36e9:+g} h, which are converted")
    elif kind > 1 or (not kind and abs(first - local) < _SER_ZONE_TICKS):
        stack.doubt_clock("they are in the header's local time, and it gives no UTC")
    stack.times_s = (ticks - _SER_TICKS_AT_1970) / 1e7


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
        shape, column_major, dtype = npy_header(stream)
        offset = stream.tell()
    if len(shape) < 2:
        raise InputError(f"{path} holds no image: its array has the shape {shape}")
    layout = npy_layout(shape)
    kind = _ColumnMajorStack if column_major else PackedStack
    stack = kind(path, "npy", layout.shape, dtype, offset)
    stack.channels = layout.channels
    claimed, whole = math.prod(layout.leading), stack.frames_in_file()
    if column_major and whole != claimed:
        raise CutOffError(f"{path} is cut off, and in Fortran order no frame of it is whole")
    stack.keep_whole_frames(whole, claimed)
    return stack


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """An array's shape, whether it is in Fortran order, and its type. Its values follow."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return read(stream)


def npy_layout(shape: tuple[int, ...]) -> Layout:
    """The first of three axes counts frames, also if it has three."""
    return layout_of(shape, "TYX" if len(shape) == 3 and shape[-1] > 4 else "")


class _ColumnMajorStack(PackedStack):
    def read(self, index: int) -> Array:
        array = np.load(self.path, mmap_mode="r")
        leading = layout_of(array.shape).leading
        frame = array[np.unravel_index(index, leading)] if leading else array
        return native(np.array(frame, order="C")).reshape(self.shape)


def _header(path: Path, size: int) -> bytes:
    with path.open("rb") as stream:
        header = stream.read(size)
    if len(header) < size:
        raise CutOffError(f"{path} ends within its header")
    return header
