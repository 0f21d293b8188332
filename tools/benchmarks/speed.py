"""Measure the table of docs/performance.md, each figure beside its baseline and its target.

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

from rtspeckle.pipeline.timing import seconds_per_call, transform_seconds
from rtspeckle.stream.supervisor.children import core_count
from tools.benchmarks import frames, processes
from tools.benchmarks.gradient import RIVALS, Problem
from tools.benchmarks.table import Row, markdown, project
from tools.recorders.cases import ToolError

FORMAT_VERSION = 1
FRAME_TARGET_T = 120
FULL_FRAME = (256, 88, 256.0)
"""The window, the pupil's samples and the period of a model of all 256 x 256 pixels."""


@dataclasses.dataclass
class Benchmark:
    """The arguments, and what is learned beside the rows."""

    recordings: Path
    chosen: list[str]
    repeats: int
    rivals_python: str
    details: dict[str, Any] = dataclasses.field(default_factory=dict)

    def cost(self, recording: frames.Recording, count: int | None = None) -> frames.Spent:
        # A wide band's frames cost so much that the scatter of the start-up does not matter.
        repeats = 1 if recording is frames.BAND33 else self.repeats
        return frames.frame_cost(recording.provide(self.recordings), repeats, count)

    def bench(self, recording: frames.Recording = frames.COMPANION) -> dict[str, Any]:
        return frames.bench(recording.provide(self.recordings))


def _in_transforms(what: str, spent: frames.Spent, target: float) -> Row:
    times = f"{1e3 * spent.seconds:.1f} ms", f"T = {1e6 * spent.transform_s:.0f} us"
    return Row(what, *times, spent.transforms, "T", at_most=target)


def frame(benchmark: Benchmark) -> Iterator[Row]:
    spent = benchmark.cost(frames.COMPANION)
    yield _in_transforms("CPU a frame, all processes", spent, FRAME_TARGET_T)


def bands(benchmark: Benchmark) -> Iterator[Row]:
    for percent, recording, factor in (10, frames.BAND10, 8), (33, frames.BAND33, 25):
        what = f"CPU a frame, {percent} % band"
        yield _in_transforms(what, benchmark.cost(recording), factor * FRAME_TARGET_T)


def size(benchmark: Benchmark) -> Iterator[Row]:
    small = benchmark.cost(frames.COMPANION, frames.LARGE_FRAMES)
    for how, recording in ("a wider field", frames.WIDE), ("half the pixel scale", frames.FINE):
        large = benchmark.cost(recording)
        times = f"{1e3 * large.seconds:.1f} ms", f"256 x 256: {1e3 * small.seconds:.1f} ms"
        ratio = large.seconds / small.seconds
        yield Row(f"512 x 512, {how}", *times, ratio, "times the cost", at_most=5)


def gradient(benchmark: Benchmark) -> Iterator[Row]:
    own = benchmark.bench()
    for grids in (own["window_px"], own["pupil_size"], own["period_px"]), FULL_FRAME:
        problem, where = Problem(*grids), f"{grids[0]} pixels from {grids[1]} samples"
        ours_s, theirs = problem.folded_transform_seconds(), problem.pruned_fft()
        times = f"{1e6 * ours_s:.0f} us", f"pruned pyFFTW: {1e6 * theirs.seconds:.0f} us"
        yield Row(f"One transform, {where}", *times, theirs.seconds / ours_s, "times as fast")
        ours_s = seconds_per_call(problem.cost_and_gradient)
        rivals, benchmark.details["rivals"] = problem.rivals(benchmark.rivals_python)
        ours_s = (ours_s + seconds_per_call(problem.cost_and_gradient)) / 2
        for key, (name, target) in RIVALS.items():
            theirs = rivals[key]
            yield Row(
                f"Cost and gradient, {where}",
                f"{1e6 * ours_s:.0f} us",
                f"{name}: {1e6 * theirs.seconds:.0f} us, the same to {theirs.difference:.0e}",
                theirs.seconds / ours_s,
                "times as fast",
                at_least=target,
            )


def stream(benchmark: Benchmark) -> Iterator[Row]:
    names = [name for name in processes.NAMES if name in benchmark.chosen]
    benchmark.details["stream"] = figures = processes.measure(names)
    yield from processes.rows(figures)


def profile(benchmark: Benchmark) -> Iterator[Row]:
    """No row of the table, but the stages and the projection below it."""
    benchmark.details["profile"] = speed = benchmark.bench()
    serial_s = processes.serial_seconds(benchmark.details.get("stream", {}))
    benchmark.details["projection"] = project(speed, serial_s)
    yield from ()


GROUPS: dict[str, Callable[[Benchmark], Iterator[Row]]] = {
    "frame": frame,
    "bands": bands,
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
