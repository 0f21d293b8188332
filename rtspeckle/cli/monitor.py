"""`rtspeckle monitor` and `rtspeckle control`."""

import contextlib
import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError
from rtspeckle.text import printable

Run = Annotated[str, typer.Argument(metavar="RUN", help="A run's folder or address.")]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A key from `keygen`, for another host's run.")
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Reach another host without a key.")]


class Action(enum.StrEnum):
    PAUSE = "pause"
    RESUME = "resume"
    STOP = "stop"
    NEXT = "next"
    RELEARN = "relearn"


def monitor(
    run: Run,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
    once: Annotated[bool, typer.Option("--once", help="Print one state and exit.")] = False,
    plain: Annotated[
        bool, typer.Option("--plain", help="Plain lines, also on a terminal.")
    ] = False,
    align: options.Align = False,
    every: Annotated[
        float | None,
        typer.Option(
            min=0.5, metavar="SECONDS", help="Time between updates: 1, or 5 for plain lines."
        ),
    ] = None,
    prometheus: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Also serve metrics, by default on loopback."),
    ] = None,
    key: Key = None,
    insecure: Insecure = False,
) -> None:
    """Watch a run, without touching it.

    It follows the run to its end, with status 1 if the run failed or is gone. Ctrl-C ends only
    the monitor.

    Examples:
        rtspeckle monitor runs/tonight
        rtspeckle monitor runs/tonight --align
        rtspeckle monitor runs/tonight --json --once
    """
    from rtspeckle.monitor import view
    from rtspeckle.monitor.metrics import serve_metrics
    from rtspeckle.stream.client import RunClient

    if once and prometheus is not None:
        raise InputError("--once would leave no time to read --prometheus; give one of them")
    if align and (once or as_json):
        raise InputError("--align follows a run as it goes; leave out --once and --json")
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        client = stack.enter_context(RunClient(run, key, insecure, align))
        if once:
            view.show_once(client.status(), as_json, plain)
            return
        shows = []
        if prometheus is not None:
            url, update = stack.enter_context(serve_metrics(prometheus))
            print(f"Metrics at {printable(url)}", file=sys.stderr)
            shows.append(update)
        shows.append(stack.enter_context(view.open_view(as_json, plain, every, align)))
        if view.follow(client, *shows, align=align).state in ("failed", "gone"):
            raise typer.Exit(1)


def control(
    run: Run,
    action: Annotated[
        Action, typer.Argument(metavar="ACTION", help="pause, resume, stop, next or relearn.")
    ],
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="With next: the new target's name.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="SECTION.KEY=VALUE", help="With next: a [sky] or [source] setting."
        ),
    ] = None,
    key: Key = None,
    insecure: Insecure = False,
) -> None:
    """Pause, resume or stop a run, or go on to the next target.

    `stop` finishes the frames in hand and writes the results. `next` cuts the stream: frames
    sent before it are the old target's, and later ones the new target's. `relearn` learns the bench
    anew, and says that the star is still the same.

    Examples:
        rtspeckle control runs/tonight pause
        rtspeckle control runs/tonight next --target Vega
    """
    from rtspeckle.stream.client import RunClient

    if action != Action.NEXT and (target is not None or overrides):
        raise InputError(f"--target and --set go with next, not with {action}")
    with RunClient(run, key, insecure) as client:
        print(printable(client.control(action.value, target, overrides or ())))
