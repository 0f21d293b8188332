"""Step 7: the refits that measure the statistic's bias and its throughput.

Both change the pixels of a sequence, and then fit it in the same way as the real one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.detection import bootstrap
from rtspeckle.detection.throughput import PLANTED, Recovery, choose_sites, measure_recovery
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.score import score, statistic_of
from rtspeckle.frame.solve import fit_sequence
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.fit import Fit, fit_of

BRIGHTER = 2.0
"""In a movie, the planted sources of either sign are this many times brighter than usual, so that
they show how its response saturates."""
SAME_MINIMUM = 1.2
"""A repeated fit whose chi-square exceeds the first by this factor has found another minimum."""
REPEATABLE_EVALUATIONS, SETTLING_EVALUATIONS = 45, 24
"""A single tracked frame whose fit took more evaluations than the first number cannot be refitted
step for step, since the least change of its pixels alters the path. Such a fit no longer depends on
its start, so it is continued for the second number of evaluations, with and without the
companions."""


def draw_bias(
    bench: Bench, work: Workspace, solutions: Sequence[Solution], rng: np.random.Generator
) -> Array:
    """One bootstrap estimate of the bias that fitting the phase gives the statistic.

    New frames are drawn from the `solutions` of one sequence, and fitted. Returns the mean bias of
    one frame, as a wide map on the sky.
    """
    three_term = bench.instrument.config.detection.bootstrap == "three-term"

    def draw(phases: Array) -> tuple[Array, Array]:
        truths = [_with_phase(work, *each) for each in zip(solutions, phases, strict=True)]
        pairs = [
            bootstrap.draw_pair(each.observation.exposure, truth.expected, rng)
            for each, truth in zip(solutions, truths, strict=True)
        ]
        biases = []
        for side in range(2 - three_term):  # The paper's estimator needs the phase of one draw.
            drawn = [
                replace(each.observation, exposure=pair[side])
                for each, pair in zip(solutions, pairs, strict=True)
            ]
            # From the same start and by the same rule, so that stopping early is part of the bias.
            refits = fit_sequence(bench, work, drawn)
            true = [replace(each, fit=truth) for each, truth in zip(refits, truths, strict=True)]
            biases.append(_statistic(bench, work, refits) - _statistic(bench, work, true))
        return np.mean(biases, axis=0) / len(drawn), np.array([each.fit.phase for each in refits])

    phases = np.array([each.fit.phase for each in solutions])
    return (bootstrap.three_term if three_term else bootstrap.one_draw)(draw, phases)


def _with_phase(work: Workspace, solution: Solution, phase: Array) -> Fit:
    fit, wavefront = solution.fit, replace(solution.fit.wavefront, phase=phase)
    evaluation = work.optics.evaluate(wavefront, solution.observation.scene)
    return fit_of(wavefront, evaluation, fit.flux, fit.background)


def recover(
    bench: Bench,
    work: Workspace,
    solutions: Sequence[Solution],
    variance: Array,
    rng: np.random.Generator,
    weight: float,
) -> Recovery | None:
    """Plant the same companions in all frames of a sequence, refit, and measure the response.

    Args:
        bench: The instrument with its calibration.
        work: The caller's work arrays.
        solutions: The fits of the unchanged frames.
        variance: The sum of their variances V, as a wide map. It sets the planted flux ratios.
        rng: It chooses the companions' places and signs.
        weight: The number of the run's sequences that this one represents.

    Returns:
        None if there is no room for a companion, or if the original fit cannot be repeated.
    """
    grid, first = bench.grid, solutions[0]
    variance, count = grid.crop(variance), PLANTED * min(len(solutions), 3)
    # Several frames average out the crosstalk between planted companions, so `count` is higher.
    signed, is_movie = bench.start is not Start.STEADY_CORE, bench.learned.sky.flow is not None
    of_one = variance / len(solutions) / (BRIGHTER**2 if is_movie else 1)
    sites = choose_sites(grid, of_one, rng, signed, count=count)
    if not sites:
        return None
    sources = [Companion(*site) for site in sites]
    is_lone_search = first.observation.prepared.tracked and len(solutions) == 1
    if is_lone_search and first.evaluations > REPEATABLE_EVALUATIONS:
        start, steps = [first.fit], (SETTLING_EVALUATIONS,)
        plain, refits = (
            fit_sequence(bench, work, [each], start, steps=steps, thorough=True)
            for each in (first.observation, _planted(first, sources))
        )
    else:
        # The two fits must go step for step, or their difference would be mostly jitter.
        plain = list(solutions)
        if first.evaluations != first.fit.evaluations:
            plain = fit_sequence(bench, work, [each.observation for each in solutions])
            if _goodness(plain) > SAME_MINIMUM * _goodness(solutions):
                return None
        planted = [_planted(each, sources) for each in plain]
        refits = fit_sequence(bench, work, planted, steps=plain[0].fit.steps)
    change = _statistic(bench, work, refits) - _statistic(bench, work, plain)
    if not is_movie:
        return measure_recovery(grid, sites, change, variance, bench.pedestal, weight)
    # What the fit takes up of a companion lowers its weights, in its statistic and its variance.
    planted_variance = grid.crop(np.sum([score(bench, work, each).variance for each in refits], 0))
    recovery = measure_recovery(grid, sites, change, planted_variance, bench.pedestal, weight)
    dx, dy, ratio = np.transpose(sites)
    sigma = ratio * np.sqrt(recovery.peaks[:, 1] / len(solutions))
    return replace(recovery, planted_sigma=sigma, angle_rad=np.arctan2(dy, dx))


def _statistic(bench: Bench, work: Workspace, solutions: Sequence[Solution]) -> Array:
    return np.sum([statistic_of(bench, work, each.observation, each.fit) for each in solutions], 0)


def _goodness(solutions: Sequence[Solution]) -> float:
    return float(np.mean([each.goodness for each in solutions]))


def _planted(solution: Solution, sources: list[Companion]) -> Observation:
    """The observation with these sources added. They are on the sky, and take the star's light."""
    observation, fit = solution.observation, solution.fit
    exposure, angle_deg = observation.exposure, observation.prepared.frame.angle_deg
    # The star as the camera saw it, with whatever the model misses of it.
    star = fit.star + (exposure.electrons - fit.expected) * exposure.valid
    light = shifted_copies(star, [source.turned(angle_deg) for source in sources])
    light = light - np.float32(sum(source.flux_ratio for source in sources)) * star
    electrons = exposure.electrons + light * exposure.valid
    return replace(observation, exposure=exposure.with_electrons(electrons))
