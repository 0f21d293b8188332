"""`rtspeckle night`."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.text import encodable, printable

if TYPE_CHECKING:
    from rtspeckle.observing.grouping import Group
    from rtspeckle.observing.inventory import File
    from rtspeckle.observing.night import Outcome


def night(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The night's recordings.")],
    config: Annotated[Path, typer.Option(metavar="FILE", help="The instrument's configuration.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results. By default, runs/FOLDER."),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Calibration pairs, bands and names. By default, FOLDER/night.csv."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show how the files are grouped.")
    ] = False,
    workers: options.Workers = None,
    settings: options.Settings = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Process on this Dask cluster; `local` starts one."),
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Reduce a night's folder to a table of measures.

    Each star gets a run in each filter. The same command goes on where it stopped, and fits again
    only the stars whose files or settings have changed.

    Example:
        rtspeckle night tonight --config scope.toml --out runs/tonight
    """
    loaded = options.load(config, settings, workers=workers)
    from rtspeckle.config.load import load_config
    from rtspeckle.observing.grouping import group_night
    from rtspeckle.observing.night_table import DEFAULT_NAME, NightTable, read_night_table
    from rtspeckle.observing.run_config import check_for_night

    check_for_night(loaded)
    if loaded.run.workers == 0 and not (scheduler or loaded.run.listen):
        raise InputError("with no worker on this host, give --scheduler")
    table = table or (folder / DEFAULT_NAME if (folder / DEFAULT_NAME).is_file() else None)
    grouping = group_night(folder, loaded, read_night_table(table) if table else NightTable())

    def say(line: str) -> None:
        if not quiet:
            print(printable(line), flush=True)

    for line in (*columns([_HEAD, *map(_described, grouping.groups)]), *grouping.remarks, ""):
        say(line)
    if dry_run:
        return
    from rtspeckle.observing.night import Night, claim_results
    from rtspeckle.observing.page import PAGE, write_results

    make_feeder = None
    if scheduler is not None:
        from rtspeckle.stream.source.cluster import ClusterFeeder

        make_feeder = functools.partial(ClusterFeeder, scheduler=scheduler)
    name = encodable(folder.resolve().name)
    out = out or Path("runs") / name
    has_mirror = "mirror" in load_config(config, settings or ()).sky.model_fields_set
    with claim_results(out):
        outcome = Night(grouping, loaded, out.absolute(), has_mirror, say, make_feeder).reduce()
        rows = write_results(out, outcome.observations, name, outcome.astrometry, outcome.remarks)
    for line in ("", *_on_astrometry(outcome), *measure_lines(rows), f"See {out / PAGE}"):
        say(line)
    if outcome.broken:
        raise RtspeckleError(f"{outcome.broken[0]} failed; the same command tries it again")
    if rows and not any(each.result for each in outcome.observations):
        raise RtspeckleError(f"no star has a result: {outcome.observations[0].fault}")


_HEAD = ("Star", "Filter", "Band", "Frames", "Files", "Dark", "Flat", "")


def _described(group: "Group") -> tuple[str, ...]:
    def listed(files: "list[File]") -> str:
        more = f" and {len(files) - 1} more" if len(files) > 1 else ""
        return f"{files[0].name}{more}" if files else "-"

    band, first = group.band, group.first
    width = f"/{band.bandwidth_nm:g}" if band.bandwidth_nm else ""
    role = "drift" if first.kind == "drift" else "calibration pair" * group.is_calibrator
    notes = [
        role,
        "usual band" * band.is_nominal,
        f"sensor {listed(group.sensor)}" * bool(group.sensor),
    ]
    notes += ["cut off" * any(file.is_cut for file in group.files)]
    return (
        first.target,
        first.filter or "-",
        f"{band.wavelength_nm:g}{width} nm" if band.wavelength_nm else "-",
        f"{group.frames:,}",
        *map(listed, (group.files, group.darks, group.flats)),
        ", ".join(filter(None, notes)),
    )


def _on_astrometry(outcome: "Outcome") -> list[str]:
    lines = []
    for band, found in outcome.astrometry.items():
        line = f"{band}: {found.scale_mas:.3f} +/- {found.scale_error_mas:.3f} mas a pixel"
        if found.north_angle_deg is not None:
            line += (
                f", north at {found.north_angle_deg:.2f} +/- {found.north_error_deg:.2f} degrees"
            )
        lines.append(line + ", mirrored" * found.mirror)
    return lines


def measure_lines(rows: Sequence[dict[str, Any]]) -> list[str]:
    """The main columns of the measures, for a terminal."""

    def number(row: dict[str, Any], name: str, digits: int) -> str:
        value = row.get(name, math.nan)
        return f"{value:.{digits}f}" if math.isfinite(value) else "-"

    numbers = {"position_angle": 2, "separation": 4, "delta_mag": 2, "snr": 1, "limit_mag_1": 1}
    head = ("Star", "Filter", "Angle", "Arcsec", "Mag", "S/N", 'Limit at 1"', "Frames", "Flags")
    cells = [
        (
            row["target"],
            row["filter"],
            *(number(row, name, digits) for name, digits in numbers.items()),
            f"{row['frames']:,}",
            row["flags"],
        )
        for row in rows
    ]
    return columns([head, *cells])


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
