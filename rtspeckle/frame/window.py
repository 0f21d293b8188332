"""The part of a frame that is fitted, in electrons."""

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import BRIGHT_COMPANION, Bench
from rtspeckle.instrument.line_fits import about_halo, line_fit
from rtspeckle.instrument.readout import Patch
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.likelihood import Exposure

RIM_PX = 3
"""With fewer pixels masked at the window's edge, the stencil leaves false sources of 3e-7."""
MIN_VARIANCE_E2 = 0.25
"""Without some floor a noiseless camera would give a dark pixel an infinite weight."""


def cut_window(
    bench: Bench, raw: Array, origin_px: Array, companions: tuple[Companion, ...]
) -> Exposure:
    """Cut the fitted window from a raw frame, and convert it to electrons.

    Row and column offsets are subtracted as far as they show without a fit, since the fit would
    turn them into speckles. The rim, and any part beyond the frame, is masked.

    Args:
        bench: The instrument with its calibration.
        raw: The whole frame in ADU, [y, x].
        origin_px: The integer (x, y) of the window's first pixel in the frame. It may be negative.
        companions: On the detector. A bright one widens the masked rim on the side opposite it.

    Raises:
        UnusableFrameError: The window lies off the frame.
    """
    exposure = cut_with_banding(bench, raw, origin_px, companions)
    profiles = bench.learned.readout.fresh_profiles(patch_of(bench, origin_px))
    if not (fresh := [profile for profile in profiles if profile[2]]):
        return exposure
    electrons, valid = exposure.electrons, exposure.valid
    residual, weights = about_halo(electrons, exposure.variance, valid, bench.resolution_px)
    offsets = np.zeros_like(electrons)
    for profile in fresh:
        offsets += line_fit(residual - offsets, weights, *profile)
    return exposure.with_electrons(electrons - offsets * valid)


def cut_with_banding(
    bench: Bench, raw: Array, origin_px: Array, companions: tuple[Companion, ...]
) -> Exposure:
    """As `cut_window`, but the line offsets that change from frame to frame are left in."""
    window = bench.learned.sampling.window_px
    # At the rim the pixels' stencil, and a bright companion's halo, would need light that the
    # model has not computed.
    rim = RIM_PX + round(2 * np.sqrt(max(bench.learned.optics.blur_variance_px2, 0)))
    offsets = [(c.dx_px, c.dy_px) for c in companions if c.flux_ratio > BRIGHT_COMPANION]
    first = origin_px + rim + np.ceil(np.max([(0, 0), *offsets], axis=0)).astype(int)
    end = origin_px + window - rim + np.floor(np.min([(0, 0), *offsets], axis=0)).astype(int)
    (left, top), (right, bottom) = np.maximum(first, 0), np.minimum(end, raw.shape[::-1])
    if min(right - left, bottom - top) < 4:
        raise UnusableFrameError("the star is off the frame")
    planes = np.zeros((3, window, window), np.float32)
    planes[1] = 1
    x, y = origin_px
    detector, readout = bench.instrument.detector(raw.shape), bench.learned.readout
    in_frame, in_window = (
        np.s_[top:bottom, left:right],
        np.s_[top - y : bottom - y, left - x : right - x],
    )
    parts = detector.correct(raw, in_frame, bench.instrument.resolution_px, readout.levels)
    for plane, part in zip(planes, parts, strict=True):
        plane[in_window] = part
    electrons, variance, valid = planes
    readout.remove(electrons, variance, valid, patch_of(bench, origin_px))
    response = None
    if (given := detector.response(in_frame)) is not None:
        response = np.ones_like(electrons)
        response[in_window] = given
    if bench.learned.flat is not None:
        learned = 1 + bench.learned.flat.excess.within(origin_px, window)
        planes[:2] /= learned
        response = learned if response is None else response * learned
    np.maximum(variance, MIN_VARIANCE_E2, out=variance)
    return Exposure(electrons, variance, valid, response)


def patch_of(bench: Bench, origin_px: Array) -> Patch:
    """Where the window of this (x, y) origin lies on the detector."""
    x, y = origin_px.tolist()
    return Patch((y, x), bench.learned.sampling.window_px, bench.learned.frame_shape)
