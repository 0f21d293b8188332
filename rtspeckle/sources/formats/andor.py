"""What Andor's Solis writes: .sif files, and the folders of an sCMOS camera's spooled frames."""

import configparser
import contextlib
import functools
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtspeckle.config.limits import TextLimits
from rtspeckle.config.text import read_lines, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.cameras.pixel_formats import MONO_FORMATS, PixelFormat
from rtspeckle.sources.files import SPOOL_LAYOUT, spool_number
from rtspeckle.sources.formats.stack import CutOffError, PackedStack, Stack, read_pixels

SIF_SIGNATURE = b"Andor Technology"
_SIF_HEADER_BYTES = 2**20
_SIF_START = re.compile(rb"[^\n]*\n[^\n]*\n\d+ \S+ \S+ \S+ (\d{1,10}) ")
"""The third line has the format's version, three flags, and the Unix time of the acquisition."""
_SIF_IMAGE = re.compile(
    rb"655\d\d(?: \d{1,9}){4} (\d{1,9}) (\d{1,9}) -?\d{1,19} (\d{1,10}) ?\n"
    rb"655\d\d (\d{1,9}) (\d{1,9}) (\d{1,9}) (\d{1,9}) ([1-9]\d{0,8}) ([1-9]\d{0,8})[^\n]{0,40}\n"
)
"""The frames, regions and pixels a frame; then the first region's left, top, right, bottom and
binning. What comes before differs with each version of the format, and is not needed."""
_SPOOL_ENCODINGS = MONO_FORMATS | {"Mono32": PixelFormat(32)}
_SPOOL_TEXT = TextLimits("a spool's layout", 1000, 2**16)


@dataclass(frozen=True)
class _SifHeader:
    frames: int
    shape: tuple[int, int]
    end: int
    """Where the lines with the frames' times begin."""
    cards: dict[str, str]


def open_sif(path: Path) -> Stack:
    """The signal's frames. A reference and a background may follow them, and are left out."""
    header = _sif_header(path)
    with path.open("rb") as stream:
        stream.seek(header.end)
        _skip_numbers(stream, header.frames, path)
        offset = stream.tell()
        # Newer versions have a flag here, which says whether a second list of times follows.
        if (flag := stream.read(2)) in (b"0\n", b"1\n"):
            _skip_numbers(stream, header.frames * (flag == b"1\n"), path)
            offset = stream.tell()
    stack = _SifStack(path, header, offset)
    stack.keep_whole_frames(min(header.frames, stack.frames_in_file()), header.frames)
    return stack


class _SifStack(PackedStack):
    def __init__(self, path: Path, header: _SifHeader, offset: int) -> None:
        super().__init__(path, "SIF", header.shape, np.dtype("<f4"), offset)
        self._cards = header.cards

    def header(self) -> dict[str, Any]:
        return self._cards


def _sif_header(path: Path) -> _SifHeader:
    with path.open("rb") as stream:
        text = stream.read(_SIF_HEADER_BYTES)
    image, start = _SIF_IMAGE.search(text), _SIF_START.match(text)
    if image is None or start is None:
        raise CutOffError(f"{path} has no whole SIF header")
    frames, regions, pixels, left, top, right, bottom, *binning = map(int, image.groups())
    shape = (top - bottom + 1) // binning[0], (right - left + 1) // binning[1]
    if regions != 1 or shape[0] * shape[1] != pixels:
        raise InputError(f"{path} holds {regions} tracks in {pixels} pixels, not one image a frame")
    date = datetime.fromtimestamp(int(start[1]), UTC).isoformat()
    return _SifHeader(frames, shape, image.end(), {"DATE-OBS": date})


def _skip_numbers(stream: BinaryIO, count: int, path: Path) -> None:
    for _ in range(count):
        if not re.fullmatch(rb" *-?\d+ *\n", stream.readline(64)):
            raise CutOffError(f"{path} has no whole SIF header")


@dataclass(frozen=True)
class _Spool:
    """What holds for all the files of a spool folder."""

    shape: tuple[int, int]
    encoding: PixelFormat
    row_bytes: int
    frame_bytes: int
    """With the metadata that follow the pixels."""
    frames_per_file: int
    sifx: _SifHeader | None


class SpoolStack(PackedStack):
    """One file of a spool. Rows and frames are padded, and so is the last file."""

    def __init__(self, path: Path) -> None:
        self._spool = spool = _spool(path.parent, path.parent.stat().st_mtime_ns)
        bits = spool.encoding.bits
        super().__init__(path, "Andor spool", spool.shape, np.dtype(f"<u{-(-bits // 8)}"), 0)
        self.frame_bytes, self.stride = spool.shape[0] * spool.row_bytes, spool.frame_bytes
        self.bit_depths = (bits,)
        whole, claimed = self.frames_in_file(), spool.frames_per_file
        if spool.sifx:
            left = spool.sifx.frames - (spool_number(path.name) or 0) * claimed
            claimed = left if 0 < left < claimed else claimed
        self.keep_whole_frames(min(whole, claimed), claimed)

    def read(self, index: int) -> Array:
        self._stream = self._stream or self.path.open("rb")
        data = read_pixels(self._stream, index * self.stride, (1, self.frame_bytes), np.dtype("u1"))
        padding = self._spool.row_bytes - _row_bytes(self._spool.encoding, self.shape[1])
        return self._spool.encoding.unpack(data[0], self.shape, padding)

    def header(self) -> dict[str, Any]:
        return self._spool.sifx.cards if self._spool.sifx else {}


@functools.lru_cache(maxsize=4)
def _spool(folder: Path, changed_ns: int) -> _Spool:
    """Read once for thousands of files, and anew when the folder has changed."""
    path, parser = folder / SPOOL_LAYOUT, configparser.ConfigParser(interpolation=None)
    try:
        parser.read_file(read_lines(path, _SPOOL_TEXT), path.name)
        rows, columns, row_bytes, frame_bytes = (
            parser.getint("data", key)
            for key in ("AOIHeight", "AOIWidth", "AOIStride", "ImageSizeBytes")
        )
        name = parser.get("data", "PixelEncoding")
        frames_per_file = parser.getint("multiimage", "ImagesPerFile", fallback=1)
    except (configparser.Error, ValueError) as error:
        raise InputError(f"cannot read {path}: {str(error).splitlines()[0]:.100}") from None
    if (encoding := _SPOOL_ENCODINGS.get(name)) is None:
        raise InputError(f"{path} has the PixelEncoding {shown(name)}, which is not read")
    if not 0 < rows * _row_bytes(encoding, columns) <= rows * row_bytes <= frame_bytes:
        raise InputError(f"{path} has an AOIStride or ImageSizeBytes too small for its frames")
    sifx = None
    with contextlib.suppress(InputError, OSError):  # A crash may leave none.
        sifx = next(map(_sif_header, folder.glob("[!.]*.sifx")), None)
    return _Spool((rows, columns), encoding, row_bytes, frame_bytes, frames_per_file, sifx)


def _row_bytes(encoding: PixelFormat, columns: int) -> int:
    return -(-columns * encoding.stored_bits // 8)
