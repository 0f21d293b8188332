"""Companions so bright that a few frames show them, and no frame would fit without them."""

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.frame.score import correlator, to_sky
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.likelihood import weights_of

MAX_COMPANIONS = 4
BRIGHT_SNR, MOVIE_SNR = 10.0, 7.5
"""The S/N that a companion needs in a few single-frame fits, and in a movie of all first frames."""
ABOVE_RING = 5.0
"""How far a peak must stand above the rms about its separation, which holds the model's misfit."""
THROUGHPUT, MOVIE_THROUGHPUT = 1 / 3, 1 / 7
"""The rough share of a companion's signal, and of the variance, that survives the fit and the
filter, for single frames and for a movie. It only sets the companion's first flux."""


def add_bright_companion(
    bench: Bench, work: Workspace, solutions: list[Solution], goodness: float
) -> Bench | None:
    """Add the statistic's highest peak to the bench as a companion, or return None if it is weak.

    `goodness` is the reduced chi-square of the `solutions`. Above 1 it scales their noise.
    """
    learned = bench.learned
    if len(learned.companions) >= MAX_COMPANIONS:
        return None
    grid = bench.grid
    sums = np.zeros((2, len(grid.wide_axis), len(grid.wide_axis)))
    for solution in solutions:
        observation, fit = solution.observation, solution.fit
        weights = weights_of(observation.exposure, fit.expected) / np.float32(max(goodness, 1))
        residual = (observation.exposure.electrons - fit.expected) * weights
        # The optics have been corrected since the fit.
        star = work.optics.evaluate(fit.wavefront, bench.star).point_image()
        angle_deg = observation.prepared.frame.angle_deg
        statistic = correlator(bench, work, angle_deg)
        maps = statistic.score_and_variance(star * np.float32(fit.flux), residual, weights)
        sums += [to_sky(grid, each, angle_deg) for each in maps]
    least_snr, kept = (
        (MOVIE_SNR, MOVIE_THROUGHPUT) if learned.sky.flow else (BRIGHT_SNR, THROUGHPUT)
    )
    sharp, variance = grid.split(sums[0])[0], kept * grid.crop(sums[1]).clip(0) + 1e-30
    snr = sharp / np.sqrt(variance)
    allowed = grid.separation > 1.1 * grid.resolution_px
    for known in learned.companions:
        allowed &= np.hypot(grid.x - known.dx_px, grid.y - known.dy_px) > 1.5 * grid.resolution_px
    ring_power = grid.ring_mean(snr**2, allowed, grid.resolution_px + 0.1 * grid.rings_px)[0]
    allowed &= snr > least_snr
    rank = np.where(allowed, snr / np.sqrt(grid.spread(ring_power) + 1e-30), 0)
    at = np.unravel_index(np.argmax(rank), rank.shape)
    if rank[at] < ABOVE_RING:
        return None
    found = Companion(
        float(grid.x[at]), float(grid.y[at]), min(float(sharp[at] / variance[at]), 0.3)
    )
    return bench.changed(companions=(*learned.companions, found))
