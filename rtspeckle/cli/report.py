"""`rtspeckle report`."""

from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.text import printable


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to write the page, instead of RUN/report.html."),
    ] = None,
) -> None:
    """Write a run as one self-contained HTML page.

    Every finished run already has one. This writes it again, or for a run that is still going or
    was killed. The plots are also saved as PNG files, and the figure for a paper as PDF too.

    Example:
        rtspeckle report runs/tonight --out sirius.html
    """
    from rtspeckle.results.report import write_report

    print(printable(write_report(run, out)))
