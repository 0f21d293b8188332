"""Tile-compressed FITS images, one layer of tiles at a time.

astropy does the decoding. It is handed each layer as a small file of its own, so that memory does
not depend on the cube's size, and a cube whose end is missing still gives its whole frames.
"""

import io
import math
import re
import warnings
from typing import Any

import numpy as np

from rtspeckle.config.limits import MAX_FRAME_PIXELS
from rtspeckle.frames import Array
from rtspeckle.sources.formats.fits_header import BLOCK_BYTES, Header, Unit
from rtspeckle.sources.formats.stack import native

_FIELD_BYTES = dict(zip("LABIJKEDCMPQ", (1, 1, 1, 2, 4, 8, 4, 8, 8, 16, 8, 16), strict=True))
_NEEDED_KEY = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|T(TYPE|FORM)\d+|"
    r"Z(IMAGE|BITPIX|CMPTYPE|QUANTIZ|DITHER0|BLANK|SCALE|ZERO|(NAXIS|TILE|NAME|VAL)\d*)"
)
_EMPTY_PRIMARY = {"SIMPLE": "T", "BITPIX": "8", "NAXIS": "0", "EXTEND": "T"}


class Tiles:
    """Where the tiles of one compressed image lie."""

    def __init__(self, unit: Unit) -> None:
        header = unit.header
        self._cards = Header({key: header[key] for key in header if _NEEDED_KEY.fullmatch(key)})
        axes = header.axes("Z")
        tile = [header.integer(f"ZTILE{n + 1}", 1 if n else axes[0]) for n in range(len(axes))]
        if min(tile) < 1:
            raise ValueError("its tiles have no size")
        self.frames = math.prod(axes[2:])
        self.depth = min(tile[2], max(axes[2], 1)) if len(axes) > 2 else 1
        if math.prod(tile[3:]) > 1 or (self.depth > 1 and self.frames != axes[2]):
            raise ValueError("its tiles span four axes; unpack it with funpack")
        if self.depth * math.prod(axes[:2]) > MAX_FRAME_PIXELS:
            raise ValueError(f"its tiles span {self.depth} frames; unpack it with funpack")
        self._layer_rows = math.prod(-(-n // m) for n, m in zip(axes[:2], tile, strict=False))
        self._row_bytes, self._rows = header.axes()
        self._table = unit.offset
        self._heap = unit.offset + header.integer("THEAP", self._row_bytes * self._rows)
        self._end = unit.offset + unit.present_bytes
        self._is_cut = unit.present_bytes < unit.claimed_bytes
        self._pointers = _pointer_fields(header)

    def whole_frames(self, stream: Any) -> int:
        layers = min(self._rows // self._layer_rows, -(-self.frames // self.depth))
        if self._is_cut:
            if self._end < self._heap:
                return 0
            cut = (n for n in range(layers) if self._layer(stream, n)[2] > self._end - self._heap)
            layers = next(cut, layers)
        return min(self.frames, layers * self.depth)

    def decode(self, stream: Any, layer: int) -> Array:
        """The stored values of the layer's frames, as (frames, pixels)."""
        from astropy.io import fits  # Slow to import, and plain FITS does without it.

        table, first, end = self._layer(stream, layer)
        if not 0 <= first <= end <= self._end - self._heap:
            raise ValueError("a tile lies outside the file")
        stream.seek(self._heap + first)
        data = table.tobytes() + stream.read(end - first)
        frames = min(self.depth, self.frames - layer * self.depth)
        cards = self._cards | {"NAXIS2": str(self._layer_rows), "PCOUNT": str(end - first)}
        for axis in range(3, self._cards.integer("ZNAXIS") + 1):
            cards[f"ZNAXIS{axis}"] = cards[f"ZTILE{axis}"] = str(frames if axis == 3 else 1)
        if "ZDITHER0" in cards:  # A tile's dither is seeded by its row in the whole table.
            seed = self._cards.integer("ZDITHER0") + layer * self._layer_rows
            cards["ZDITHER0"] = str((seed - 1) % 10_000 + 1)
        data += bytes(-len(data) % BLOCK_BYTES)
        file = io.BytesIO(_header_bytes(_EMPTY_PRIMARY) + _header_bytes(cards) + data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(file, do_not_scale_image_data=True) as units:
                return native(np.array(units[1].data)).reshape(frames, -1)

    def _layer(self, stream: Any, layer: int) -> tuple[Array, int, int]:
        """A layer's rows with pointers that count from its first byte; that byte; and its end."""
        size = self._layer_rows * self._row_bytes
        stream.seek(self._table + layer * size)
        table = np.frombuffer(bytearray(stream.read(size)), np.uint8).reshape(self._layer_rows, -1)
        fields = [
            (table[:, start : start + 2 * dtype.itemsize].view(dtype), item_bytes)
            for start, dtype, item_bytes in self._pointers
        ]
        first = min(int(at) for field, _ in fields for at in field[field[:, 0] > 0, 1])
        end = max(int((field.astype(np.int64) @ (size, 1)).max()) for field, size in fields)
        for field, _ in fields:
            field[:, 1] = np.where(field[:, 0] > 0, field[:, 1] - first, 0)
        return table, first, end


def _pointer_fields(header: Header) -> list[tuple[int, np.dtype[Any], int]]:
    """For each column that points into the heap: its place in a row, its type, its items' size."""
    fields: list[tuple[int, np.dtype[Any], int]] = []
    start = 0
    for column in range(1, min(header.integer("TFIELDS"), 999) + 1):
        form = re.match(r"(\d*)([A-Z])([A-Z]?)", header.text(f"TFORM{column}"))
        if form is None:
            raise ValueError(f"TFORM{column} is malformed")
        if form[2] in "PQ":
            dtype = np.dtype(">i4" if form[2] == "P" else ">i8")
            fields.append((start, dtype, _FIELD_BYTES[form[3]]))
        start += int(form[1] or 1) * _FIELD_BYTES[form[2]]
    return fields


def _header_bytes(cards: dict[str, str]) -> bytes:
    text = "".join(f"{key:8}= {value.strip():70.70}" for key, value in cards.items()) + "END"
    return (text + " " * (-len(text) % BLOCK_BYTES)).encode("latin-1")
