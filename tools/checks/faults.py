"""Replay one recording while its processes are killed, and compare with an unbroken run.

python -m tools.checks.faults [RECORDING]
"""

import argparse
import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from tools.checks.driven_run import (
    SMALL,
    DrivenRun,
    difference,
    replay_of,
    scratch_folder,
    simulate,
)

TOLERANCE = 1e-6
Start = Callable[..., DrivenRun]


def past(run: DrivenRun, share: float) -> None:
    run.until(lambda status: status.frames.used > share * (status.total_frames or 1e9))


def unbroken(start: Start) -> str:
    start("--workers", 2).finish()
    return ""


def one_worker(start: Start) -> str:
    start("--workers", 1).finish()
    return ""


def workers_killed(start: Start) -> str:
    run = start("--workers", 2)
    run.until(lambda status: status.workers)
    kills = 0
    while True:
        time.sleep(3.0)
        if run.process.poll() is not None or run.client.status().state == "stopping":
            break
        with contextlib.suppress(ProcessLookupError, IndexError):
            os.kill(run.pids("worker")[0], signal.SIGKILL)
            kills += 1
    run.finish()
    return f"{kills} kills"


def worker_frozen(start: Start) -> str:
    run = start("--workers", 2)
    past(run, 0.2)
    os.kill(run.pids("worker")[0], signal.SIGSTOP)
    run.finish()
    return ""


def stage_killed(role: str) -> Callable[[Start], str]:
    def check(start: Start) -> str:
        run = start("--workers", 2)
        for share in (0.2, 0.6):
            past(run, share)
            os.kill(run.pids(role)[0], signal.SIGKILL)
        run.finish()
        return "twice"

    return check


def all_killed(start: Start) -> str:
    run = start("--workers", 2)
    past(run, 0.6)
    run.kill_all()
    start("--workers", 1, "--resume").finish()
    return (run.folder / "run.log").read_text().rpartition("goes on ")[2].splitlines()[0]


def dask(start: Start) -> str:
    start("--workers", 2, "--scheduler", "local").finish()
    return ""


def dask_worker_killed(start: Start) -> str:
    run = start("--workers", 2, "--scheduler", "local")
    past(run, 0.3)
    family = psutil.Process(run.pids("source")[0]).children(recursive=True)
    max(family, key=lambda process: process.cpu_times().user).kill()
    run.finish()
    return ""


CHECKS = {
    "unbroken": unbroken,
    "one worker": one_worker,
    "a worker killed every 3 s": workers_killed,
    "a worker stopped by SIGSTOP": worker_frozen,
    "the accumulator killed": stage_killed("accumulator"),
    "the source killed": stage_killed("source"),
    "everything killed and resumed": all_killed,
    "Dask": dask,
    "Dask with a worker killed": dask_worker_killed,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?", help="by default, a simulated one")
    parser.add_argument("--frames", type=int, default=1500, help="of the simulated recording")
    parser.add_argument("--only", default="", help="only the checks whose names hold this")
    arguments = parser.parse_args()
    failed = False
    with scratch_folder() as place, contextlib.ExitStack() as stack:
        runs: list[DrivenRun] = []
        recording = arguments.recording or simulate(
            place / "recording", arguments.frames, SMALL, "simulation.companions=[[10,-6,3e-3]]"
        )
        for name, check in CHECKS.items():
            if name != "unbroken" and arguments.only not in name:
                continue

            def start(*more: object, folder: Path = place / name) -> DrivenRun:
                command = [*replay_of(recording), "--set", "run.checkpoint_s=1", *more]
                runs.append(stack.enter_context(DrivenRun(folder, *command)))
                return runs[-1]

            note = check(start)
            time.sleep(1.0)
            apart, orphans = difference(place / "unbroken", place / name), runs[-1].survivors()
            holds = apart <= TOLERANCE and not orphans
            failed |= not holds
            print(
                f"{'ok  ' if holds else 'FAIL'} {name}{note and f' ({note})'}: maps differ by "
                f"{apart:.1e}, {len(orphans)} orphans, {runs[-1].summary()['frames']}",
                flush=True,
            )
    return failed


if __name__ == "__main__":
    sys.exit(main())
