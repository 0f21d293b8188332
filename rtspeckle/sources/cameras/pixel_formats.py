"""GenICam's monochrome pixel formats, by its Pixel Format Naming Convention and GigE Vision."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtspeckle.frames import Array


@dataclass(frozen=True)
class PixelFormat:
    """How a camera lays its pixels out in bytes."""

    bits: int
    packing: Literal["none", "signed", "stream", "pairs"] = "none"
    """`stream`: bit after bit, the lowest first. `pairs`: two pixels' high bytes around a byte
    with their low bits, as GigE Vision has it."""

    @property
    def stored_bits(self) -> int:
        """The room that a pixel takes."""
        return {"stream": self.bits, "pairs": 12}.get(self.packing, -(-self.bits // 8) * 8)

    def unpack(self, data: Array, shape: tuple[int, int], padding_bytes: int = 0) -> Array:
        """A new image from the bytes of rows that each end in this much padding."""
        lines, length = shape if padding_bytes else (1, math.prod(shape))
        stored_bits = self.stored_bits
        size = -(-length * stored_bits // 8)
        if data.size < lines * (size + padding_bytes) - padding_bytes:
            raise ValueError(f"{data.size} bytes are too few for {shape[0]} x {shape[1]} pixels")
        rows = np.lib.stride_tricks.as_strided(data, (lines, size), (size + padding_bytes, 1))
        if self.packing in ("none", "signed"):
            kind = "i" if self.packing == "signed" else "u"
            return rows.copy().view(f"<{kind}{stored_bits // 8}").reshape(shape)
        group_bytes = math.lcm(stored_bits, 8) // 8
        groups = np.pad(rows, ((0, 0), (0, -size % group_bytes))).reshape(-1, group_bytes)
        unpack = self._from_stream if self.packing == "stream" else self._from_pairs
        pixels = np.stack(unpack(groups.T.astype(np.uint32)), axis=1).astype(np.uint16)
        return np.ascontiguousarray(pixels.reshape(lines, -1)[:, :length]).reshape(shape)

    def _from_stream(self, places: Array) -> list[Array]:
        """Each pixel of a group, from an array for each of the group's bytes."""
        pixels = []
        for start in range(0, 8 * len(places), self.bits):
            spanned = places[start // 8 : (start + self.bits - 1) // 8 + 1]
            word = sum(byte << 8 * number for number, byte in enumerate(spanned))
            pixels.append(word >> start % 8 & 2**self.bits - 1)
        return pixels

    def _from_pairs(self, places: Array) -> list[Array]:
        first, shared, second = places
        low = self.bits - 8
        return [first << low | shared & 2**low - 1, second << low | shared >> 4 & 2**low - 1]


MONO_FORMATS = {
    "Mono16": PixelFormat(16),
    "Mono14": PixelFormat(14),
    "Mono14p": PixelFormat(14, "stream"),
    "Mono12": PixelFormat(12),
    "Mono12p": PixelFormat(12, "stream"),
    "Mono12Packed": PixelFormat(12, "pairs"),
    "Mono10": PixelFormat(10),
    "Mono10p": PixelFormat(10, "stream"),
    "Mono10Packed": PixelFormat(10, "pairs"),
    "Mono8": PixelFormat(8),
    "Mono8s": PixelFormat(8, "signed"),
}
"""The deepest first."""
