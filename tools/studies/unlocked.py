"""Without a sensor or a confirmed lock: false alarms, limits, fluxes and places."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from rtspeckle.detection.result import INTERFEROMETRY, Result
from tools.studies.false_alarms import TAILS, check_tails, expected_candidates, tail
from tools.studies.lock import scene_of
from tools.studies.report import Report, counted
from tools.studies.runs import Outcome, Scene, start_run
from tools.studies.scoring import Match, Planted, empty_sky, pair, sample
from tools.studies.work import Pending, Work

SKIES = (
    # D/r0, photons, exposure in ms, band, frames, empty runs
    (6, 500, 2, 0.1, 160, 24),
    (6, 1700, 2, 0.1, 96, 12),
    (6, 4000, 2, 0.1, 64, 12),
    (6, 1e4, 20, 0.2, 48, 9),
    (12, 2e4, 5, 0.1, 48, 9),
    (24, 1e5, 4, 0.05, 32, 3),
)
FIRST_SEED = 24000
"""No rule of the search was chosen on the seeds from here on."""
PLANTED_SHARE = 0.3
"""Of the runs, whose limits are tried in new air with companions at them, and brighter ones."""
SEPARATIONS = (4.5, 7.5, 11.0)
"""In lambda/D."""
BRIGHTER = 3.0
MOST_PLANTED = 0.08


def scene_for(d_over_r0: float, photons: float, exposure_ms: float, band: float) -> Scene:
    scene = scene_of(d_over_r0, exposure_ms).simulating(photons=photons)
    return scene.changed({"camera.bandwidth_nm": band * scene.true().camera.wavelength_nm})


def at_limits(empty: Result, seed: int, factor: float) -> list[Planted]:
    """Companions with this multiple of the flux ratio that the empty run just excludes."""
    first = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    places = np.multiply(SEPARATIONS, empty.resolution_px) * np.exp(
        1j * (first + np.arange(3) * 2.1)
    )
    limits = [
        (float(at.real), float(at.imag), sample(empty.limit, at.real, at.imag)) for at in places
    ]
    return [(dx, dy, factor * limit) for dx, dy, limit in limits if factor * limit < MOST_PLANTED]


@dataclass
class Sample:
    """Empty runs whose frames did not lock one by one, and the companions planted in some."""

    results: list[Result] = field(default_factory=list)
    faint_locks: int = 0
    """How many of them locked as a movie."""
    withheld: int = 0
    """How many further runs gave no result that can be trusted."""
    listed: list[bool] = field(default_factory=list)
    """Of those at their limits."""
    matches: list[Match] = field(default_factory=list)
    """Of the brighter ones."""


def with_companions(scene: Scene, planted: list[Planted]) -> tuple[Scene, list[Planted]]:
    """A limit is that of one companion, so the light of the others is not taken from the star."""
    more = 1 + sum(ratio for *_, ratio in planted) * (1 - 1 / len(planted))
    planted = [(dx, dy, ratio / more) for dx, dy, ratio in planted]
    photons = scene.true().simulation.photons * more
    return scene.simulating(photons=photons, companions=planted), planted


Planting = tuple[float, list[Planted], Pending[Outcome]]
"""A run's companions, after their multiple of the limit."""


def _plant(
    work: Work, scene: Scene, frames: int, runs: dict[int, Pending[Outcome]], found: Sample
) -> list[Planting]:
    """Add the empty runs, given by their seeds, to `found`, and start the runs with companions."""
    started = []
    for seed, pending in runs.items():
        outcome = pending.result()
        is_faint_lock = outcome.learned is not None and outcome.learned.is_faint_lock
        found.withheld += outcome.trusted is None
        if not (empty := outcome.trusted) or not (empty.method == INTERFEROMETRY or is_faint_lock):
            continue
        found.faint_locks += is_faint_lock
        found.results.append(empty)
        is_planted = len(found.results) <= max(round(PLANTED_SHARE * len(runs)), 1)
        for factor in (1.0, BRIGHTER) if is_planted else ():
            if planted := at_limits(empty, seed, factor):
                again, planted = with_companions(scene.simulating(seed=seed + 50), planted)
                started.append((factor, planted, start_run(work, again, frames)))
    return started


def _samples(work: Work) -> list[Sample]:
    """One for each of the `SKIES`."""
    skies = []
    for index, (*sky, frames, count) in enumerate(SKIES):
        scene, first = scene_for(*sky), FIRST_SEED + 100 * index
        seeds = range(first, first + work.size(int(count), 1))
        runs = {seed: start_run(work, scene.simulating(seed=seed), int(frames)) for seed in seeds}
        skies.append((scene, int(frames), runs, Sample()))
    for found, plantings in [(each[-1], _plant(work, *each)) for each in skies]:
        for factor, planted, pending in plantings:
            matched, _ = pair(pending.result().trusted, planted)
            if factor == BRIGHTER:
                found.matches += matched
            else:
                found.listed += [n < len(matched) for n in range(len(planted))]
    return [found for *_, found in skies]


def study(work: Work, report: Report) -> None:
    rows, pooled = [], Sample()
    for (*sky, _, _), found in zip(SKIES, _samples(work), strict=True):
        rows.append([*(f"{each:g}" for each in sky), *_figures(found)])
        pooled.results += found.results
        pooled.faint_locks += found.faint_locks
        pooled.withheld += found.withheld
        pooled.listed += found.listed
        pooled.matches += found.matches
    heads = ["D/r0", "Photons", "ms", "Band", "Runs", "Faint locks"]
    heads += ["Candidates", "Expected", "Std"]
    heads += [*(f"Beyond {n} sigma" for n in TAILS), "Listed at the limit", "Flux / truth"]
    report.details.table(heads, [*rows, ["All", "", "", "", *_figures(pooled)]])

    results, expected = pooled.results, expected_candidates(pooled.results)
    false = sum(len(each.candidates) for each in results)
    report.check("runs without a result", pooled.withheld, 0, 0)
    report.check("candidates", false, 0, stats.poisson.ppf(0.99, expected))
    report.check("share listed at the limit", float(np.mean(pooled.listed)), 0.36, 0.64)
    for what, sigmas in (
        ("fluxes", np.array([each.flux_sigma for each in pooled.matches])),
        ("places", np.array([each.offset_sigma for each in pooled.matches])),
    ):
        share = float(np.mean(np.abs(sigmas) < 1))
        report.check(f"share of {what} within 1 sigma", share, 0.55, 0.85)
    seeings, photons = ([sky[column] for sky in SKIES] for column in (0, 1))
    report.say(
        f"With D/r0 of {min(seeings)} to {max(seeings)} and from {min(photons):g} photons a frame, "
        f"{len(results)} empty runs list {counted(false, 'candidate')}, "
        f"against {expected:.1f} expected. "
        f"{check_tails(report, results)} Of {len(pooled.listed)} companions at the limit, "
        f"{sum(pooled.listed)} are listed. Brighter ones return {_figures(pooled)[-1]} of their "
        "flux."
    )


def _figures(found: Sample) -> list[object]:
    if not (results := found.results):
        return [0, *[""] * 8]
    noise = np.concatenate([empty_sky(each) for each in results])
    shares = [each.flux_share for each in found.matches]
    return [
        len(results),
        found.faint_locks,
        sum(len(each.candidates) for each in results),
        *(f"{value:.2f}" for value in (expected_candidates(results), noise.std())),
        *(f"{tail(results, sigma):.2f}" for sigma in TAILS),
        f"{sum(found.listed)} of {len(found.listed)}",
        f"{np.mean(shares):.2f} ± {stats.sem(shares):.2f}" if len(shares) > 1 else "",
    ]
