"""How often a short run on empty sky lists a candidate, and the tails of its S/N."""

import numpy as np
from scipy import stats

from rtspeckle.detection.result import Result
from tools.studies.report import Report
from tools.studies.runs import Scene, start_run
from tools.studies.scoring import empty_sky
from tools.studies.work import Work

SCENES = {
    "A night, 60 cm": (Scene("small-night"), 64, range(18100, 18160)),
    "The same, a camera alone": (Scene("camera-alone"), 64, range(18300, 18320)),
    "A night, 2 m": (Scene("night"), 48, range(18000, 18010)),
    "One frozen layer, 2 m": (Scene("paper").simulating(wind_m_s=20), 48, range(17200, 17212)),
    "The paper's sky": (Scene("paper"), 48, range(13500, 13515)),
    "The same, 1e5 photons": (Scene("paper").simulating(photons=1e5), 48, range(13600, 13615)),
}
"""With their frames and seeds. No rule of the search was chosen on these seeds."""
CHANCE = 0.005
"""That Gaussian noise, smooth over lambda/D, has a peak of 5 sigma on a map 28 lambda/D wide."""
TAILS = (3, 4)
TAIL_FACTOR = 1.5


def expected_candidates(results: list[Result]) -> float:
    return sum(CHANCE * (len(each.snr) / each.resolution_px / 28) ** 2 for each in results)


def tail(results: list[Result], sigma: float) -> float:
    """The share of the empty sky beyond plus or minus `sigma`, over that of normal noise."""
    noise = np.concatenate([empty_sky(result) for result in results])
    return float(np.mean(np.abs(noise) > sigma) / (2 * stats.norm.sf(sigma)))


def check_tails(report: Report, results: list[Result]) -> str:
    """Returns a sentence that gives them."""
    for sigma in TAILS:
        what = f"beyond {sigma} sigma, over normal noise"
        report.check(what, tail(results, sigma), 1 / TAIL_FACTOR, TAIL_FACTOR)
    return (
        f"The S/N passes ±{TAILS[0]} and ±{TAILS[1]} at {tail(results, TAILS[0]):.2f} and "
        f"{tail(results, TAILS[1]):.2f} times the Gaussian rate."
    )


def study(work: Work, report: Report) -> None:
    started = {
        name: [
            start_run(work, scene.simulating(seed=seed, companions=[]), frames)
            for seed in work.size(seeds, seeds[:1])
        ]
        for name, (scene, frames, seeds) in SCENES.items()
    }
    sets = {
        name: [result for each in runs if (result := each.result().trusted)]
        for name, runs in started.items()
    }
    pooled = [result for results in sets.values() for result in results]
    report.check("runs without a result", sum(map(len, started.values())) - len(pooled), 0, 0)
    rows, details = [], []
    for name, results in (sets | {"All": pooled}).items():
        noise = np.concatenate([empty_sky(result) for result in results])
        listed = [candidate.snr for result in results for candidate in result.candidates]
        expected = expected_candidates(results)
        rows.append([name, len(results), len(listed), f"{expected:.2f}", f"{noise.std():.2f}"])
        figures = [*(tail(results, sigma) for sigma in TAILS), max([noise.max(), *listed])]
        details.append([name, *(f"{each:.2f}" for each in figures)])
        report.check(f"{name}, candidates", len(listed), 0, stats.poisson.ppf(0.99, expected))
    report.table(["Sky", "Runs", "Candidates", "Expected", "Rms S/N"], rows)
    lengths = [frames for _, frames, _ in SCENES.values()]
    report.say(f"Runs have {min(lengths)} to {max(lengths)} frames. {check_tails(report, pooled)}")
    report.details.table(["Sky", *(f"Beyond {n} sigma" for n in TAILS), "Highest S/N"], details)
