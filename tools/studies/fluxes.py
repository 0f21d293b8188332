"""Whether fluxes are true under a night's moving air, in short runs and long."""

import numpy as np
from scipy import stats

from rtspeckle.detection.result import Result
from tools.studies.report import Report
from tools.studies.runs import Scene, follow, required
from tools.studies.scoring import Match, Planted, limit_at, pair
from tools.studies.store import Store

SCENES = {"A sensor": Scene("small-night"), "A camera alone": Scene("camera-alone")}
STAGES = (32, 64, 200)
EMPTY_RUNS, RUNS = 3, 20
SEPARATIONS = (3.0, 9.0)
"""In lambda/D."""
LAST_SNR = ((8.0, 20.0), (20.0, 100.0))
"""Of a run's two companions, at its last stage."""
LEAST_SNR = 8.0
"""A fainter companion is not counted, since the threshold would choose those that read high."""


def study(store: Store, report: Report) -> None:
    rows = []
    for index, (name, scene) in enumerate(SCENES.items()):
        first = 20_000 + 1000 * index
        nulls = [_results(store, scene, seed, []) for seed in range(first, first + EMPTY_RUNS)]
        runs = []
        for seed in range(first + 100, first + 100 + RUNS):
            planted = _companions([each[-1] for each in nulls], np.random.default_rng(seed))
            runs.append((planted, _results(store, scene, seed, planted)))
        for stage, frames in enumerate(STAGES):
            staged = [(planted, results[stage]) for planted, results in runs]
            cells = _cells(report, f"{name}, {frames} frames", [e[stage] for e in nulls], staged)
            rows.append([name, frames, *cells])
    heads = ["Found", "Flux / truth", "Flux within 1 sigma", "S/N over the limit's promise"]
    report.table("Companions of S/N 8 to 100", ["Bench", "Frames", *heads, "False"], rows)


def _results(store: Store, scene: Scene, seed: int, planted: list[Planted]) -> list[Result]:
    # A simulated companion's light crosses the same air as its star's.
    scene = scene.changed({"detection.anisoplanatism": False})
    progress = follow(store, "fluxes", scene.simulating(seed=seed, companions=planted), STAGES)
    return [required(each) for each in progress.outcomes]


def _companions(nulls: list[Result], rng: np.random.Generator) -> list[Planted]:
    """A third of a turn apart, so that neither is at the other's mirror image."""
    planted, turn = [], rng.random()
    for index, snr_range in enumerate(LAST_SNR):
        separation, snr = (np.exp(rng.uniform(*np.log(each))) for each in (SEPARATIONS, snr_range))
        at = separation * nulls[0].resolution_px * np.exp(2j * np.pi * (turn + index / 3))
        ratio = np.mean([limit_at(null, separation) for null in nulls]) * snr / 5
        planted.append((round(at.real, 2), round(at.imag, 2), float(f"{ratio:.3g}")))
    return planted


def _promised_snr(results: list[Result], planted: Planted) -> float:
    separation = float(np.hypot(*planted[:2])) / results[0].resolution_px
    return 5 * planted[2] / float(np.mean([limit_at(each, separation) for each in results]))


def _cells(
    report: Report, name: str, nulls: list[Result], runs: list[tuple[list[Planted], Result]]
) -> list[object]:
    matches, kept, count, false = list[Match](), [], 0, 0
    for planted, result in runs:
        counted = [each for each in planted if _promised_snr(nulls, each) >= LEAST_SNR]
        found, others = pair(result, planted)
        found = [each for each in found if each.planted in counted]
        kept += [each.found.snr / _promised_snr([result], each.planted) for each in found]
        matches, count, false = matches + found, count + len(counted), false + len(others)
    shares = [each.flux_share for each in matches]
    covered = 100 * float(np.mean([abs(each.flux_sigma) <= 1 for each in matches]))
    by_chance = 2 * 47 / np.sqrt(len(matches))
    report.check(f"{name}, flux / truth", float(np.mean(shares)), 0.95, 1.05)
    report.check(f"{name}, % of fluxes covered", covered, 68 - by_chance, 68 + by_chance)
    report.check(f"{name}, S/N over the promise", float(np.mean(kept)), 0.9, 1.1)
    means = [f"{np.mean(each):.2f} ± {stats.sem(each):.2f}" for each in (shares, kept)]
    return [f"{len(matches)} of {count}", means[0], f"{covered:.0f} %", means[1], false]
