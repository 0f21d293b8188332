"""Frames of a camera whose region was changed during a run."""

from dataclasses import replace

import numpy as np

from rtspeckle.config.instrument import Camera
from rtspeckle.frames import Frame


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
