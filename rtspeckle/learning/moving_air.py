"""Whether the air moves in the frames, and how: the first `Flow` of a run."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import stats

from rtspeckle.air.flow import Flow, Wind
from rtspeckle.air.winds import lagged_spectra
from rtspeckle.frame.predict import predicted_phase
from rtspeckle.frame.records import Prepared
from rtspeckle.frame.sky_evidence import lagged_evidence
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench
from rtspeckle.learning.bright import add_bright_companion
from rtspeckle.learning.refine import Refinement
from rtspeckle.learning.sky_trials import TRIAL_EVALUATIONS, settled, tried_with
from rtspeckle.learning.sky_updates import flow_from

DUTIES = (1.0, 0.6, 0.3)
"""Those that are tried, in turn, while chi-square falls by more than `SAME_MISFIT`."""
SAME_MISFIT = 0.01
MOTION_GAIN = 0.03
"""The best of them must be so much better than an instant. Noise alone gains up to 2.5 %."""
SWEEPS, SWEEP_DIRECTIONS = (0.1, 0.2, 0.4, 0.8), 4
"""How far the wind is tried to go in a lone exposure, in r0; and in how many directions. The image
does not tell a wind from its opposite."""
FAST_SWEEPS, FAST_SHARES = (0.5, 1.0, 2.0), (0.3, 0.7)
"""How far unseen layers are tried to go along each axis; and their shares, as in a `Wind`."""
LONE_SCATTER = 0.8
"""Of a lone exposure's wind, over its speed. The layers blow in several directions."""
FREE_FROM, FREE_GAIN = 1.0, 0.15
"""A motion that no neighbour tells costs signal. It is tried only above this chi-square, and must
lower it by this share."""


def with_winds(still: Refinement, usable: list[Prepared]) -> Refinement | None:
    """The refinement of all the frames as a movie, if each resembles the next."""
    guessed = still.bench.learned.sky.flow
    if not (guessed or _flow_in(still.bench, still.work, usable)):
        return None
    every = still.of_frames(usable, TRIAL_EVALUATIONS)
    if (flow := _flow_of_fits(every) or guessed) is None:
        return None
    sky = every.bench.learned.sky

    def tried(duty: float) -> Refinement:
        return tried_with(every, replace(sky, flow=replace(flow, duty=duty)), 2 * TRIAL_EVALUATIONS)

    best = tried(DUTIES[0])
    for duty in DUTIES[1:]:
        # A short fit finds too little motion, so a tie goes to the longer exposure.
        if _misfit(trial := tried(duty)) > (1 - SAME_MISFIT) * _misfit(best):
            break
        best = trial
    if _misfit(best) > (1 - MOTION_GAIN) * _misfit(instant := tried(0.0)):
        if not (guessed or sky.scintillation_share):
            return None  # Each frame shows its whole wavefront, and gains nothing from the others.
        best = instant
    best = _with_fast_layers(best)
    # All the frames together show fainter companions than a few did.
    if found := add_bright_companion(best.bench, best.work, best.fitted, best.goodness):
        best.bench = found
        best.fit_frames(TRIAL_EVALUATIONS)
        best = settled(best)
    best = settled(best)
    sky = best.bench.learned.sky
    best.adopt(replace(best.bench.learned, sky=replace(sky, flow=_flow_of_fits(best) or sky.flow)))
    return best


def _with_fast_layers(best: Refinement) -> Refinement:
    """Layers that go several r0 in an exposure are blurred out of the frames' mean phases, so no
    wind is seen for them. They show as a misfit that a wind of any direction removes."""
    sky, r0_m = best.bench.learned.sky, best.bench.learned.conditions.r0_m
    if not (sky.flow and sky.flow.duty and len(sky.flow.winds) > 1):
        return best
    for sweep in FAST_SWEEPS:
        if best.goodness <= FREE_FROM:
            break
        flow = sky.flow.with_unknown(Wind(0.0, 0.0, sweep * r0_m / sky.flow.duty, *FAST_SHARES))
        trial = tried_with(best, replace(sky, flow=flow), 2 * TRIAL_EVALUATIONS)
        if trial.goodness > (1 - FREE_GAIN / 2) * best.goodness:
            break
        best = trial
    return best


def _misfit(refinement: Refinement) -> float:
    """The mean chi-square, without the worst frames."""
    return float(stats.trim_mean([each.goodness for each in refinement.fitted], 0.15))


def _flow_in(bench: Bench, work: Workspace, frames: list[Prepared]) -> bool:
    """Whether the predicted phases already show that a frame resembles the next."""
    phases = np.array([predicted_phase(bench, each) for each in frames])
    seen = lagged_spectra(
        work.waves, phases - bench.learned.static_phase_rad, None, bench.star.aperture
    )
    return flow_from(bench, seen) is not None


def _flow_of_fits(refinement: Refinement) -> Flow | None:
    bench, fitted = refinement.bench, refinement.fitted
    stretches = itertools.groupby(
        enumerate(fitted), lambda at: at[1].observation.prepared.frame.id - at[0]
    )
    first, *others = (
        lagged_evidence(bench, refinement.work, [each for _, each in stretch])
        for _, stretch in stretches
    )
    return flow_from(bench, sum(others, first))


def with_lone_motion(plain: Refinement) -> Refinement:
    """Where frames are too far apart to resemble each other: one wind, which scatters widely."""
    if plain.goodness <= FREE_FROM:
        return plain
    sky, r0_m = plain.bench.learned.sky, plain.bench.learned.conditions.r0_m

    def tried(sweep_m: complex) -> Refinement:
        wind = Wind(sweep_m.real, sweep_m.imag, LONE_SCATTER * abs(sweep_m), 1.0, 1.0)
        flow = Flow((wind,), 0.0, 1.0, linked=False)
        return tried_with(plain, replace(sky, flow=flow), 2 * TRIAL_EVALUATIONS)

    turns = np.exp(1j * np.pi * np.arange(SWEEP_DIRECTIONS) / SWEEP_DIRECTIONS).tolist()
    turn = min(turns, key=lambda each: _misfit(tried(SWEEPS[-2] * r0_m * each)))
    trials = [tried(sweep * r0_m * turn) for sweep in SWEEPS]
    # The slowest wind that does nearly as well as any takes the least from a companion.
    lowest = min(each.goodness for each in trials)
    enough = min(lowest / (1 - FREE_GAIN), (1 - FREE_GAIN) * plain.goodness)
    return next((settled(each) for each in trials if each.goodness <= enough), plain)
