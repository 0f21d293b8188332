"""Publish frames faster than the fit can take them, and measure what a live run makes of them.

    python -m tools.checks.fast_camera CONFIG CUBE [CUBE ...] [--hz 250] [--seconds 60]

The cubes are FITS or .npy files of a camera alone, with a different frame for each that is sent.
"""

import argparse
import json
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from astropy.io import fits

import rtspeckle
from rtspeckle.frames import Array
from tools.checks.driven_run import DrivenRun, scratch_folder

SEPARATIONS_MAS = (700, 1000, 1400, 2000)
ROLES = ("source", "accumulator", "worker")


def publish(address: str, frames: Array, rate_hz: float) -> None:
    with rtspeckle.Publisher(address) as publisher:
        started_s = time.time()
        for number, frame in enumerate(frames):
            time.sleep(max(started_s + number / rate_hz - time.time(), 0))
            publisher.send(frame, time_s=started_s + number / rate_hz)
        publisher.finish()


def measure(
    config: Path, frames: Array, rate_hz: float, place: Path, *flags: str
) -> dict[str, Any]:
    """The figures of one run, whose folder is left in `place`."""
    address = f"ipc://{place}/frames"
    source = ["--set=source.kind=publisher", f"--set=source.address={address}"]
    with DrivenRun(place / "run", "run", config, "--quiet", *source, *flags) as run:
        run.until(lambda status: status.workers)
        processes = {role: [psutil.Process(pid) for pid in run.pids(role)] for role in ROLES}
        sender = threading.Thread(target=publish, args=(address, frames, rate_hz))
        started_s, first_s, listed, memory_mb = time.monotonic(), None, set(), []
        sender.start()
        while sender.is_alive():
            if findings := run.client.status(30.0).findings:
                first_s = first_s or time.monotonic() - started_s
                listed |= {(round(each.dx_px), round(each.dy_px)) for each in findings.candidates}
            sizes = ([each.memory_info().rss for each in processes[role]] for role in ROLES)
            memory_mb.append([max(each) / 1e6 for each in sizes])
            cpu_s = {r: sum(sum(p.cpu_times()[:2]) for p in processes[r]) for r in ROLES}
            sender.join(0.5 if first_s else 0.1)
        run.finish()
        summary, result = run.summary(), rtspeckle.load_result(run.folder)
    curve, quarters = result.contrast, np.array_split(memory_mb, 4)
    limits = np.interp(SEPARATIONS_MAS, curve.separation_mas, curve.limit_mag).round(2).tolist()
    return {
        "frames": summary["frames"],
        "frames_by_method": summary.get("frames_by_method"),
        "first_limit_s": first_s,
        "limit_mag": dict(zip(SEPARATIONS_MAS, limits, strict=True)),
        "empty_sky_sigma": float(result.snr[result.empty_sky].std()),
        "listed_meanwhile": sorted(listed),
        "candidates": [(c.dx_px, c.dy_px, c.flux_ratio, c.snr) for c in result.candidates],
        "peak_mb_by_quarter": {
            role: [round(float(each[:, index].max())) for each in quarters if len(each)]
            for index, role in enumerate(ROLES)
        },
        "cpu_s": cpu_s,
        "warnings": summary["warnings"],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("cubes", type=Path, nargs="+")
    parser.add_argument("--hz", type=float, default=250.0)
    parser.add_argument("--seconds", type=float, default=60.0)
    arguments, flags = parser.parse_known_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cubes = [
        np.load(each) if each.suffix == ".npy" else fits.getdata(each) for each in arguments.cubes
    ]
    frames = np.concatenate(cubes)[: round(arguments.hz * arguments.seconds)]
    with scratch_folder() as place:
        figures = measure(arguments.config, frames, arguments.hz, place, *flags)
    print(json.dumps(figures))
    received, used, *lost = figures["frames"].values()
    return not (received == used + sum(lost) == len(frames) and used >= 0.95 * received)


if __name__ == "__main__":
    sys.exit(main())
