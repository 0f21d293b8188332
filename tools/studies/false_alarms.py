"""How often a short run on empty sky lists a candidate."""

import numpy as np
from scipy import stats

from tools.studies.report import Report
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import empty_sky
from tools.studies.store import Store

FRAMES = 48
SCENES = {
    "New in each frame": (Scene("paper"), range(3500, 3530)),
    "Frozen flow, 0.1 D a frame": (Scene("paper").simulating(wind_m_s=20), range(7200, 7270)),
}
"""With their seeds."""
CHANCE = 0.005
"""That Gaussian noise, smooth over lambda/D, has a peak of 5 sigma on a map 28 lambda/D wide."""


def study(store: Store, report: Report) -> None:
    rows = []
    for name, (scene, seeds) in SCENES.items():
        results = [required(run(store, "empty", scene.simulating(seed=s), FRAMES)) for s in seeds]
        noise = np.concatenate([empty_sky(result) for result in results])
        listed = [candidate.snr for result in results for candidate in result.candidates]
        highest, expected = max([noise.max(), *listed]), CHANCE * len(results)
        figures = f"{expected:.2f}", f"{noise.std():.2f}", f"{highest:.1f}", f"{noise.min():.1f}"
        rows.append([name, len(results), len(listed), *figures])
        report.check(f"{name}, candidates", len(listed), 0, stats.poisson.ppf(0.99, expected))
    heads = ["Atmosphere", "Runs", "Candidates", "Expected", "Std", "Highest S/N", "Lowest"]
    report.table("False alarms", heads, rows)
