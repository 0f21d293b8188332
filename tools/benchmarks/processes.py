"""The figures of stream.py as rows of the table."""

import json
import sys
from collections.abc import Iterator, Sequence

from tools.benchmarks.table import RATE_HZ, Row
from tools.recorders.cases import run

USUAL = ("serial", "camera", "scaling", "latency", "memory", "start")
NAMES = (*USUAL, "long_memory")
SAME_MEMORY = 1.05
"""Memory counts as unchanged up to this factor."""
Figures = dict[str, float]


def measure(names: Sequence[str]) -> Figures:
    """In one call, since several rows share a run."""
    return json.loads(
        run(sys.executable, "-m", "tools.benchmarks.stream", "--json", "--rows", *names)
    )


def serial_seconds(figures: Figures) -> float | None:
    """The CPU time of the source and the accumulator for a frame, if it was measured."""
    if "source_T" not in figures:
        return None
    return (figures["source_T"] + figures["accumulator_T"]) * figures["T_us"] / 1e6


def rows(figures: Figures) -> Iterator[Row]:
    """One for each figure that is there."""
    unit = f"T = {figures['T_us']:.0f} us"
    for role in ("source", "accumulator"):
        if (cost := figures.get(f"{role}_T")) is not None:
            rate = (
                f"{cost * figures['T_us']:.0f} us, at {figures['echo_frames_per_s']:.0f} frames/s"
            )
            yield Row(f"The {role}, with workers that echo", rate, unit, cost, "T", at_most=1)
    if (rate_hz := figures.get("echo_frames_per_s")) is not None:
        what = "A replay with workers that echo"
        yield Row(what, f"{rate_hz:.0f} frames/s", "", rate_hz, "frames/s", at_least=RATE_HZ)
    if (dropped := figures.get("camera_dropped_frames")) is not None:
        what = "A camera at 2.8 kHz with workers that echo"
        rate_hz = figures["camera_frames_per_s"]
        counted = f"{rate_hz:.0f} frames/s, {dropped:.0f} dropped"
        source = f"the source: {figures['camera_source_T']:.2f} T"
        # The counts are sampled, which is good to 1 %.
        yield Row(what, counted, source, rate_hz, "frames/s", at_least=0.99 * RATE_HZ)
    if (gain := figures.get("two_workers_against_one")) is not None:
        two = f"{figures['two_workers_frames_per_s']:.1f} frames/s"
        one = f"one worker: {figures['one_worker_frames_per_s']:.1f} frames/s"
        yield Row("Two workers", two, one, gain, "times the rate", at_least=1.8)
    if (latency := figures.get("latency_p99_frame_times")) is not None:
        frame_ms = 1e3 * figures["mean_frame_s"]
        yield Row(
            "Latency at 70 % load, 99th percentile",
            f"{latency * frame_ms:.0f} ms, {figures['dropped_frames']:.0f} frames dropped",
            f"a frame: {frame_ms:.1f} ms",
            latency,
            "frame times",
            at_most=5,
        )
    if (largest := figures.get("largest_process_mb")) is not None:
        yield Row(
            "Memory of the largest process", f"{largest:.0f} MB", "", largest, "MB", at_most=400
        )
    yield from _growth(figures)
    if (first_s := figures.get("first_frame_s")) is not None:
        yield Row("First frame counted", f"{first_s:.1f} s", "", first_s, "s", at_most=5)


def _growth(figures: Figures) -> Iterator[Row]:
    for key, late in figures.items():
        if (name := key.removesuffix("_mb_after_20000")) != key:
            role, early = name.removeprefix("real_"), figures[f"{name}_mb_after_2000"]
            what = f"Memory of the {role} after 20,000 {'echoed ' * (role == name)}frames"
            sizes = f"{late:.0f} MB", f"after 2,000: {early:.0f} MB"
            yield Row(what, *sizes, late / early, "times as much", at_most=SAME_MEMORY)
