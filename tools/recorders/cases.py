"""Recordings by the two independent recorders, made when first needed, and their replays."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TOOLS = Path(__file__).resolve().parents[1]
RTSPECKLE = (sys.executable, "-m", "rtspeckle")


class ToolError(Exception):
    """A step failed. The message says which, and why."""


@dataclass(frozen=True)
class Recording:
    """A scenario of a recorder, with changes to its fields."""

    name: str
    scenario: str
    seed: int
    changes: dict[str, Any] = field(default_factory=dict)
    recorder: str = "record_with_hcipy.py"

    def provide(self, recordings: Path) -> Path:
        """Its folder. truth.json is written last, so a folder without one is made again."""
        folder = recordings / self.name
        if not (folder / "truth.json").exists():
            print(f"recording {self.name}", file=sys.stderr, flush=True)
            changes = [f"--set={key}={json.dumps(value)}" for key, value in self.changes.items()]
            recorder = TOOLS / "recorders" / self.recorder
            run(sys.executable, recorder, self.scenario, folder, "--seed", self.seed, *changes)
        truth = read_truth(folder)
        for key, value in {"seed": self.seed, **self.changes}.items():
            if truth[key] != value:
                raise ToolError(f"{folder} was made with {key} = {truth[key]}, not {value}")
        return folder


def read_truth(recording: Path) -> dict[str, Any]:
    return json.loads((recording / "truth.json").read_text())


def replay(recording: Path, out: Path, *flags: object) -> dict[str, Any]:
    """Run `rtspeckle replay` with the recording's own configuration, and return the summary."""
    inputs: list[object] = ["--config", recording / "instrument.toml"]
    for flag, name in ("--wfs", "wfs.fits"), ("--angles", "angles.txt"):
        if (recording / name).exists():
            inputs += [flag, recording / name]
    science = recording / "science.fits"
    run(*RTSPECKLE, "replay", science, *inputs, "--out", out, "--overwrite", "--quiet", *flags)
    return json.loads((out / "summary.json").read_text())


def run(*command: object) -> str:
    """A command's output. If it fails, ToolError gives its last line."""
    words = [str(word) for word in command]
    paths = filter(None, (str(TOOLS.parent), os.environ.get("PYTHONPATH")))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    try:
        done = subprocess.run(words, capture_output=True, text=True, check=False, env=environment)
    except OSError as error:
        raise ToolError(f"{words[0]}: {error.strerror}") from None
    if done.returncode:
        lines = (done.stderr.strip() or done.stdout.strip()).splitlines()
        raise ToolError(lines[-1] if lines else f"{words[1]} ended with status {done.returncode}")
    return done.stdout
