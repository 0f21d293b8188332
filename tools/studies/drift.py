"""A long run on empty sky, while the seeing and the flux drift."""

import numpy as np

from rtspeckle.detection.result import Result
from tools.studies.report import Report, power
from tools.studies.runs import Scene, follow, required
from tools.studies.scoring import empty_sky, separation_of
from tools.studies.work import Work

SCENE = Scene("paper").simulating(seed=5000, r0_m=0.12, r0_drift_to_m=0.2, photons_drift_to=5e6)
STAGES: tuple[int, ...] = (50, 200, 1000, 5000)
BANDS = ((2.0, 3.0), (3.0, 5.0), (5.0, 8.0), (8.0, 14.0))
"""In lambda/D."""
LIMIT_BAND = (4.0, 6.0)


def cost_of(result: Result, band: tuple[float, float]) -> float:
    """The limit over 5 / sqrt(VARIANCE). It stays the same while the limit falls as it should."""
    ring = _ring(result, band)
    return float(np.median(result.limit[ring] * np.sqrt(result.variance[ring]) / 5))


def study(work: Work, report: Report) -> None:
    outcomes = work.start(follow, SCENE, work.size(STAGES, (32, 64))).result()
    results = [required(outcome) for outcome in outcomes]
    limits = np.array([np.median(result.limit[_ring(result, LIMIT_BAND)]) for result in results])
    rows: list[list[object]] = [
        ["Candidates", *(len(result.candidates) for result in results)],
        ["Rms S/N", *(f"{empty_sky(result).std():.2f}" for result in results)],
        ["Limit at 5 λ/D", *map(power, limits)],
    ]
    report.table(["Frames", *(f"{outcome.frames:,}" for outcome in outcomes)], rows)
    for outcome, result in zip(outcomes, results, strict=True):
        report.check(f"{outcome.frames} frames, std", empty_sky(result).std(), 0.9, 1.1)
    report.check("candidates", sum(len(result.candidates) for result in results), 0, 0)
    for band in BANDS:
        growth = cost_of(results[-1], band) / np.median([cost_of(r, band) for r in results[:-1]])
        name = f"{band[0]:g} to {band[1]:g} lambda/D, last limit over the square-root law"
        report.check(name, float(growth), 0.8, 1.2)


def _ring(result: Result, band: tuple[float, float]) -> np.ndarray:
    separation = separation_of(result)
    return (separation >= band[0]) & (separation < band[1])
