"""`rtspeckle merge`."""

from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError
from rtspeckle.text import printable


def merge(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Finished runs, the earliest first.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for their sum.")],
    overwrite: options.Overwrite = False,
    ignore_headers: Annotated[
        bool,
        typer.Option("--ignore-headers", help="Merge though OBJECT or FILTER differ."),
    ] = False,
    quiet: options.Quiet = False,
    measures: Annotated[
        bool,
        typer.Option(
            "--measures", help="Add no sums: join the measures of any runs or nights in one table."
        ),
    ] = False,
) -> None:
    """Add up runs on one target.

    They are aligned on the sky, and the result is a run folder like any other. Runs that do not
    belong together, or that share frames, are refused. With --measures, each run stays a row, and
    companions are matched across the filters and the nights.

    Example:
        rtspeckle merge runs/monday runs/tuesday --out runs/both
    """
    options.use_one_thread()
    if measures:
        return _join_measures(runs, out, overwrite, quiet)
    from rtspeckle.monitor.view import show_once
    from rtspeckle.results.merge import merge_runs
    from rtspeckle.results.report import write_report
    from rtspeckle.stream.client import RunClient

    merge_runs(runs, out, overwrite, trust_headers=not ignore_headers)
    write_report(out)
    if not quiet:
        with RunClient(str(out)) as client:
            show_once(client.status())


def _join_measures(folders: list[Path], out: Path, overwrite: bool, quiet: bool) -> None:
    from rtspeckle.cli.night import measure_lines
    from rtspeckle.observing.measures import MEASURES, gather
    from rtspeckle.observing.night import RUNS, claim_results
    from rtspeckle.observing.page import PAGE, write_results

    if (out / RUNS).exists():
        raise InputError(f"{out} holds the results of a night; give a new folder")
    if (out / MEASURES).exists() and not overwrite:
        raise InputError(f"{out} already holds measures; replace them with --overwrite")
    observations = gather(folders)
    with claim_results(out):
        rows = write_results(out, observations, out.resolve().name)
    if not quiet:
        print(*measure_lines(rows), printable(f"See {out / PAGE}"), sep="\n")
