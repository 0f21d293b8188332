"""The CPU time of a frame in real replays, summed over all processes."""

import functools
import json
import resource
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.timing import transform_seconds
from tools.recorders.cases import RTSPECKLE, Recording, ToolError, read_truth, replay, run

LARGE_FRAMES = 100
_LARGE = {"size_px": 512, "frames": LARGE_FRAMES}
_FINE = {"pixel_scale_mas": 10.31325, "companions": [[18, -8, 1.5e-4], [-26, 34, 9e-5]]}
COMPANION = Recording("companion1", "companion", 1)
BAND10 = Recording("band10_240", "band10", 1, {"frames": 240})
BAND33 = Recording("band33_1", "band33", 1)
NIGHT = Recording("night360", "night", 1, {"frames": 360}, "record_night.py")
WIDE = Recording("wide512", "companion", 1, _LARGE)
FINE = Recording("fine512", "companion", 1, _LARGE | _FINE)
LEAST_USED = 0.97
"""A rejected frame can be cheap, so a replay that uses fewer than this share gives no figure."""


@dataclass(frozen=True)
class Spent:
    seconds: float
    transform_s: float
    """T, measured beside it."""

    @property
    def transforms(self) -> float:
        return self.seconds / self.transform_s


def frame_cost(
    recording: Path, repeats: int, frames: int | None = None, first: int = LEARNING_FRAMES
) -> Spent:
    """A replay of these frames, less one of the `first` of them, over the frames between.

    That leaves out what a run pays once: imports, learning the bench, and the report.
    """
    frames = frames or read_truth(recording)["frames"]
    short, long = (_replay_cost(recording, count, repeats) for count in (first, frames))
    if long.seconds <= short.seconds:
        raise ToolError(f"the start-up of {recording.name} varies too much; try a quieter machine")
    seconds = (long.seconds - short.seconds) / (frames - first)
    return Spent(seconds, long.transform_s)


@functools.cache
def _replay_cost(recording: Path, frames: int, repeats: int) -> Spent:
    """The least of several, since whatever else the machine does can only add."""
    spent, units = [], [transform_seconds()]
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            before = _children_seconds()
            used = replay(recording, Path(folder), f"--range=:{frames}")["frames"]["used"]
            spent.append(_children_seconds() - before)
        if used < int(LEAST_USED * frames):
            raise ToolError(f"only {used} of {frames} frames of {recording.name} were used")
        units.append(transform_seconds())
    return Spent(min(spent), min(units))


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@functools.cache
def bench(recording: Path) -> dict[str, Any]:
    """The output of `rtspeckle bench --json`."""
    config = recording / "instrument.toml"
    return json.loads(run(*RTSPECKLE, "bench", config, "--science", recording, "--json"))
