"""What a pixel's number means, where the way it was stored hides that."""

from collections.abc import Sequence

import numpy as np

from rtspeckle.frames import Array

_BRIGHT_ADU = 4096
"""Pixels beside one that wrapped are brighter. Those beside noise below zero are far fainter."""
_NEAR_WRAP_ADU = 24576
"""Beside a large wrapped area, as in a flat, they are near 32767; beside a negative sky, near 0."""
_CORE_PIXELS = 16
"""So few may be the core of a sharp star on a negative sky."""


def is_wrapped(pixels: Array) -> bool:
    """Whether an int16 frame's negative pixels are unsigned ones above 32767."""
    if pixels.dtype != np.int16 or not (bright := np.count_nonzero(pixels > _BRIGHT_ADU)):
        return False
    negative = pixels < 0
    # Noise about zero is told quickly: it has more neighbours than bright pixels could be half of.
    flat = negative.ravel()
    fewest_neighbours = (np.count_nonzero(flat[1:] != flat[:-1]) - len(pixels)) / 2
    if fewest_neighbours > 2 * bright or not negative.any():
        return False
    beside = np.zeros_like(negative)
    beside[1:] |= negative[:-1]
    beside[:-1] |= negative[1:]
    beside[:, 1:] |= negative[:, :-1]
    beside[:, :-1] |= negative[:, 1:]
    neighbours = pixels[beside & ~negative]
    if np.count_nonzero(negative) <= negative.size / 2:
        return bool(np.median(neighbours) > _BRIGHT_ADU)
    return neighbours.size > _CORE_PIXELS and bool(np.median(neighbours) > _NEAR_WRAP_ADU)


def unwrapped(pixels: Array) -> Array:
    """Unsigned pixels that were stored as signed, as unsigned again; any others as they are."""
    return pixels.view(np.uint16) if is_wrapped(pixels) else pixels


def full_scale_adu(bits: int, is_shifted: bool) -> int:
    """The largest value of a converter, whose bits may fill the top of an 8- or 16-bit word."""
    return (2**bits - 1) << (-bits % 8 if is_shifted else 0)


def with_saturation_marked(pixels: Array, bit_depths: Sequence[int]) -> Array:
    """Pixels at the full scale of a stated depth get the type's largest value, or infinity.

    The analysis takes those as saturated. Programs misstate depths and shift values, so only a
    frame whose brightest pixel is exactly at a full scale is changed.
    """
    if not bit_depths:
        return pixels
    top = np.inf if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    levels = {full_scale_adu(bits, shift) for bits in bit_depths for shift in (False, True)}
    if not levels - {top}:
        return pixels
    peak = np.fmax.reduce(pixels, axis=None)
    if peak == top or peak not in levels:
        return pixels
    return np.where(pixels == peak, pixels.dtype.type(top), pixels)


def common_step_adu(frames: Sequence[Array]) -> int:
    """The whole number of ADU by which all values differ, as 16 for 12 bits shifted to 16."""
    values = np.unique(np.concatenate([np.unique(frame) for frame in frames]))
    values = values[np.isfinite(values)][:-1]  # A clipped pixel may be set to all ones.
    if len(values) < 8 or (values % 1).any() or np.abs(values.astype(float)).max() > 2**53:
        return 1
    return int(np.gcd.reduce(np.diff(values.astype(np.int64))))
