"""A camera's noise and offset, from science frames and their fits.

Light through the pupil has no structure as fine as a checkerboard of pixels, and neither has any
error of the model. What a residual holds of that pattern is therefore the camera's noise alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from rtspeckle.frame.lines import NOTABLE_SHARE, cautious_weights, faint_variance
from rtspeckle.frame.readout_evidence import with_banding
from rtspeckle.frame.records import Solution
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.retrieval.goodness import goodness_of_fit

CHECKERBOARD = np.array([1, -2, 1], np.float32) / np.sqrt(np.float32(6))
"""The filter that is applied along each axis. It preserves the variance of white noise."""
MIN_RESOLUTION_PX = 1.8
"""With fewer pixels per lambda/D, light itself makes checkerboards."""
MIN_PIXELS = 1000
OUTLIER_VARIANCES = 25.0
DITHER, ROUNDED_STEPS = 0.4, 3.0
"""Both are in steps of the converter. If the faint pixels' noise is below the first, rounding hides
it, and only pixels with more light than the second are used."""
QUIETER = 0.6
"""Faint pixels with less than this share of their expected variance hold less light than stated."""


@dataclass(frozen=True)
class NoiseLaw:
    """A pixel with L electrons of starlight has the variance floor + slope L + (unevenness L)^2."""

    floor_e2: float
    slope: float
    """1 where the gain is right."""
    unevenness: float
    """The rms of the pixels' relative response."""

    def variance(self, light: Array) -> Array:
        return self.floor_e2 + self.slope * light + (self.unevenness * light) ** 2


def measure_noise(bench: Bench, solutions: list[Solution]) -> NoiseLaw | None:
    """Fit the noise law to the residuals of these fits.

    Returns None if the pixels are too coarse, or too few have all their neighbours valid.
    """
    if bench.resolution_px < MIN_RESOLUTION_PX:
        return None
    step_e = bench.learned.readout.levels.step_adu * bench.instrument.config.camera.gain_e_per_adu
    return fit_noise_law([_checkerboards(each) for each in solutions], step_e)


def checkerboards(
    noise: Array, light: Array, weight: Array, taps: tuple[Array, Array] = (CHECKERBOARD,) * 2
) -> Array:
    """Sample an image's noise at the highest spatial frequencies, together with the light there.

    Args:
        noise: [y, x], a residual or a frame, in electrons.
        light: [y, x], the starlight in electrons.
        weight: [y, x], as `Exposure.weight`. Samples that touch a pixel of weight 0 are dropped.
        taps: The filters along y and along x, each of unit norm.

    Returns:
        (3, samples): the squared filtered noise, and the means of the light and of its square under
            the filter.
    """

    def filtered(image: Array, power: int) -> Array:
        along_y, along_x = (each**power for each in taps)
        return ndimage.correlate1d(ndimage.correlate1d(image, along_y, 0), along_x, 1)

    parts = filtered(noise * np.sqrt(weight), 1) ** 2, filtered(light, 2), filtered(light**2, 2)
    whole = ndimage.minimum_filter(weight, [len(each) for each in taps], mode="constant") > 0
    return np.array(parts)[:, whole]


def fit_noise_law(samples: list[Array], step_e: float) -> NoiseLaw | None:
    """Fit the noise law to arrays from `checkerboards`. Returns None if they have too few samples.

    `step_e` is the converter's step in electrons, or 0 for continuous values.
    """
    power, light, squared = np.concatenate(samples, axis=1)
    if (
        len(power) >= MIN_PIXELS
        and power[light <= np.median(light)].mean() < (DITHER * step_e) ** 2
    ):
        power, light, squared = (
            each[light > ROUNDED_STEPS * step_e] for each in (power, light, squared)
        )
    light = np.maximum(light, 0)
    if len(power) < MIN_PIXELS:
        return None
    terms = np.array([np.ones_like(light), light, squared], float)
    expected = light + np.median(power[light <= np.median(light)]) + 1e-3
    for _ in range(4):
        ratio = power / expected
        weighted = terms / expected * (ratio < OUTLIER_VARIANCES * max(2 * np.median(ratio), 1))
        norms = np.linalg.norm(weighted, axis=1) + 1e-30
        weighted /= norms[:, None]
        root = np.linalg.cholesky(weighted @ weighted.T + 1e-9 * np.eye(3))
        values = optimize.nnls(root.T, np.linalg.solve(root, weighted @ ratio))[0] / norms
        expected = values @ terms + 1e-3
    return NoiseLaw(float(values[0]), float(values[1]), float(np.sqrt(values[2])))


def _checkerboards(solution: Solution) -> Array:
    exposure, fit = solution.observation.exposure, solution.fit
    light = np.maximum(fit.expected - np.float32(fit.background), 0)
    return checkerboards(exposure.electrons - fit.expected, light, exposure.weight)


def extra_variance_e2(bench: Bench, solutions: list[Solution]) -> float:
    """The variance of faint pixels beyond the stated read noise, or 0 if it is negligible."""
    exposure, fit = solutions[0].observation.exposure, solutions[0].fit
    known = bench.learned.readout.extra_variance_e2
    if not known and goodness_of_fit(exposure, fit.expected, np.s_[:, :]) < 1 + NOTABLE_SHARE:
        return 0.0
    if (law := measure_noise(bench, solutions)) is None:
        return known
    stated = max(fit.background, 0) + float(np.median(exposure.variance)) - known
    extra = law.floor_e2 - max(law.slope, 1) * stated
    return (
        extra if extra > 2 * NOTABLE_SHARE * (faint_variance(exposure, fit.star) - known) else 0.0
    )


def background_e(bench: Bench, solutions: list[Solution]) -> float:
    """The median background of these frames in electrons a pixel, above the bench's current
    offset."""
    levels = []
    for solution in solutions:
        exposure, fit = with_banding(bench, solution.observation), solution.fit
        weights = cautious_weights(exposure, fit.expected)
        rest = np.vdot(weights, exposure.electrons - fit.expected) / weights.sum()
        levels.append(fit.background + rest)
    return float(np.median(levels))


def offset_error_e(bench: Bench, solutions: list[Solution]) -> float:
    """The true offset minus the stated one, or 0 if it makes no difference.

    A background cannot be negative. A positive one is sky if it has photon noise, and else offset.
    """
    stated = background_e(bench, solutions) + (known := bench.learned.readout.offset_error_e)
    exposure, fit = solutions[0].observation.exposure, solutions[0].fit
    faint = faint_variance(exposure, fit.star)
    if abs(stated) < NOTABLE_SHARE * faint:
        return 0.0
    if stated < 0:
        return stated
    if (law := measure_noise(bench, solutions)) is None:
        return known
    read = float(np.median(exposure.variance[exposure.valid > 0]))
    sky = max(law.floor_e2 / max(law.slope, 0.1) - read, 0)
    if sky + faint > QUIETER * (stated + faint):
        return 0.0
    return stated - sky if sky > NOTABLE_SHARE * faint else stated
