"""Uncompressed AVI, as capture programs write it, also beyond 4 GB (OpenDML) and after a crash.

The chunks are walked, since an index is written last. A decoder is not used: it would convert the
pixels' range and colours, and take lossy streams too.
"""

import array
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtspeckle.config.limits import MAX_EMPTY_CHUNKS
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.channels import RGB
from rtspeckle.sources.formats.stack import Channels, CutOffError, PackedStack, read_pixels

_BITMAP = struct.Struct("<I2i2xH4s20x")
"""BITMAPINFOHEADER: its size, the width, the height, the bits of a pixel, and the codec."""
_BITMAP_CODECS = (b"\0\0\0\0", b"DIB ", b"RGB ", b"RAW ")
_GREY_CODECS = {
    **dict.fromkeys((b"Y800", b"Y8  ", b"GREY", b"Y1\0\x08"), "u1"),
    **dict.fromkeys((b"Y16 ", b"Y1\0\x10"), "<u2"),
    **dict.fromkeys((b"b16g", b"\x10\x001Y"), ">u2"),
}
_MOST_FORMAT_BYTES = 2048


class AviStack(PackedStack):
    """The first video stream, with the picture's top row first whichever way it is stored."""

    def __init__(self, path: Path) -> None:
        self._offsets = array.array("q")
        with path.open("rb") as stream:
            chunks = _chunks(stream)
            number, claimed, bitmap = _video_stream(path, stream, chunks)
            self._take_format(path, bitmap)
            dropped = self._find_frames(chunks, (b"%02ddb" % number, b"%02ddc" % number))
        # Beyond 1 GB some programs count only the first part's frames.
        found = len(self._offsets)
        self.keep_whole_frames(found, found if 0 < claimed <= found + dropped else claimed)
        if dropped:
            self.warnings.append(f"{path.name} marks {dropped} frames as dropped.")

    def read(self, index: int) -> Array:
        self._stream = self._stream or self.path.open("rb")
        stored_shape = self.shape[0], self._row_bytes // self.stored.itemsize
        pixels = read_pixels(self._stream, self._offsets[index], stored_shape, self.stored)
        pixels = pixels[:: -1 if self._is_bottom_up else 1, : self.shape[1]]
        return np.ascontiguousarray(pixels if self._greys is None else self._greys[pixels])

    def _take_format(self, path: Path, bitmap: bytes) -> None:
        _, columns, rows, bits, codec = _BITMAP.unpack_from(bitmap)
        is_bitmap = codec in _BITMAP_CODECS and bits in (8, 24, 32)
        if not is_bitmap and codec not in _GREY_CODECS:
            name = f"{bits}-bit RGB" if codec in _BITMAP_CODECS else shown(codec.decode("latin-1"))
            raise InputError(
                f"{path} is a video in {name}, which does not keep the camera's values; record "
                "SER, FITS, or AVI as uncompressed Y800, Y16 or RGB24"
            )
        samples = bits // 8 if is_bitmap else 1
        stored = np.dtype(_GREY_CODECS.get(codec, "u1"))
        super().__init__(path, "AVI", (abs(rows), columns * samples), stored, 0)
        self.row_order, self._is_bottom_up = "top-down", is_bitmap and rows > 0
        self.channels = Channels((*RGB[::-1], "")[:samples], 0) if samples > 1 else None
        self._greys = _greys(path, bitmap[_BITMAP.size :]) if is_bitmap and bits == 8 else None

    def _find_frames(
        self, chunks: Iterator[tuple[bytes, int, int]], names: tuple[bytes, ...]
    ) -> int:
        """Note where each whole frame lies, and return how many are empty."""
        rows, end, dropped = self.shape[0], self.path.stat().st_size, 0
        tight = self.frame_bytes // rows
        self._row_bytes = padded = tight + -tight % 4
        for name, offset, size in chunks:
            if name not in names or offset + size > end:
                continue
            if not size:
                dropped += 1
                continue
            if not self._offsets and size < rows * padded:  # Only some programs pad the rows.
                self._row_bytes = tight
            if size < rows * self._row_bytes:
                raise InputError(
                    f"{self.path} has {size} bytes for frame {len(self._offsets)}, where its "
                    f"format needs {rows * self._row_bytes}"
                )
            self._offsets.append(offset)
        return dropped


def _chunks(stream: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and its data's place and size. A list's size is 0 after a crash."""
    place = empty = 0
    while True:
        stream.seek(place)
        if len(head := stream.read(8)) < 8 or not head[:4].strip().isalnum():
            return
        name, size = struct.unpack("<4sI", head)
        size = 4 if name in (b"RIFF", b"LIST") else size
        if (empty := empty + 1 if size <= 4 else 0) > MAX_EMPTY_CHUNKS:
            raise ValueError(f"it has more than {MAX_EMPTY_CHUNKS:,} empty chunks in a row")
        yield name, place + 8, size
        place += 8 + size + size % 2


def _video_stream(
    path: Path, stream: BinaryIO, chunks: Iterator[tuple[bytes, int, int]]
) -> tuple[int, int, bytes]:
    """The stream's number, the frames that it claims, and its format."""
    number, header = -1, b""
    for name, offset, size in chunks:
        stream.seek(offset)
        data = stream.read(min(size, _MOST_FORMAT_BYTES))
        if name == b"strh":
            number, header = number + 1, data
        elif name == b"strf" and header.startswith(b"vids") and len(data) >= _BITMAP.size:
            return number, int.from_bytes(header[32:36], "little"), data
        elif (name, data) == (b"LIST", b"movi"):
            raise InputError(f"{path} holds no video stream")
    raise CutOffError(f"{path} is a video that ends within its header")


def _greys(path: Path, palette: bytes) -> Array | None:
    """The level of each index. None where the palette is missing or blank."""
    colours = np.frombuffer(palette[:1024].ljust(1024, b"\0"), np.uint8).reshape(256, 4)[:, :3]
    if np.ptp(colours, axis=1).any():
        raise InputError(f"{path} has a palette of colours; record it in grey levels or RGB24")
    return colours[:, 0] if colours.any() else None
