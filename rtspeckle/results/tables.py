"""The contrast curve and the candidates, as tables for other programs and for papers."""

import io
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Candidate, Result, delta_mag
from rtspeckle.results.files import FORMAT_VERSION, write_text
from rtspeckle.text import printable

if TYPE_CHECKING:  # Slow to import, and needed late.
    from astropy.table import Table

_J2000_UNIX_S = 946_728_000.0
_JULIAN_YEAR_S = 365.25 * 86_400
CANDIDATE_COLUMNS = {
    "target": (str, "", "The star"),
    "epoch": (float, "yr", "Julian year of the middle of the run"),
    "position_angle": (float, "deg", "East of north; `north` in the metadata says which"),
    "position_angle_error": (float, "deg", "1 sigma"),
    "separation": (float, "arcsec", "From the star"),
    "separation_error": (float, "arcsec", "1 sigma"),
    "separation_lambda_over_d": (float, "", "The same in lambda/D"),
    "delta_mag": (float, "mag", "How much fainter than the star"),
    "delta_mag_error": (float, "mag", "1 sigma"),
    "filter": (str, "", "The band's centre and full width"),
    "snr": (float, "", "S/N"),
    "method": (str, "", "Wavefront fit or speckle interferometry"),
    "ambiguous": (bool, "", "Whether it may as well lie on the opposite side"),
    "injected": (bool, "", "Whether it was planted in the frames"),
}


def epoch_year(result: Result) -> float:
    """The middle of the run as a Julian year; NaN if the frames have no dates."""
    if not result.observed_s:
        return math.nan
    return julian_year(float(np.mean(result.observed_s)))


def julian_year(unix_s: float) -> float:
    return 2000 + (unix_s - _J2000_UNIX_S) / _JULIAN_YEAR_S


def filter_name(config: Config) -> str:
    """`562/44 nm`: the band's centre and full width."""
    camera = config.camera
    width = f"/{camera.bandwidth_nm:g}" if camera.bandwidth_nm else ""
    return f"{camera.wavelength_nm:g}{width} nm"


def write_contrast(path: Path, result: Result) -> None:
    """Write the 5 sigma limit against separation, as ECSV."""
    from astropy.table import Column, Table

    curve = result.contrast
    columns = [
        (curve.separation_mas, "separation_mas", "mas", "Separation from the star"),
        (curve.separation_px, "separation_px", "pix", "The same in science pixels"),
        (curve.limit, "limit", "", "Flux ratio that gives S/N 5: the median around the star"),
        (curve.photon_limit, "photon_limit", "", "The same if the wavefront were known exactly"),
        (
            curve.throughput,
            "throughput",
            "",
            "Share of a companion's statistic that the analysis leaves",
        ),
        (
            curve.separation_px / result.resolution_px,
            "separation_lambda_over_d",
            "",
            "Separation in lambda/D",
        ),
        (curve.limit_mag, "limit_mag", "mag", "The limit as a magnitude difference"),
    ]
    columns += [
        (delta_mag(limit), f"limit_mag_{method.split()[-1]}", "mag", f"The same by {method} alone")
        for method, limit in curve.limit_by_method.items()
    ]
    table = Table(
        [
            Column(data, name, unit=unit or None, description=text)
            for data, name, unit, text in columns
        ]
    )
    _write_table(path, table, result)


def candidate_row(each: Candidate, result: Result, config: Config) -> dict[str, Any]:
    """Its cells, by the names of `CANDIDATE_COLUMNS`."""
    cells = (
        printable(config.sky.target),
        epoch_year(result),
        each.position_angle_deg,
        each.position_angle_error_deg,
        each.separation_mas / 1000,
        each.separation_error_mas / 1000,
        each.separation_mas / result.resolution_mas,
        each.delta_mag,
        each.delta_mag_error,
        filter_name(config),
        each.snr,
        each.method,
        each.ambiguous,
        each.injected,
    )
    return dict(zip(CANDIDATE_COLUMNS, cells, strict=True))


def write_candidates(path: Path, result: Result, config: Config, simulated: bool) -> None:
    """Write a row for each candidate, in the terms of a catalogue of double stars."""
    from astropy.table import Table

    rows = [tuple(candidate_row(each, result, config).values()) for each in result.candidates]
    kinds, units, meanings = zip(*CANDIDATE_COLUMNS.values(), strict=True)
    table = Table(
        rows=rows or None,
        names=list(CANDIDATE_COLUMNS),
        dtype=kinds,
        units=[unit or None for unit in units],
        descriptions=meanings,
    )
    _write_table(path, table, result, simulated=simulated, **north_facts(config.sky))


def north_facts(sky: Sky) -> dict[str, Any]:
    """For the metadata of a table with position angles: the north from which they count."""
    if not sky.north_stated:
        north = "the detector's +y axis at sky angle 0, as sky.north_angle_deg was not stated"
    elif key := sky.parallactic_key or sky.angle_key:
        north = f"that of {printable(key)} in the recording, which may be of the date and not ICRS"
    elif sky.latitude_deg is not None:
        north = "ICRS (J2000), from the site and the frames' times; not precessed to the epoch"
    else:
        north = "sky.north_angle_deg, taken for ICRS (J2000); not precessed to the epoch"
    return {
        "north_stated": sky.north_stated,
        "north": north,
        "north_angle_deg": sky.north_angle_deg,
        "mirror": sky.mirror,
        **sky.model_dump(
            include={"north_error_deg", "scale_mas", "scale_error_mas"}, exclude_none=True
        ),
    }


def table_text(table: "Table") -> str:
    """A table as ECSV, in which no text is taken for a comment or for a spreadsheet's formula."""
    table = table.copy()
    for name in table.colnames:
        if table[name].dtype.kind == "U" and len(table):
            cells = np.array([as_text(cell) for cell in np.asarray(table[name])])
            table[name] = table[name].astype(cells.dtype)
            np.asarray(table[name])[:] = cells
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    lines = text.getvalue().splitlines(keepends=True)
    first_row = len(lines) - len(table)
    # Astropy quotes a cell only for a blank or a quote in it.
    rows = (re.sub(r"^#[^ \r\n]*", r'"\g<0>"', line) for line in lines[first_row:])
    return "".join([*lines[:first_row], *rows])


def as_text(cell: str) -> str:
    """Quotes do not keep a spreadsheet from evaluating a cell, but an apostrophe before it does."""
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write_table(path: Path, table: "Table", result: Result, **facts: Any) -> None:
    table.meta = {
        "format_version": FORMAT_VERSION,
        "frames_used": int(result.frames_used),
        "method": result.method,
        **facts,
        **({"doubt": printable(result.doubt)} if result.doubt else {}),
    }
    write_text(path, table_text(table))
