"""Without a sensor or a confirmed lock: false alarms, limits, fluxes and places."""

import numpy as np
from scipy import stats

from rtspeckle.detection.result import INTERFEROMETRY, Result
from tools.studies.false_alarms import TAIL_FACTOR, TAILS, expected_candidates, tail
from tools.studies.lock import scene_of
from tools.studies.report import Report
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import Planted, empty_sky, pair, sample
from tools.studies.store import Store

SKIES = (
    # D/r0, photons, exposure in ms, band, frames, empty runs
    (6, 500, 2, 0.1, 160, 30),
    (6, 1700, 2, 0.1, 96, 30),
    (6, 1e4, 2, 0.1, 64, 30),
    (6, 1e4, 20, 0.2, 48, 25),
    (6, 1e6, 60, 0.3, 32, 20),
    (12, 2e4, 5, 0.1, 48, 25),
    (12, 1e6, 20, 0.3, 32, 15),
    (24, 1e5, 4, 0.05, 32, 15),
    (40, 1e6, 2, 0.03, 24, 10),
)
FIRST_SEED = 23000
"""No rule of the search was chosen on the seeds from here on."""
PLANTED_SHARE = 0.2
"""Of the runs, which are made again with companions at their limits, and again with brighter ones."""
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
    places = np.multiply(SEPARATIONS, empty.resolution_px) * np.exp(1j * (first + np.arange(3) * 2.1))
    limits = [(float(at.real), float(at.imag), sample(empty.limit, at.real, at.imag)) for at in places]
    return [(dx, dy, factor * limit) for dx, dy, limit in limits if factor * limit < MOST_PLANTED]


def study(store: Store, report: Report, first_seed: int = FIRST_SEED, share: float = 1.0) -> None:
    rows, pooled, listed, matches = [], [], [], []
    for index, (*sky, frames, count) in enumerate(SKIES):
        scene, results, found, near = scene_for(*sky), [], [], []
        seeds = first_seed + 100 * index + np.arange(max(round(share * count), 1))
        for seed in seeds.tolist():
            results.append(required(run(store, "unlocked", scene.simulating(seed=seed), frames)))
        for seed, empty in list(zip(seeds.tolist(), results, strict=True))[: round(PLANTED_SHARE * count)]:
            for factor in (1.0, BRIGHTER):
                if planted := at_limits(empty, seed, factor):
                    again = scene.simulating(seed=seed + 50, companions=planted)
                    matched, others = pair(run(store, "planted", again, frames).trusted, planted)
                    found += [True] * len(matched) + [False] * (len(planted) - len(matched)) if factor == 1 else []
                    near += matched if factor > 1 else []
        results = [each for each in results if each.method == INTERFEROMETRY]
        rows.append([*(f"{each:g}" for each in sky), *_figures(results, found, near)])
        pooled, listed, matches = pooled + results, listed + found, matches + near
    rows.append(["All", "", "", "", *_figures(pooled, listed, matches)])
    heads = ["D/r0", "Photons", "ms", "Band", "Runs", "Candidates", "Expected", "Std"]
    heads += [*(f"Beyond {n} sigma" for n in TAILS), "Listed at the limit", "Flux / truth"]
    report.table("Without a confirmed lock", heads, rows)

    false = sum(len(each.candidates) for each in pooled)
    report.check("candidates", false, 0, stats.poisson.ppf(0.99, expected_candidates(pooled)))
    for sigma in TAILS:
        what = f"beyond {sigma} sigma, over normal noise"
        report.check(what, tail(pooled, sigma), 1 / TAIL_FACTOR, TAIL_FACTOR)
    report.check("share listed at the limit", float(np.mean(listed)), 0.36, 0.64)
    for what, sigmas in (
        ("fluxes", [each.flux_sigma for each in matches]),
        ("places", [each.offset_sigma for each in matches]),
    ):
        report.check(f"share of {what} within 1 sigma", float(np.mean(np.abs(sigmas) < 1)), 0.55, 0.85)


def _figures(results: list[Result], listed: list[bool], matches: list) -> list[object]:
    if not results:
        return [0, *[""] * 7]
    noise = np.concatenate([empty_sky(each) for each in results])
    shares = [each.flux_share for each in matches]
    return [
        len(results),
        sum(len(each.candidates) for each in results),
        *(f"{value:.2f}" for value in (expected_candidates(results), noise.std())),
        *(f"{tail(results, sigma):.2f}" for sigma in TAILS),
        f"{sum(listed)} of {len(listed)}",
        f"{np.mean(shares):.2f} ± {stats.sem(shares):.2f}" if len(shares) > 1 else "",
    ]
