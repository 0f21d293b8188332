"""Step 6: the detection statistic of a fitted frame, turned to sky angle 0."""

from collections.abc import Sequence

import numpy as np

from rtspeckle.detection.grid import OffsetGrid, value_at
from rtspeckle.detection.statistic import Statistic
from rtspeckle.detection.sums import Maps
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.interferometry.weighted import smoothed
from rtspeckle.optics.scene import Companion
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import weights_of

ERROR_WIDTH = 1.5
"""The Gaussian sigma, in lambda/D, of the area whose residuals show the model's error."""
CHANCE_CHI_SQUARE = 1.3
"""Noise alone seldom raises the chi-square of that area so far."""


def score(bench: Bench, work: Workspace, solution: Solution) -> Maps:
    """A fitted frame's statistic S and its variance V, as wide maps on the sky.

    `Statistic` gives the formulae. S / V estimates a companion's flux ratio, before the correction
    for what the fit absorbs, and S / sqrt(V) is the nominal S/N.
    """
    observation, fit = solution.observation, solution.fit
    angle_deg = observation.prepared.frame.angle_deg
    residual, weights = _weighted_residual(bench, observation, fit)
    maps = correlator(bench, work, angle_deg).score_and_variance(fit.star, residual, weights)
    return maps_on_sky(bench.grid, *maps, angle_deg, bench.learned.companions)


def statistic_of(bench: Bench, work: Workspace, observation: Observation, fit: Fit) -> Array:
    """The statistic S of `score`, without its variance."""
    angle_deg = observation.prepared.frame.angle_deg
    residual = _weighted_residual(bench, observation, fit)[0]
    statistic = correlator(bench, work, angle_deg).score(fit.star, residual)
    return to_sky(bench.grid, statistic, angle_deg)


def _weighted_residual(bench: Bench, observation: Observation, fit: Fit) -> tuple[Array, Array]:
    """The weighted residual w (I - m) and the weights w, for the frame I and the model m.

    For a camera alone in seeing, w is lowered where the residuals exceed the noise, to allow for
    the model's error.
    """
    exposure = observation.exposure
    residual, weights = exposure.electrons - fit.expected, weights_of(exposure, fit.expected)
    if bench.start is Start.TRACKING:
        chi_square = smoothed(residual * residual * weights, ERROR_WIDTH * bench.resolution_px)
        weights /= np.maximum(chi_square / np.float32(CHANCE_CHI_SQUARE), 1)
    return residual * weights, weights


def maps_on_sky(
    grid: OffsetGrid,
    statistic: Array,
    variance: Array,
    angle_deg: float,
    companions: Sequence[Companion],
) -> Maps:
    """Rotate a frame's maps from the detector to the sky.

    Args:
        grid: The offsets of the result.
        statistic: S on the detector, a square of side 2 `reach_of` + 1.
        variance: V, of the same shape.
        angle_deg: The sky's rotation in this frame, from +x towards +y.
        companions: Those in the image model, on the sky. S lacks their light, so it is recorded in
            `Maps.modelled`.
    """
    trim = len(statistic) // 2 - grid.reach_px
    on_detector = statistic[trim:-trim, trim:-trim].copy() if trim else None
    variance = np.maximum(to_sky(grid, variance, angle_deg), 0)
    modelled = []
    for known in companions:
        amount = known.flux_ratio * float(value_at(variance, known.dx_px, known.dy_px))
        if amount > 0 and grid.holds(known.dx_px, known.dy_px):
            modelled.append([amount, amount * known.dx_px, amount * known.dy_px])
    return Maps(to_sky(grid, statistic, angle_deg), variance, modelled, angle_deg, on_detector)


def correlator(bench: Bench, work: Workspace, angle_deg: float) -> Statistic:
    """The cached `Statistic` whose maps are large enough for a frame at this sky angle."""
    return work.statistic(reach_of(bench.grid, angle_deg))


def reach_of(grid: OffsetGrid, angle_deg: float) -> int:
    """The half side, in pixels, that a map on the detector needs to fill a wide map on the sky.

    If the sky is rotated, the corners come from up to sqrt(2) times further out.
    """
    return int(np.ceil(np.sqrt(2) * grid.reach_px)) if angle_deg else grid.reach_px


def to_sky(grid: OffsetGrid, on_detector: Array, angle_deg: float) -> Array:
    """Rotate a map on the detector, whose half side is `reach_of`, to a wide map on the sky."""
    if not angle_deg:
        return on_detector
    return warp(on_detector, rotation(angle_deg), np.zeros(2), 2 * grid.reach_px + 1)
