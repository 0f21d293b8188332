"""The `rtspeckle` command: its table of commands, and how errors reach the user.

Command modules import only Typer and the standard library at the top, so that help is quick.
"""

import functools
import importlib
import inspect
import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any, NoReturn

import typer

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.text import printable

# Name: "module:function" in this package, in the order of `--help`.
COMMANDS: dict[str, str] = {
    # Get a result.
    "demo": "demo:demo",
    "run": "run:run",
    "replay": "replay:replay",
    # Look at a run.
    "monitor": "monitor:monitor",
    "control": "monitor:control",
    "report": "report:report",
    "merge": "merge:merge",
    # Prepare.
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

_HELP = """Find faint companions in speckle frames, while the frames arrive.

Example:
    rtspeckle demo
"""
_WRONG_PATH = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 finished, 2 bad input, 1 failed."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Accents, in an ASCII locale.
    names = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    build_app(names)(arguments, prog_name="rtspeckle")


def build_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    """The Typer application with the named commands."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # Help names sections such as [wfs], which are not markup.
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(help=_keep_examples(_HELP))(_common_options)
    for name in names:
        module, function = COMMANDS[name].split(":")
        command = getattr(importlib.import_module(f"{__name__}.{module}"), function)
        app.command(name, help=_keep_examples(inspect.getdoc(command) or ""))(_guarded(command))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("rtspeckle", version("rtspeckle"))
        raise typer.Exit


def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The options that stand before a command."""


def _keep_examples(text: str) -> str:
    """Mark the paragraphs that begin with "Example", so that their lines are not refilled."""
    return re.sub(r"\n\n(?=Example)", "\n\n\b\n", text)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with each foreseeable failure turned into one line and an exit status."""

    @functools.wraps(command)
    def guarded(*positional: Any, **named: Any) -> None:
        try:
            command(*positional, **named)
            sys.stdout.flush()
        except RtspeckleError as error:
            _fail(str(error), 2 if isinstance(error, InputError) else 1)
        except BrokenPipeError:
            # The reader has gone, as `head` does. Keep Python's last flush from complaining.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(1) from None
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _fail(f"{place}{error.strerror or error}", 2 if isinstance(error, _WRONG_PATH) else 1)
        except MemoryError:
            _fail("out of memory", 1)
        except KeyboardInterrupt:
            _fail("interrupted", 1)

    return guarded


def _fail(message: str, status: int) -> NoReturn:
    print(f"rtspeckle: {printable(message)}", file=sys.stderr)
    raise SystemExit(status)
