"""How errors and Ctrl-C reach the user: as one line and an exit status."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.text import printable

_WRONG_PATH = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)


@contextlib.contextmanager
def reporting_failures() -> Iterator[None]:
    """Turn each foreseeable failure into one line and an exit status."""
    try:
        yield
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


@contextlib.contextmanager
def reporting_interrupts() -> Iterator[None]:
    """Report Ctrl-C as such, even during an import.

    There a library may turn it into another error, and the import system's callbacks would print it
    and go on.
    """
    interrupts: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    def unraisable(report: Any) -> None:
        if not isinstance(report.exc_value, KeyboardInterrupt):
            return usual_hook(report)
        # It cannot be raised from here either, so it is sent again once this call has returned.
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()

    usual_hook = sys.unraisablehook
    is_ours = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    try:
        if is_ours:
            signal.signal(signal.SIGINT, interrupt)
            sys.unraisablehook = unraisable
        yield
    except (KeyboardInterrupt, Exception) as error:
        if not (interrupts or isinstance(error, KeyboardInterrupt)):
            raise
        _fail("interrupted", 1)
    except SystemExit as ending:
        if ending.code != 128 + signal.SIGINT:  # Typer's silent answer, outside a command.
            raise
        _fail("interrupted", 1)
    finally:
        sys.unraisablehook = usual_hook
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _fail(message: str, status: int) -> NoReturn:
    print(f"rtspeckle: {printable(message)}", file=sys.stderr)
    raise SystemExit(status)
