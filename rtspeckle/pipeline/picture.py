"""A picture of the object, to look at. The sums that a run keeps anyway are enough for it."""

import numpy as np
from scipy import ndimage

from rtspeckle.detection.result import WAVEFRONT_FIT, Result
from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.imaging import BEAM, image_of
from rtspeckle.interferometry.lags import lag_grid
from rtspeckle.pipeline.state import State

MIN_PEAK_TO_TROUGH = 2.0
"""The power spectrum's image holds where it is this many times as high as its deepest hollow."""
CLEARED = 2.5
"""In lambda/D: how far a candidate's own peak reaches on the map, if the speckles are soft."""


def picture_of(instrument: Instrument, state: State, result: Result) -> Array | None:
    """On the grid of the result's maps, with a peak of 1.

    The map of flux ratios is the frames' holography, weighted by their noise: the frames correlated
    with the star's speckles, over those speckles' power. It lacks the star and whatever is round.
    A confirmed fit gives the star as a blurred point. Otherwise the power spectrum's image does.
    """
    faint = _faint_parts(result)
    if result.method == WAVEFRONT_FIT and state.learned is not None:
        blur_px2 = state.learned.optics.blur_variance_px2 - instrument.config.camera.blur_px**2
        variance_px2 = (BEAM * result.resolution_px) ** 2 + max(blur_px2, 0)
        y, x = np.indices(faint.shape) - len(faint) // 2
        picture = faint + np.exp(-(x**2 + y**2) / (2 * variance_px2))
    elif (bright := _bright_parts(instrument, state, result)) is not None:
        bright_weight = (bright / max(-bright.min(), 1e-3) - MIN_PEAK_TO_TROUGH + 1).clip(0, 1)
        reach_px = 2 * round(result.resolution_px) + 1
        bright_weight = ndimage.uniform_filter(ndimage.maximum_filter(bright_weight, reach_px), 3)
        picture = bright_weight * bright + (1 - bright_weight) * faint
    else:
        return None
    return (picture / picture.max()).astype(np.float32)


def _faint_parts(result: Result) -> Array:
    """The map of flux ratios over the star's. A candidate is restored with its measured flux, and
    on one side only."""
    y, x = np.indices(result.snr.shape) - len(result.snr) // 2
    rest, restored = np.nan_to_num(result.flux_ratio, nan=0, posinf=0, neginf=0), 0.0
    for each in result.candidates:
        places = np.array([1, -1][: 1 + each.ambiguous]) * complex(each.dx_px, each.dy_px)
        distances = np.abs(x + 1j * y - places[:, None, None]) / result.resolution_px
        rest = rest * -np.expm1(-((distances.min(axis=0) / CLEARED) ** 8))
        restored += each.flux_ratio * np.exp(-0.5 * (distances[0] / BEAM) ** 2)
    return (rest + restored) / max(1 - sum(each.flux_ratio for each in result.candidates), 0.1)


def _bright_parts(instrument: Instrument, state: State, result: Result) -> Array | None:
    """With the star's peak at 1."""
    spectrum, radius_px = state.speckle_totals.spectrum, len(result.snr) // 2
    if state.speckles is None or not spectrum.blocks:
        return None
    sums, obscuration = spectrum.total(), instrument.config.telescope.obscuration
    if sums.overlap.shape != result.snr.shape:
        return None
    grid = lag_grid(radius_px, instrument.resolution_px)
    image = image_of(grid, sums, obscuration, state.speckles.d_over_r0, result.candidates)
    if image is None or not image[radius_px, radius_px] > MIN_PEAK_TO_TROUGH * -image.min():
        return None
    return image / image[radius_px, radius_px]
