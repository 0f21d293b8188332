"""Replay recordings from independent optics, and hold each run against its truth.

    python -m tools.checks.acceptance build/recordings build/acceptance
    python -m tools.checks.acceptance build/recordings build/acceptance --only 'lab*' bright

Missing recordings are made, which needs hcipy. A case is run again only when rtspeckle, score.py or
the recording has changed, so an interrupted call goes on where it was. Exits 0 when all pass.
"""

import argparse
import dataclasses
import fnmatch
import hashlib
import json
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import rtspeckle
from tools.recorders.cases import TOOLS, Recording, ToolError, read_truth, replay

SCORE = TOOLS / "checks" / "score.py"
MEDIAN_SNR = 11.0
"""For each companion of the scenario `companion`, over its five seeds."""
MEDIAN_CASES = [f"companion{seed}" for seed in range(1, 6)]
_OTHER_LAB = {
    "obscuration": 0.35,
    "spiders": 3,
    "spider_angle_deg": 50,
    "size_px": 201,
    "wfs_quarter_turns": 3,
    "static_phase_rad": 0.7,
}
_WRONG_SCALE = {"scale_error": -0.03, "frames": 100, "companions": [[-7, -11, 4e-4]]}
_COARSE = {"pixel_scale_mas": 28, "size_px": 192, "frames": 100, "companions": [[6.5, -3.4, 4e-4]]}
_DIM = {"photons": 1e6, "r0_m": 0.12, "frames": 100, "companions": [[9, -4, 1e-3]]}
_TWO = {"frames": 150, "companions": [[12, 7, 1e-2], [-14, 9, 4e-4]]}
_SHORT: dict[str, Any] = {"frames": 100}
_BRIGHTER = _SHORT | {"companions": [[9, -4, 1.5e-3]]}
_OTHER_LAYERS = {"layers": [[0, 0.4, 10, 200], [3000, 0.3, 18, 300], [9000, 0.3, 30, 330]]}
_LONG = _SHORT | {"exposure_ms": 4, "interval_ms": 4, "companions": [[9, -4, 2e-3]]}
NIGHTS: dict[str, tuple[str, dict[str, Any], float]] = {
    "night": ("night", {}, 12),
    "small": ("small", {}, 9),
    "faint": ("faint", {}, 13),
    "twinkling": ("twinkling", _SHORT, 16),
    "dispersed": ("dispersed", _SHORT, 16),
    "moving": ("moving", _SHORT, 5.5),
    "empty": ("night", {"frames": 600, "companions": []}, 5),
    "layers": ("night", _BRIGHTER | _OTHER_LAYERS, 5),
    "vibration": ("night", _BRIGHTER | {"vibration_mas": 10}, 5),
    "long": ("night", _LONG, 5),
    "bare": ("bare", {}, 9),
}
"""Of record_night.py, each for three seeds: the scenario, its changes and the S/N to reach."""
_NIGHT = "record_night.py"
CASES: list[tuple[Recording, float]] = [
    (Recording("null", "null", 11), 5),
    *((Recording(f"companion{seed}", "companion", seed), 9) for seed in (1, 2, 3)),
    *((Recording(f"companion{seed}", "companion", seed), 5) for seed in (4, 5)),
    (Recording("rotating", "rotating", 6), 9),
    (Recording("bright", "bright", 1), 9),
    (Recording("bright2", "bright", 7, _TWO), 5),
    *(
        (Recording(f"{stem}{seed}", stem.rstrip("_"), seed), 9)
        for stem in ("lab", "rough", "band10_", "band33_")
        for seed in (1, 2, 3)
    ),
    (Recording("roughnull", "rough", 9, {"companions": [], "frames": 600}), 9),
    (Recording("labx", "lab", 8, _OTHER_LAB), 9),
    (Recording("half", "bright", 10, {"companions": [[-9, 14, 0.5]]}), 5),
    (Recording("rough3pc", "rough", 12, _WRONG_SCALE), 5),
    (Recording("coarse28", "companion", 13, _COARSE), 5),
    (Recording("dim", "companion", 14, _DIM), 5),
    *(
        (Recording(f"{name}-{seed}", scenario, seed, changes, _NIGHT), min_snr)
        for name, (scenario, changes, min_snr) in NIGHTS.items()
        for seed in (1, 2, 3)
    ),
    (Recording("calm-1", "calm", 1, _SHORT, _NIGHT), 22.5),
    (Recording("bare-layers", "bare", 4, _OTHER_LAYERS, _NIGHT), 9),
    (Recording("bare-empty", "bare", 3, {"companions": []}, _NIGHT), 5),
]
"""Each with the S/N that its companions must reach."""


@dataclass(frozen=True)
class Outcome:
    """What score.py said of one case."""

    failures: list[str]
    used: str = ""
    snr: list[float] = field(default_factory=list)
    """For each planted companion; 0 if it was not found."""
    flux_of_truth: list[float] = field(default_factory=list)
    empty_sky: str = ""
    seconds: float = 0.0


def code_digest() -> str:
    """Changes with any source file that bears on an outcome."""
    files = [*sorted(Path(rtspeckle.__file__).parent.rglob("*.py")), SCORE]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def outcome_of(recording: Path, out: Path, min_snr: float, code: str) -> Outcome:
    """The stored outcome if it is current, or else a new one. A failed replay is never stored."""
    note = out.with_name(f"{out.name}.json")
    key = {"code": code, "min_snr": min_snr, "truth": read_truth(recording)}
    if note.exists() and (stored := json.loads(note.read_text()))["key"] == key:
        return Outcome(**stored["outcome"])
    started = time.monotonic()
    replay(recording, out)
    outcome = dataclasses.replace(
        score(recording, out, min_snr), seconds=time.monotonic() - started
    )
    partial = note.with_suffix(".partial")
    partial.write_text(json.dumps({"key": key, "outcome": dataclasses.asdict(outcome)}, indent=1))
    partial.replace(note)
    return outcome


def score(recording: Path, out: Path, min_snr: float) -> Outcome:
    """The verdict is score.py's. The figures beside it come from the summary."""
    command = [sys.executable, SCORE, recording, out, f"--min-snr={min_snr}"]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    lines = done.stdout.splitlines()
    failures = [line.removeprefix("FAIL ") for line in lines if line.startswith("FAIL ")]
    if done.returncode and not failures:
        raise ToolError(f"score.py: {done.stderr.strip().rpartition(chr(10))[2]}")
    truth, summary = read_truth(recording), json.loads((out / "summary.json").read_text())
    snr, flux = [], []
    for dx, dy, ratio in truth["companions"]:
        near = (
            c for c in summary["candidates"] if math.dist((c["dx_px"], c["dy_px"]), (dx, dy)) <= 1
        )
        found = next(near, {"snr": 0.0, "flux_ratio": 0.0})
        snr.append(found["snr"])
        flux.append(found["flux_ratio"] / ratio)
    sky = next(line for line in lines if "empty sky" in line).partition("mean ")[2]
    used = f"{summary['frames']['used']}/{truth['frames']}"
    return Outcome(failures, used, snr, flux, sky.replace(" standard deviation", ""))


def median_rule(outcomes: dict[str, Outcome]) -> Outcome:
    """The five seeds as one case."""
    seeds = [outcomes[name].snr for name in MEDIAN_CASES]
    if not all(seeds):
        return Outcome(["a seed has no result"])
    medians = [statistics.median(values) for values in zip(*seeds, strict=True)]
    return Outcome([f"median S/N {snr:.2f}" for snr in medians if snr < MEDIAN_SNR], snr=medians)


def table_row(name: str, min_snr: float, outcome: Outcome) -> str:
    cells = (
        name,
        outcome.used,
        ", ".join(f"{snr:.1f}" for snr in outcome.snr),
        f"{min_snr:g}" if outcome.snr else "",
        ", ".join(f"{ratio:.2f}" for ratio in outcome.flux_of_truth),
        outcome.empty_sky,
        f"{outcome.seconds:.0f}" if outcome.seconds else "",
        f"FAIL: {'; '.join(outcome.failures)}" if outcome.failures else "pass",
    )
    return f"| {' | '.join(cells)} |"


def judge(
    cases: list[tuple[Recording, float]], recordings: Path, runs: Path
) -> Iterator[tuple[str, float, Outcome]]:
    code, outcomes = code_digest(), {}
    for case, min_snr in cases:
        try:
            outcome = outcome_of(case.provide(recordings), runs / case.name, min_snr, code)
        except ToolError as error:
            outcome = Outcome([str(error)])
        outcomes[case.name] = outcome
        yield case.name, min_snr, outcome
    if outcomes.keys() >= set(MEDIAN_CASES):
        yield "companion, median of five", MEDIAN_SNR, median_rule(outcomes)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, help="a folder with one folder a recording")
    parser.add_argument("runs", type=Path, help="a folder for the runs and their outcomes")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN", help="case names")
    arguments = parser.parse_args()
    names = [case.name for case, _ in CASES]
    for pattern in arguments.only:
        if not fnmatch.filter(names, pattern):
            parser.error(f"{pattern} matches none of {', '.join(names)}")
    chosen = {name for pattern in arguments.only for name in fnmatch.filter(names, pattern)}
    cases = [case for case in CASES if case[0].name in chosen]
    print("| Case | Used | S/N | Wanted | Flux / truth | Empty sky: mean, sd | Seconds | Result |")
    print("|---" * 8 + "|", flush=True)
    passed = []
    for name, min_snr, outcome in judge(cases, arguments.recordings, arguments.runs):
        print(table_row(name, min_snr, outcome), flush=True)
        passed.append(not outcome.failures)
    print(f"\n{sum(passed)} of {len(passed)} pass")
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
