"""A walk over a FITS file's headers that outlives malformed cards and a missing end."""

import bz2
import contextlib
import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtspeckle.config.limits import MAX_WHOLE_FILE_BYTES
from rtspeckle.config.text import parse_number
from rtspeckle.errors import InputError
from rtspeckle.sources.formats.stack import cause_of, check_unpacking, checked_shape

BLOCK_BYTES = 2880
_MAX_HEADER_BLOCKS = 10_000
_MAX_STRING = 10_000
_HEADER_COST_BYTES = 2**14
_QUOTED = re.compile(r"\s*'((?:[^']|'')*)'?")


class Header(dict[str, str]):
    """Each key's unparsed value. A card is parsed only when it is asked for."""

    def text(self, key: str) -> str:
        value = self.get(key, "")
        if not value.isascii():  # The standard forbids it; programs write UTF-8 or Latin-1.
            with contextlib.suppress(UnicodeError):
                value = value.encode("latin-1").decode()
        quoted = _QUOTED.match(value)
        return (quoted[1].replace("''", "'") if quoted else value.partition("/")[0]).strip()

    def number(self, key: str) -> float | None:
        return parse_number(self.text(key)) if key in self else None

    def integer(self, key: str, default: int | None = None) -> int:
        text = self.text(key)
        if re.fullmatch(r"[+-]?\d+(\.0*)?", text):
            return int(text.partition(".")[0])
        if default is None:
            raise ValueError(f"{key} is missing or not a whole number")
        return default

    def axes(self, prefix: str = "") -> list[int]:
        """The lengths of the axes, columns first."""
        count = self.integer(f"{prefix}NAXIS")
        lengths = [self.integer(f"{prefix}NAXIS{axis + 1}") for axis in range(min(count, 999))]
        if min(lengths, default=0) < 0:
            raise ValueError("an axis has a negative length")
        return lengths


@dataclass(frozen=True)
class Unit:
    """One header and the place of its data."""

    header: Header
    kind: str
    """`image`, `tiles`, `table` or `other`."""
    header_offset: int
    offset: int
    claimed_bytes: int
    present_bytes: int
    """Less than claimed if the file is cut off; more if frames follow that were never counted."""


def open_stream(path: Path) -> Any:
    """The file's bytes, through gzip or bzip2 where it is packed."""
    with path.open("rb") as stream:
        magic = stream.read(3)
    if magic[:2] == b"\x1f\x8b":
        return gzip.open(path)
    return bz2.open(path) if magic == b"BZh" else path.open("rb")


def walk(path: Path, stream: Any) -> Iterator[Unit | None]:
    """Each unit in turn, reading forwards only. A last None says that a header is cut off."""
    start, block = 0, _read(stream, BLOCK_BYTES)
    if block and not b"SIMPLE".startswith(block[:6]):
        fault = "holds no FITS file; unpack it first" if is_packed(stream) else "is no FITS file"
        raise InputError(f"{path} {fault}")
    headers = 0
    while True:
        header = read_header(stream, block)
        headers += 1
        # A header costs as much to parse as some tens of its blocks cost to unpack.
        _check_unpacked(path, stream, _HEADER_COST_BYTES * headers)
        if header is None:
            yield None
            return
        offset, kind, claimed = stream.tell(), _kind(header), _data_bytes(header)
        if kind in ("image", "tiles"):
            axes = header.axes("Z" if kind == "tiles" else "")
            checked_shape(path, (axes[1] if len(axes) > 1 else 1, axes[0]))
        padded = claimed + -claimed % BLOCK_BYTES
        passed = _skip(path, stream, padded)
        block = _read(stream, BLOCK_BYTES) if passed == padded else b""
        follows = bool(block) and b"XTENSION".startswith(block[:8])
        present = min(passed, claimed)
        if block and not follows:
            present = passed + len(block) + _skip(path, stream, 2**62)
        yield Unit(header, kind, start, offset, claimed, present)
        if not follows:
            return
        start = offset + padded


def checked_fits(path: Path, is_held_whole: bool = True) -> Path:
    """`path`, if astropy can be given it: that trusts a header, and unpacks without a limit.

    A file that is missing or cut off is left to its reader, which knows what it should hold.
    """
    if not path.exists():
        return path
    if not path.is_file():
        raise InputError(f"{path} is not a regular file")
    size = 0
    try:
        with open_stream(path) as stream:
            for unit in filter(None, walk(path, stream)):
                header = unit.header
                size += _data_bytes(header, "Z") if unit.kind == "tiles" else unit.claimed_bytes
                if is_held_whole and size > MAX_WHOLE_FILE_BYTES:
                    raise InputError(
                        f"{path} claims {size:,} bytes of data; the limit for such a file is "
                        f"{MAX_WHOLE_FILE_BYTES:,}"
                    )
    except (OSError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {cause_of(error)}") from None
    return path


def read_header(stream: Any, block: bytes | None = None) -> Header | None:
    """The header that starts with `block`, or at the stream's place. None if it is cut off."""
    header, last = Header(), ""
    for _ in range(_MAX_HEADER_BLOCKS):
        text = (_read(stream, BLOCK_BYTES) if block is None else block).decode("latin-1")
        if len(text) < BLOCK_BYTES:
            return None
        for start in range(0, BLOCK_BYTES, 80):
            if text.startswith("END     ", start):
                return header
            card = text[start : start + 80]
            key, equals, value = card.partition("=")
            if card.startswith("CONTINUE") and last:
                header[last] = _continued(header[last], card[8:].lstrip("= "))
            elif equals and (len(key) <= 8 or key.startswith("HIERARCH ")):
                key = key.removeprefix("HIERARCH ").strip().upper()
                last = "" if key in header else key
                header.setdefault(key, value)
            else:
                last = ""
        block = None
    raise ValueError("its header has no end")


def _continued(value: str, more: str) -> str:
    """A string that ends in &, with the next card's string in the place of that."""
    first, second = _QUOTED.match(value), _QUOTED.match(more)
    if first and second and first[1].rstrip(" ").endswith("&") and len(value) < _MAX_STRING:
        return f"'{first[1].rstrip(' ')[:-1]}{second[1]}'"
    return value


def _kind(header: Header) -> str:
    extension = header.text("XTENSION")
    if extension == "BINTABLE":
        return "tiles" if header.text("ZIMAGE") == "T" and header.axes("Z") else "table"
    axes = header.axes()
    return "image" if extension in ("", "IMAGE") and axes and all(axes[:2]) else "other"


def _data_bytes(header: Header, prefix: str = "") -> int:
    axes, bits = header.axes(prefix), header.integer(f"{prefix}BITPIX")
    if bits not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {bits}")
    if header.text("GROUPS") == "T":
        axes = axes[1:]
    values = header.integer("PCOUNT", 0) + (math.prod(axes) if axes else 0)
    return max(0, abs(bits) // 8 * header.integer("GCOUNT", 1) * values)


def _read(stream: Any, size: int) -> bytes:
    """Up to `size` bytes; unlike `read`, it keeps what a cut-off gzip stream still gives."""
    data = b""
    try:
        while len(data) < size and (more := stream.read1(size - len(data))):
            data += more
    except EOFError:
        pass
    return data


def is_packed(stream: Any) -> bool:
    """Whether `open_stream` unpacks it."""
    return isinstance(stream, gzip.GzipFile | bz2.BZ2File)


def _check_unpacked(path: Path, stream: Any, more_bytes: int = 0) -> None:
    if is_packed(stream):
        packed_bytes = os.lseek(stream.fileno(), 0, os.SEEK_CUR)
        check_unpacking(path, packed_bytes, stream.tell() + more_bytes)


def _skip(path: Path, stream: Any, size: int) -> int:
    """Move on by up to `size` bytes, and say by how many."""
    if not is_packed(stream):
        passed = max(0, min(size, os.fstat(stream.fileno()).st_size - stream.tell()))
        stream.seek(passed, os.SEEK_CUR)
        return passed
    passed = 0
    while passed < size and (data := _read(stream, min(size - passed, 2**16))):
        passed += len(data)
        _check_unpacked(path, stream)
    return passed
