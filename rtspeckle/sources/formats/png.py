"""PNG files, through Pillow."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import PngImagePlugin

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.channels import colours
from rtspeckle.sources.formats.stack import Channels, CutOffError, Stack, checked_shape

_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
"""For each colour type. A palette, type 3, is looked up."""
_END = b"IEND\xaeB`\x82"
_TAIL_BYTES = 4096


class PngStack(Stack):
    """One frame, with the values as they are stored: no gamma is undone."""

    format = "PNG"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as stream:
            start = stream.read(26)
            stream.seek(max(0, path.stat().st_size - _TAIL_BYTES))
            if len(start) < 26 or _END not in stream.read():
                raise CutOffError(f"{path} ends before its first whole frame")
        columns, rows, bits, kind = struct.unpack_from(">IIBB", start, 16)
        checked_shape(path, (rows, columns))
        if kind not in _SAMPLES or (kind, bits) == (4, 16):
            raise InputError(f"{path} has {bits}-bit pixels of PNG type {kind}, which are not read")
        samples = _SAMPLES[kind]
        self.shape, self.dtype = (rows, columns * samples), np.dtype("u2" if bits == 16 else "u1")
        self.channels = Channels(colours(samples), 0) if samples > 1 else None
        self.count, self.row_order = 1, "top-down"
        with PngImagePlugin.PngImageFile(path) as image:
            self._texts = {str(k).upper(): v for k, v in image.info.items() if isinstance(v, str)}
            if getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path} is an animation; save each frame as a file of its own")

    def read(self, index: int) -> Array:
        with PngImagePlugin.PngImageFile(self.path) as image:
            pixels = np.array(image.convert("RGB") if image.mode == "P" else image, self.dtype)
        if self.channels and self.dtype.itemsize == 2:
            pixels = pixels << 8 | self._low_bytes()
        return pixels.reshape(self.shape)

    def header(self) -> dict[str, Any]:
        return self._texts

    def close(self) -> None:
        """No file stays open."""

    def _low_bytes(self) -> Array:
        """Pillow keeps only the high byte of 16-bit colours; told the other order, the low one."""
        with PngImagePlugin.PngImageFile(self.path) as image:
            tile: Any = image.tile[0]
            fields: Any = (*tile[:3], f"{image.mode};16L")
            image.tile = [type(tile)(*fields) if hasattr(tile, "_fields") else fields]
            return np.array(image)
