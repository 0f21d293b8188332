"""How well a fit explains its frame."""

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array
from rtspeckle.retrieval.likelihood import Exposure, weights_of

OUTLIER_SIGMA = 7.0


def core_of(window_px: int, radius_px: float) -> tuple[slice, slice]:
    """The slices of the square that reaches `radius_px` from the window's centre."""
    half = window_px // 2
    span = slice(max(half - round(radius_px), 0), half + round(radius_px))
    return span, span


def goodness_of_fit(exposure: Exposure, expected: Array, core: tuple[slice, slice]) -> float:
    """The mean chi-square of the core's valid pixels: near 0.9 for a good fit, and 2 or more for a
    failed one.

    `expected` is the (window, window) model in electrons. Only the core counts, because any phase
    fits the faint pixels, and they would hide the difference.
    """
    part = exposure.part(core)
    chi_square = (part.electrons - expected[core]) ** 2 * weights_of(part, expected[core])
    return float(chi_square.sum() / max(part.valid.sum(), 1))


def find_outliers(exposure: Exposure, expected: Array, goodness: float) -> Array | None:
    """A boolean (window, window) mask of isolated pixels that lie far from the model `expected`.

    These are cosmic rays, and hot or dead pixels, too weak to be told from speckles before the fit.
    The threshold rises with the fit's reduced chi-square, `goodness`. The result is None if there
    is no outlier, or if there are so many that the fit itself must be wrong.
    """
    excess = (exposure.electrons - expected) ** 2 * weights_of(exposure, expected + 3)
    limit = OUTLIER_SIGMA**2 * max(goodness, 1)
    if excess.max() < limit:
        return None
    # The fit bends towards an outlier, so its neighbours stand out too, but less.
    outliers = (excess >= limit) & (excess >= 0.5 * ndimage.maximum_filter(excess, 5))
    return outliers if np.count_nonzero(outliers) <= 0.002 * outliers.size + 4 else None
