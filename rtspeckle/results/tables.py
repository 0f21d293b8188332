"""The contrast curve and the candidates, as tables for other programs and for papers."""

import io
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.results.files import FORMAT_VERSION, write_text
from rtspeckle.text import printable

if TYPE_CHECKING:  # Slow to import, and needed late.
    from astropy.table import Table

_J2000_UNIX_S = 946_728_000.0
_JULIAN_YEAR_S = 365.25 * 86_400
_CANDIDATE_COLUMNS = {
    "target": (str, "", "The star"),
    "epoch": (float, "yr", "Julian year of the middle of the run"),
    "position_angle": (float, "deg", "East of north; from +y if north was not stated"),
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
    return 2000 + (float(np.mean(result.observed_s)) - _J2000_UNIX_S) / _JULIAN_YEAR_S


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
    table = Table(
        [
            Column(data, name, unit=unit or None, description=text)
            for data, name, unit, text in columns
        ]
    )
    _write_table(path, table, result)


def write_contrast_csv(path: Path, result: Result) -> None:
    """Write arcseconds and the 5 sigma limit in magnitudes, with no header.

    Such a file cannot carry a doubt, so a result that must not be trusted has none.
    """
    if result.doubt:
        path.unlink(missing_ok=True)
        return
    rows = zip(result.contrast.separation_mas / 1000, result.contrast.limit_mag, strict=True)
    write_text(path, "".join(f"{arcsec:.6f},{mag:.3f}\n" for arcsec, mag in rows if mag >= 0))


def write_candidates(path: Path, result: Result, config: Config, simulated: bool) -> None:
    """Write a row for each candidate, in the terms of a catalogue of double stars."""
    from astropy.table import Table

    rows = [
        (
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
        for each in result.candidates
    ]
    kinds, units, meanings = zip(*_CANDIDATE_COLUMNS.values(), strict=True)
    table = Table(
        rows=rows or None,
        names=list(_CANDIDATE_COLUMNS),
        dtype=kinds,
        units=[unit or None for unit in units],
        descriptions=meanings,
    )
    _write_table(path, table, result, simulated=simulated, north_stated=config.sky.north_stated)


def _write_table(path: Path, table: "Table", result: Result, **facts: Any) -> None:
    table.meta = {
        "format_version": FORMAT_VERSION,
        "frames_used": int(result.frames_used),
        "method": result.method,
        **facts,
        **({"doubt": printable(result.doubt)} if result.doubt else {}),
    }
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    write_text(path, text.getvalue())
