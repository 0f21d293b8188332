"""Whether learning the bench takes light from a companion that is there from the first frame.

The same atmosphere is analysed with and without the companion, each time learning afresh.
"""

import numpy as np

from rtspeckle.detection.result import Result
from tools.studies.report import Report
from tools.studies.runs import Scene, required, start_run
from tools.studies.scoring import Planted, limit_at, pair, sample
from tools.studies.work import Work

FRAMES = 100
SNR = 12.0
SEPARATIONS = (2.0, 3.0, 5.0, 10.0)
"""In lambda/D."""
SCENES = {
    "Sensor, turning sky": Scene("rough").simulating(seed=6000),
    "Sensor, sky at rest": Scene("rough").simulating(seed=6001, sky_turn_deg_per_frame=0),
    "Adaptive optics": Scene("adaptive").simulating(seed=6002),
}
TOLERANCE = 0.15
"""Of the flux. The runs' photon noise differs, and absorption would cost far more than this."""


def study(work: Work, report: Report) -> None:
    count = work.size(len(SEPARATIONS), 1)
    empty = {
        name: start_run(work, scene.simulating(companions=[]), FRAMES)
        for name, scene in SCENES.items()
    }
    started = {
        name: [
            (planted, start_run(work, scene.simulating(companions=[planted]), FRAMES))
            for planted in _companions(required(empty[name].result()))[:count]
        ]
        for name, scene in SCENES.items()
    }
    rows = []
    for name, runs in started.items():
        null, shares = required(empty[name].result()), []
        false = len(null.candidates)
        for planted, pending in runs:
            matches, others = pair(pending.result().trusted, [planted])
            false += len(others)
            noise = sample(null.flux_ratio, *planted[:2]) / planted[2]
            shares.append(matches[0].flux_share - noise if matches else 0.0)
        rows.append([name, *(f"{share:.2f}" if share else "Missed" for share in shares)])
        report.check(
            f"{name}, least share recovered", min(shares), 1 - 2 * TOLERANCE, 1 + TOLERANCE
        )
        report.check(f"{name}, mean share", float(np.mean(shares)), 1 - TOLERANCE, 1 + TOLERANCE)
        report.check(f"{name}, false candidates", false, 0, 0)
    report.table(["Separation, λ/D", *(f"{each:g}" for each in SEPARATIONS[:count])], rows)


def _companions(null: Result) -> list[Planted]:
    planted = []
    for index, separation in enumerate(SEPARATIONS):
        at = separation * null.resolution_px * np.exp(1j * (0.6 + 2.4 * index))
        ratio = float(f"{SNR / 5 * limit_at(null, separation):.2g}")
        planted.append((round(at.real, 1), round(at.imag, 1), ratio))
    return planted
