"""Child processes that report their errors, and that do not outlive their parent."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.stream import signals
from rtspeckle.text import printable

# A fork shares the parent's imports, which take longer than anything else at the start. The parent
# therefore has no threads and no sockets. Elsewhere than on Linux, system libraries forbid it.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_ORPHAN_GRACE_S = {"accumulator": 10.0, "source": 1.0, "view": 1.0, "worker": 0.0}
_FROZEN_S = 5.0
_LARGE_BLOCK_BYTES = 8 << 20

log = logging.getLogger(__name__)


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def start_log(path: Path | None) -> None:
    """Send this process's log and Python's warnings to a file, or else to standard error."""
    logging.raiseExceptions = False  # A full disk is reported once, by whoever writes results.
    logging.captureWarnings(True)
    handler: logging.Handler = logging.StreamHandler()
    if path is not None:
        handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(_Formatter("%(asctime)s %(processName)s %(process)d %(message)s"))
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("rtspeckle").setLevel(logging.INFO)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class Child:
    """One process of a run, started at once."""

    def __init__(self, role: str, work: Callable[[], None], log_path: Path | None) -> None:
        self.role = role
        self._errors, writer = _CONTEXT.Pipe(duplex=False)
        arguments = (role, work, log_path, os.getpid(), writer)
        self._process = _CONTEXT.Process(target=_child_main, args=arguments, name=role)
        # Until the child has handlers of its own, signals wait.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOP_SIGNALS)
        try:
            self._process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            writer.close()
        self.pid: int = self._process.pid
        self.sentinel: int = self._process.sentinel
        self._awake_s = time.monotonic()

    @property
    def exit_code(self) -> int | None:
        """None while it runs; negative for a signal."""
        return self._process.exitcode

    def error(self) -> RtspeckleError | None:
        """The error with which the process ended, if it named one. It can be taken once."""
        with contextlib.suppress(EOFError):
            if self._errors.poll():
                text = self._errors.recv_bytes().decode(errors="surrogatepass")
                return (InputError if text[0] == "2" else RtspeckleError)(text[1:])
        return None

    def is_frozen(self) -> bool:
        """Whether a signal has held the process for some seconds."""
        with contextlib.suppress(psutil.Error):
            if psutil.Process(self.pid).status() == psutil.STATUS_STOPPED:
                return time.monotonic() - self._awake_s > _FROZEN_S
        self._awake_s = time.monotonic()
        return False

    def signal(self, number: int) -> None:
        """Send a signal, if the process still runs."""
        if self.exit_code is None:
            os.kill(self.pid, number)

    def end(self, wait_s: float = 0.0) -> None:
        """Wait at most this long for the process to exit, then kill it."""
        self._process.join(wait_s)
        self.signal(signal.SIGKILL)
        self._process.join()


def _child_main(
    role: str, work: Callable[[], None], log_path: Path | None, parent_pid: int, errors: Connection
) -> None:
    # The terminal signals the whole group. The parent decides what that means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signals.catch([signal.SIGTERM])
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals.STOP_SIGNALS)
    signals.follow_parent(parent_pid, _ORPHAN_GRACE_S[role])
    start_log(log_path)
    # After freeing a large block, glibc keeps frame-sized ones rather than fault them in anew.
    bytes(_LARGE_BLOCK_BYTES)
    try:
        work()
    except (RtspeckleError, OSError) as error:
        status = 2 if isinstance(error, InputError) else 1
        if log_path is not None:
            log.error("%s", error)
        with contextlib.suppress(OSError):
            errors.send_bytes(f"{status}{error}"[:8000].encode(errors="surrogatepass"))
        sys.exit(status)
    except Exception:
        log.exception("the %s crashed", role)
        sys.exit(1)
