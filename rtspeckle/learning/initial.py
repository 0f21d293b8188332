"""Learning a bench by fitting the first frames of a run."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.gate import IDEAL_GOODNESS, MIN_MATCH, UNRELATED
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Prepared
from rtspeckle.frame.survey import Survey, survey
from rtspeckle.frame.track import Tracker, shares_sensor
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Frame
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.instrument.learned import Alignment, BenchModel, Conditions, Learned
from rtspeckle.instrument.readout import Levels, Readout
from rtspeckle.instrument.stated import Instrument
from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.learning.advice import advise_on_poor_fit, advise_on_reason
from rtspeckle.learning.bright import add_bright_companion
from rtspeckle.learning.diagnosis import diagnose, wrong_scale
from rtspeckle.learning.first_lock import (
    NEEDS_SENSOR,
    TRACKED_RUN_FRAMES,
    first_lock,
    tracking,
)
from rtspeckle.learning.first_look import Look, most_alike
from rtspeckle.learning.readout import guess_readout, learn_readout
from rtspeckle.learning.refine import Refinement
from rtspeckle.learning.rough import (
    chance_match,
    find_orientation,
    find_star,
    fit_shared_phase,
    register,
    scan_pupil,
)
from rtspeckle.learning.sky_effects import choose_effects, scan_dispersion
from rtspeckle.learning.sky_updates import MOVIE_FRAMES
from rtspeckle.optics.sampling import choose_sampling
from rtspeckle.optics.turbulence import CosineModes

T = TypeVar("T")
NO_FIT = "the model does not fit"
FITTED_FRAMES = 6
GOOD_MATCH = 0.85
CLEARLY_BETTER = 1.15
"""One match must exceed another by this factor to be more than the frames' scatter."""
MAX_ROUNDS = 30
READOUT_HELPS = 0.9
"""A correction of the read-out that leaves more of the chi-square was not what the frames lack."""
HOPELESS_GOODNESS = 4.0
HOPELESS_MISFIT = 0.08
"""A bench does not fit if chi-square is this high, and the rms misfit this share of the light."""


@dataclass(frozen=True)
class _Chosen:
    """The frames that are fitted, with their surveys; and all that could have been chosen."""

    samples: list[Prepared]
    surveys: list[Survey]
    usable: list[Prepared]


@dataclass(frozen=True)
class Attempt:
    """One try at a model, with the fits behind it if it got so far."""

    model: BenchModel
    refinement: Refinement | None = None


def learn_bench(
    instrument: Instrument,
    frames: list[Frame],
    stored: StoredCalibration | None,
    fitted_frames: int,
    levels: Levels,
    look: Look | None = None,
) -> Attempt:
    """The bench that these frames show, starting from a stored calibration if there is one.

    A `look` lends its companions. Unless it shows a steady core, each frame's wavefront is searched
    for. Without one, the fit starts from the sensor's phase or else from a steady core.
    """
    first = _learn(instrument, frames, stored, fitted_frames, Readout(levels), look)
    if not (levels.gain_e_per_adu and first.model.learned and first.model.learned.readout.copies):
        return first
    # A camera's copies of the light need not carry photon noise, so they can fake a gain.
    stated = Readout(replace(levels, gain_e_per_adu=None))
    both = first, _learn(instrument, frames, stored, fitted_frames, stated, look)
    return min(both, key=lambda each: abs(math.log(goodness_of(each.model) / IDEAL_GOODNESS)))


def goodness_of(model: BenchModel) -> float:
    """The typical frame's chi-square a pixel; infinite if nothing was learned."""
    return model.learned.conditions.goodness if model.learned else math.inf


def _learn(
    instrument: Instrument,
    frames: list[Frame],
    stored: StoredCalibration | None,
    fitted_frames: int,
    readout: Readout,
    look: Look | None,
) -> Attempt:
    instrument = instrument.with_gain(readout.levels.gain_e_per_adu)
    bench, in_seeing = None, look is not None and not look.speckles.is_steady
    try:
        chosen = _choose_frames(instrument, frames, fitted_frames)
        r0_m = _rough_r0(instrument, chosen, look if in_seeing else None)
        bench = _first_guess(instrument, chosen, r0_m, stored, look).changed(readout=readout)
        if look is not None and in_seeing:
            lock = first_lock(bench, chosen.samples, chosen.usable, look)
            guess = _first_guess(instrument, chosen, lock.r0_m, stored, look)
            bench = tracking(guess.changed(readout=readout), lock, chosen.surveys)
            chosen = _locked(bench, chosen)
        refinement = _refined(bench, chosen, in_seeing)
    except UnusableFrameError as error:
        advice = advise_on_reason(str(error), diagnose(instrument, frames, bench))
        return Attempt(BenchModel(problem=str(error), advice=advice))
    bench, goodness = refinement.bench, refinement.goodness

    def learn_with(other: Instrument) -> tuple[Bench, float]:
        guess = _first_guess(other, chosen, r0_m, None).changed(readout=readout)
        again = _refined(guess, chosen, in_seeing)
        return again.bench, again.goodness

    if finding := wrong_scale(bench, frames, goodness, learn_with):
        return Attempt(BenchModel(problem=NO_FIT, advice=advise_on_poor_fit(goodness, [finding])))
    findings = diagnose(instrument, frames, bench, refinement.fitted)
    level = np.median([each.fit.expected[bench.core].mean() for each in refinement.fitted])
    # With a sensor, such frames have a fault to mend. Without one, a poor fit only costs depth.
    is_hopeless = not goodness < max(HOPELESS_GOODNESS, 1 + HOPELESS_MISFIT**2 * level)
    if not math.isfinite(goodness) or (is_hopeless and instrument.sensor is not None):
        model = BenchModel(problem=NO_FIT, advice=advise_on_poor_fit(goodness, findings))
        return Attempt(model, refinement if math.isfinite(goodness) else None)
    flux = float(np.median([each.fit.flux for each in refinement.fitted]))
    conditions = replace(bench.learned.conditions, flux_e=flux, goodness=goodness)
    sky = replace(bench.learned.sky, first_goodness=goodness)
    learned = replace(bench.learned, conditions=conditions, sky=sky, findings=findings)
    if learned.departures.lag:
        learned = replace(learned, run_frames=MOVIE_FRAMES)  # A run's first frame is lost.
    elif any(itertools.starmap(shares_sensor, itertools.pairwise(chosen.usable))):
        learned = replace(learned, run_frames=TRACKED_RUN_FRAMES)
    return Attempt(BenchModel(learned), refinement)


def _refined(bench: Bench, chosen: _Chosen, in_seeing: bool) -> Refinement:
    """From a first guess to the bench and the sky with which the chosen frames fit best."""
    samples, work = chosen.samples, Workspace(bench.learned.sampling, bench.instrument.band)
    aligned = bench if in_seeing else _align_roughly(bench, work, samples, chosen.surveys)
    refinement = Refinement(aligned, work, samples)
    observations = register(refinement.bench, work, samples[::2])
    refinement.bench = guess_readout(refinement.bench, observations)
    refinement.adopt(scan_dispersion(refinement.bench, observations).learned)
    _refine(refinement)
    return (
        refinement
        if bench.start is Start.STEADY_CORE
        else choose_effects(refinement, chosen.usable)
    )


def _choose_frames(instrument: Instrument, frames: list[Frame], count: int) -> _Chosen:
    """Frames with light on both cameras, spread in time so that their wavefronts differ."""
    usable, reasons = [], Counter[str]()
    for frame in frames:
        try:
            seen = survey(instrument, frame.science)
            if (prepared := prepare(instrument, frame, frame.science.shape)).problem:
                raise UnusableFrameError(prepared.problem)
            usable.append((prepared, seen))
        except UnusableFrameError as error:
            reasons[str(error)] += 1
    if not usable:
        raise UnusableFrameError(reasons.most_common(1)[0][0])
    usable = [usable[index] for index in most_alike([seen.flux_e for _, seen in usable])]
    # Of the frames that share a slower sensor's image, the middle one is nearest to it in time.
    groups = [[usable[0]]]
    for earlier, later in itertools.pairwise(usable):
        groups += [] if shares_sensor(earlier[0], later[0]) else [[]]
        groups[-1].append(later)
    usual = np.median([len(group) for group in groups])
    whole = [group for group in groups if len(group) >= usual - 1]
    middles = [group[(len(group) - 1) // 2] for group in whole]
    samples, surveys = zip(*_spread(middles, count), strict=True)
    return _Chosen(list(samples), list(surveys), [each for each, _ in usable])


def _spread(items: list[T], count: int) -> list[T]:
    return [items[i] for i in np.unique(np.rint(np.linspace(0, len(items) - 1, count)).astype(int))]


def _locked(bench: Bench, chosen: _Chosen) -> _Chosen:
    """With the frames whose wavefronts can be found."""
    if len(usable := [each for each in Tracker(bench).track(chosen.usable) if each.tracked]) < 2:
        raise UnusableFrameError(NEEDS_SENSOR)
    samples = usable if bench.learned.sky.flow else _spread(usable, len(chosen.samples))
    return replace(chosen, samples=samples, usable=usable)


def _rough_r0(instrument: Instrument, chosen: _Chosen, look: Look | None) -> float:
    if look is not None:
        return instrument.config.telescope.diameter_m / look.speckles.d_over_r0
    if instrument.sensor is not None:
        return float(np.median([each.sensed.r0_m for each in chosen.samples if each.sensed]))
    # Marechal's formula, and Noll's variance of turbulence without its tilt.
    strehl = float(np.median([seen.strehl for seen in chosen.surveys]))
    return (
        instrument.config.telescope.diameter_m / max(-math.log(min(strehl, 0.9)) / 0.134, 1) ** 0.6
    )


def _first_guess(
    instrument: Instrument,
    chosen: _Chosen,
    r0_m: float,
    stored: StoredCalibration | None,
    look: Look | None = None,
) -> Bench:
    diameter_m, shape = (
        instrument.config.telescope.diameter_m,
        chosen.samples[0].frame.science.shape,
    )
    surveys = chosen.surveys
    flux = float(np.median([seen.flux_e for seen in surveys]))
    noise_variance = float(np.median([seen.noise_variance_e2 for seen in surveys]))
    centre_px = np.median([seen.centre_px for seen in surveys], axis=0)
    reach_px = float(np.max([centre_px, np.array(shape[::-1]) - centre_px]))
    companions = look.speckles.companions if look else ()
    offsets_px = [max(abs(each.dx_px), abs(each.dy_px)) for each in companions]
    search_px = max([instrument.grid(shape).radius_px, *offsets_px])
    sampling = choose_sampling(
        instrument.resolution_px, diameter_m / r0_m, flux, search_px, reach_px, instrument.band
    )
    static = np.zeros((sampling.pupil_size,) * 2, np.float32)
    conditions = Conditions(r0_m, flux, max(noise_variance, 0.1))
    optics = instrument.stated_optics
    learned = Learned(shape, sampling, (0.0, 0.0), static, optics, Alignment(), conditions)
    learned = replace(learned, companions=companions, rough_scale_mas=instrument.measured_scale_mas)
    learned = replace(learned, departures=instrument.departures)
    bench = Bench(instrument, learned)
    if stored is not None:
        return bench.knowing(stored.applied_to(learned, bench.spacing_m))
    if instrument.sensor is None:
        # An even phase and its negative give the same image, so a flat start is a saddle point.
        modes = CosineModes(len(static))
        noise = np.random.default_rng(0).standard_normal(static.shape, np.float32)
        static = bench.split_tilt(
            modes.to_grid(noise / (1 + (modes.frequency * len(static) / 2) ** 2))
        )[1]
        return bench.changed(static_phase_rad=static * (0.1 / static.std()))
    return bench


def _align_roughly(
    bench: Bench, work: Workspace, samples: list[Prepared], surveys: list[Survey]
) -> Bench:
    known = bench.learned.companions

    def place_star(bench: Bench) -> tuple[Bench, float]:
        phases = (bench.align(each.sensed, bench.learned.alignment) for each in samples)
        tilts = np.array([bench.split_tilt(phase)[0] for phase in phases])
        star_px = np.median([seen.centre_px for seen in surveys] - tilts, axis=0)
        placed = bench.changed(star_px=tuple(star_px.tolist()), companions=known)
        return find_star(placed, work, samples)

    bench, match = place_star(bench)
    if bench.start is Start.STEADY_CORE:
        return bench
    if match < GOOD_MATCH:
        turned, better = place_star(bench.changed(alignment=find_orientation(bench, work, samples)))
        if better >= CLEARLY_BETTER * match:
            bench = turned
    for _ in range(4):
        before = bench.learned.alignment.vector()
        bench = fit_shared_phase(bench, work, register(bench, work, samples), 16)
        bench, match = find_star(bench, work, samples)
        _, turn_deg, magnification, *_ = np.abs(bench.learned.alignment.vector() - before)
        if match > 2.5 * MIN_MATCH and turn_deg < 1 and magnification < 0.02:
            break
    # Few speckles match well by chance, so compare with wavefronts that belong to other frames.
    chance = CLEARLY_BETTER * chance_match(bench, work, samples)
    if match < MIN_MATCH or match < min(chance, GOOD_MATCH):
        raise UnusableFrameError(UNRELATED)
    return scan_pupil(bench, work, register(bench, work, samples[:4]))


def _refine(refinement: Refinement) -> None:
    """Rounds until the optics settle, with a search for bright companions whenever they have."""
    sensed = refinement.bench.start is not Start.STEADY_CORE
    # What is still to gain, spread over the phase's modes, moves the statistic by under 0.1 sigma.
    enough = (2e-3 if sensed else 2e-4) / float(np.sum(refinement.bench.weights**2))
    refinement.fit_frames(20, afresh=True)
    previous = at_last_readout = np.inf
    for index in range(MAX_ROUNDS):
        goodness = refinement.goodness
        settled = refinement.correct() < enough * goodness and goodness > 0.97 * previous
        if settled or index % 4 == 2:
            # The camera first, or its streaks would be taken for companions.
            bench, known = learn_readout(refinement.bench, refinement.fitted)
            found = None
            if known or goodness > READOUT_HELPS * at_last_readout:
                found = add_bright_companion(bench, refinement.work, refinement.fitted, goodness)
            refinement.bench, settled = found or bench, settled and known and not found
            at_last_readout = goodness
        # While the bench is far off, fits settle in wrong minima that they would never leave.
        worst = max(each.goodness for each in refinement.fitted)
        afresh = sensed and worst > 2 and index in (0, 2, 5, 9)
        refinement.fit_frames(20 if afresh or not sensed else 12, afresh)
        if settled or (sensed and index >= 11 and goodness > 0.99 * previous):
            break
        previous = goodness
