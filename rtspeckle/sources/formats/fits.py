"""FITS recordings: cubes or a frame an extension, plain, packed or tile-compressed.

Plain pixels are read directly: that costs a tenth of astropy's sections, goes forwards through
gzip, and does not depend on a header being valid or its count being true.
"""

import bisect
import itertools
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.source import Feed, RowOrder
from rtspeckle.config.text import parse_number, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.angle_files import in_degrees
from rtspeckle.sources.clocks import UnknownClockError, to_utc
from rtspeckle.sources.formats.channels import Layout, layout_of
from rtspeckle.sources.formats.fits_header import (
    BLOCK_BYTES,
    Header,
    Unit,
    is_packed,
    open_stream,
    read_header,
    walk,
)
from rtspeckle.sources.formats.fits_tiles import Tiles
from rtspeckle.sources.formats.fits_times import column_number, column_times, header_time
from rtspeckle.sources.formats.stack import (
    BIT_DEPTH_KEYS,
    Channels,
    CutOffError,
    Stack,
    cause_of,
    checked_shape,
    read_pixels,
    stated_depth,
)
from rtspeckle.sources.mounts import MOUNT_KEYS, Mount, mount_of
from rtspeckle.sources.stamps import COUNTER_NAMES, TIME_NAMES

RECORDING_FORMAT = 1
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ROW_ORDERS: dict[str, RowOrder] = {"TOP-DOWN": "top-down", "BOTTOM-UP": "bottom-up"}
_AXIS_LETTERS = {
    "S": r"RGBA?|COLOU?RS?",
    "C": r"(CHANNELS?|BANDS?|FILTERS?|STOKES|WAVE|AWAV|WAVN|FREQ|LAMBDA|WAVELENGTH)(-.*)?",
    "T": r"(TIME|UTC|TAI|TT|MJD|FRAMES?)(-.*)?",
}
"""For `layout_of`, by the values of CTYPEn."""
_STILL_IMAGE_PROGRAMS = re.compile(r"siril|pixinsight|maxim|astro pixel processor", re.IGNORECASE)
"""They write no cubes of frames, so that three planes of theirs are colours."""
_STACKERS = ("Siril", "PixInsight")


@dataclass(frozen=True, slots=True)
class _Scaling:
    """value = zero + scale x stored, and NaN where stored is `blank`. It may overwrite `stored`."""

    stored: np.dtype[Any]
    zero: float
    scale: float
    blank: int | None

    def __call__(self, stored: Array) -> Array:
        if self.blank is None and self.scale == 1:
            if self.zero == 0:
                return stored
            size, kind = stored.dtype.itemsize, stored.dtype.kind
            if (kind, self.zero) in (("i", 2 ** (8 * size - 1)), ("u", -128)):
                flipped = stored.view(f"u{size}")
                flipped ^= 2 ** (8 * size - 1)
                return flipped if kind == "i" else flipped.view("i1")
        values = stored.astype(np.float64) * self.scale + self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        fits_single = stored.dtype.itemsize <= 2 and abs(self.zero) <= 2**17 * abs(self.scale)
        return values.astype(np.float32) if fits_single else values


@dataclass(frozen=True, slots=True)
class _Image:
    name: str
    shape: tuple[int, int]
    header_offset: int
    offset: int
    count: int
    claimed: int
    scaling: _Scaling
    tiles: Tiles | None
    channels: Channels | None
    time_s: float | None
    time_scale: str
    counter: float | None
    key_value: float | None
    mount: Mount | None


class FitsStack(Stack):
    """The images of one FITS file that belong together, in the file's order."""

    format = "FITS"

    def __init__(self, path: Path, feed: Feed, key: str | None = None) -> None:
        super().__init__(path)
        self._time_unit = feed.time_unit or ""
        self._primary = Header()
        self._stream: Any = None
        self._layer: tuple[tuple[int, int], Array] | None = None
        key = key and key.upper().removeprefix("HIERARCH ")
        try:
            images, tables, is_cut = self._scan(key)
            self._images = self._choose(images, feed.dataset, is_cut)
            self._starts = [0, *itertools.accumulate(image.count for image in self._images)]
            claimed = sum(image.claimed for image in self._images)
            self.keep_whole_frames(self._starts[-1], None if is_cut else claimed)
            self._images = [image for image in self._images if image.count]
            self._starts = [0, *itertools.accumulate(image.count for image in self._images)]
            first = self._images[0]
            self.shape, self.channels = first.shape, first.channels
            self.dtype = first.scaling(np.zeros(1, first.scaling.stored.newbyteorder("="))).dtype
            self._stamp(tables, key)
            self._note_camera(self._merged_header())
        finally:
            self.close()

    def read(self, index: int) -> Array:
        number = bisect.bisect_right(self._starts, index) - 1
        image, index = self._images[number], index - self._starts[number]
        if image.tiles is None:
            stored = image.scaling.stored
            offset = image.offset + index * math.prod(self.shape) * stored.itemsize
            return image.scaling(read_pixels(self._opened(), offset, self.shape, stored))
        layer, index = divmod(index, image.tiles.depth)
        if self._layer is None or self._layer[0] != (number, layer):
            self._layer = (number, layer), image.tiles.decode(self._opened(), layer)
        return image.scaling(self._layer[1][index].reshape(self.shape).copy())

    def header(self) -> dict[str, Any]:
        try:
            merged = self._merged_header()
        finally:
            self.close()
        return {key: merged.text(key) for key in merged}

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = self._layer = None

    def _opened(self) -> Any:
        self._stream = self._stream or open_stream(self.path)
        return self._stream

    def _merged_header(self) -> Header:
        """The first image's, over the primary one."""
        merged = Header(self._primary)
        if offset := self._images[0].header_offset:
            self._opened().seek(offset)
            merged.update(read_header(self._opened()) or {})
        return merged

    def _note_camera(self, header: Header) -> None:
        self.row_order = _ROW_ORDERS.get(header.text("ROWORDER").upper())
        if self._images[0].scaling.scale == 1:
            depths = (stated_depth(header.number(key)) for key in BIT_DEPTH_KEYS)
            self.bit_depths = next(filter(None, depths), ())
        self.mosaic = _mosaic(header, self.shape[0])
        program = _program(header).lower()
        self.stacker = next((name for name in _STACKERS if name.lower() in program), "")
        places = zip(self._starts, self._images, strict=False)
        self.mounts = [(start, image.mount) for start, image in places if image.mount]

    def _scan(self, key: str | None) -> tuple[list[_Image], list[Unit], bool]:
        images: list[_Image] = []
        tables: list[Unit] = []
        with open_stream(self.path) as stream:
            self.is_sequential = is_packed(stream)
            for unit in walk(self.path, stream):
                if unit is None:
                    return images, tables, True
                if not unit.header_offset:
                    self._primary = unit.header
                    self._check_version(unit.header)
                if unit.kind in ("image", "tiles"):
                    images.append(self._describe(unit, key))
                elif unit.kind == "table" and unit.present_bytes >= unit.claimed_bytes:
                    tables.append(unit)
        return images, tables, False

    def _check_version(self, primary: Header) -> None:
        version = primary.integer("RTSFORMT", 0)
        if version > RECORDING_FORMAT:
            raise InputError(
                f"{self.path} has recording format {version}, and this rtspeckle reads up to "
                f"{RECORDING_FORMAT}; upgrade rtspeckle"
            )
        self.from_rtspeckle = version > 0

    def _describe(self, unit: Unit, key: str | None) -> _Image:
        header, prefix = unit.header, "Z" if unit.kind == "tiles" else ""
        axes = header.axes(prefix)
        layout = _layout(header, axes)
        shape, primary = checked_shape(self.path, layout.shape), self._primary
        if prefix and shape[1] != axes[0]:
            raise InputError(f"{self.path} has compressed colour pixels; unpack it with funpack")
        stored = np.dtype(_STORED[header.integer(f"{prefix}BITPIX")])
        claimed, tiles = math.prod(layout.leading), Tiles(unit) if prefix else None
        if tiles:
            count = tiles.whole_frames(self._opened())
        else:
            count = unit.present_bytes // (math.prod(shape) * stored.itemsize)
            count = count if layout.leading else min(count, 1)
        zero, scale = (header.number(name) for name in ("BZERO", "BSCALE"))
        if ("BZERO" in header and zero is None) or ("BSCALE" in header and not scale):
            raise ValueError("BZERO or BSCALE is not a usable number")
        blank = next((header.integer(name) for name in ("BLANK", "ZBLANK") if stored.kind != "f"
                      and header.number(name) is not None), None)  # fmt: skip
        counters = (header.number(name) for name in COUNTER_NAMES)
        time_s, time_scale = header_time(header, primary.text("TIMESYS"))
        return _Image(
            name=header.text("EXTNAME").upper(),
            shape=shape,
            header_offset=unit.header_offset,
            offset=unit.offset,
            count=count,
            claimed=claimed,
            scaling=_Scaling(stored, zero or 0.0, scale or 1.0, blank),
            tiles=tiles,
            channels=layout.channels,
            time_s=time_s,
            time_scale=time_scale,
            counter=next((counter for counter in counters if counter is not None), None),
            key_value=(header if key in header else primary).number(key) if key else None,
            mount=mount_of(
                {k: part.text(k) for part in (primary, header) for k in MOUNT_KEYS if k in part}
            ),
        )

    def _choose(self, images: list[_Image], name: str | None, is_cut: bool) -> list[_Image]:
        """The largest family of images with one shape and one name, but for its digits."""
        if not images:
            if is_cut:
                raise CutOffError(f"{self.path} ends within a header")
            raise InputError(f"{self.path} holds no image")
        families: dict[tuple[str, tuple[int, int]], list[_Image]] = {}
        for image in images:
            stem = re.sub(r"^PRIMARY$|^COMPRESSED_IMAGE$|[\d_ -]+$", "", image.name)
            if name is None or name.upper() in (stem, image.name):
                families.setdefault((stem, image.shape), []).append(image)
        if not families:
            names = sorted({image.name for image in images})[:8]
            raise InputError(f"{self.path} has no extension {shown(name)}; it has {names}")
        (stem, shape), chosen = max(
            families.items(),
            key=lambda item: (
                item[0][1][0] > 1,
                item[0][0] == "SCI",
                sum(i.count for i in item[1]),
            ),
        )
        # Some programs put the first frame in the primary unit, which has no name.
        lead = families.get(("", shape), [])
        if stem and len(chosen) > 1 and len(lead) == 1 and lead[0].header_offset == 0:
            chosen = lead + chosen
        if name is None and len(chosen) < len(images):
            self.warnings.append(
                f"{self.path.name} also holds {len(images) - len(chosen)} images of another name "
                "or shape, which are left out; `dataset` chooses by name."
            )
        return chosen

    def _stamp(self, tables: list[Unit], key: str | None) -> None:
        def gathered(values: list[float | None]) -> Array | None:
            return None if None in values else np.array(values, np.float64)

        # A cube's one time is not that of each frame.
        if len(self._images) in (self.count, self.moments):
            self._set_times(gathered([i.time_s for i in self._images]), self._images[0].time_scale)
            self.counters = gathered([image.counter for image in self._images])
        if (values := gathered([image.key_value for image in self._images])) is not None:
            self.key_values = np.repeat(values, np.diff(self._starts))
        for unit in tables:
            if unit.header.integer("NAXIS2", 0) in (self.count, self.moments):
                try:
                    self._stamp_from_table(unit, key)
                except InputError:
                    raise
                except Exception as error:  # The frames are good without their table.
                    self.warnings.append(
                        f"A table in {self.path.name} is unread: {cause_of(error)}."
                    )

    def _set_times(self, times_s: Array | None, scale: str) -> None:
        """In an unknown time scale they still give the intervals."""
        if times_s is not None:
            self.times_s = times_s
            self.set_times(lambda: to_utc(times_s, scale))

    def _stamp_from_table(self, unit: Unit, key: str | None) -> None:
        names = {unit.header.text(card).upper() for card in unit.header if card[:5] == "TTYPE"}
        if not names & {*TIME_NAMES, *COUNTER_NAMES, key}:
            return
        from astropy.io import fits  # Slow to import, and most files do without it.

        stream = self._opened()
        stream.seek(unit.header_offset)
        data = stream.read(unit.offset - unit.header_offset + unit.claimed_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = fits.BinTableHDU.fromstring(data + bytes(-len(data) % BLOCK_BYTES)).data
        if key and key in names:
            cells = (parse_number(str(cell)) for cell in table[key])
            stated = unit.header.text(f"TUNIT{column_number(unit.header, key)}")
            self.key_values = in_degrees(np.array(list(cells), np.float64), stated, self.path)
        for name in [name for name in COUNTER_NAMES if name in names][:1]:
            self.counters = np.array(table[name], np.int64).reshape(len(table))
        for name in [name for name in TIME_NAMES if name in names][:1]:
            header = Header(self._primary | unit.header)
            try:
                self._set_times(*column_times(np.array(table[name]), name, header, self._time_unit))
            except UnknownClockError as error:
                self.doubt_clock(error)


def _layout(header: Header, axes: list[int]) -> Layout:
    """`axes` has the columns first."""
    letters = ""
    for number, length in enumerate(axes, 1):
        kind = header.text(f"CTYPE{number}").upper()
        letter = next((k for k, names in _AXIS_LETTERS.items() if re.fullmatch(names, kind)), "?")
        if (number, length, letter) == (3, 3, "?") and _says_colour(header):
            letter = "S"
        letters = letter + letters
    return layout_of(tuple(axes[::-1]) if len(axes) > 1 else (1, axes[0]), letters)


def _says_colour(header: Header) -> bool:
    spaces = (header.text(key).upper() for key in ("COLORSPC", "CSPACE", "COLORTYP"))
    return "RGB" in spaces or _STILL_IMAGE_PROGRAMS.search(_program(header)) is not None


def _program(header: Header) -> str:
    return " ".join(header.text(key) for key in ("PROGRAM", "SWCREATE", "CREATOR", "SOFTWARE"))


def _mosaic(header: Header, rows: int) -> str:
    """BAYERPAT starts at the picture's top left, which is in the last row of a bottom-up file."""
    pattern = header.text("BAYERPAT").upper()
    if len(pattern) != 4 or pattern in ("NONE", "MONO", "TRUE"):
        return "" if pattern in ("", "NONE", "MONO", "F", "FALSE", "INVALID") else f"{pattern}?"
    left = header.integer("XBAYROFF", header.integer("BAYOFFX", 0))
    top = header.integer("YBAYROFF", header.integer("BAYOFFY", 0))
    top += (rows - 1) * (header.text("ROWORDER").upper() == "BOTTOM-UP")
    return "".join(pattern[(top + y) % 2 * 2 + (left + x) % 2] for y in (0, 1) for x in (0, 1))
