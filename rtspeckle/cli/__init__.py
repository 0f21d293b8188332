"""The `rtspeckle` command and its table of commands.

Command modules import only Typer and the standard library at the top, so that help is quick. This
one does without Typer, so that Ctrl-C is caught from the start.
"""

import io
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rtspeckle.cli.failures import reporting_interrupts

if TYPE_CHECKING:
    import typer

# Name: "module:function" in this package, in the order of `--help`.
COMMANDS: dict[str, str] = {
    # Get a result.
    "demo": "demo:demo",
    "run": "run:run",
    "replay": "replay:replay",
    "night": "night:night",
    # Look at a run.
    "monitor": "monitor:monitor",
    "control": "monitor:control",
    "report": "report:report",
    "search": "search:search",
    "merge": "merge:merge",
    # Prepare.
    "plan": "plan:plan",
    "inspect": "inspection:inspect",
    "init": "init:init",
    "simulate": "simulate:simulate",
    "calibrate": "calibrate:calibrate",
    "bench": "speed:bench",
    # Spread a run over hosts.
    "accumulator": "stages:accumulator",
    "source": "stages:source",
    "worker": "stages:worker",
    "keygen": "keygen:keygen",
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 finished, 2 bad input, 1 failed."""
    with reporting_interrupts():
        arguments = list(sys.argv[1:] if arguments is None else arguments)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # Accents, in an ASCII locale.
        names = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
        build_app(names)(arguments, prog_name="rtspeckle")


def build_app(names: Iterable[str] = COMMANDS) -> "typer.Typer":
    """The Typer application with the named commands."""
    from rtspeckle.cli.app import app_of

    return app_of({name: COMMANDS[name] for name in names})
