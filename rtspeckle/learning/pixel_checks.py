"""Faults that raw frames show without any fit. Each check gives a sentence, or none."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument

MOSAIC_CONTRAST = 1.3
"""Between the brightest and the faintest of the four pixels of a 2 x 2 cell."""
MOSAIC_SCATTERS = 5.0
"""By which that difference must exceed its scatter between frames."""
WRAPPED_ADU = 2**14
"""No noise takes a pixel this far below the others."""
FLIPS = {"top to bottom": (0,), "left to right": (1,), "both ways": (0, 1)}
FLIPPED_SIGMA = 8.0
"""A flipped dark or flat must resemble the frames this significantly, and twice as well."""


def check_pixels(instrument: Instrument, frames: list[Array]) -> Iterator[str]:
    """The frames are alike in shape."""
    yield from _wrapped(frames)
    images, camera = instrument.images, instrument.config.camera
    cube = np.array(frames, np.float32)
    cube[~np.isfinite(cube)] = np.nan
    if np.isnan(cube).mean() > 0.2:  # One colour of a mosaic, or a large mask.
        return
    level = camera.offset_adu if images.dark is None else np.nanmedian(images.dark)
    cube = np.nan_to_num(cube - np.float32(level))
    yield from _mosaic(cube if images.flat is None else _over(cube, images.flat))
    noise_adu = camera.read_noise_e / camera.gain_e_per_adu
    yield from check_flips(cube.mean(axis=0), images.dark, images.flat, noise_adu)


def check_flips(
    mean: Array, dark: Array | None, flat: Array | None, noise_adu: float
) -> Iterator[str]:
    """`mean` is that of some frames, above the camera's offset and with no pixel masked."""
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


def _over(cube: Array, flat: Array) -> Array:
    return np.divide(cube, flat, np.zeros_like(cube), where=np.isfinite(flat) & (flat > 0))


def _mosaic(cube: Array) -> Iterator[str]:
    """Light through the pupil falls equally on the four pixels of a cell, summed over the frame."""
    rows, columns = (side // 2 for side in cube.shape[1:])
    cells = cube[:, : 2 * rows, : 2 * columns].reshape(len(cube), rows, 2, columns, 2)
    # Against the sky between, which has its own offsets.
    light = cells.mean(axis=(0, 2, 4))
    weights = (light > np.percentile(light, 90)).astype(np.float32)
    weights = ndimage.uniform_filter(weights, 3)
    sums = np.einsum("fyaxb,yx->fab", cells, weights - weights.mean()).reshape(len(cube), 4)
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
