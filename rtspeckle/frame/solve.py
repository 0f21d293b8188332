"""Step 4: fit the frames' wavefronts, and try other starts where a fit fails."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.frame.gate import CONVERGED, MIN_MATCH, USABLE
from rtspeckle.frame.lines import PASSES, without_lines
from rtspeckle.frame.movie import problem_of, sequences_of
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.fit import Fit, Schedule
from rtspeckle.retrieval.gerchberg_saxton import gerchberg_saxton
from rtspeckle.retrieval.goodness import find_outliers, goodness_of_fit

OUTLIER_PASSES = 2
"""The brightest pixels of a cosmic ray's track hide its fainter ones."""
ROUNDS = 20
"""A further try starts with this many Gerchberg-Saxton iterations, and as many evaluations of the
softened cost."""
UNSENSED_TRIES = 5
UNSENSED_PATIENCE = 0.3
"""The factor of `settled_sigma` for a steady core. A nearly flat phase changes the image little, so
that fit improves slowly for a long time."""
MOVIE_PATIENCE, LONE_PATIENCE, MOVIE_EVALUATIONS = 1.6, 0.7, 40
"""The factors of `settled_sigma` for a movie and for a single frame with motion, and the most
evaluations of either. A movie's cost keeps falling long after the statistic has settled."""


def fit_sequence(
    bench: Bench,
    work: Workspace,
    sequence: Sequence[Observation],
    start: Sequence[Fit] = (),
    *,
    steps: tuple[int, ...] = (),
    limit: int = 0,
    settled_sigma: float | None = None,
    thorough: bool = False,
) -> list[Solution]:
    """Fit a sequence once, and return a solution for each frame.

    The frames are fitted jointly as a movie if the winds are known, and otherwise one by one.

    Args:
        bench: The instrument with its calibration.
        work: The caller's work arrays.
        sequence: One of the lists that `sequences_of` returns.
        start: Earlier fits of these frames, from which to continue. By default the fit starts from
            the predictions.
        steps: Another fit's `Fit.steps`, which are repeated in place of the stopping rule.
        limit: The most evaluations; 0 for the configured number.
        settled_sigma: The stopping rule of `Schedule`; None for the configured one.
        thorough: Whether to take every step on the full model, with no draft.
    """
    settings, flow = bench.instrument.config.retrieval, bench.learned.sky.flow
    limit = limit or min(settings.max_evaluations, MOVIE_EVALUATIONS if flow else 10**9)
    resolution_px = None if thorough else bench.instrument.resolution_px
    if settled_sigma is None:
        patience = UNSENSED_PATIENCE if bench.start is Start.STEADY_CORE else 1.0
        if flow:
            patience = MOVIE_PATIENCE if len(sequence) > 1 else LONE_PATIENCE
        settled_sigma = settings.settled_sigma * patience
    schedule = Schedule(limit, settled_sigma, resolution_px, steps)
    if flow is None:
        fits = [
            work.fitter.fit_in_stages(each.exposure, each.scene, each.prior, earlier, schedule)
            for each, earlier in itertools.zip_longest(sequence, start)
        ]
    else:
        problem = problem_of(bench, work, sequence, start)
        fitter = work.movie_fitter(problem.base.shape[1])
        fits = fitter.fit(problem, schedule, start, work.inner(bench.inner_sampling))
    return [
        Solution(
            each, fit, goodness_of_fit(each.exposure, fit.expected, bench.core), fit.evaluations
        )
        for each, fit in zip(sequence, fits, strict=True)
    ]


def solve_run(
    bench: Bench, work: Workspace, observations: Sequence[Observation]
) -> Iterator[list[Solution]]:
    """Fit a run's frames, and yield the solutions of each sequence that was fitted together.

    Line offsets and outliers are removed, and failed fits are tried again. Every frame gets a
    solution, in order, so `gate` must still judge it.
    """
    for sequence in sequences_of(bench, work, observations):
        solutions = _mended(bench, work, fit_sequence(bench, work, sequence))
        if len(solutions) == 1:
            yield [_best_try(bench, work, solutions[0])]
        elif all(USABLE.holds(bench, each) for each in solutions):
            yield solutions
        else:  # A frame in a wrong minimum has pulled at its neighbours.
            for is_usable, group in itertools.groupby(solutions, lambda s: USABLE.holds(bench, s)):
                if is_usable:
                    yield _again(bench, work, list(group), afresh=True)
                else:
                    yield from ([_best_try(bench, work, each)] for each in group)


def _again(
    bench: Bench, work: Workspace, solutions: Sequence[Solution], afresh: bool = False
) -> list[Solution]:
    """Refit these frames from their fits or, if `afresh`, from their predictions."""
    start = [] if afresh else [each.fit for each in solutions]
    refits = fit_sequence(bench, work, [each.observation for each in solutions], start)
    return [
        replace(new, evaluations=new.evaluations + old.evaluations)
        for new, old in zip(refits, solutions, strict=True)
    ]


def _mended(bench: Bench, work: Workspace, solutions: list[Solution]) -> list[Solution]:
    """Remove the line offsets and then the outliers that the fits reveal, refitting after each."""
    for mend, passes in (without_lines, PASSES), (without_outliers, OUTLIER_PASSES):
        for _ in range(passes):
            mended = [mend(bench, each) for each in solutions]
            if all(new is old for new, old in zip(mended, solutions, strict=True)):
                break
            solutions = _again(bench, work, mended)
    return solutions


def without_outliers(bench: Bench, solution: Solution) -> Solution:
    """The solution with its outliers masked but not refitted; `solution` itself if it has none."""
    observation = solution.observation
    outliers = find_outliers(observation.exposure, solution.fit.expected, solution.goodness)
    if outliers is None:
        return solution
    masked = replace(observation, exposure=observation.exposure.without(outliers))
    return replace(solution, observation=masked)


def _best_try(bench: Bench, work: Workspace, solution: Solution) -> Solution:
    """Refit a single frame from each of `_other_starts` unless it converged, and keep the best."""
    observation = solution.observation
    if observation.match < MIN_MATCH:
        return solution
    starts, first = _other_starts(bench, work, solution), solution.fit
    while not CONVERGED.holds(bench, replace(solution, fit=first)):
        if (again := next(starts, None)) is None:
            break
        (other,) = fit_sequence(bench, work, [observation], [again], thorough=True)
        spent = solution.evaluations + again.evaluations + other.evaluations
        # A movie's cost depends on its start, which may have come with other frames.
        is_worse = (
            other.goodness > solution.goodness
            if bench.learned.sky.flow
            else other.fit.cost > solution.fit.cost
        )
        solution = replace(solution if is_worse else other, evaluations=spent)
    return solution


def _other_starts(bench: Bench, work: Workspace, first: Solution) -> Iterator[Fit]:
    """Yield the starts for further tries at a frame.

    The first is the point at which the first fit stopped. The next comes from the prediction by
    Gerchberg-Saxton iterations and the softened cost. A steady core does not show the sign of the
    phase's even part, so it also gets starts with random even parts.
    """
    observation, fit, modes = first.observation, first.fit, work.modes
    exposure, scene, prior = observation.exposure, observation.scene, observation.prior
    yield replace(fit, steps=())
    rng = np.random.default_rng(observation.prepared.frame.id)
    spread = np.sqrt(kolmogorov_spectrum(np.maximum(modes.frequency, prior.known_below), prior.r0))
    for guess in range(UNSENSED_TRIES if bench.start is Start.STEADY_CORE else 1):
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
