"""How much motion of the phase within a frame, and how much scintillation, the method bears."""

import numpy as np

from tools.studies.report import Report, power
from tools.studies.runs import Outcome, Scene, run
from tools.studies.scoring import Planted, limit_at, pair, sample
from tools.studies.store import Store

FRAMES = 48
SEEDS = (7000, 7001)
COMPANION: Planted = (12.3, -8.6, 5e-4)
SCENE = Scene("paper").simulating(companions=[COMPANION])
WIND_M_S = 20.0
MOTIONS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8)
"""How far the wind carries the phase during the exposure, in r0."""
SCINTILLATIONS = (0.001, 0.003, 0.01, 0.03, 0.1)
SURE_SNR = 8.5
"""A companion that the limit puts at this S/N must be listed."""


def is_misleading(outcome: Outcome, planted: Planted) -> bool:
    """Whether a shown result lists something false, or misses or misstates the companion."""
    if (result := outcome.trusted) is None:
        return False
    matches, false = pair(result, [planted])
    if matches:
        return bool(false) or not matches[0].is_right
    return bool(false) or 5 * planted[2] > SURE_SNR * sample(result.limit, *planted[:2])


def study(store: Store, report: Report) -> None:
    r0_m = SCENE.true().simulation.r0_m
    motions = {
        motion: SCENE.simulating(wind_m_s=WIND_M_S, exposure_s=motion * r0_m / WIND_M_S)
        for motion in MOTIONS
    }
    flickers = {index: SCENE.simulating(scintillation_index=index) for index in SCINTILLATIONS}
    heads = ["Frames used", "Goodness", "Recovered / true flux", "Limit at 5 lambda/D"]
    heads += ["False", "Warns"]
    for title, scenes in (("Motion, r0", motions), ("Scintillation index", flickers)):
        rows, misleading = [], 0
        for level, scene in scenes.items():
            outcomes = [run(store, "tolerance", scene.simulating(seed=s), FRAMES) for s in SEEDS]
            rows.append([f"{level:g}", *_cells(outcomes)])
            misleading += sum(is_misleading(outcome, COMPANION) for outcome in outcomes)
            report.lines += [f"- {title} {level:g}: {text}" for text in outcomes[0].warnings]
        report.table(title, [title, *heads], rows)
        report.check(f"{title}: runs that mislead", misleading, 0, 0)


def _cells(outcomes: list[Outcome]) -> list[object]:
    fluxes, limits, false = [], [], 0
    for outcome in outcomes:
        matches, others = pair(outcome.trusted, [COMPANION])
        false += len(others)
        fluxes.append("no result" if outcome.trusted is None else "missed")
        for match in matches:
            error = match.found.flux_ratio_error / COMPANION[2]
            fluxes[-1] = f"{match.flux_share:.2f} ± {error:.2f}"
        if outcome.trusted is not None:
            limits.append(limit_at(outcome.trusted, 5))
    goodness = [outcome.goodness for outcome in outcomes if np.isfinite(outcome.goodness)]
    return [
        f"{100 * np.mean([outcome.used / outcome.frames for outcome in outcomes]):.0f} %",
        f"{np.mean(goodness):.2f}" if goodness else "",
        ", ".join(fluxes),
        power(float(np.mean(limits))) if limits else "",
        false,
        f"{sum(bool(outcome.warnings) for outcome in outcomes)} of {len(outcomes)}",
    ]
