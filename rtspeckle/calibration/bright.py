"""Companions so bright that a few frames show them, and no frame would fit without them."""

from dataclasses import replace

import numpy as np

from rtspeckle.calibration.frame_model import FrameModel, Sighting
from rtspeckle.detection.statistic import Statistic
from rtspeckle.optics.image import Companion
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import weights_of

MAX_COMPANIONS = 4
BRIGHT_SNR = 10.0
ABOVE_RING = 5.0
"""How far a peak must stand above the rms about its separation, which holds the model's misfit."""
THROUGHPUT = 1 / 3
"""Roughly what fit and filter leave of a companion and of the variance. It only sets a start."""


def add_bright_companion(
    model: FrameModel, fits: list[tuple[Sighting, Fit]], goodness: float, angle_deg: float
) -> bool:
    """Put the statistic's highest peak in the model if it is beyond doubt, and say if it was."""
    learned = model.learned
    if len(learned.companions) >= MAX_COMPANIONS:
        return False
    grid = model.instrument.grid(learned.frame_shape)
    statistic = Statistic(learned.sampling.window_px, grid.reach_px)
    sums = np.zeros((2, len(grid.wide_axis), len(grid.wide_axis)))
    for sighting, fit in fits:
        weights = weights_of(sighting.exposure, fit.expected) / np.float32(max(goodness, 1))
        residual = (sighting.exposure.electrons - fit.expected) * weights
        model.attend(sighting)
        model.image.forward(fit.phase)
        star = model.image.point_image() * np.float32(fit.flux)
        sums += statistic.score_and_variance(star, residual, weights)
    sharp, variance = grid.split(sums[0])[0], THROUGHPUT * grid.crop(sums[1]) + 1e-30
    snr = sharp / np.sqrt(variance)
    allowed = grid.separation > 1.1 * grid.resolution_px
    for known in (companion.turned(angle_deg) for companion in learned.companions):
        allowed &= np.hypot(grid.x - known.dx_px, grid.y - known.dy_px) > 1.5 * grid.resolution_px
    ring_power = grid.ring_mean(snr**2, allowed, grid.resolution_px + 0.1 * grid.rings_px)[0]
    rank = np.where(allowed & (snr > BRIGHT_SNR), snr / np.sqrt(grid.spread(ring_power) + 1e-30), 0)
    at = np.unravel_index(np.argmax(rank), rank.shape)
    if rank[at] < ABOVE_RING:
        return False
    found = Companion(
        float(grid.x[at]), float(grid.y[at]), min(float(sharp[at] / variance[at]), 0.3)
    )
    model.follow(replace(learned, companions=(*learned.companions, found.turned(-angle_deg))))
    return True
