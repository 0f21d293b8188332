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
"""The exposed shares of a frame's interval that are tried, in turn, for as long as chi-square falls
by more than the share `SAME_MISFIT`."""
SAME_MISFIT = 0.01
MOTION_GAIN = 0.03
"""The best duty must lower chi-square by this share against an instantaneous exposure. Noise alone
gains up to 2.5 %."""
SWEEPS, SWEEP_DIRECTIONS = (0.1, 0.2, 0.4, 0.8), 4
"""The trial distances, in r0, that the wind travels in an isolated exposure, and the number of
trial directions. They span half a turn, since one image cannot tell a wind from its opposite."""
FAST_SWEEPS, FAST_SHARES = (0.5, 1.0, 2.0), (0.3, 0.7)
"""The trial rms distances, in r0 along each axis, that unmeasured fast layers travel in an
exposure, and their shares of the phase's and of the log amplitude's variance."""
LONE_SCATTER = 0.8
"""The scatter of an isolated exposure's wind, over its speed. Layers blow in several directions."""
FREE_FROM, FREE_GAIN = 1.0, 0.15
"""A motion that neighbouring frames do not constrain absorbs a companion's signal. So it is tried
only above this reduced chi-square, and kept only if it lowers that by this share."""


def with_winds(still: Refinement, usable: list[Prepared]) -> Refinement | None:
    """Refit all the `usable` frames as a movie, with the winds and the duty that suit them best.

    `still` holds fits with frozen wavefronts. Returns None if consecutive frames are not
    correlated, or if a movie gains nothing.
    """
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
    """Add fast layers of unknown direction to the flow, if they improve the fits.

    A layer that travels several r0 in an exposure averages out of the frame's mean phase, so its
    wind cannot be measured. It shows only as a misfit.
    """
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
    """Fit the motion within each exposure, for frames that are too far apart to be correlated.

    The model is one wind with a wide scatter. Returns `plain` if that does not fit clearly better.
    """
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
