"""What the bootstrap buys: the same empty frames, analysed with it and without."""

import numpy as np

from tools.studies.report import Report
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import empty_sky
from tools.studies.store import Store

FRAMES = 300
_VANES = {"telescope.spiders": 4, "telescope.spider_width_m": 0.05, "telescope.obscuration": 0.25}
SCENES = {
    "Ideal sky": Scene("paper"),
    "Vanes, 1e5 photons": Scene("paper", _VANES).simulating(photons=1e5),
    "Dispersion of 1 lambda/D": Scene("paper", {"camera.bandwidth_nm": 30}).simulating(
        photons=3e6, dispersion_mas=62
    ),
    "A night, 60 cm": Scene("small-night"),
}


def study(store: Store, report: Report) -> None:
    rows = []
    for seed, (name, scene) in enumerate(SCENES.items(), 9100):
        drawn, plain = (
            required(run(store, "gain", each.simulating(seed=seed), FRAMES))
            for each in (scene, scene.changed({"detection.bootstrap": "off"}))
        )
        sky = drawn.empty_sky & plain.empty_sky
        gain = float(np.median(plain.limit[sky] / drawn.limit[sky]))
        spread = empty_sky(drawn).std()
        rows.append([name, f"{gain:.2f}", f"{drawn.bootstrap_gain:.2f}", f"{spread:.2f}"])
        report.check(f"{name}, gain", gain, 0.97, np.inf)
        report.check(f"{name}, false candidates", len(drawn.candidates), 0, 0)
    heads = ["Sky", "Limit without, over the limit with", "The run's own figure", "Std of S/N"]
    report.table("The bootstrap's gain", heads, rows)
