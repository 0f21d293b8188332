"""Darks and flats that a stacking program made, which are not stored as the camera's frames are."""

import math

import numpy as np

from rtspeckle.config.source import RowOrder
from rtspeckle.frames import Array
from rtspeckle.sources.formats.stack import Stack

_PICTURE_FORMATS = ("SER", "AVI", "TIFF", "PNG")
_FULL_SCALES_ADU = (65535, 255)
_LEVEL_FACTOR = 1.5
"""A dark of unknown origin is rescaled only if that brings it so near to the frames' level."""


def order_to_match(frames: Stack, master: Stack, order: RowOrder) -> RowOrder:
    """The row order to ask of `master`, so that it lies like frames that are read in `order`.

    Siril stores what it took from a SER file, a video or a picture bottom-up, and labels it
    TOP-DOWN. What it took from FITS keeps its rows and a true label. The other file tells which.
    """
    for converted, other in (master, frames), (frames, master):
        is_mislabelled = converted.stacker == "Siril" and converted.row_order == "top-down"
        if is_mislabelled and other.format in _PICTURE_FORMATS:
            return "bottom-up" if order == "top-down" else "top-down"
    return order


def in_adu(image: Array, is_from_stacker: bool, frame: Array | None) -> Array:
    """A dark or a sensor's reference, scaled back if a stacking program put it within 0 to 1.

    `frame` is one of the camera's, if one can be had.
    """
    if not is_unit_range(image) or (frame is not None and is_unit_range(frame)):
        return image
    own, level_adu = _level(image), math.nan if frame is None else _level(frame)
    if own > 0 and level_adu > 1:
        for scale in _FULL_SCALES_ADU:
            if 1 / _LEVEL_FACTOR < own * scale / level_adu < _LEVEL_FACTOR:
                return image * scale
    return image * _FULL_SCALES_ADU[0] if is_from_stacker else image


def is_unit_range(image: Array) -> bool:
    """Whether floating-point pixels reach above 0, and no further than 1."""
    return image.dtype.kind == "f" and 0 < np.fmax.reduce(image, axis=None) <= 1


def _level(image: Array) -> float:
    """That of the sky between the light."""
    known = image[np.isfinite(image)]
    return float(np.quantile(known, 0.25)) if known.size else math.nan
