"""FITS recordings: cubes or a frame an extension, plain, packed or tile-compressed.

Plain pixels are read directly: that costs a tenth of astropy's sections, goes forwards through
gzip, and does not depend on a header being valid or its count being true.
"""

import bisect
import contextlib
import itertools
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.text import parse_number, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.fits_header import (
    BLOCK_BYTES,
    Header,
    Unit,
    open_stream,
    read_header,
    walk,
)
from rtspeckle.sources.formats.fits_tiles import Tiles
from rtspeckle.sources.formats.stack import CutOffError, Stack, read_pixels
from rtspeckle.sources.stamps import COUNTER_NAMES, TIME_NAMES, header_time_s, unix_times

RECORDING_FORMAT = 1
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True, slots=True)
class _Scaling:
    """value = zero + scale x stored, and NaN where stored is `blank`."""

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
                flipped = stored.view(f"u{size}") ^ 2 ** (8 * size - 1)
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
    time_s: float | None
    counter: float | None
    key_value: float | None


class FitsStack(Stack):
    """The images of one FITS file that belong together, in the file's order."""

    format = "FITS"

    def __init__(self, path: Path, name: str | None = None, key: str | None = None) -> None:
        super().__init__(path)
        self._stream: Any = None
        self._layer: tuple[tuple[int, int], Array] | None = None
        key = key and key.upper().removeprefix("HIERARCH ")
        try:
            images, tables, is_cut = self._scan(key)
            self._images = self._choose(images, name, is_cut)
            self._starts = [0, *itertools.accumulate(image.count for image in self._images)]
            claimed = sum(image.claimed for image in self._images)
            self.keep_whole_frames(self._starts[-1], None if is_cut else claimed)
            self._images = [image for image in self._images if image.count]
            self._starts = [0, *itertools.accumulate(image.count for image in self._images)]
            first = self._images[0]
            self.shape = first.shape
            self.dtype = first.scaling(np.zeros(1, first.scaling.stored.newbyteorder("="))).dtype
            self._stamp(tables, key)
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
        merged = Header()
        with open_stream(self.path) as stream:
            for offset in (0, self._images[0].header_offset):
                stream.seek(offset)
                merged.update(read_header(stream) or {})
        return {key: merged.text(key) for key in merged}

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = self._layer = None

    def _opened(self) -> Any:
        self._stream = self._stream or open_stream(self.path)
        return self._stream

    def _scan(self, key: str | None) -> tuple[list[_Image], list[Unit], bool]:
        images: list[_Image] = []
        tables: list[Unit] = []
        primary: Header | None = None
        with open_stream(self.path) as stream:
            for unit in walk(self.path, stream):
                if unit is None:
                    return images, tables, True
                if primary is None:
                    primary = unit.header
                    self._check_version(primary)
                if unit.kind in ("image", "tiles"):
                    images.append(self._describe(unit, primary, key))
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

    def _describe(self, unit: Unit, primary: Header, key: str | None) -> _Image:
        header, prefix = unit.header, "Z" if unit.kind == "tiles" else ""
        axes = header.axes(prefix)
        shape = (axes[1] if len(axes) > 1 else 1, axes[0])
        stored = np.dtype(_STORED[header.integer(f"{prefix}BITPIX")])
        claimed, tiles = math.prod(axes[2:]), Tiles(unit) if prefix else None
        if tiles:
            count = tiles.whole_frames(self._opened())
        else:
            count = unit.present_bytes // (math.prod(shape) * stored.itemsize)
            count = count if len(axes) > 2 else min(count, 1)
        if sum(length > 1 for length in axes[2:]) > 1:
            self.warnings.append(f"{self.path.name} has {len(axes)} axes; each plane is a frame.")
        zero, scale = (header.number(name) for name in ("BZERO", "BSCALE"))
        if ("BZERO" in header and zero is None) or ("BSCALE" in header and not scale):
            raise ValueError("BZERO or BSCALE is not a usable number")
        blank = next((header.integer(name) for name in ("BLANK", "ZBLANK") if stored.kind != "f"
                      and header.number(name) is not None), None)  # fmt: skip
        counters = (header.number(name) for name in COUNTER_NAMES)
        return _Image(
            name=header.text("EXTNAME").upper(),
            shape=shape,
            header_offset=unit.header_offset,
            offset=unit.offset,
            count=count,
            claimed=claimed,
            scaling=_Scaling(stored, zero or 0.0, scale or 1.0, blank),
            tiles=tiles,
            time_s=header_time_s(header.text),
            counter=next((counter for counter in counters if counter is not None), None),
            key_value=(header if key in header else primary).number(key) if key else None,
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

        if len(self._images) == self.count:  # A cube's one time is not that of each frame.
            self.times_s = gathered([image.time_s for image in self._images])
            self.counters = gathered([image.counter for image in self._images])
        if (values := gathered([image.key_value for image in self._images])) is not None:
            self.key_values = np.repeat(values, np.diff(self._starts))
        for unit in tables:
            if unit.header.integer("NAXIS2", 0) == self.count:
                with contextlib.suppress(Exception):  # The frames are good without their table.
                    self._stamp_from_table(unit, key)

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
        if key in names:
            cells = (parse_number(str(cell)) for cell in table[key])
            self.key_values = np.array(list(cells), np.float64)
        for name in [name for name in COUNTER_NAMES if name in names][:1]:
            self.counters = np.array(table[name], np.int64).reshape(self.count)
        for name in [name for name in TIME_NAMES if name in names][:1]:
            self.times_s = unix_times(np.array(table[name]).reshape(self.count), name)
