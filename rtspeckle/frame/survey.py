"""A first look at a frame, with no model: is there a star, where, how bright and how sharp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.scene import Companion

NO_STAR = "no star in the frame"
SATURATED = "most pixels are saturated or masked"
MIN_FLUX_E = 300.0
PULLING_RATIO = 0.05
"""A fainter companion hardly moves the middle of the bright speckles."""


@dataclass(frozen=True)
class Survey:
    """The star in one frame."""

    centre_px: Array
    """(x, y) in the frame."""
    flux_e: float
    noise_variance_e2: float
    """The variance of a pixel far from the star, from the read noise and the sky."""
    strehl: float
    """The brightest pixel, as a share of what perfect optics would give."""


def survey(instrument: Instrument, raw: Array, companions: Sequence[Companion] = ()) -> Survey:
    """Measure the star in one frame.

    Args:
        instrument: It gives the camera's calibration and lambda/D.
        raw: The whole frame in ADU, [y, x].
        companions: Known companions, on the detector, which must not pull the centre.

    Raises:
        UnusableFrameError: The frame has no star, or most of it is saturated or masked.
    """
    resolution = instrument.resolution_px
    everything = np.s_[0 : raw.shape[0], 0 : raw.shape[1]]
    electrons, variance, valid = instrument.detector(raw.shape).correct(raw, everything, resolution)
    # One colour of a mosaic comes with NaN at the other colours' pixels.
    if valid.mean() < 0.5 * max(1 - np.isnan(raw).mean(), 0.25):
        raise UnusableFrameError(SATURATED)
    side = 2 * round(1.5 * max(resolution, 2)) + 1
    covered, enough = ndimage.uniform_filter(valid, side), 0.2 * valid.mean()
    smooth = ndimage.uniform_filter(electrons, side) / np.maximum(covered, enough)
    background = float(np.percentile(smooth[::4, ::4][covered[::4, ::4] > enough], 20))
    noise_variance = float(variance.mean()) + max(background, 0.0)
    smooth -= background
    flux = float(smooth[covered > enough].sum())
    if (
        smooth.max() < 12 * np.sqrt((noise_variance + 0.1) / valid.mean()) / side
        or flux < MIN_FLUX_E
    ):
        raise UnusableFrameError(NO_STAR)
    smooth = primary_of(smooth, companions)
    y, x = ndimage.center_of_mass(np.maximum(smooth - 0.25 * smooth.max(), 0))
    # Without the pixel's own width a coarse camera would seem to have a poor Strehl ratio.
    ideal = (1 - instrument.config.telescope.obscuration**2) / (4 / np.pi * resolution**2 + 1)
    strehl = (float(electrons.max()) - background) / (flux * ideal)
    return Survey(np.array([x, y]), flux, noise_variance, strehl)


def primary_of(smooth: Array, companions: Sequence[Companion], step_px: float = 1.0) -> Array:
    """Correlate a smoothed image with the star and its bright companions, as points.

    The result peaks on the star and is symmetric about it. One pixel of `smooth` spans `step_px` of
    the camera's.
    """
    bright = [each for each in companions if each.flux_ratio > PULLING_RATIO]
    matched = smooth * (1 - sum(each.flux_ratio for each in bright))
    for each in bright:
        back = -each.dy_px / step_px, -each.dx_px / step_px
        matched += each.flux_ratio * ndimage.shift(smooth, back, order=1)
    return matched
