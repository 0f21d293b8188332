"""The Typer application that holds the commands."""

import functools
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from rtspeckle.cli.failures import reporting_failures

_HELP = """Find faint companions in speckle frames, while the frames arrive.

Example:
    rtspeckle demo
"""


def app_of(commands: Mapping[str, str]) -> typer.Typer:
    """The application with these commands, each given as "module:function" in this package."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # Help names sections such as [wfs], which are not markup.
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(help=_keep_examples(_HELP))(_common_options)
    for name, place in commands.items():
        module, function = place.split(":")
        command = getattr(importlib.import_module(f"{__package__}.{module}"), function)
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
    @functools.wraps(command)
    def guarded(*positional: Any, **named: Any) -> None:
        with reporting_failures():
            command(*positional, **named)

    return guarded
