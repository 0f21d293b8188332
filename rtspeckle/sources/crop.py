"""The part of the science frames that a run keeps."""

import numpy as np

from rtspeckle.config.source import Source
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.sequence import FrameSequence

Window = tuple[slice, slice]
_FRAMES_TO_FIND_STAR = 32


def stated_window(source: Source, shape: tuple[int, ...]) -> Window | None:
    """The crop at `crop_centre_px`, in an image of this shape."""
    size, centre = source.crop_px, source.crop_centre_px
    if size is None:
        return None
    if centre is None:
        raise InputError("source.crop_px needs source.crop_centre_px in a live run")
    left, top = centre[0] - size // 2, centre[1] - size // 2
    if min(left, top) < 0 or top + size > shape[0] or left + size > shape[1]:
        raise InputError(
            f"a crop of {size} pixels at source.crop_centre_px = {list(centre)} does not fit in "
            f"{shape[0]} rows of {shape[1]} pixels"
        )
    return slice(top, top + size), slice(left, left + size)


def recorded_window(source: Source, science: FrameSequence) -> Window | None:
    """The crop of a recording: as stated, or around the star and moved inside the frame."""
    size = source.crop_px
    if size is None or (science.from_rtspeckle and science.shape == (size, size)):
        return None
    if source.crop_centre_px is not None:
        return stated_window(source, science.shape)
    first = min(source.range[0] if source.range else 0, science.count - 1)
    star = find_star(science.mean(first, _FRAMES_TO_FIND_STAR), size)
    top, left = (
        max(0, min(at - size // 2, length - size))
        for at, length in zip(star, science.shape, strict=True)
    )
    return slice(top, top + size), slice(left, left + size)


def find_star(image: Array, size: int) -> tuple[int, int]:
    """(y, x) of the halo's centre. The median keeps hot pixels and bad columns from winning."""
    from scipy import ndimage  # Slow to import, and only a crop needs it.

    known = np.isfinite(image)
    if not known.any():
        return image.shape[0] // 2, image.shape[1] // 2
    if not known.all():  # Most of a mosaic may be masked.
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        image = image[tuple(nearest)]
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, 3), min(size / 16, 8))
    peak = np.unravel_index(np.argmax(smooth), smooth.shape)
    above = smooth - (smooth[peak] + 3 * np.median(smooth)) / 4
    if above[peak] <= 0:
        return image.shape[0] // 2, image.shape[1] // 2
    regions = ndimage.label(above > 0)[0]
    y, x = ndimage.center_of_mass(above, regions, regions[peak])
    return round(y), round(x)
