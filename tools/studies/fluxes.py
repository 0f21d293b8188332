"""Whether fluxes, places and limits are true under a night's moving air, in short runs and long."""

import numpy as np
from scipy import stats

from rtspeckle.detection.result import Result
from tools.studies.false_alarms import expected_candidates
from tools.studies.report import Report
from tools.studies.runs import Outcome, Scene, follow, required
from tools.studies.scoring import Match, Planted, limit_at, pair
from tools.studies.work import Pending, Work

SCENES = {"Sensor": Scene("small-night"), "Camera alone": Scene("camera-alone")}
STAGES = (32, 64, 200)
EMPTY_RUNS, RUNS = 3, 20
SEPARATIONS = (3.0, 9.0)
"""In lambda/D."""
LAST_SNR = ((8.0, 20.0), (20.0, 100.0), (5.0, 5.0))
"""Of a run's companions, at its last stage. The last lies at the limit of the empty runs."""
LEAST_SNR = 8.0
"""A fainter companion is not counted, since the threshold would choose those that read high."""


def study(work: Work, report: Report) -> None:
    stages, empty_runs = work.size((STAGES, EMPTY_RUNS), ((24, 32), 1))
    firsts = {name: 20_000 + 1000 * index for index, name in enumerate(SCENES)}
    empty = {
        name: [_start(work, name, first + n, [], stages) for n in range(empty_runs)]
        for name, first in firsts.items()
    }
    nulls, started = {}, {}
    for name, first in firsts.items():
        nulls[name] = [[required(outcome) for outcome in each.result()] for each in empty[name]]
        last = [each[-1] for each in nulls[name]]
        seeds = range(first + 100, first + 100 + work.size(RUNS, 2))
        sets = {seed: _companions(last, np.random.default_rng(seed)) for seed in seeds}
        started[name] = [
            (sets[seed], _start(work, name, seed, sets[seed], stages)) for seed in sets
        ]
    rows, last_stage = [], []
    for name, runs in started.items():
        for stage, frames in enumerate(stages):
            staged = [(planted, each.result()[stage].trusted) for planted, each in runs]
            empties = [each[stage] for each in nulls[name]]
            rows.append(
                [name, frames, *_cells(report, f"{name}, {frames} frames", empties, staged)]
            )
        last_stage += [(planted[-1], result) for planted, result in staged if result]
    heads = ["Bench", "Frames", "Found", "False", "Flux / truth", "Within error: flux, place"]
    report.table([*heads, "S/N over predicted"], rows)
    _near_the_limit(report, last_stage)


def _near_the_limit(report: Report, runs: list[tuple[Planted, Result]]) -> None:
    """The limit varies with the air, so each run's own limit gives the chance of a listing."""
    listed = sum(len(pair(result, [planted])[0]) for planted, result in runs)
    chances = stats.norm.cdf([_promised_snr([result], planted) - 5 for planted, result in runs])
    expected, by_chance = chances.sum(), 2 * np.sqrt(np.sum(chances * (1 - chances)))
    report.say(
        f"Of {len(runs)} further companions near the limit, {listed} are listed, where the limits "
        f"predict {expected:.0f}."
    )
    report.check("listed near the limit", listed, expected - by_chance, expected + by_chance)


def _start(
    work: Work, name: str, seed: int, planted: list[Planted], stages: tuple[int, ...]
) -> Pending[list[Outcome]]:
    # A simulated companion's light crosses the same air as its star's.
    scene = SCENES[name].changed({"detection.anisoplanatism": False})
    return work.start(follow, scene.simulating(seed=seed, companions=planted), stages)


def _about(per_cent: float, count: int) -> tuple[float, float]:
    """Two standard deviations of a share of `count` trials, either way."""
    by_chance = 2 * np.sqrt(per_cent * (100 - per_cent) / count)
    return per_cent - by_chance, per_cent + by_chance


def _companions(nulls: list[Result], rng: np.random.Generator) -> list[Planted]:
    """A third of a turn apart, so that none is at another's mirror image."""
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
    report: Report, name: str, nulls: list[Result], runs: list[tuple[list[Planted], Result | None]]
) -> list[object]:
    matches, kept, count, false = list[Match](), [], 0, 0
    for planted, result in runs:
        counted = [each for each in planted if _promised_snr(nulls, each) >= LEAST_SNR]
        found, others = pair(result, planted)
        found = [each for each in found if each.planted in counted]
        if result is not None:
            kept += [each.found.snr / _promised_snr([result], each.planted) for each in found]
        matches, count, false = matches + found, count + len(counted), false + len(others)
    shares = [each.flux_share for each in matches]
    covered = 100 * float(np.mean([abs(each.flux_sigma) <= 1 for each in matches]))
    placed = 100 * float(np.mean([np.abs(each.offset_sigma) <= 1 for each in matches]))
    sure = [
        bool(pair(result, [each])[0])
        for planted, result in runs
        for each in planted
        if result is None or _promised_snr([result], each) >= LEAST_SNR
    ]
    report.check(f"{name}, % found of those promised S/N 8", 100 * float(np.mean(sure)), 95, 100)
    report.check(f"{name}, flux / truth", float(np.mean(shares)), 0.95, 1.05)
    report.check(f"{name}, % of fluxes covered", covered, *_about(68, len(matches)))
    report.check(f"{name}, % of places covered", placed, *_about(68, len(matches)))
    report.check(f"{name}, S/N over the promise", float(np.mean(kept)), 0.9, 1.1)
    expected = expected_candidates([result for _, result in runs if result])
    report.check(f"{name}, false candidates", false, 0, stats.poisson.ppf(0.99, expected))
    return [
        f"{len(matches)}/{count}",
        false,
        f"{np.mean(shares):.2f} ± {stats.sem(shares):.2f}",
        f"{covered:.0f}, {placed:.0f} %",
        f"{np.mean(kept):.2f}",
    ]
