"""The tables of a set of runs: the measures, the companions, and those for other programs."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtspeckle.observing.grouping import folder_name
from rtspeckle.observing.matching import Companion, Detection
from rtspeckle.observing.measures import (
    COLUMNS,
    FLAGS,
    LIMIT_ARCSEC,
    MEASURES,
    Observation,
    make_table,
    write_table,
)
from rtspeckle.results.files import write_text, writing
from rtspeckle.results.tables import as_text, candidate_row
from rtspeckle.sources.subjects import name_key
from rtspeckle.text import printable

COMPANIONS = "companions.ecsv"
DOUBLE_STARS = "double-stars.csv"
ORBITIZE = "orbitize"
_MJD_AT_J2000, _DAYS_A_YEAR = 51_544.5, 365.25
_COMPANION_COLUMNS = {
    "target": COLUMNS["target"],
    "component": COLUMNS["component"],
    "runs": (int, "", "How many runs list it"),
    "separation": (float, "arcsec", "In the latest of them"),
    "position_angle": (float, "deg", "Likewise"),
    "colour": (float, "mag", "delta_mag in the bluest band less that in the reddest"),
    "colour_error": (float, "mag", "1 sigma"),
    "colour_bands": (str, "", "Those two bands"),
    "motion_east": (float, "mas / yr", "From its star, along a straight line through the nights"),
    "motion_east_error": (float, "mas / yr", "1 sigma"),
    "motion_north": (float, "mas / yr", "Likewise"),
    "motion_north_error": (float, "mas / yr", "1 sigma"),
    "nature": (str, "", "Star or ghost, where the data tell"),
    "evidence": (str, "", "How they tell"),
}
_DOUBLE_STAR_FORMATS = {
    "target": "",
    "components": "",
    "ra": ".5f",
    "dec": ".5f",
    "epoch": ".4f",
    "position_angle": ".2f",
    "position_angle_error": ".2f",
    "separation": ".4f",
    "separation_error": ".4f",
    "delta_mag": ".3f",
    "delta_mag_error": ".3f",
    "filter": "",
    "aperture_m": "g",
    "flags": "",
}


def measure_rows(
    observations: Sequence[Observation], companions: Sequence[Companion], out: Path
) -> list[dict[str, Any]]:
    """The rows of measures.ecsv."""
    found: dict[Observation, list[dict[str, Any]]] = defaultdict(list)
    for companion in companions:
        for each in companion.detections:
            found[each.observation].append(_companion_cells(each, companion))
    rows = []
    for observation in observations:
        star = _star_cells(observation, out)
        for cells in found[observation] or [{}]:
            flags = {*observation.flags, *cells.get("flags", ())}
            named = {"target": star["target"], "flags": ",".join(f for f in FLAGS if f in flags)}
            rows.append(star | cells | named)
    return rows


def _star_cells(observation: Observation, out: Path) -> dict[str, Any]:
    folder = observation.folder
    return {
        "target": printable(observation.target),
        "epoch": observation.epoch,
        "filter": observation.filter,
        "method": observation.result and observation.result.method,
        **dict(zip(("ra", "dec"), observation.place or (), strict=False)),
        "frames": observation.frames,
        "seeing": observation.seeing_arcsec,
        **{f"limit_mag_{each:g}": observation.limit_mag(each) for each in LIMIT_ARCSEC},
        "run": folder and os.path.relpath(folder.resolve(), out.resolve()),
    }


def _companion_cells(detection: Detection, companion: Companion) -> dict[str, Any]:
    assert detection.observation.config is not None
    cells = candidate_row(detection.candidate, detection.result, detection.observation.config)
    flags = ["ghost"] * (companion.nature == "ghost") + ["side-adopted"] * detection.is_flipped
    return cells | {
        "position_angle": detection.angle_deg,
        "delta_mag": detection.candidate.delta_mag,
        "component": companion.component,
        "flags": flags,
    }


def companion_row(companion: Companion) -> dict[str, Any]:
    """Its row of companions.ecsv."""
    latest = companion.detections[-1]
    row = {
        "target": printable(companion.target),
        "component": companion.component,
        "runs": len(companion.detections),
        "separation": latest.candidate.separation_mas / 1000,
        "position_angle": latest.angle_deg,
        "nature": companion.nature,
        "evidence": companion.evidence,
    }
    row |= zip(("colour", "colour_error", "colour_bands"), companion.colour() or (), strict=False)
    for suffix, motion in zip(("", "_error"), companion.motion() or (), strict=False):
        row |= {f"motion_east{suffix}": motion.imag, f"motion_north{suffix}": motion.real}
    return row


def write_tables(
    out: Path, rows: list[dict[str, Any]], companions: Sequence[Companion], **facts: Any
) -> None:
    """`facts` go into the metadata of the measures, which are written last."""
    write_table(
        out / COMPANIONS, make_table(list(map(companion_row, companions)), _COMPANION_COLUMNS)
    )
    _write_double_stars(out / DOUBLE_STARS, companions, out)
    _write_orbitize(out / ORBITIZE, companions)
    used = {flag for row in rows for flag in row["flags"].split(",")}
    flags = {flag: meaning for flag, meaning in FLAGS.items() if flag in used}
    write_table(out / MEASURES, make_table(rows, COLUMNS), flags=flags, **facts)


def _write_double_stars(path: Path, companions: Sequence[Companion], out: Path) -> None:
    rows = []
    for companion in companions:
        for each in companion.measured():
            assert each.observation.config is not None
            cells = _companion_cells(each, companion) | _star_cells(each.observation, out)
            flags = [*each.observation.flags, *cells["flags"]] + ["ambiguous"] * cells["ambiguous"]
            cells |= {
                "components": f"A{companion.component}",
                "aperture_m": each.observation.config.telescope.diameter_m,
                "flags": " ".join(flags),
            }
            rows.append([_cell(cells.get(key), form) for key, form in _DOUBLE_STAR_FORMATS.items()])
    _write_csv(path, _DOUBLE_STAR_FORMATS, rows)


def _cell(value: Any, form: str) -> str:
    if value is None or value != value:
        return ""
    return format(value, form) if form else as_text(value)


def star_files(targets: Iterable[str]) -> Mapping[str, str]:
    """A distinct name for the files of each star, by its `name_key`."""
    names: dict[str, str] = {}
    for target in targets:
        name = folder_name(target)
        while name_key(target) not in names and name.casefold() in map(
            str.casefold, names.values()
        ):
            name += "_"
        names.setdefault(name_key(target), name)
    return names


def _write_orbitize(folder: Path, companions: Sequence[Companion]) -> None:
    """A file for each star. orbitize! numbers its companions from 1, with none left out."""
    names, stars = star_files(each.target for each in companions), defaultdict(list)
    for companion in companions:
        if positions := companion.positions():
            stars[f"{names[name_key(companion.target)]}.csv"].append(positions)
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for path in folder.glob("*.csv"):
            if path.name not in stars:
                path.unlink()
    for name, bodies in stars.items():
        bodies.sort(key=lambda positions: positions[-1].separation_mas)
        rows = [
            [
                f"{_MJD_AT_J2000 + (each.epoch - 2000) * _DAYS_A_YEAR:.5f}",
                str(number),
                *(f"{mas:.3f}" for mas in (each.separation_mas, each.separation_error_mas)),
                *(f"{angle:.4f}" for angle in (each.angle_deg, each.angle_error_deg)),
            ]
            for number, positions in enumerate(bodies, 1)
            for each in positions
        ]
        _write_csv(folder / name, ("epoch", "object", "sep", "sep_err", "pa", "pa_err"), rows)


def _write_csv(path: Path, names: Iterable[str], rows: list[list[str]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(names), *rows])
    write_text(path, text.getvalue())
