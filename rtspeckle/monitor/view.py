"""Following a run: ask for its status at a steady pace, and show each answer."""

import contextlib
import dataclasses
import functools
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType

from rich.console import Console, Group
from rich.live import Live

from rtspeckle.monitor import alignment
from rtspeckle.monitor.console import screen
from rtspeckle.monitor.lines import Log, describe
from rtspeckle.monitor.machine import json_line
from rtspeckle.stream.client import RunClient
from rtspeckle.stream.wire.status import Status

Show = Callable[[Status], None]
_ASK_EVERY_S, _ALIGN_EVERY_S = 0.5, 0.2


def follow_run(folder: Path, align: bool = False) -> None:
    """Show the run that this command started, until it ends."""
    # A reader that leaves, as `head` does, ends the view and not the run.
    with (
        contextlib.suppress(BrokenPipeError),
        RunClient(str(folder), view=align) as client,
        open_view(align=align) as show,
    ):
        follow(client, functools.partial(show_own, show), align=align)


def show_own(show: Show, status: Status) -> None:
    """Show a status, but for why the run failed: the command prints that, as its error."""
    if status.state in ("stopping", "failed") and not status.frames.received:
        return
    if status.state == "failed":
        others = tuple(warning for warning in status.warnings if warning not in status.detail)
        status = dataclasses.replace(status, detail="", warnings=others)
    show(status)


def follow(client: RunClient, *shows: Show, align: bool = False) -> Status:
    """Give each status to all of `shows` until the run ends, and return the last."""
    every_s = _ALIGN_EVERY_S if align else _ASK_EVERY_S
    while True:
        asked_s = time.monotonic()
        status = client.status()
        for show in shows:
            show(status)
        if status.ended:
            return status
        time.sleep(max(asked_s + every_s - time.monotonic(), 0))


def show_once(status: Status, as_json: bool = False, plain: bool = False) -> None:
    if as_json:
        print(json_line(status))
    elif console := None if plain else _terminal():
        _print_whole(status, console)
    else:
        print("\n".join(describe(status)))


@contextlib.contextmanager
def open_view(
    as_json: bool = False, plain: bool = False, every_s: float | None = None, align: bool = False
) -> Iterator[Show]:
    """The console on a terminal, else plain lines."""
    if as_json:
        yield _paced(lambda status: print(json_line(status), flush=True), every_s or 1.0)
    elif console := None if plain else _terminal():
        with _console_view(console, alignment.screen if align else screen) as show:
            yield show if align and not every_s else _paced(show, every_s or 1.0)
    elif align:
        yield _paced(_print_alignment, every_s or 1.0)
    else:
        yield _plain_view(every_s or 5.0)


def _print_alignment(status: Status) -> None:
    lines = describe(status) if status.ended else alignment.describe(status)
    print("\n".join(lines), flush=True)


def _terminal() -> Console | None:
    console = Console()
    return console if sys.stdout.isatty() and not console.is_dumb_terminal else None


def _print_whole(status: Status, console: Console) -> None:
    console.print(screen(status, console, whole=True), soft_wrap=True)


def _paced(show: Show, every_s: float) -> Show:
    """`show`, called at each change of state and otherwise every so often."""
    due_s, state = 0.0, ""

    def paced(status: Status) -> None:
        nonlocal due_s, state
        if status.state != state or time.monotonic() >= due_s:
            due_s, state = time.monotonic() + every_s - _ASK_EVERY_S / 2, status.state
            show(status)

    return paced


def _plain_view(every_s: float) -> Show:
    log = Log(every_s - _ASK_EVERY_S / 2)

    def show(status: Status) -> None:
        if lines := log.lines(status, time.monotonic()):
            print("\n".join(lines), flush=True)

    return show


@contextlib.contextmanager
def _console_view(console: Console, draw: Callable[[Status, Console], Group]) -> Iterator[Show]:
    """The whole screen while the run goes; its last state then stays in the scrollback."""
    live = Live(console=console, screen=True, auto_refresh=False)

    def show(status: Status) -> None:
        if status.ended:
            live.stop()
            _print_whole(status, console)
        else:
            live.start()
            live.update(draw(status, console), refresh=True)

    previous = signal.signal(signal.SIGTERM, _exit)
    try:
        yield show
    finally:
        live.stop()
        signal.signal(signal.SIGTERM, previous)


def _exit(number: int, _: FrameType | None) -> None:
    """Leave by an exception, so that the terminal is restored."""
    raise SystemExit(128 + number)
