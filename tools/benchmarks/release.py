"""The CPU time of a further frame and the depth, beside those of another release.

    python -m tools.benchmarks.release build/recordings OTHER/bin/rtspeckle

Each replays a recording's first frames and then all of them, in turns with the other. The least of
the repeats counts, since whatever else the machine does can only add.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import rtspeckle
from tools.benchmarks import frames
from tools.recorders.cases import RTSPECKLE, Recording, ToolError, read_truth

SKIES = {
    "bare": (Recording("bare-1", "bare", 1, recorder="record_night.py"), 128),
    "night": (Recording("night-1", "night", 1, recorder="record_night.py"), 48),
    "band10": (frames.BAND10, 40),
    "companion": (frames.COMPANION, 32),
}
"""Each with the first frame that counts."""
SEPARATIONS = np.array([3, 5, 7, 10])
"""In lambda/D."""


@dataclass(frozen=True, order=True)
class Replay:
    seconds: float
    largest_mb: float
    limits_mag: tuple[float, ...]


def replay(command: list[str], recording: Path, count: int) -> Replay:
    words: list[object] = [*command, "replay", recording / "science.fits", f"--range=:{count}"]
    words += ["--config", recording / "instrument.toml", "--quiet", "--overwrite"]
    words += ["--wfs", recording / "wfs.fits"] * (recording / "wfs.fits").exists()
    paths = {"PYTHONPATH": os.environ.get("PYTHONPATH", "") * (command == list(RTSPECKLE))}
    with tempfile.TemporaryDirectory() as out:
        arguments = [*map(str, words), "--out", out]
        process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, env=os.environ | paths)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise ToolError(f"{command[0]} failed on {recording.name}")
        result = rtspeckle.load_result(out)
    curve = result.contrast
    limits = np.interp(SEPARATIONS * result.resolution_px, curve.separation_px, curve.limit_mag)
    return Replay(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, tuple(limits.tolist()))


def row(recording: Path, first: int, other: str, repeats: int) -> list[str]:
    counts, commands = (first, read_truth(recording)["frames"]), (list(RTSPECKLE), [other])
    turns = [(index, count) for count in counts for index in range(2)]
    tries = [{t: replay(commands[t[0]], recording, t[1]) for t in turns} for _ in range(repeats)]
    ours, theirs = ([min(each[i, count] for each in tries) for count in counts] for i in range(2))
    ms = [
        1e3 * (long.seconds - short.seconds) / (counts[1] - first) for short, long in (ours, theirs)
    ]
    deeper = np.subtract(ours[1].limits_mag, theirs[1].limits_mag)
    cells = [f"{ms[0]:.0f} and {ms[1]:.0f} ms", f"{ms[0] / ms[1]:.2f}"]
    cells.append(f"{ours[1].seconds:.0f} and {theirs[1].seconds:.0f} s")
    return [*cells, ", ".join(f"{each:+.2f}" for each in deeper), f"{ours[1].largest_mb:.0f} MB"]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, help="a folder with one folder a recording")
    parser.add_argument("other", help="the other release's rtspeckle command")
    parser.add_argument("--only", nargs="+", choices=SKIES, default=list(SKIES))
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=2, metavar="N")
    options = parser.parse_args()
    print("| Sky | A further frame | Ratio | The whole replay | Deeper by, mag | Largest process |")
    print("|---" * 6 + "|")
    try:
        for name in options.only:
            recording, first = SKIES[name]
            cells = row(
                recording.provide(options.recordings), first, options.other, options.repeats
            )
            print("|", " | ".join([name, *cells]), "|", flush=True)
    except (OSError, ToolError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
