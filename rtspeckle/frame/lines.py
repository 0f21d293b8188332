"""The offsets that a camera gives its rows and columns anew in each frame.

A line's faint ends fix its offset, and a companion shows in the bright core. So the offsets can be
left free, and take next to nothing from a companion.
"""

from dataclasses import replace

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.frame.window import patch_of
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.line_fits import line_fit
from rtspeckle.retrieval.goodness import goodness_of_fit
from rtspeckle.retrieval.likelihood import Exposure, weights_of

MODEL_ERROR = 0.1
"""Each pixel is taken to miss the model by this share of its light, so that no misfit of the
speckles passes for an offset."""
CLIP_SIGMA = 5.0
"""A cosmic ray counts no more than a pixel that is this far off."""
PASSES = 4
"""The most refits. The phase absorbs about a quarter of the offsets that remain in each pass."""
SETTLED_CHI_SQUARE = 0.5
"""A refit is skipped if the new offsets amount to less chi-square than this for each line."""
NOTABLE_SHARE = 0.25
"""An error of the offset matters from this share of a faint pixel's variance."""


def without_lines(bench: Bench, solution: Solution) -> Solution:
    """Subtract the row and column offsets that the residual shows. The wavefront is not refitted.

    Returns `solution` itself if there is nothing worth subtracting.
    """
    observation, fit, readout = solution.observation, solution.fit, bench.learned.readout
    exposure, patch = observation.exposure, patch_of(bench, observation.origin_px)
    electrons = exposure.electrons
    if profiles := list(readout.fresh_profiles(patch)):
        weights = cautious_weights(exposure, fit.expected)
        residual, offsets = clipped_residual(exposure, fit.expected), np.zeros_like(electrons)
        for axis, profile, _ in profiles:
            offsets += line_fit(residual - offsets, weights, axis, profile)
        if np.vdot(offsets * weights, offsets) > SETTLED_CHI_SQUARE * len(profiles) * patch.size_px:
            electrons = electrons - offsets * exposure.valid
    # A negative background means that the camera's offset has dropped. It is added back, or it
    # would lower the modelled variance.
    if -fit.background > NOTABLE_SHARE * exposure.variance[::8, ::8].mean() and (
        -fit.background > NOTABLE_SHARE * faint_variance(exposure, fit.star)
    ):
        electrons = electrons - np.float32(fit.background) * exposure.valid
        fit = replace(fit, background=0.0, expected=fit.expected - np.float32(fit.background))
    if electrons is exposure.electrons:
        return solution
    exposure = exposure.with_electrons(electrons)
    return replace(
        solution,
        observation=replace(observation, exposure=exposure),
        fit=fit,
        goodness=goodness_of_fit(exposure, fit.expected, bench.core),
    )


def faint_variance(exposure: Exposure, light: Array) -> float:
    """The variance of a faint pixel, in electrons squared: the 20th percentile over the window.

    `light` is the (window, window) model in electrons.
    """
    return float(np.percentile((light + exposure.variance)[exposure.valid > 0][::7], 20))


def cautious_weights(exposure: Exposure, expected: Array) -> Array:
    """As `weights_of`, but with `MODEL_ERROR` of the starlight counted as further noise."""
    weights = weights_of(exposure, expected)
    light = expected - expected.min()
    return weights / (1 + weights * (np.float32(MODEL_ERROR) * light) ** 2)


def clipped_residual(exposure: Exposure, expected: Array) -> Array:
    """Frame minus model, held within `CLIP_SIGMA` of its own scatter."""
    residual = (exposure.electrons - expected) * exposure.valid
    sigma = np.sqrt(np.maximum(expected, 0) + exposure.variance + 1)
    scatter = 1.4826 * np.median(np.abs(residual / sigma)[exposure.valid > 0][::7])
    limit = np.float32(CLIP_SIGMA * max(scatter, 1)) * sigma
    return np.clip(residual, -limit, limit)
