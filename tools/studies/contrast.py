"""The 5 sigma curves, extrapolated to the paper's 1e14 photons by the square-root law."""

import numpy as np

from tools.studies import bias, floor
from tools.studies.report import Report, power
from tools.studies.runs import Scene, required, start_run
from tools.studies.work import Work

PHOTONS = 1e14
BANDS = {"10 %": (60, 300), "33 %": (200, 150)}
"""The width in nm, and the frames."""
SEPARATIONS_MAS = (125, 200, 400, 800)


def study(work: Work, report: Report) -> None:
    long_run, started = bias.start_long_run(work), {}
    for seed, (name, (width_nm, frames)) in enumerate(BANDS.items(), 9201):
        scene = Scene("paper", {"camera.bandwidth_nm": width_nm}).simulating(seed=seed)
        started[name] = start_run(work, scene, frames)
    rows, least = [], max(floor.highest(work).values())
    outcomes = {"One wavelength": long_run.result().outcome}
    for name, outcome in (
        outcomes | {name: each.result() for name, each in started.items()}
    ).items():
        result = required(outcome)
        limits = np.interp(SEPARATIONS_MAS, result.contrast.separation_mas, result.contrast.limit)
        limits *= np.sqrt(result.photons / PHOTONS)
        cells = [power(limit) if limit > least else "Floor" for limit in limits]
        rows.append([name, f"{outcome.frames:,}", *cells])
        report.check(f"{name}, % used", 100 * outcome.used / outcome.frames, 98, 100)
        report.check(f"{name}, candidates", len(result.candidates), 0, 0)
    report.table(["Band", "Frames", *(f"{at / 1000:g}″" for at in SEPARATIONS_MAS)], rows)
