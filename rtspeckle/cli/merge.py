"""`rtspeckle merge`."""

from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli import options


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
) -> None:
    """Add up runs on one target.

    The result is a run folder like any other. Runs that do not belong together, or that share
    frames, are refused.

    Example:
        rtspeckle merge runs/monday runs/tuesday --out runs/both
    """
    options.use_one_thread()
    from rtspeckle.monitor.view import show_once
    from rtspeckle.results.merge import merge_runs
    from rtspeckle.results.report import write_report
    from rtspeckle.stream.client import RunClient

    merge_runs(runs, out, overwrite, trust_headers=not ignore_headers)
    write_report(out)
    if not quiet:
        with RunClient(str(out)) as client:
            show_once(client.status())
