"""How often a short run on empty sky lists a candidate, and the tails of its S/N."""

import numpy as np
from scipy import stats

from rtspeckle.detection.result import Result
from tools.studies.report import Report
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import empty_sky
from tools.studies.store import Store

SCENES = {
    "New in each frame, 2 m": (Scene("paper"), 48, range(13500, 13540)),
    "The same, 1e5 photons": (Scene("paper").simulating(photons=1e5), 48, range(13600, 13640)),
    "Frozen flow, 2 m": (Scene("paper").simulating(wind_m_s=20), 48, range(17200, 17270)),
    "A night, 2 m": (Scene("night"), 48, range(18000, 18030)),
    "A night, 60 cm": (Scene("small-night"), 96, range(18100, 18200)),
    "A night, 60 cm, no sensor": (Scene("camera-alone"), 64, range(18300, 18320)),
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


def study(store: Store, report: Report) -> None:
    sets = {
        name: [
            required(run(store, "empty", scene.simulating(seed=seed, companions=[]), frames))
            for seed in seeds
        ]
        for name, (scene, frames, seeds) in SCENES.items()
    }
    sets["All"] = pooled = [result for results in sets.values() for result in results]
    rows = []
    for name, results in sets.items():
        noise = np.concatenate([empty_sky(result) for result in results])
        listed = [candidate.snr for result in results for candidate in result.candidates]
        highest, expected = max([noise.max(), *listed]), expected_candidates(results)
        figures = [f"{value:.2f}" for value in (expected, noise.std())]
        figures += [f"{tail(results, sigma):.2f}" for sigma in TAILS]
        rows.append([name, len(results), len(listed), *figures, f"{highest:.1f}"])
        report.check(f"{name}, candidates", len(listed), 0, stats.poisson.ppf(0.99, expected))
    for sigma in TAILS:
        what = f"beyond {sigma} sigma, over normal noise"
        report.check(what, tail(pooled, sigma), 1 / TAIL_FACTOR, TAIL_FACTOR)
    heads = ["Sky", "Runs", "Candidates", "Expected", "Std", *(f"Beyond {n} sigma" for n in TAILS)]
    report.table("False alarms", [*heads, "Highest S/N"], rows)
