"""Frames of a camera whose region was changed during a run, or that sent one of another size."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.config.instrument import Camera
from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame

MIN_FRAME_PX = 16


def is_large_enough(shape: tuple[int, ...]) -> bool:
    """Whether a frame of this shape can hold a few speckles."""
    return len(shape) == 2 and min(shape) >= MIN_FRAME_PX


def usual_shape(frames: Sequence[Frame]) -> tuple[int, ...]:
    """The commonest shape that is large enough, if any is; of two as common, the later."""
    counts = Counter(frame.science.shape for frame in reversed(frames))
    return max(counts, key=lambda shape: (is_large_enough(shape), counts[shape]))


def resized(frame: Frame, shape: tuple[int, ...], camera: Camera) -> Frame:
    """The frame cut or padded about its centre to the run's shape, so that the maps go on.

    It is left as it is, and so rejected, if the camera has a dark, a flat or a mask: nothing says
    where the new region lies on those.
    """
    pixels = frame.science
    has_images = camera.dark or camera.flat or camera.bad_pixels
    if pixels.shape == shape or len(shape) != pixels.ndim or has_images:
        return frame
    sides = np.minimum(pixels.shape, shape)
    inner, outer = (
        tuple(slice((n - side) // 2, (n + side) // 2) for n, side in zip(whole, sides, strict=True))
        for whole in (pixels.shape, shape)
    )
    padded = np.full(shape, np.nan, np.float32)
    padded[outer] = pixels[inner]
    if pixels.dtype.kind in "iu":  # The type's largest value stands for saturation.
        padded[outer][pixels[inner] == np.iinfo(pixels.dtype).max] = np.inf
    return replace(frame, science=padded)


def check_sensor_shape(frames: Sequence[Frame], reference: Array | None, mishaps: int = 1) -> None:
    """Refuse sensor frames of which none has the reference's shape, if more than `mishaps`."""
    shapes = [frame.wfs.shape for frame in frames if frame.wfs is not None]
    if reference is not None and len(shapes) > mishaps and reference.shape not in shapes:
        raise InputError(
            f"a sensor frame has shape {shapes[-1]}, but wfs.reference has {reference.shape}"
        )
