"""Faults that raw frames show without any fit. Each check gives a sentence, or none."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument

MOSAIC_CONTRAST = 1.3
"""In a colour mosaic, the brightest pixel of a 2 x 2 cell exceeds the faintest by this factor."""
MOSAIC_SCATTERS = 5.0
"""That difference must also be this many times its scatter between frames."""
LIT_SCATTERS = 10.0
"""Frames hold a star if their mean's peak is this many times the usual step between cells."""
WRAPPED_ADU = 2**14
"""No noise takes a pixel this far below the others."""
FLIPS = {"top to bottom": (0,), "left to right": (1,), "both ways": (0, 1)}
FLIPPED_SIGMA = 8.0
"""A flipped dark or flat must resemble the frames this significantly, and twice as well."""


def check_pixels(instrument: Instrument, frames: list[Array]) -> Iterator[str]:
    """Yield a sentence for each fault in these raw frames, which are in ADU and of one shape.

    The faults are integers that wrapped round, a colour mosaic, and a flipped dark or flat.
    """
    yield from _wrapped(frames)
    images, camera = instrument.images, instrument.config.camera
    # One colour of a mosaic, or a large mask.
    if np.mean([np.isfinite(each).mean() for each in frames]) < 0.8:
        return
    level = np.float32(camera.offset_adu if images.dark is None else np.nanmedian(images.dark))

    def lights() -> Iterator[Array]:
        """One at a time, since frames may be large."""
        for each in frames:
            yield np.nan_to_num(each.astype(np.float32) - level, copy=False, posinf=0, neginf=0)

    mean = functools.reduce(np.add, lights()) / len(frames)
    yield from _mosaic(_over(mean, images.flat), (_over(each, images.flat) for each in lights()))
    noise_adu = camera.read_noise_e / camera.gain_e_per_adu
    yield from check_flips(mean, images.dark, images.flat, noise_adu)


def check_flips(
    mean: Array, dark: Array | None, flat: Array | None, noise_adu: float
) -> Iterator[str]:
    """Yield a sentence for a dark or a flat that matches the frames only when it is flipped.

    Args:
        mean: [y, x], the mean of some frames in ADU, less the offset and with no pixel masked.
        dark: The stated dark, of the same shape, if there is one.
        flat: The stated flat, likewise.
        noise_adu: The read noise.
    """
    around = ndimage.uniform_filter(np.abs(mean), 5) + noise_adu
    for key, image, weights in (
        ("dark", dark, (1 / (around + 0.1)) ** 2),
        ("flat", flat, 1 / (around + 0.1)),
    ):
        if image is not None and (flip := _better_flip(mean, image, weights)):
            yield (
                f"camera.{key} matches the frames only when it is flipped {flip}: flip that file, "
                "or correct its ROWORDER or source.science.row_order."
            )


def _wrapped(frames: list[Array]) -> Iterator[str]:
    if frames[0].dtype == np.int16:
        count = sum(np.count_nonzero(f < np.median(f[::4, ::4]) - WRAPPED_ADU) for f in frames)
        if count:
            yield (
                f"{count} pixels of the first frames are far below zero, as the brightest are when "
                "unsigned pixels are stored as signed: give the frames as uint16, not int16."
            )


def _over(image: Array, flat: Array | None) -> Array:
    if flat is None:
        return image
    return np.divide(image, flat, np.zeros_like(image), where=np.isfinite(flat) & (flat > 0))


def _mosaic(mean: Array, frames: Iterable[Array]) -> Iterator[str]:
    """Detect a colour mosaic. Without one, the four pixels of a 2 x 2 cell get equal light on
    average over the frame."""
    rows, columns = (side // 2 for side in mean.shape)

    def cells(image: Array) -> Array:
        return image[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2)

    # The bright cells are measured against the faint ones, which cancels any offset that differs
    # between the four pixels.
    light = cells(mean).mean(axis=(1, 3))
    if not light.max() - np.median(light) > LIT_SCATTERS * np.median(np.abs(np.diff(light))):
        return
    weights = ndimage.uniform_filter((light > np.percentile(light, 90)).astype(np.float32), 3)
    weights -= weights.mean()
    sums = np.array([np.einsum("yaxb,yx->ab", cells(each), weights).ravel() for each in frames])
    if len(sums) < 3 or not np.all(sums.mean(axis=1) > 0):
        return
    shares = sums / sums.mean(axis=1, keepdims=True)
    mean, scatter = shares.mean(axis=0), shares.std(axis=0).max()
    if mean.max() > MOSAIC_CONTRAST * mean.min() and np.ptp(mean) > MOSAIC_SCATTERS * scatter:
        values = ", ".join(f"{share:.2f}" for share in mean / mean.max())
        yield (
            f"The pixels of each 2 x 2 cell get unequal light ({values}), as in a colour camera's "
            "mosaic: state the pattern as BAYERPAT in the file, so that one colour is read, or "
            "give a flat."
        )


def _better_flip(mean: Array, image: Array, weights: Array) -> str:
    """The flip under which the image's pixel-to-pixel pattern is clearly that of the frames."""
    image = np.where(np.isfinite(image), image, np.nanmedian(image)).astype(np.float32)
    seen, pattern = _roughness(mean) * weights, _roughness(image)

    def sigmas(axes: tuple[int, ...]) -> float:
        products = seen * np.flip(pattern, axes)
        return float(products.sum() / (np.linalg.norm(products) + 1e-30))

    best = max(FLIPS, key=lambda name: sigmas(FLIPS[name]))
    return best if sigmas(FLIPS[best]) > max(FLIPPED_SIGMA, 2 * sigmas(())) else ""


def _roughness(image: Array) -> Array:
    return ndimage.laplace(image, mode="nearest")
