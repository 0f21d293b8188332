"""Estimates of a variance from the squares of few values, and whether it exceeds 1."""

from collections.abc import Callable

import numpy as np

from rtspeckle.frames import Array

CLIP = 4.0
"""In a robust estimate no square counts for more than this many times the variance."""
_CLIPPED_MEAN = 0.9205
"""The mean of min(z^2, CLIP) for a standard normal z."""


def robust_level(power: Array, mean: Callable[[Array], Array]) -> Array:
    """The variance by Huber's second proposal, and at least 1. A few peaks hardly move it.

    `mean` averages an array like `power`, and its answer must broadcast against that.
    """
    level = np.maximum(mean(power), 1)
    for _ in range(8):
        level = np.maximum(mean(np.minimum(power, CLIP * level)) / _CLIPPED_MEAN, 1)
    return level


def sigmas_above_one(level: Array | float, samples: Array | float) -> Array:
    """How far a mean of so many squares of standard normal values lies above chance."""
    # Wilson and Hilferty's cube root makes a chi-square normal.
    spread = np.sqrt(2 / (9 * samples))
    return np.asarray((np.cbrt(level) - 1) / spread + spread)


def significant_level(level: Array | float, samples: Array | float, sigma: float) -> Array:
    """A variance ratio `level` where it is significantly above 1, and 1 elsewhere.

    `samples` is the number of independent squares in it. The result rises from 1 to `level` as the
    significance goes from `sigma` - 1/2 to `sigma` + 1/2.
    """
    trust = np.clip(sigmas_above_one(level, samples) - sigma + 0.5, 0, 1)
    return np.asarray(1 + np.maximum(level - 1, 0) * trust)
