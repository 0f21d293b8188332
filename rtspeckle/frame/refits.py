"""Step 7: the refits that measure the statistic's bias and its throughput."""

from dataclasses import replace

import numpy as np

from rtspeckle.detection import bootstrap
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery, choose_sites, measure_recovery
from rtspeckle.frame.motion import started_from, with_motion
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.records import Neighbourhood, Observation, Solution
from rtspeckle.frame.score import statistic_of
from rtspeckle.frame.solve import attempt
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.fit import Fit, fit_of
from rtspeckle.retrieval.likelihood import Exposure

SAME_MINIMUM = 1.2
"""A plain fit whose chi-square is higher than the frame's by this factor has ended elsewhere."""
REPEATABLE_EVALUATIONS, SETTLING_EVALUATIONS = 45, 24
"""A longer fit from a searched start takes another way after the least change of its frame. It has
also forgotten that start, so a companion's effect is what so many further steps make of it."""


def draw_bias(bench: Bench, work: Workspace, solution: Solution, rng: np.random.Generator) -> Array:
    """One bootstrap estimate of this frame's bias."""
    observation, fit = solution.observation, solution.fit

    three_term = bench.instrument.config.detection.bootstrap == "three-term"

    def draw(phase: Array) -> tuple[Array, Array]:
        wavefront = replace(fit.wavefront, phase=phase)
        evaluation = work.optics.evaluate(wavefront, observation.scene)
        truth = fit_of(wavefront, evaluation, fit.flux, fit.background)
        # The paper's estimator needs the phase of a single frame.
        pair = bootstrap.draw_pair(observation.exposure, truth.expected, rng)[: 2 - three_term]
        biases = []
        for exposure in pair:
            drawn = replace(observation, exposure=exposure)
            # From the same start and by the same rule, so that stopping early is part of the bias.
            refit = _fit_drawn(bench, work, solution, exposure)
            fitted, true = (statistic_of(bench, work, drawn, each) for each in (refit, truth))
            biases.append(fitted - true)
        return np.mean(biases, axis=0), refit.phase

    return (bootstrap.three_term if three_term else bootstrap.one_draw)(draw, fit.phase)


def recover(
    bench: Bench,
    work: Workspace,
    solution: Solution,
    maps: Maps,
    rng: np.random.Generator,
    weight: float,
) -> Recovery | None:
    """Plant companions in the frame, fit it again, and see what comes back."""
    grid, observation = bench.grid, solution.observation
    variance = grid.crop(maps.variance)
    sites = choose_sites(grid, variance, rng, signed=not bench.steady)
    if not sites:
        return None
    sources = [Companion(*site) for site in sites]
    is_long = observation.prepared.tracked and solution.evaluations > REPEATABLE_EVALUATIONS
    change = (_change_at_minimum if is_long else _change_on_the_way)(bench, work, solution, sources)
    if change is None:
        return None
    return measure_recovery(grid, sites, change, variance, bench.pedestal, weight)


def _change_on_the_way(
    bench: Bench, work: Workspace, solution: Solution, sources: list[Companion]
) -> Array | None:
    """Of the statistic, if the whole fit is repeated with these companions in the frames.

    The two fits must go step for step, or their difference would be mostly jitter.
    """
    observation, frozen, plain = solution.observation, solution.frozen, solution
    if solution.evaluations != solution.fit.evaluations:
        plain = attempt(bench, work, observation, frozen.own.fit if frozen else None)
        if plain.goodness > SAME_MINIMUM * solution.goodness:
            return None
    before = statistic_of(bench, work, observation, plain.fit)
    planted, start = _planted(plain, sources), None
    if frozen:  # A real companion is in the neighbours too, and so in the predicted motion.
        around = _planted_around(bench, work, frozen, sources)
        prior, start = with_motion(bench, work, around).prior, around.own.fit
        planted = replace(planted, prior=prior)
    refit = attempt(bench, work, planted, start, steps=plain.fit.steps).fit
    return statistic_of(bench, work, planted, refit) - before


def _change_at_minimum(
    bench: Bench, work: Workspace, solution: Solution, sources: list[Companion]
) -> Array:
    """The same, if the fit goes on from where it ended, with the companions and without them."""

    def statistic(each: Observation) -> Array:
        pixels = each.exposure, each.scene, each.prior
        fit = work.fitter.fit(*pixels, solution.fit, limit=SETTLING_EVALUATIONS)
        return statistic_of(bench, work, each, fit)

    return statistic(_planted(solution, sources)) - statistic(solution.observation)


def _fit_drawn(bench: Bench, work: Workspace, solution: Solution, exposure: Exposure) -> Fit:
    """A drawn frame's fit, in the real frame's place and with its neighbours."""
    observation = replace(solution.observation, exposure=exposure)
    if solution.frozen is None:
        return attempt(bench, work, observation).fit
    own = attempt(bench, work, replace(solution.frozen.own.observation, exposure=exposure))
    moving = with_motion(bench, work, replace(solution.frozen, own=own))
    return attempt(bench, work, moving, own.fit).fit


def _planted(solution: Solution, sources: list[Companion]) -> Observation:
    """With companions, given at sky angle 0, that take their light from the star."""
    observation, fit = solution.observation, solution.fit
    exposure, angle_deg = observation.exposure, observation.prepared.frame.angle_deg
    # The star as the camera saw it, with whatever the model misses of it.
    star = fit.star + (exposure.electrons - fit.expected) * exposure.valid
    light = shifted_copies(star, [source.turned(angle_deg) for source in sources])
    light = light - np.float32(sum(source.flux_ratio for source in sources)) * star
    electrons = exposure.electrons + light * exposure.valid
    return replace(observation, exposure=exposure.with_electrons(electrons))


def _planted_around(
    bench: Bench, work: Workspace, frozen: Neighbourhood, sources: list[Companion]
) -> Neighbourhood:
    """The same fits, step for step, with these companions in each frame."""
    refits: list[Solution | None] = []
    for each in frozen.before, frozen.own, frozen.after:
        if each is None:
            refits.append(None)
            continue
        observation = _planted(each, sources)
        if refits and refits[-1] and observation.start:
            observation = started_from(bench, work, refits[-1], observation)
        refits.append(attempt(bench, work, observation, steps=each.fit.steps))
    before, own, after = refits
    assert own is not None
    return Neighbourhood(own, before, after)
