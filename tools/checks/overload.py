"""Offer a live run ten times what its workers can take, and check memory, counts and recording.

python -m tools.checks.overload [--minutes 10]
"""

import argparse
import sys
import time

import numpy as np
import psutil

from rtspeckle.config.load import load_config
from rtspeckle.results.folder import read_run
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from tools.checks.driven_run import SMALL, DrivenRun, scratch_folder

POOL_FRAMES = 64
WORKERS, DELAY_S, RATE_HZ = 2, 0.2, 100.0
"""Workers that sleep over each frame, so that the check is the same on any machine."""
ROLES = ("source", "accumulator", "worker")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0)
    frames = round(parser.parse_args().minutes * 60 * RATE_HZ)
    settings = [f"simulation.frame_rate_hz={RATE_HZ}", f"simulation.pool_frames={POOL_FRAMES}"]
    command = ["run", SMALL, "--record", "--frames", frames, "--workers", WORKERS]
    command += ["--set", "run.overflow=drop-oldest"]
    command += [part for setting in settings for part in ("--set", setting)]
    with (
        scratch_folder() as place,
        DrivenRun(place / "run", *command, stand_ins=["--delay-s", DELAY_S]) as run,
    ):
        run.until(lambda status: status.frames.received > frames / 10)
        processes = [psutil.Process(run.pids(role)[0]) for role in ROLES]
        memory_mb, latency_s = [], 0.0
        while (status := run.client.status(30.0)).frames.received < frames and not status.ended:
            memory_mb.append([process.memory_info().rss / 1e6 for process in processes])
            latency_s = status.latency_p99_s or 0.0
            time.sleep(1.0)
        run.finish()
        counts, table = run.summary()["frames"], read_run(run.folder).frames

        config = load_config(SMALL, settings[1:])
        with open_source(config) as simulator:
            stream = (frame for frame in simulator.frames() if frame is not None)
            pool = [next(stream) for _ in range(POOL_FRAMES)]
        with open_source(replay_config(config, [run.folder / "record"])) as recording:
            right = sum(
                np.array_equal(frame.science, pool[frame.id % POOL_FRAMES].science)
                and np.array_equal(frame.wfs, pool[frame.id % POOL_FRAMES].wfs)  # type: ignore[arg-type]
                and frame.time_s == table["time_s"][frame.id]
                for frame in recording.frames()
                if frame is not None
            )
    done = counts["used"] + counts["rejected"]
    early, late = (np.max(half, axis=0) for half in np.array_split(memory_mb, 2))
    checks = [
        (frames >= 9 * done, f"offered {frames / done:.1f} times what the workers took"),
        (counts["received"] == done + counts["dropped"] == len(table) == frames, f"{counts}"),
        (right == frames, f"{right} frames recorded with the right pixels and times"),
        (latency_s < 2 * 256 / RATE_HZ, f"99th percentile of the latency {latency_s:.2f} s"),
        *(
            (after <= 1.05 * before, f"{role}: peak {before:.0f} MB, then {after:.0f} MB")
            for role, before, after in zip(ROLES, early, late, strict=True)
        ),
    ]
    for holds, text in checks:
        print("ok  " if holds else "FAIL", text)
    return not all(holds for holds, _ in checks)


if __name__ == "__main__":
    sys.exit(main())
