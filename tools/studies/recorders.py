"""A few cases of `tools.checks.acceptance`: frames of other optics, through `rtspeckle replay`."""

import tempfile
from dataclasses import replace
from pathlib import Path

from tools.checks.acceptance import CASES, Outcome, score
from tools.recorders.cases import Recording, read_truth, replay
from tools.studies.report import Report, power
from tools.studies.runs import TRIAL_FRAMES
from tools.studies.work import Work

SKIES = {
    "night-1": "A night, 2 m, sensor",
    "bare-1": "A night, 60 cm, camera alone",
    "companion1": "HCIPy, one wavelength",
    "band33_1": "HCIPy, a 33 % band",
    "lab1": "HCIPy, imperfect bench",
}


def record_and_replay(case: Recording, min_snr: float) -> tuple[int, list[float], Outcome]:
    """The frames, the companions' flux ratios, and how the replay did."""
    with tempfile.TemporaryDirectory() as name:
        recording, out = case.provide(Path(name)), Path(name) / "run"
        replay(recording, out, "--workers=1")
        truth = read_truth(recording)
        ratios = [ratio for *_, ratio in truth["companions"]]
        return truth["frames"], ratios, score(recording, out, min_snr)


def study(work: Work, report: Report) -> None:
    cases, started = {case.name: (case, min_snr) for case, min_snr in CASES}, {}
    for name, sky in SKIES.items():
        case, min_snr = cases[name]
        short = replace(case, changes=case.changes | {"frames": TRIAL_FRAMES})
        started[sky] = work.start(record_and_replay, work.size(case, short), min_snr)
    rows = []
    for sky, pending in started.items():
        frames, ratios, outcome = pending.result()
        snr = ", ".join(f"{each:.0f}" if each else "missed" for each in outcome.snr)
        flux = ", ".join(f"{each:.2f}" for each in outcome.flux_of_truth)
        rows.append([sky, frames, ", ".join(map(power, ratios)), snr, flux])
        report.check(f"{sky}, misses {outcome.failures or ''}".strip(), len(outcome.failures), 0, 0)
    report.table(["Recording", "Frames", "Companion", "S/N", "Flux / truth"], rows)
