"""Measure the processes of a run: serial stages, scaling, latency, memory and start-up.

    python -m tools.benchmarks.stream [RECORDING] [--rows serial latency] [--json]

RECORDING is a folder of science.fits, wfs.fits and instrument.toml, and is repeated where a row
needs more frames than it has. By default the paper's bench is simulated. Use a quiet machine.
"""

import argparse
import contextlib
import functools
import itertools
import json
import os
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil
from astropy.io import fits

from rtspeckle.pipeline.timing import transform_seconds
from rtspeckle.results.folder import read_run
from rtspeckle.stream.wire.status import Status
from tools.checks.driven_run import SMALL, DrivenRun, replay_of, scratch_folder, simulate

STAGES = ("source", "accumulator", "worker")
LATENCY_FRAMES = 2100  # The status covers the last 2,000, which leaves out the start.
ECHO_FRAMES, CAMERA_HZ = 22_000, 2800
CHEAP = ("simulation.shape_px=[56, 56]", "simulation.r0_m=0.3", "detection.radius_px=13")
Figures = dict[str, float]


@dataclass(frozen=True)
class Sample:
    """A going run at one moment."""

    time_s: float
    frames: int
    dropped: int
    cpu_s: Counter[str]
    """By role, and under `all` for every process of the command."""
    memory_mb: dict[str, float]
    """The largest resident size in each role."""


def samples(run: DrivenRun, every_s: float) -> list[Sample]:
    """Samples from the first counted frame until the last frames are handed out."""
    taken = []
    status = run.until(lambda status: status.frames.used)
    roles = {pid: role for role in STAGES for pid in run.pids(role)}
    parent = psutil.Process(run.process.pid)
    processes = [parent, *parent.children(recursive=True)]
    while status.frames.received != status.total_frames and not status.ended:
        cpu_s: Counter[str] = Counter()
        memory_mb = dict.fromkeys(STAGES, 0.0)
        for process in processes:
            role, spent_s = roles.get(process.pid, "other"), sum(process.cpu_times()[:2])
            cpu_s.update({role: spent_s, "all": spent_s})  # type: ignore[arg-type]
            memory_mb[role] = max(memory_mb.get(role, 0.0), process.memory_info().rss / 1e6)
        counts = processed(status), status.frames.dropped
        taken.append(Sample(time.monotonic(), *counts, cpu_s, memory_mb))
        time.sleep(every_s)
        status = run.client.status(30.0)
    run.finish()
    received, *outcomes = (counts := run.summary()["frames"]).values()
    if not received == sum(outcomes) == status.total_frames:
        raise SystemExit(f"the counts of {status.total_frames} frames do not balance: {counts}")
    if len(taken) < 2:
        raise SystemExit("the recording is too short to be timed")
    return taken


def processed(status: Status) -> int:
    return status.frames.used + status.frames.rejected


def at(taken: list[Sample], frames: int) -> Sample:
    return min(taken[:-1], key=lambda sample: abs(sample.frames - frames))


class Bench:
    """The rows, each a method. Runs that several rows need are made once."""

    def __init__(self, recording: Path | None, place: Path) -> None:
        self._given, self._place, self._numbers = recording, place, itertools.count()
        # A slow T would flatter every cost, and a passing disturbance only ever slows it.
        self.transform_s = min(transform_seconds() for _ in range(4))

    def start(self) -> Figures:
        """From the command to the first counted frame: the best of three, for warm caches."""
        times_s = []
        for _ in range(3):
            started_s = time.monotonic()
            with self._run(replay_of(self._recording)) as run:
                run.until(lambda status: status.frames.used)
                times_s.append(time.monotonic() - started_s)
        return {"first_frame_s": min(times_s)}

    def cpu(self) -> Figures:
        """CPU per frame over all processes, from the first counted frame on."""
        return {"all_processes_T": self._cost(self._two_workers, "all", 0)}

    def serial(self) -> Figures:
        """The source's and the accumulator's CPU per frame, with workers that only echo."""
        costs = {f"{role}_T": self._cost(self._echoes, role, 2000) for role in STAGES[:2]}
        return costs | {"echo_frames_per_s": _rate(self._echoes, 2000)}

    def camera(self) -> Figures:
        """A live camera at 2.8 kHz, with workers that only echo. The start is left out."""
        command = [*replay_of(self._repeated(ECHO_FRAMES)), "--workers", 2]
        command += ["--set", "run.overflow=drop-oldest"]
        with self._run(command, ["--echo", "--camera-hz", CAMERA_HZ]) as run:
            taken = samples(run, 0.25)
        first, last = at(taken, 2000), taken[-1]
        return {
            "camera_frames_per_s": _rate(taken, 2000),
            "camera_dropped_frames": last.dropped - first.dropped,
            "camera_source_T": self._cost(taken, "source", 2000),
        }

    def scaling(self) -> Figures:
        """Two workers against one."""
        with self._run([*replay_of(self._recording), "--workers", 1, "--range", ":1000"]) as run:
            one = samples(run, 0.25)
        two = [sample for sample in self._two_workers if sample.frames <= one[-1].frames]
        rates = _rate(one, 0), _rate(two, 0)
        return {
            "one_worker_frames_per_s": rates[0],
            "two_workers_frames_per_s": rates[1],
            "two_workers_against_one": rates[1] / rates[0],
        }

    def latency(self) -> Figures:
        """A live camera at 70 % of the rate that two workers sustain."""
        rate_hz = 0.7 * _rate(self._two_workers, self._two_workers[-1].frames // 4)
        command = [*replay_of(self._repeated(LATENCY_FRAMES)), "--range", f":{LATENCY_FRAMES}"]
        with self._run([*command, "--workers", 2], ["--looped", "--camera-hz", rate_hz]) as run:
            run.finish(3600)
            status = run.client.status()
            seconds = read_run(run.folder).frames["seconds"][-2000:]
        frame_s = statistics.fmean(value for value in seconds if value > 0)
        return {
            "offered_frames_per_s": rate_hz,
            "dropped_frames": status.frames.dropped,
            "mean_frame_s": frame_s,
            "latency_median_frame_times": (status.latency_median_s or 0) / frame_s,
            "latency_p99_frame_times": (status.latency_p99_s or 0) / frame_s,
        }

    def memory(self) -> Figures:
        """The largest process; and growth from 2,000 to 20,000 echoed frames."""
        peak_mb = max(max(sample.memory_mb.values()) for sample in self._two_workers + self._echoes)
        return {"largest_process_mb": peak_mb} | _growth(self._echoes, STAGES[:2], "")

    def long_memory(self) -> Figures:
        """Growth from 2,000 to 20,000 frames with real workers, on small simulated frames."""
        settings = [f"--set={setting}" for setting in CHEAP]
        with self._run(["run", SMALL, "--frames", 21_000, "--workers", 2, *settings], []) as run:
            return _growth(samples(run, 1.0), STAGES, "real_")

    @functools.cached_property
    def _recording(self) -> Path:
        paper = SMALL.with_name("paper.toml")
        return self._given or simulate(self._place / "paper", LATENCY_FRAMES, paper)

    @functools.cached_property
    def _two_workers(self) -> list[Sample]:
        with self._run([*replay_of(self._recording), "--workers", 2]) as run:
            return samples(run, 0.25)

    @functools.cached_property
    def _echoes(self) -> list[Sample]:
        command = [*replay_of(self._repeated(ECHO_FRAMES)), "--workers", 2]
        with self._run(command, stand_ins=["--echo"]) as run:
            return samples(run, 0.25)

    def _cost(self, taken: list[Sample], role: str, first_frame: int) -> float:
        first, last = at(taken, first_frame), taken[-1]
        spent_s = last.cpu_s[role] - first.cpu_s[role]
        frames = last.frames + last.dropped - first.frames - first.dropped
        return spent_s / frames / self.transform_s

    @contextlib.contextmanager
    def _run(
        self, command: list[object], stand_ins: list[object] | None = None
    ) -> Iterator[DrivenRun]:
        folder = self._place / f"run{next(self._numbers)}"
        with DrivenRun(folder, *command, stand_ins=stand_ins) as run:
            yield run

    def _repeated(self, frames: int) -> Path:
        """A recording of at least this many frames, made of links."""
        folder = self._place / f"repeated{frames}"
        if folder.exists():
            return folder
        folder.mkdir()
        length = fits.getval(self._recording / "science.fits", "NAXIS3")
        for path in self._recording.resolve().iterdir():
            if path.name not in ("science.fits", "wfs.fits"):
                (folder / path.name).symlink_to(path)
                continue
            for number in range(-(-frames // length)):
                (folder / f"{path.stem}_{number:06d}.fits").symlink_to(path)
        return folder


def _rate(taken: list[Sample], first_frame: int) -> float:
    first, last = at(taken, first_frame), taken[-1]
    return (last.frames - first.frames) / (last.time_s - first.time_s)


def _growth(taken: list[Sample], roles: tuple[str, ...], prefix: str) -> Figures:
    """Medians over 2,000 frames, as the copies for checkpoints and results come and go."""

    def near(frames: int) -> list[Sample]:
        return [each for each in taken if abs(each.frames - frames) <= 1000] or [at(taken, frames)]

    return {
        f"{prefix}{role}_mb_after_{frames}": statistics.median(
            sample.memory_mb[role] for sample in near(frames)
        )
        for role in roles
        for frames in (2000, 20_000)
    }


def main() -> None:
    usual = ["start", "cpu", "serial", "camera", "scaling", "latency", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("--rows", nargs="+", choices=[*usual, "long_memory"], default=usual)
    parser.add_argument("--json", action="store_true", help="print one object of all the figures")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with scratch_folder() as place:
        bench = Bench(arguments.recording, place)
        figures = {"T_us": 1e6 * bench.transform_s}
        for row in arguments.rows:
            figures |= getattr(bench, row)()
    if arguments.json:
        print(json.dumps(figures))
    else:
        print("\n".join(f"{name:36} {value:10.4g}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
