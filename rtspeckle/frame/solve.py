"""Step 4: a frame's wavefront. A first try, and others if that fails."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rtspeckle.frame.gate import CONVERGED, MIN_MATCH
from rtspeckle.frame.lines import fit_lines
from rtspeckle.frame.motion import follows, neighbourhoods, started_from, with_motion
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.gerchberg_saxton import gerchberg_saxton
from rtspeckle.retrieval.goodness import find_outliers, goodness_of_fit

OUTLIER_PASSES = 2
"""The brightest pixels of a cosmic ray's track hide its fainter ones."""
ROUNDS = 20
"""Of projections, and then of the softened cost, in a further try."""
FROZEN_PATIENCE, MOVING_PATIENCE = 1.8, 0.6
"""Factors of the rule for stopping. Steps without the motion fit its blur with a wrong phase, which
later ones must undo."""
UNSENSED_TRIES = 5
UNSENSED_PATIENCE = 0.3
"""A nearly flat phase moves the image little, so without a sensor a fit gains slowly for long."""


def solve_run(bench: Bench, work: Workspace, observations: Sequence[Observation]) -> list[Solution]:
    """Where the phase moves within an exposure, fits without motion come first, and predict it."""
    if not (bench.learned.sky.moves and observations):
        return [solve(bench, work, observation) for observation in observations]
    frozen: list[Solution] = []
    for observation in observations:
        if (
            bench.learned.sky.persistence
            and frozen
            and follows(bench, work, frozen[-1], observation)
        ):
            observation = started_from(bench, work, frozen[-1], observation)
        frozen.append(attempt(bench, work, observation))
    solutions = []
    for around in neighbourhoods(bench, work, frozen):
        solution = solve(bench, work, with_motion(bench, work, around), around.own.fit)
        solutions.append(replace(solution, frozen=around))
    return solutions


def solve(
    bench: Bench, work: Workspace, observation: Observation, start: Fit | None = None
) -> Solution:
    """The best of as many tries as the frame needs."""
    refit = partial(attempt, bench, work)
    solution = fit_lines(bench, refit(observation, start), refit)
    observation = solution.observation
    for _ in range(OUTLIER_PASSES):
        outliers = find_outliers(observation.exposure, solution.fit.expected, solution.goodness)
        if outliers is None:
            break
        observation = replace(observation, exposure=observation.exposure.without(outliers))
        solution = attempt(bench, work, observation, solution.fit, solution.evaluations)
    if observation.match < MIN_MATCH:
        return solution
    starts, first = _other_starts(work, solution), solution.fit
    while not CONVERGED.holds(bench, replace(solution, fit=first)):
        if (again := next(starts, None)) is None:
            break
        spent = solution.evaluations + again.evaluations
        other = attempt(bench, work, observation, again, spent, thorough=True)
        better = solution if other.fit.cost > solution.fit.cost else other
        solution = replace(better, evaluations=other.evaluations)
    return solution


def attempt(
    bench: Bench,
    work: Workspace,
    observation: Observation,
    start: Fit | None = None,
    spent: int = 0,
    steps: tuple[int, ...] = (),
    thorough: bool = False,
) -> Solution:
    """One try, after `spent` evaluations of earlier ones.

    It stops by the configured rule, or else takes the `steps` of another fit. A `thorough` try
    takes every step on the full model.
    """
    settings, exposure = bench.instrument.config.retrieval, observation.exposure
    patience = UNSENSED_PATIENCE if observation.prepared.r0_m is None else 1.0
    preliminary = bench.learned.sky.moves and observation.prior.motion is None
    if bench.learned.sky.moves:
        patience *= FROZEN_PATIENCE if preliminary else MOVING_PATIENCE
    fit = work.fitter.fit_in_stages(
        exposure,
        observation.scene,
        observation.prior,
        start or observation.start,
        steps=steps,
        rough=preliminary,
        resolution_px=None if thorough else bench.instrument.resolution_px,
        limit=settings.max_evaluations,
        settled_sigma=settings.settled_sigma * patience,
    )
    goodness = goodness_of_fit(exposure, fit.expected, bench.core)
    return Solution(observation, fit, goodness, spent + fit.evaluations)


def _other_starts(work: Workspace, first: Solution) -> Iterator[Fit]:
    """On from where the first try ended; then other ways down from the prediction, by projections
    and a softened cost.

    Without a sensor the sign of the phase's even part is a guess, so other guesses follow.
    """
    observation, fit, modes = first.observation, first.fit, work.modes
    exposure, scene, prior = observation.exposure, observation.scene, observation.prior
    yield replace(fit, steps=())
    rng = np.random.default_rng(observation.prepared.frame.id)
    spread = np.sqrt(kolmogorov_spectrum(np.maximum(modes.frequency, prior.known_below), prior.r0))
    for guess in range(UNSENSED_TRIES if observation.prepared.r0_m is None else 1):
        wavefront = prior.wavefront
        if guess:
            turbulence = modes.to_grid(
                (spread * rng.standard_normal(spread.shape)).astype(np.float32)
            )
            even = (turbulence + turbulence[::-1, ::-1]) / 2
            wavefront = replace(wavefront, phase=prior.centre + even)
        wavefront = gerchberg_saxton(
            work.optics, exposure, scene, wavefront, fit.flux, fit.background, ROUNDS
        )
        start = work.fitter.fit(exposure, scene, prior, wavefront, limit=ROUNDS, soft=True)
        yield replace(start, steps=(ROUNDS, *start.steps))
