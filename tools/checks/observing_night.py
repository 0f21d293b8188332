"""Reduce a simulated night in one command, and hold its table against the truth.

    python -m tools.checks.observing_night [--seed N] [--keep FOLDER] [--no-kill]

Six stars in two filters: a calibration pair, a pair in two cubes, a triple on the other side of the
pier, a single star, a clouded star, and a pair whose file is cut off. There are darks, flats, and a
file that holds no frames. The night is then reduced again, and killed three times on the way.
It takes about five minutes of one core.
"""

import argparse
import cmath
import itertools
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tomli_w
from astropy.io import fits
from astropy.table import Table

from bench_sim.source import open_source
from rtspeckle.config.load import config_from_dict

SCALE_MAS, NORTH_DEG, R0_AT_500_M = 78.4, 113.0, 0.11
BANDS = {"600/40": (600.0, 40.0), "800/40": (800.0, 40.0)}
INSTRUMENT = {
    "telescope": {"diameter_m": 0.6, "obscuration": 0.3},
    "camera": {"wavelength_nm": 600.0, "bandwidth_nm": 40.0, "pixel_scale_mas": 80.0},
    "sky": {"mirror": False},
}
# Arcseconds, position angle, and the magnitude difference in each band.
STARS = {
    "STF 1": [(1.2, 251.0, (2.0, 1.8))],
    "HD 2": [(0.7, 131.0, (4.5, 3.9))],
    "HD 3": [(0.9, 20.0, (3.0, 3.0)), (1.4, 300.0, (4.8, 4.2))],
    "HD 4": [],
    "HD 5": [(0.8, 75.0, (3.0, 3.0))],
    "HD 6": [(1.0, 190.0, (3.5, 3.2))],
}
KNOWN_ERRORS = 0.003, 0.15
FRAMES, SIDE_PX, OFFSET_ADU = 32, 72, 200
MOST_SIGMA, LEAST_USED = 3.5, 0.85
KILL_AT = ("STF-1-600-40/checkpoint.npz", "HD-2-800-40/result.fits", "HD-4-600-40/run.log")


def frames_of(star: str, band: int, seed: int, turn_deg: float) -> np.ndarray:
    """Electrons, on a detector without faults."""
    wavelength_nm, bandwidth_nm = list(BANDS.values())[band]
    ratios = [10 ** (-0.4 * mags[band]) for _, _, mags in STARS[star]]
    places = [
        cmath.rect(1000 * arcsec / SCALE_MAS, math.radians(NORTH_DEG + turn_deg + angle_deg))
        for arcsec, angle_deg, _ in STARS[star]
    ]
    camera = {
        "wavelength_nm": wavelength_nm,
        "bandwidth_nm": bandwidth_nm,
        "offset_adu": OFFSET_ADU,
    }
    simulation = {
        "seed": seed,
        "shape_px": [SIDE_PX, SIDE_PX],
        "photons": 2e5,
        "r0_m": R0_AT_500_M * (wavelength_nm / 500) ** 1.2,
        "blank_share": float(star == "HD 5"),
        "companions": [
            [place.real, place.imag, ratio / (1 + sum(ratios))]
            for place, ratio in zip(places, ratios, strict=True)
        ],
    }
    tables = {"camera": camera | {"pixel_scale_mas": SCALE_MAS}, "simulation": simulation}
    with open_source(config_from_dict(INSTRUMENT | tables)) as source:
        frames = itertools.islice(filter(None, source.frames()), FRAMES)
        return np.array([each.science for each in frames], float) - OFFSET_ADU


def write_night(folder: Path, seed: int) -> None:
    """The recordings, night.csv and scope.toml."""
    folder.mkdir(parents=True)
    rng = np.random.default_rng(seed)
    dark = OFFSET_ADU + rng.normal(0, 3, (SIDE_PX, SIDE_PX))
    flat = rng.normal(1, 0.02, dark.shape)

    def write(name: str, light: np.ndarray, **cards: object) -> Path:
        header = fits.Header({"EXPTIME": 0.002, "SIMULATD": True, **cards})
        fits.writeto(folder / name, np.rint(light * flat + dark).astype(np.uint16), header)
        return folder / name

    write("dark.fits", rng.normal(0, 1, (64, *dark.shape)), IMAGETYP="Dark Frame")
    for band, name in enumerate(BANDS):
        write(f"flat_{band}.fits", rng.poisson(3e4, (16, *dark.shape)), FILTER=name)
        for number, star in enumerate(STARS, 1):
            is_west = star == "HD 3"
            cube = frames_of(star, band, 100 * seed + 10 * number + band, 180 * is_west)
            cards = {
                "OBJECT": star,
                "FILTER": name,
                "PIERSIDE": "WEST" if is_west else "EAST",
                "RA": 20.0 * number,
                "DEC": 35.0,
                "DATE-OBS": f"2026-03-01T2{number // 2}:{30 * (number % 2) + 9 * band:02d}:00",
            }
            for part, frames in enumerate(np.split(cube, 2 if star == "HD 2" else 1)):
                path = write(f"cube_{number}{band}{part}.fits", frames, **cards)
            if star == "HD 6" and not band:
                os.truncate(path, 2880 + int(20.5 * 2 * SIDE_PX**2))
    (folder / "cube_700.fits").write_bytes(b"")
    (arcsec, angle_deg, _), errors = STARS["STF 1"][0], KNOWN_ERRORS
    known = np.array([arcsec, angle_deg]) + rng.normal(0, errors)
    (folder / "night.csv").write_text(
        "target,separation,position_angle,separation_error,position_angle_error\n"
        f"STF 1,{known[0]:.4f},{known[1]:.2f},{errors[0]},{errors[1]}\n"
    )
    (folder / "scope.toml").write_text(tomli_w.dumps(INSTRUMENT))


def judge(table: Table) -> Iterator[tuple[bool, str]]:
    """Whether each thing holds, and what was found."""
    for band, found in table.meta["astrometry"].items():
        for key, error, true in (
            ("scale_mas", "scale_error_mas", SCALE_MAS),
            ("north_angle_deg", "north_error_deg", NORTH_DEG),
        ):
            text = f"{band}: {key} is {found[key]:.3f} +- {found[error]:.3f}, truly {true}"
            yield abs(found[key] - true) <= MOST_SIGMA * found[error], text
    yield len(table.meta["astrometry"]) == len(BANDS), "each band has a scale and a north"
    for (star, companions), (band, name) in itertools.product(STARS.items(), enumerate(BANDS)):
        rows = table[(table["target"] == star) & (table["filter"] == f"{name} nm")]
        is_clouded, is_cut = star == "HD 5", star == "HD 6" and not band
        whole = 0 if is_clouded else 20 if is_cut else FRAMES
        listed = rows[~np.ma.getmaskarray(rows["separation"])]
        flags, frames = set(str(rows["flags"][0]).split(",")), rows["frames"][0]
        expected = {"no-result": is_clouded, "cut-file": is_cut, "calibrator": star == "STF 1"}
        yield (
            len(listed) == len(companions) * (not is_clouded)
            and len(rows) == max(len(listed), 1)
            and LEAST_USED * whole <= frames <= whole
            and all((flag in flags) == is_due for flag, is_due in expected.items()),
            f"{star}, {name}: {len(listed)} companions in {frames} frames; {rows['flags'][0]}",
        )
        for row, (arcsec, angle_deg, mags) in zip(listed, companions, strict=False):
            truth = {"separation": arcsec, "position_angle": angle_deg, "delta_mag": mags[band]}
            sigmas = [(row[key] - true) / row[f"{key}_error"] for key, true in truth.items()]
            text = "  {} is off by {:+.1f}, {:+.1f} and {:+.1f} sigma in separation, angle and mag"
            yield max(map(abs, sigmas)) <= MOST_SIGMA, text.format(row["component"], *sigmas)


def reduce(folder: Path, out: Path, kill_at: Path | None = None) -> None:
    """Run the command. Once `kill_at` exists, it is killed with all its processes."""
    command = [sys.executable, "-m", "rtspeckle", "night", str(folder), "--out", str(out)]
    command += ["--config", str(folder / "scope.toml"), "--set", "run.checkpoint_s=0.2"]
    with subprocess.Popen(command, start_new_session=kill_at is not None) as process:
        while kill_at and process.poll() is None and not kill_at.exists():
            time.sleep(0.05)
        if kill_at and process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    if process.returncode != (-signal.SIGKILL if kill_at else 0):
        raise SystemExit(f"the command ended with status {process.returncode}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder that keeps the night")
    parser.add_argument("--no-kill", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = arguments.keep or Path(scratch)
        write_night(root / "night", arguments.seed)
        reduce(root / "night", root / "whole")
        checks = list(judge(Table.read(root / "whole" / "measures.ecsv")))
        if not arguments.no_kill:
            runs = root / "killed" / "runs"
            for moment in KILL_AT:
                reduce(root / "night", runs.parent, runs / moment)
            reduce(root / "night", runs.parent)
            whole, killed = (
                (root / each / "measures.ecsv").read_text() for each in ("whole", "killed")
            )
            checks.append((whole == killed, "killed three times, it gives the same table"))
    for holds, text in checks:
        print("ok    " if holds else "FAILED", text)
    raise SystemExit(not all(holds for holds, _ in checks))


if __name__ == "__main__":
    main()
