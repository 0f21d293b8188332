"""Which calibration term the first frames show most clearly, and its values.

A term's gradient at the fitted wavefronts is that of the cost with the wavefronts marginalised. Its
curvature is not, since they take up most of any change. Successive gradients measure that (BFGS).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.frame.sensitivity import Equations
from rtspeckle.frame.window import cut_window
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.restoring import offset_of, restored
from rtspeckle.learning.diagnosis import POOR_GOODNESS, cures
from rtspeckle.learning.frame_noise import measure_noise
from rtspeckle.learning.pupil_map import stands_still, with_pupil_step
from rtspeckle.learning.refine import Refinement, updated_curvature
from rtspeckle.learning.sky_trials import TRIAL_EVALUATIONS
from rtspeckle.learning.terms import CURVE, PUPIL, TERMS, Term, Value
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.sampling import count_wavelengths
from rtspeckle.retrieval.likelihood import weights_of

LEAST_GAIN = 12.0
"""Of chi-square in a frame, at fixed wavefronts, for a term to be fitted. The prior's pull alone
gives up to 6."""
IN_VIEW = 0.25
"""The first guess of the share of a term that the wavefronts leave."""
PROBED_FRAMES, MOST_ROUNDS = 6, 10
STEP_SHARE = 0.05
"""Finite differences step by this share of a value's spread."""
SETTLED_SHARE = 0.02
"""A term has settled when a round changes its size by less than this share."""


def can_learn_terms(bench: Bench) -> bool:
    """In a steady image any term could stand in for a companion, and a faint lock is too smooth."""
    return bench.start is not Start.STEADY_CORE and not bench.learned.is_faint_lock


def explains(before: Refinement, after: Refinement) -> bool:
    """Whether a term is what the frames lacked. Any freedom takes up a little of another misfit."""
    is_good = after.goodness < min(POOR_GOODNESS, max(before.goodness, 1))
    return is_good or cures(before.goodness, after.goodness)


def find_term(refinement: Refinement, frames: Sequence[Frame]) -> tuple[Term, Departures] | None:
    """The term that stands highest above chance, if any, and the departures with it.

    `frames` are the first frames as the camera gave them. The refinement is left as it is.
    """
    bench, known = refinement.bench, refinement.bench.learned.departures
    if not CURVE.is_in(known):
        top_e = np.median([each.fit.expected.max() for each in refinement.fitted])
        known = replace(known, top_adu=float(top_e) / _gain_of(bench))
    fresh = [term for term in TERMS if term.values and not term.is_in(known)]
    tries = [(term, known.with_values(start)) for term in fresh for start in term.starts]
    probe, failed = _Probe(bench, frames), list[Term]()
    gains = [_gain(*each, probe.equations(*each, refinement.fitted)) for each in tries]
    ranked = sorted(zip(gains, tries, strict=True), key=lambda pair: -pair[0])
    shown = [each for gain, each in ranked if gain > LEAST_GAIN * max(refinement.goodness, 1)]
    if not PUPIL.is_in(known) and stands_still(bench, refinement.work, refinement.fitted):
        # The map comes last, since it could stand in for a term with a name, such as a stretch.
        shown.append((PUPIL, known))
    for term, start in shown:
        if term not in failed:
            found = fit_term(refinement, term, start, frames).bench.learned.departures
            if term.size(bench.instrument, found) >= 1:
                return term, found
            failed.append(term)
    return None


def fit_term(
    refinement: Refinement, term: Term, start: Departures, frames: Sequence[Frame]
) -> Refinement:
    """A copy, after rounds in which the term and all else adapt to each other."""
    trial, instrument = refinement.trying(refinement.bench.learned.sky), refinement.bench.instrument
    trial.bench, size = trial.bench.changed(departures=start), term.size(instrument, start)
    steps = _value_steps(trial, term, frames) if term.values else _pupil_steps(trial)
    for index, found in enumerate(itertools.islice(steps, MOST_ROUNDS)):
        _adopt(trial, found, frames)
        trial.fit_frames(TRIAL_EVALUATIONS)
        trial.correct()
        trial.fit_frames(TRIAL_EVALUATIONS // 2)
        before, size = size, term.size(instrument, found)
        if index >= 2 and abs(size - before) < SETTLED_SHARE * max(size, 3):
            break
    return trial


def _pupil_steps(trial: Refinement) -> Iterator[Departures]:
    while True:
        yield with_pupil_step(trial.bench, trial.work, trial.fitted)


def _value_steps(trial: Refinement, term: Term, frames: Sequence[Frame]) -> Iterator[Departures]:
    """The next values, each time that the trial has been fitted with the last."""
    last, curvature = None, np.zeros(0)
    while True:
        known = trial.bench.learned.departures
        equations = _Probe(trial.bench, frames).equations(term, known, trial.fitted)
        values = _vector(term, known)
        slope = equations.vector - equations.matrix @ values
        if last is None:
            curvature = IN_VIEW * equations.matrix
        else:
            curvature = updated_curvature(curvature, values - last[0], last[1] - slope)
        last, damped = (values, slope), curvature + 0.02 * equations.matrix
        found = _solved(term, known, Equations(damped, damped @ values + slope))
        yield _with_stated_gain(trial, known, found) if term is CURVE else found


def _vector(term: Term, departures: Departures) -> Array:
    return np.array([getattr(departures, each.name) for each in term.values])


def _solved(term: Term, departures: Departures, equations: Equations) -> Departures:
    """With the term's likeliest values, within its range and one spread of where they were."""
    spread, old = np.array([each.spread for each in term.values]), _vector(term, departures)
    step = equations.scaled(PROBED_FRAMES).solve(old, spread) - old
    values = old + step / max(np.max(np.abs(step) / spread), 1)
    pairs = zip(term.values, values.tolist(), strict=True)
    return departures.with_values({v.name: min(max(value, v.low), v.high) for v, value in pairs})


def _gain(term: Term, departures: Departures, equations: Equations) -> float:
    """The fall of a frame's chi-square that the term would bring at fixed wavefronts."""
    values = _vector(term, departures)
    step = _vector(term, _solved(term, departures, equations)) - values
    return float(
        step @ (2 * (equations.vector - equations.matrix @ values) - equations.matrix @ step)
    )


def _gain_of(bench: Bench) -> float:
    camera = bench.instrument.config.camera
    return camera.gain_e_per_adu / camera.excess_noise_factor**2


def _with_stated_gain(trial: Refinement, before: Departures, found: Departures) -> Departures:
    """A curve leaves its own scale open. The photon noise gives it, at a usual level."""
    law, offset_adu = measure_noise(trial.bench, trial.fitted), offset_of(trial.bench.instrument)
    levels = np.array([0.05, 0.051]) * found.top_adu
    old, new = (each.straightened(levels, offset_adu) for each in (before, found))
    # A pixel's variance goes with the square of the curve's slope.
    noise = (np.diff(new) / np.diff(old))[0] ** 2 * old[0] / new[0]
    return replace(
        found,
        log_gain=found.log_gain - math.log(noise * (law.slope if law and law.slope > 0 else 1)),
    )


def _adopt(trial: Refinement, found: Departures, frames: Sequence[Frame]) -> None:
    """With these departures in the model, and out of the frames."""
    bench, sampling = trial.bench, trial.bench.learned.sampling
    band = bench.instrument.with_departures(found).band
    radius = (bench.core[0].stop - bench.core[0].start) / bench.resolution_px
    sampling = replace(
        sampling, wavelengths=max(sampling.wavelengths, count_wavelengths(band, radius))
    )
    trial.adopt(replace(bench.learned, departures=found, sampling=sampling))
    if found.change_pixels:
        trial.take_frames([each for each in restored(bench.instrument, found, frames) if each])


class _Probe:
    """Derivatives of a frame's misfit in the terms' values, at its fitted wavefront."""

    def __init__(self, bench: Bench, frames: Sequence[Frame]) -> None:
        self._bench, self._frames = bench, frames
        self._models: dict[Departures, tuple[Bench, ImageModel]] = {}

    def equations(self, term: Term, at: Departures, solutions: Sequence[Solution]) -> Equations:
        """The mean over some of these frames."""
        chosen = solutions[:: -(-len(solutions) // PROBED_FRAMES)]
        first, *others = (self._of_frame(term, at, each) for each in chosen)
        return sum(others, first).scaled(1 / len(chosen))

    def _of_frame(self, term: Term, at: Departures, solution: Solution) -> Equations:
        exposure, fit = solution.observation.exposure, solution.fit
        slopes = np.array([self._slope(each, at, solution).ravel() for each in term.values], float)
        weights, residual = weights_of(exposure, fit.expected), exposure.electrons - fit.expected
        values = _vector(term, at)
        return Equations.beside_levels(
            values, slopes, fit.expected, weights.ravel(), residual.ravel()
        )

    def _slope(self, value: Value, known: Departures, solution: Solution) -> Array:
        """Of the model less the pixels. It is taken from the model, since the pixels' own noise
        would correlate with their residual."""
        step, fit = STEP_SHARE * value.spread, solution.fit
        moved = known.with_values({value.name: getattr(known, value.name) + step})
        if value.name == "lag":
            return self._frame_before(solution) - fit.expected
        if value.name in ("gamma", "roll_off"):
            raw, gain = np.linspace(0, 4 * known.top_adu, 2000), _gain_of(self._bench)
            offset_adu = offset_of(self._bench.instrument)
            old, new = (gain * each.straightened(raw, offset_adu) for each in (known, moved))
            return np.interp(fit.expected, old, (old - new) / step)
        return (
            self._image(moved, solution) - self._image(self._bench.learned.departures, solution)
        ) * (fit.flux / step)

    def _frame_before(self, solution: Solution) -> Array:
        """Its electrons in this frame's window, or the model's if it is not known."""
        observation, departures = (
            solution.observation,
            replace(self._bench.learned.departures, lag=0),
        )
        earlier = [each for each in self._frames if each.id == observation.prepared.frame.id - 1]
        for frame in restored(self._bench.instrument, departures, earlier):
            assert frame is not None
            before = cut_window(self._bench, frame.science, observation.origin_px, ())
            return np.where(before.valid, before.electrons, solution.fit.expected)
        return solution.fit.expected

    def _image(self, departures: Departures, solution: Solution) -> Array:
        if departures not in self._models:
            bench, sampling = (
                self._bench.changed(departures=departures),
                self._bench.learned.sampling,
            )
            sampling = replace(sampling, wavelengths=max(sampling.wavelengths, 2))
            self._models[departures] = bench, ImageModel(sampling, bench.instrument.band)
        bench, model = self._models[departures]
        scene = bench.star.with_companions(solution.observation.scene.companions)
        # The fitted moments keep their times.
        shutter = replace(scene.shutter, span=solution.observation.scene.shutter.span)
        return model.image(solution.fit.wavefront, replace(scene, shutter=shutter))
