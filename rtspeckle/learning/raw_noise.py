"""The camera's gain, from the photon noise of raw science frames, before any of them is fitted."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array
from rtspeckle.instrument.levels import measure_levels
from rtspeckle.instrument.readout import Levels
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.frame_noise import checkerboards, fit_noise_law

FAR_OFF = 1.5
"""A stated gain that is wrong by this factor is replaced."""
AGREEMENT = 1.2
"""Photon noise is white, so two patterns must show the same of it within this factor. Interpolated
or compressed frames fail this, and so do speckles that reach the patterns' frequencies."""
FAINT_SPREADS = 5.0
FRAMES, SIDE_PX = 6, 128
_HIGHEST, _MIDDLE = np.array([1, -4, 6, -4, 1.0]), np.array([1, -2, 0, 2, -1.0])
PATTERNS = [
    tuple((taps / np.linalg.norm(taps)).astype(np.float32) for taps in pair)
    for pair in ((_HIGHEST, _HIGHEST), (_MIDDLE, np.convolve(_HIGHEST, [1, -2, 1])))
]
"""They peak at (1/2, 1/2) and (1/3, 1/2) cycles a pixel."""
MIN_SHARE = 0.4
"""The gain is measured only if photon noise makes up this share of the bright pixels' variance."""


def measure_camera(instrument: Instrument, frames: list[Array]) -> Levels:
    """Measure the converter's step, its saturation level and the gain in raw frames [y, x], in ADU.

    The result's gain is None unless the photon noise clearly contradicts the stated one.
    """
    levels, stated = measure_levels(frames), instrument.config.camera.gain_e_per_adu
    parts = [_about_star(instrument, f, levels) for f in frames[:: -(-len(frames) // FRAMES)]]
    slopes: list[float] = []
    for along_y, along_x in PATTERNS:
        samples = [
            _pooled(checkerboards(light, light, weight, (along_y, along_x)))
            for light, weight in parts
        ]
        if (law := fit_noise_law(samples, levels.step_adu * stated)) is None:
            return levels
        light = np.concatenate([sample[1] for sample in samples])
        bright = np.percentile(light, [80, 90, 95, 99])
        measured = np.max(law.slope * bright / (law.variance(bright) + 1e-30)) > MIN_SHARE
        if not measured or 1 / FAR_OFF < law.slope < FAR_OFF:
            return levels
        slopes.append(law.slope)
    if max(slopes) > AGREEMENT * min(slopes):
        return levels
    factor = slopes[0]
    # If the error matches the step, the values were shifted to the top bits of their words, and the
    # stated gain is that of the unshifted values.
    if levels.step_adu > 1 and abs(math.log(factor / levels.step_adu)) < math.log(AGREEMENT):
        factor = levels.step_adu
    return replace(levels, gain_e_per_adu=stated / factor)


def _pooled(sample: Array) -> Array:
    """With one level of light for all faint pixels. Their differences are noise and banding, which
    would pass for light that adds no variance."""
    if sample.size:
        lowest, low = np.percentile(sample[1], [2, 25])
        faint = sample[1] <= low + FAINT_SPREADS * (low - lowest)
        sample[1:, faint] = sample[1:, faint].mean(axis=1, keepdims=True)
    return sample


def _about_star(instrument: Instrument, raw: Array, levels: Levels) -> tuple[Array, Array]:
    """The light above the faintest pixels in a square about the star, and each pixel's weight."""
    coarse = ndimage.uniform_filter(np.nan_to_num(raw[::4, ::4].astype(np.float32), posinf=0), 5)
    centre = 4 * np.array(np.unravel_index(np.argmax(coarse), coarse.shape))
    top, left = np.maximum(np.minimum(centre - SIDE_PX // 2, np.array(raw.shape) - SIDE_PX), 0)
    window, detector = (
        np.s_[top : top + SIDE_PX, left : left + SIDE_PX],
        instrument.detector(raw.shape),
    )
    electrons, _, valid = detector.correct(raw, window, instrument.resolution_px, levels)
    if valid.any():
        electrons -= np.percentile(ndimage.uniform_filter(electrons, 5)[valid > 0][::7], 10)
    flat = detector.response(window)
    return electrons, valid if flat is None else valid * flat
