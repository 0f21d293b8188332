"""What scintillation, motion within the exposure and dispersion cost, and whether a run says so."""

import numpy as np

from rtspeckle.detection.result import SkyState
from tools.studies.report import Report, power
from tools.studies.runs import Outcome, Scene, start_run
from tools.studies.scoring import Planted, limit_at, pair, sample
from tools.studies.work import Work

FRAMES = 64
SEEDS = (7000, 7001)
COMPANION: Planted = (12.3, -8.6, 1.5e-3)
SCENE = Scene("paper").simulating(companions=[COMPANION], photons=3e6)
WIND_M_S = 20.0
MOTIONS = (0.2, 0.8)
"""How far the wind carries the phase during the exposure, in r0."""
SCINTILLATIONS = (0.1, 0.3)
DISPERSIONS = (1.0, 2.0)
"""In lambda/D, across a band of 5 %."""
RESOLUTION_MAS = 61.88
SHOWN_LOSS, WARNED_LOSS = 1.5, 2.0
"""From these factors on the ideal sky's limit, a run must show the effect, and must warn."""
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


def scenes() -> dict[str, Scene]:
    r0_m, band = SCENE.true().simulation.r0_m, SCENE.changed({"camera.bandwidth_nm": 30})
    found = {"Ideal": SCENE}
    for index in SCINTILLATIONS:
        found[f"Scintillation index {index:g}"] = SCENE.simulating(scintillation_index=index)
    for name, pause_s in ("", 0.0), (", lone frames", 0.5):
        for motion in MOTIONS:
            exposure_s = motion * r0_m / WIND_M_S
            found[f"Motion of {motion:g} r0{name}"] = SCENE.simulating(
                wind_m_s=WIND_M_S, exposure_s=exposure_s, interval_s=pause_s or exposure_s
            )
    for size in DISPERSIONS:
        found[f"Dispersion of {size:g} λ/D"] = band.simulating(
            dispersion_mas=size * RESOLUTION_MAS, dispersion_angle_deg=40
        )
    return found


def study(work: Work, report: Report) -> None:
    started = {
        name: [
            start_run(work, scene.simulating(seed=s), FRAMES) for s in SEEDS[: work.size(None, 1)]
        ]
        for name, scene in scenes().items()
    }
    rows, misleading, silent, limits = [], [], [], []
    for name, runs in started.items():
        outcomes = [each.result() for each in runs]
        results = [each.trusted for each in outcomes if each.trusted]
        limits.append(float(np.mean([limit_at(each, 5) for each in results] or np.inf)))
        loss, warned = limits[-1] / limits[0], sum(bool(each.warnings) for each in outcomes)
        shown = _shown(results[0].sky) if results else ""
        rows.append([name, f"{2.5 * np.log10(loss):.1f}", ", ".join(map(_flux, outcomes))])
        misleading += [name for outcome in outcomes if is_misleading(outcome, COMPANION)]
        needed = WARNED_LOSS if shown else SHOWN_LOSS
        silent += [name] * int(loss > needed and warned < len(outcomes))
        report.details.say(f"{name}: shows {shown or 'nothing'}. {' '.join(outcomes[0].warnings)}")
    report.table(["Sky", "Depth lost, mag", "Flux / truth"], rows[1:])
    report.say(
        f"Each row has {len(SEEDS)} runs of {FRAMES} frames. The loss is at 5 λ/D, where the ideal "
        f"sky's limit is {power(limits[0])}."
    )
    report.check(f"runs that mislead {misleading or ''}".strip(), len(misleading), 0, 0)
    report.check(f"silent losses {silent or ''}".strip(), len(silent), 0, 0)


def _flux(outcome: Outcome) -> str:
    matches, _ = pair(outcome.trusted, [COMPANION])
    if not matches:
        return "no result" if outcome.trusted is None else "missed"
    error = matches[0].found.flux_ratio_error / COMPANION[2]
    return f"{matches[0].flux_share:.2f} ± {error:.2f}"


def _shown(sky: SkyState | None) -> str:
    sky = sky or SkyState()
    figures = (
        (sky.scintillation_index, "index {:.2g}"),
        (sky.motion_rad, "{:.2f} rad"),
        (sky.dispersion_mas / RESOLUTION_MAS, "{:.2f} lambda/D"),
    )
    return ", ".join(form.format(value) for value, form in figures if value)
