"""What neighbouring frames tell: a start for a fit, and the phase's motion within an exposure."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.frame.predict import place_in_frame
from rtspeckle.frame.records import Neighbourhood, Observation, Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.retrieval.prior import Motion

MIN_LIKENESS = 0.5
"""The correlation of two phases, at the scales of the speckles' halo, from which one tells how the
other moves. Frames from either side of a gap in the camera's stream have none."""
FAILED_FIT = 2.0
"""A frozen fit whose chi-square is this many times its run's usual one tells nothing."""
GAIN_SPREAD = 0.02
"""How far a frame's gains may be from the learned ones. Exposures without pause have 0.29."""
FREE_SHARE = 0.3
"""The prior variance of a free motion, as a share of the fitted one. A free motion can imitate half
of a companion, and a wider prior than this costs more signal than it removes noise."""
OWN_SHARE = 0.3
"""The share of the motion's variance with which a lone frame's fit starts."""


def follows(bench: Bench, work: Workspace, earlier: Solution, later: Observation) -> bool:
    """Whether a frame comes straight after a fitted one, and its prediction is like that one's."""
    centres = [earlier.observation.prior.centre, later.prior.centre]
    return (
        later.prepared.frame.id == earlier.observation.prepared.frame.id + 1
        and likeness(bench, work, centres)[0] >= MIN_LIKENESS
    )


def started_from(
    bench: Bench, work: Workspace, earlier: Solution, later: Observation
) -> Observation:
    """With the fine scales of the frame before as its start. Its prior stays as it is.

    That saves a third of the steps, and they end in a better minimum.
    """
    gains = np.reshape(bench.learned.sky.persistence, (2, -1))
    phase, log_amplitude = map(work.modes.filtered, _departures(bench, earlier), gains)
    start = replace(later.prior.wavefront, phase=later.prior.centre + phase)
    return replace(later, start=replace(start, log_amplitude=log_amplitude))


def persistence(bench: Bench, work: Workspace, earlier: Solution, later: Solution) -> Array:
    """`SkyModel.persistence`, as two consecutive fits show it."""
    pairs = zip(_departures(bench, earlier), _departures(bench, later), strict=True)
    return np.array(
        [
            _correlations(bench, work, pair, band)[0]
            for pair in pairs
            for band in range(len(work.modes.bands))
        ]
    ).clip(0)


def _departures(bench: Bench, solution: Solution) -> tuple[Array, Array]:
    """Of the fitted phase and log amplitude from their predictions."""
    wavefront = solution.fit.wavefront
    phase = bench.split_tilt(wavefront.phase - solution.observation.prior.centre)[1]
    return phase, 0 * phase if wavefront.log_amplitude is None else wavefront.log_amplitude


def neighbourhoods(
    bench: Bench, work: Workspace, frozen: Sequence[Solution]
) -> list[Neighbourhood]:
    """Each fit of a run with its neighbours."""
    worst = FAILED_FIT * np.median([each.goodness for each in frozen])
    phases = [each.fit.phase for each in frozen]
    linked = [
        later.observation.prepared.frame.id == earlier.observation.prepared.frame.id + 1
        and max(earlier.goodness, later.goodness) <= worst
        and alike >= MIN_LIKENESS
        for (earlier, later), alike in zip(
            itertools.pairwise(frozen), likeness(bench, work, phases), strict=True
        )
    ]
    before = [None, *(each if link else None for each, link in zip(frozen, linked, strict=False))]
    after = [*(each if link else None for each, link in zip(frozen[1:], linked, strict=True)), None]
    return list(map(Neighbourhood, frozen, before, after))


def likeness(bench: Bench, work: Workspace, phases: Sequence[Array], band: int = 1) -> list[float]:
    """The correlation of each phase with the next, in one of `CosineModes.bands`."""
    static = bench.learned.static_phase_rad
    return _correlations(bench, work, [bench.split_tilt(p - static)[1] for p in phases], band)


def _correlations(bench: Bench, work: Workspace, maps: Sequence[Array], band: int) -> list[float]:
    modes, aperture = work.modes, bench.star.aperture
    parts = [modes.to_grid(modes.to_modes(each) * modes.bands[band]) * aperture for each in maps]
    return [
        float(2 * np.vdot(a, b) / (np.vdot(a, a) + np.vdot(b, b) + 1e-12))
        for a, b in itertools.pairwise(parts)
    ]


def with_motion(bench: Bench, work: Workspace, frozen: Neighbourhood) -> Observation:
    """The frame's observation, with a prior for its motion."""
    sky, observation = bench.learned.sky, frozen.own.observation
    if sky.motion_gains and (frozen.before or frozen.after):
        patterns, gains = _changes(bench, work, frozen), np.array(sky.motion_gains)
        motion = Motion(patterns, gains, GAIN_SPREAD, sky.free_motion_rad2, from_neighbours=True)
    else:
        free_rad2 = FREE_SHARE * sky.motion_rad2 if sky.motion_gains else sky.free_motion_rad2
        size = np.sqrt(OWN_SHARE * free_rad2 / FREE_SHARE)
        # No motion at all is a saddle point. The start turns, so that it leaves no mark.
        angle = observation.prepared.frame.id * np.pi * (np.sqrt(5) - 1) / 2
        amounts = size * np.array([np.cos(angle), np.sin(angle)])
        motion = Motion(_slopes(bench, frozen.own.fit.phase), amounts, size + 1e-6, free_rad2)
    return replace(observation, prior=replace(observation.prior, motion=motion), start=None)


def _changes(bench: Bench, work: Workspace, frozen: Neighbourhood) -> Array:
    """The change of the phase from frame to frame: in each band, and then of the tilt."""
    first, last = frozen.before or frozen.own, frozen.after or frozen.own
    steps = np.float32(2 if frozen.before and frozen.after else 1)
    change = work.modes.to_modes(bench.split_tilt(last.fit.phase - first.fit.phase)[1] / steps)
    start_px, end_px = (place_in_frame(bench, s.observation, s.fit.phase) for s in (first, last))
    bands = [work.modes.to_grid(change * band) for band in work.modes.bands]
    return np.array([*bands, bench.tilt((end_px - start_px) / steps)])


def _slopes(bench: Bench, phase: Array) -> Array:
    """What a wind along x, and one along y, would do to this phase; each of 1 rad rms."""
    turbulence = bench.split_tilt(phase - bench.learned.static_phase_rad)[1]
    slopes = np.array(np.gradient(turbulence)[::-1])
    slopes -= np.tensordot(slopes, bench.weights)[:, None, None]
    return slopes / np.sqrt(np.tensordot(slopes**2, bench.weights) + 1e-12)[:, None, None]
