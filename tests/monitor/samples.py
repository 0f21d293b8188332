"""Made-up results and statuses, for testing how they are shown."""

import dataclasses
import time

import numpy as np
from scipy.ndimage import gaussian_filter

from rtspeckle.detection.result import Candidate
from rtspeckle.stream.wire.status import Counts, Findings, History, Status, WorkerHealth

AWKWARD = "<b>β Pic</b> [red]é[/x] \x1b]0;t\x07\x1b[2J :star: {{7*7}} $x^$"
AWKWARD_SHOWN = r"<b>β Pic</b> [red]é[/x] \x1b]0;t\x07\x1b[2J :star: {{7*7}} $x^$"


def candidate(dx_px=12.0, dy_px=7.0, snr=12.4, **changes):
    frames = (10, 25, 50, 100, 200, 400)
    sample = Candidate(
        dx_px=dx_px,
        dy_px=dy_px,
        position_error_px=0.1,
        separation_mas=20 * float(np.hypot(dx_px, dy_px)),
        separation_error_mas=2.0,
        position_angle_deg=float(np.degrees(np.arctan2(-dx_px, dy_px)) % 360),
        position_angle_error_deg=0.4,
        snr=snr,
        flux_ratio=1.52e-4,
        flux_ratio_error=1.2e-5,
        false_alarm_probability=3e-9,
        growth_frames=frames,
        growth_snr=tuple(snr * (count / 400) ** 0.5 for count in frames),
        halves_snr=(8.5, 9.0),
        halves_difference_sigma=0.4,
        turns_with_sky=None,
    )
    return dataclasses.replace(sample, **changes)


def snr_map(candidates, size=81):
    noise = gaussian_filter(np.random.default_rng(3).normal(size=(size, size)), 1.0)
    y, x = np.indices(noise.shape) - size // 2
    peaks = (c.snr * np.exp(-((x - c.dx_px) ** 2 + (y - c.dy_px) ** 2) / 4) for c in candidates)
    return noise / noise.std() + sum(peaks)


def findings(*candidates, doubt=""):
    return Findings(400, candidates, 3.1e-5, 250.0, snr_map(candidates), 20.0, doubt, 3.0)


def doubtful():
    return status(findings=findings(candidate(), doubt="Few frames fit."))


def status(**changes):
    steps = np.arange(120)
    sample = Status(
        state="running",
        time_s=time.time(),
        elapsed_s=65.0,
        folder="/data/runs/tonight",
        target="Sirius",
        total_frames=1000,
        frames=Counts(received=420, used=400, rejected=12, dropped=3),
        rejected_reasons={"the frame does not fit": 9, "no light": 3},
        dropped_reasons={"queue full": 3},
        queued=5,
        received_hz=46.0,
        processed_hz=45.0,
        latency_median_s=0.042,
        latency_p99_s=0.13,
        workers=(
            WorkerHealth("bench:101", "busy", 207, 0.021),
            WorkerHealth("bench:102", "idle", 205, 0.022),
        ),
        history=History(
            frames=tuple(4 * steps),
            r0_m=tuple(0.15 + 0.03 * np.sin((steps - 119) / 15)),
            flux_e=tuple(9.8e6 - 2e4 * (119 - steps)),
            goodness=(1.02,) * 120,
            used_share=(0.97,) * 120,
        ),
        findings=findings(candidate(), candidate(-20, -15, 7.1)),
    )
    return dataclasses.replace(sample, **changes)
