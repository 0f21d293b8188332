"""A quick look at a raw frame, which needs nothing to be known of the bench."""

import numpy as np

from rtspeckle.frames import Array, Frame
from rtspeckle.stream.wire.view import Glimpse

SIDE_PX = 64
"""No terminal shows a picture with more."""
STAR_SIGMA = 8.0
"""How far the light must stand above its noise."""
FAINTEST = 0.1
"""Of the peak. Fainter light does not count for the star's place."""


def glimpse_of(frame: Frame, saturation_adu: float | None) -> Glimpse:
    raw, wfs = frame.science, frame.wfs
    full_adu = saturation_adu or (
        float(np.iinfo(raw.dtype).max) if raw.dtype.kind in "iu" else None
    )
    wfs_peak_adu = None if wfs is None else _peak(wfs)
    return Glimpse(shrunk(raw), raw.shape, _peak(raw), full_adu, _star_px(raw), wfs, wfs_peak_adu)


def shrunk(image: Array) -> Array:
    """Each block's brightest pixel, so that no spot is lost."""
    return _blocks(image, _step(image, SIDE_PX)).max(axis=1).max(axis=2)


def _step(image: Array, side_px: int) -> int:
    return min(-(-max(image.shape) // side_px), *image.shape)


def _blocks(image: Array, step: int) -> Array:
    """[y, within, x, within] in float32. What is not finite gets the lowest value that is."""
    rows, columns = (side // step for side in image.shape)
    with np.errstate(over="ignore"):
        pixels = image[: rows * step, : columns * step].astype(np.float32)
    if not (finite := np.isfinite(pixels)).all():
        pixels[~finite] = pixels[finite].min() if finite.any() else 0
    return pixels.reshape(rows, step, columns, step)


def _peak(image: Array) -> float:
    return float(np.fmax.reduce(image, axis=None))


def _star_px(raw: Array) -> tuple[float, ...]:
    step = _step(raw, 2 * SIDE_PX)
    light = _blocks(raw, step).mean(axis=1, dtype=float).mean(axis=2)
    if min(light.shape) < 4:
        return ()
    # A hot pixel stands alone, so none may exceed its brightest neighbour.
    edged = np.pad(light, 1, "reflect")
    sides = edged[:-2, 1:-1], edged[2:, 1:-1], edged[1:-1, :-2], edged[1:-1, 2:]
    noise = np.median(np.abs(np.diff(light))) + 1e-9
    light = np.minimum(light, np.max(sides, axis=0)) - np.median(light)
    if not light.max() > STAR_SIGMA * max(noise, 0.5 / step * (raw.dtype.kind in "iu")):
        return ()
    weights = (light - max(FAINTEST * light.max(), 4 * noise)).clip(0)
    y, x = np.indices(light.shape)
    return tuple(float((np.vdot(weights, v) / weights.sum() + 0.5) * step - 0.5) for v in (x, y))
