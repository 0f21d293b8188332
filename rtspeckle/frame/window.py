"""The part of a frame that is fitted, in electrons."""

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.likelihood import Exposure

BRIGHT_COMPANION = 0.03
"""From this flux ratio, the part of a companion's halo that the window lacks would show."""
MIN_VARIANCE_E2 = 0.25
"""Without some floor a noiseless camera would give a dark pixel an infinite weight."""


def cut_window(
    bench: Bench, raw: Array, origin_px: Array, companions: tuple[Companion, ...]
) -> Exposure:
    """The electrons of the window whose first pixel is the frame's (x, y) = `origin_px`."""
    window = bench.learned.sampling.window_px
    # At the rim the pixels' stencil, and a bright companion's halo, would need light that the
    # model has not computed.
    rim = 2 + round(2 * np.sqrt(max(bench.learned.optics.blur_variance_px2, 0)))
    offsets = [(c.dx_px, c.dy_px) for c in companions if c.flux_ratio > BRIGHT_COMPANION]
    first = origin_px + rim + np.ceil(np.max([(0, 0), *offsets], axis=0)).astype(int)
    end = origin_px + window - rim + np.floor(np.min([(0, 0), *offsets], axis=0)).astype(int)
    (left, top), (right, bottom) = np.maximum(first, 0), np.minimum(end, raw.shape[::-1])
    if min(right - left, bottom - top) < 4:
        raise UnusableFrameError("the star is off the frame")
    planes = np.zeros((3, window, window), np.float32)
    planes[1] = 1
    x, y = origin_px
    parts = bench.instrument.detector(raw.shape).correct(
        raw, np.s_[top:bottom, left:right], bench.instrument.resolution_px
    )
    for plane, part in zip(planes, parts, strict=True):
        plane[top - y : bottom - y, left - x : right - x] = part
    np.maximum(planes[1], MIN_VARIANCE_E2, out=planes[1])
    return Exposure(*planes)
