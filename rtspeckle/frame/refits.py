"""Step 6: the refits that measure the statistic's bias and its throughput."""

from dataclasses import replace

import numpy as np

from rtspeckle.detection import bootstrap
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery, choose_sites, measure_recovery
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.records import Solution
from rtspeckle.frame.score import statistic_of
from rtspeckle.frame.solve import attempt
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.scene import Companion
from rtspeckle.retrieval.fit import fit_of

SAME_MINIMUM = 1.2
"""A plain fit whose chi-square is higher than the frame's by this factor has ended elsewhere."""


def draw_bias(bench: Bench, work: Workspace, solution: Solution, rng: np.random.Generator) -> Array:
    """One bootstrap estimate of this frame's bias."""
    observation, fit = solution.observation, solution.fit

    def draw(phase: Array) -> tuple[Array, Array]:
        wavefront = replace(fit.wavefront, phase=phase)
        evaluation = work.optics.evaluate(wavefront, observation.scene)
        truth = fit_of(wavefront, evaluation, fit.flux, fit.background)
        exposure = bootstrap.draw_frame(observation.exposure, truth.expected, rng)
        drawn = replace(observation, exposure=exposure)
        # From the same start and by the same rule, so that stopping early is part of the bias.
        refit = attempt(bench, work, drawn).fit
        fitted, true = (statistic_of(bench, work, drawn, each) for each in (refit, truth))
        return fitted - true, refit.phase

    three_term = bench.instrument.config.detection.bootstrap == "three-term"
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
    exposure, variance = observation.exposure, grid.crop(maps.variance)
    sites = choose_sites(grid, variance, rng, signed=observation.prepared.sensed is not None)
    if not sites:
        return None
    # The two fits must go step for step, or their difference would be mostly jitter.
    plain, before = solution, maps.statistic
    if solution.evaluations != solution.fit.evaluations:
        plain = attempt(bench, work, observation)
        if plain.goodness > SAME_MINIMUM * solution.goodness:
            return None
        before = statistic_of(bench, work, observation, plain.fit)
    # The star as the camera saw it, with whatever the model misses of it.
    star = solution.fit.star + (exposure.electrons - solution.fit.expected) * exposure.valid
    sources = [Companion(*site).turned(maps.angle_deg) for site in sites]
    light = shifted_copies(star, sources) - np.float32(sum(site[2] for site in sites)) * star
    exposure = exposure.with_electrons(exposure.electrons + light * exposure.valid)
    refit = work.fitter.fit(exposure, observation.scene, observation.prior, limit=plain.evaluations)
    change = statistic_of(bench, work, replace(observation, exposure=exposure), refit) - before
    return measure_recovery(grid, sites, change, variance, bench.pedestal, weight)
