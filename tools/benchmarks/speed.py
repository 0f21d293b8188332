"""Measure speed and memory, each figure beside its baseline and its target.

    python -m tools.benchmarks.speed build/recordings --rivals-python build/rivals/bin/python
    python -m tools.benchmarks.speed build/recordings --rows frame profile --out build/speed

It prints Markdown, and with --out also writes benchmark.md and benchmark.json. Missing recordings
are made first, which needs hcipy. Run it on a quiet machine. The exit status is 1 if a row could
not be measured; a missed target is a figure like any other.
"""

import argparse
import dataclasses
import json
import platform
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rtspeckle.pipeline.timing import transform_seconds
from rtspeckle.stream.supervisor.children import core_count
from tools.benchmarks import frames, processes
from tools.benchmarks.gradient import RIVALS, Problem
from tools.benchmarks.table import Row, markdown, project
from tools.recorders.cases import ToolError

FORMAT_VERSION = 1
SKIES = {
    "One wavelength": (frames.COMPANION, 16, 65),
    "10 % band": (frames.BAND10, 40, 150),
    "33 % band": (frames.BAND33, 16, 600),
    "A night": (frames.NIGHT, 60, 250),
}
"""Each with the first frame that counts, and its target in T."""
RIVAL_TARGET = 2


@dataclasses.dataclass
class Benchmark:
    """The arguments, and what is learned beside the rows."""

    recordings: Path
    chosen: list[str]
    repeats: int
    rivals_python: str
    details: dict[str, Any] = dataclasses.field(default_factory=dict)

    def cost(
        self, recording: frames.Recording, count: int | None = None, first: int = 16
    ) -> frames.Spent:
        return frames.frame_cost(recording.provide(self.recordings), self.repeats, count, first)

    def bench(self, recording: frames.Recording) -> dict[str, Any]:
        return frames.bench(recording.provide(self.recordings))


def frame(benchmark: Benchmark) -> Iterator[Row]:
    for name, (recording, first, target) in SKIES.items():
        spent = benchmark.cost(recording, first=first)
        times = f"{1e3 * spent.seconds:.1f} ms", f"T = {1e6 * spent.transform_s:.0f} us"
        yield Row(f"CPU a frame: {name.lower()}", *times, spent.transforms, "T", at_most=target)


def size(benchmark: Benchmark) -> Iterator[Row]:
    small = benchmark.cost(frames.COMPANION, frames.LARGE_FRAMES)
    for how, recording in ("a wider field", frames.WIDE), ("half the pixel scale", frames.FINE):
        large = benchmark.cost(recording)
        times = f"{1e3 * large.seconds:.1f} ms", f"256 x 256: {1e3 * small.seconds:.1f} ms"
        ratio = large.seconds / small.seconds
        yield Row(f"512 x 512, {how}", *times, ratio, "times the cost", at_most=5)


def gradient(benchmark: Benchmark) -> Iterator[Row]:
    for name, recording in ("one wavelength", frames.COMPANION), ("10 % band", frames.BAND10):
        own = benchmark.bench(recording)
        problem = Problem(
            *(own[key] for key in ("window_px", "pupil_size", "period_px", "wavelengths"))
        )
        rivals, benchmark.details["rivals"] = problem.rivals(benchmark.rivals_python)
        for key, rival in RIVALS.items():
            theirs = rivals[key]
            yield Row(
                f"Cost and gradient, {name}",
                f"{1e6 * theirs.own_seconds:.0f} us",
                f"{rival}: {1e6 * theirs.seconds:.0f} us, the same to {theirs.difference:.0e}",
                theirs.seconds / theirs.own_seconds,
                "times as fast",
                at_least=RIVAL_TARGET,
            )


def stream(benchmark: Benchmark) -> Iterator[Row]:
    names = [name for name in processes.NAMES if name in benchmark.chosen]
    benchmark.details["stream"] = figures = processes.measure(names)
    yield from processes.rows(figures)


def profile(benchmark: Benchmark) -> Iterator[Row]:
    """No row of the table, but the stages of a night and the projection below it."""
    benchmark.details["profile"] = speed = benchmark.bench(frames.NIGHT)
    serial_s = processes.serial_seconds(benchmark.details.get("stream", {}))
    benchmark.details["projection"] = project(speed, serial_s)
    yield from ()


GROUPS: dict[str, Callable[[Benchmark], Iterator[Row]]] = {
    "frame": frame,
    "gradient": gradient,
    "stream": stream,
    "size": size,
    "profile": profile,
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{core_count()} cores of {next(names, platform.machine())}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, help="a folder with one folder a recording")
    own = [name for name in GROUPS if name != "stream"]
    parser.add_argument(
        "--rows",
        nargs="+",
        choices=[*own, *processes.NAMES],
        default=[*own, *processes.USUAL],
        help="by default all but long_memory",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="for the Markdown and JSON files")
    parser.add_argument(
        "--repeats", type=int, choices=range(1, 10), default=2, metavar="N", help="of each replay"
    )
    parser.add_argument(
        "--rivals-python", default=sys.executable, metavar="FILE", help="one with jax and dLux"
    )
    arguments = parser.parse_args()
    benchmark = Benchmark(
        arguments.recordings, arguments.rows, arguments.repeats, arguments.rivals_python
    )
    groups = {"stream" if name in processes.NAMES else name for name in arguments.rows}
    started, rows, failures = time.monotonic(), [], {}
    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "machine": machine()}
    with threadpool_limits(1):
        report["transform_s"] = transform_seconds()
        for name in (name for name in GROUPS if name in groups):
            print(f"{time.monotonic() - started:4.0f} s  {name}", file=sys.stderr, flush=True)
            try:
                for row in GROUPS[name](benchmark):
                    rows.append(dataclasses.asdict(row) | {"group": name, "met": row.met})
            except ToolError as error:
                failures[name] = str(error)
            report |= benchmark.details | {"rows": rows, "failures": failures}
            report["elapsed_s"] = time.monotonic() - started
            if arguments.out:  # After each group, so that an interruption loses little.
                arguments.out.mkdir(parents=True, exist_ok=True)
                (arguments.out / "benchmark.json").write_text(json.dumps(report, indent=1))
                (arguments.out / "benchmark.md").write_text(markdown(report))
    print(markdown(report), end="")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
