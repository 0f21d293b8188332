"""Replay each case of spoil_recording.py, also with rows and columns swapped, and judge the run.

    python -m tools.checks.spoiled build/recordings build/spoiled
    python -m tools.checks.spoiled build/recordings build/spoiled --only '*smear' --swapped no

Missing recordings are made, which needs hcipy. No run may list a false candidate, and the good
recordings must give no warning. Exits 0 when all cases have their right outcome.
"""

import argparse
import fnmatch
import functools
import json
import math
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from rtspeckle.results.contrast_csv import ENDS_EARLY
from tools.recorders import camera_defects, spoil_recording  # noqa: F401  It registers its cases.
from tools.recorders.cases import RTSPECKLE, Recording, ToolError, read_truth

KEPT = 0.8
"""Of the good recording's S/N."""
_SMALL: dict[str, Any] = {"frames": 40, "size_px": 160}
GOOD: dict[str, dict[str, Any]] = {
    "bright": {"frames": 40, "size_px": 192, "companions": [[9, -4, 5e-4]]},
    "faint": _SMALL | {"photons": 3e5, "companions": [[9, -4, 3e-3]]},
    "single": _SMALL | {"frames": 60, "photons": 5e6},
    "turning": _SMALL | {"sky_turn_deg": 60, "companions": [[16, 5, 4e-4]]},
}


@dataclass(frozen=True)
class Right:
    """A case's right outcome."""

    good: str
    says: str = ""
    """A pattern that the command's output must hold."""
    kept: float = 0.0
    """The share of the good recording's S/N that the companion must keep."""
    refused: bool = False


CASES = {
    "row_banding": Right("faint", r"banding of 1\.[3-7]", KEPT),
    "transfer_smear": Right("bright", r"smear of (1\.9|2\.[01])e-04", KEPT),
    "slight_transfer_smear": Right("single", "smear"),
    "column_pattern": Right("faint", "fixed .* a dark", KEPT),
    "angles_wrong_sign": Right("turning", "angles_sign"),
    "angles_in_radians": Right("turning", "radians"),
    "angles_with_frame_numbers": Right("turning", kept=KEPT),
    "sensor_one_frame_late": Right("bright", r"counter_offset = 1\b", refused=True),
    "unsigned_stored_as_signed": Right("bright", kept=KEPT),
    "bayer_fits": Right("bright", "mosaic"),
    "twelve_bits_shifted": Right(
        "bright", "multiples of 16.*gain_e_per_adu = {gain_over_16}", KEPT
    ),
    "clipped_at_65520": Right("bright", r"65520.*camera\.saturation_adu", KEPT),
    "offset_too_high": Right("faint", r"camera\.offset_adu", 0.97),
    "eight_bits": Right("bright", "Rounding, not photon noise"),
    "opposite_row_order": Right("bright", kept=0.97),
    "mean_as_last_frame": Right("bright", r"Fit:? +0\.(8|9)", KEPT),
    "repeated_frames": Right("bright", "repeat"),
    "one_sided_smear": Right("bright", "smear", KEPT),
    "row_droop": Right("bright", "droop", KEPT),
    "charge_trail": Right("bright", "trail", KEPT),
    "amplifier_crosstalk": Right("bright", "ghost", KEPT),
    "column_gains": Right("bright", "gains", KEPT),
    "amplifier_offsets": Right("faint", "offsets", KEPT),
    "pickup": Right("faint", r"ripple of period", KEPT),
    "offset_left_out": Right("faint", r"offset is (99\.[5-9]|100\.[0-5])", 0.97),
    "gain_too_high": Right("bright", r"gain_e_per_adu = (0\.9|1\.0|1\b)", KEPT),
    "scale_off_by_a_fifth": Right("bright", r"pixel_scale_mas is about 20\.[3-9]", refused=True),
}


@dataclass(frozen=True)
class Run:
    """What a replay printed and found."""

    output: str
    refused: bool
    warnings: list[str]
    snr: float
    """Of the companion; 0 if there is none, or it was not found."""
    false: int


def write_case(good: Path, folder: Path, name: str, swapped: bool) -> None:
    """The spoiled recording. Swapping mirrors both cameras, and so the sky's turn."""
    recording = spoil_recording.Recording(good)
    if swapped and recording.angles_text:
        recording.angles = -recording.angles
    if name in spoil_recording.CASES:
        spoil_recording.CASES[name](recording)
    if swapped:
        recording.light = recording.light.swapaxes(1, 2)
        recording.sensor = recording.sensor.swapaxes(1, 2)
        for key, (image, header) in recording.other_files.items():
            step = -1 if header and header.get("ROWORDER") == "BOTTOM-UP" else 1
            recording.other_files[key] = image[::step].T[::step], header
        recording.truth["companions"] = [[y, x, r] for x, y, r in recording.truth["companions"]]
    recording.save(folder)
    if swapped:
        reference = folder / "wfs_reference.fits"
        fits.writeto(reference, fits.getdata(reference, memmap=False).T, overwrite=True)


def replay(folder: Path) -> Run:
    command = [*RTSPECKLE, "replay", folder / "science.fits", "--wfs", folder / "wfs.fits"]
    command += ["--config", folder / "instrument.toml", "--out", folder / "run", "--overwrite"]
    if (folder / "angles.txt").exists():
        command += ["--angles", folder / "angles.txt"]
    done = subprocess.run(
        [*map(str, command), "--workers=1"], capture_output=True, text=True, check=False
    )
    output = " ".join((done.stdout + done.stderr).split())
    (folder / "output.txt").write_text(done.stdout + done.stderr)
    if done.returncode:
        return Run(output, True, [], 0.0, 0)
    summary = json.loads((folder / "run" / "summary.json").read_text())
    places = [place[:2] for place in read_truth(folder)["companions"]]
    real = [
        each["snr"]
        for each in summary["candidates"]
        if any(math.dist((each["dx_px"], each["dy_px"]), place) <= 1 for place in places)
    ]
    false = len(summary["candidates"]) - len(real)
    warnings = [text for text in summary["warnings"] if not text.startswith(ENDS_EARLY)]
    return Run(output, False, warnings, max(real, default=0.0), false)


def failures_of(right: Right, run: Run, clean: Run, folder: Path) -> Iterator[str]:
    if run.refused != right.refused:
        yield "refused" if run.refused else "not refused"
    if run.false:
        yield f"{run.false} false candidates"
    if run.snr < right.kept * clean.snr:
        yield f"S/N under {right.kept:.0%} of the good recording's"
    gain = fits.getheader(folder / "science.fits").get("EGAIN", 1)
    pattern = right.says.replace("{gain_over_16}", f"{gain / 16:.4g}")
    if not re.search(pattern, run.output):
        yield f"does not say '{pattern}'"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN")
    parser.add_argument("--swapped", choices=("no", "yes", "both"), default="both")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if missing := spoil_recording.CASES.keys() - CASES.keys():
        raise ToolError(f"no right outcome is stated for {', '.join(sorted(missing))}")
    failed = []

    def run_of(good: str, name: str, swapped: bool) -> tuple[Run, Path]:
        recording = Recording(f"spoil-{good}-{args.seed}", "null", args.seed, GOOD[good])
        folder = args.out / f"{name}{'-swapped' * swapped}"
        write_case(recording.provide(args.recordings), folder, name, swapped)
        return replay(folder), folder

    def report(folder: Path, figures: str, failures: list[str]) -> None:
        print(f"{folder.name:36}{figures:26}{'; '.join(failures) or 'ok'}", flush=True)
        failed.extend([folder.name] * bool(failures))

    @functools.cache
    def clean(good: str, swapped: bool) -> Run:
        run, folder = run_of(good, good, swapped)
        missed = ["not found"] * (bool(GOOD[good].get("companions")) and not run.snr)
        failures = [*failures_of(Right(good), run, run, folder), *missed, *run.warnings]
        report(folder, f"S/N {run.snr:.1f}", failures)
        return run

    for swapped in {"no": [False], "yes": [True], "both": [False, True]}[args.swapped]:
        for name, right in CASES.items():
            if any(fnmatch.fnmatch(name, pattern) for pattern in args.only):
                before, (run, folder) = (
                    clean(right.good, swapped),
                    run_of(right.good, name, swapped),
                )
                figures = f"S/N {run.snr:.1f} ({run.snr / before.snr:.0%})" if run.snr else ""
                report(folder, figures, list(failures_of(right, run, before, folder)))
    print(f"failed: {', '.join(failed)}" if failed else "all cases have their right outcome")
    return bool(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ToolError as error:
        sys.exit(str(error))
