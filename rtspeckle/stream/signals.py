"""How the processes of a run learn that they should stop."""

import os
import signal
import threading
import time
from collections.abc import Iterable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_requests: list[float] = []
_orphaned = threading.Event()


def catch(numbers: Iterable[int] = STOP_SIGNALS) -> None:
    """Note these signals, rather than die of them. A hangup that `nohup` ignores stays ignored."""
    _requests.clear()
    for number in numbers:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _note)


def stop_requested() -> int:
    """How often this process has been asked to stop."""
    return len(_requests)


def orphaned() -> bool:
    """Whether the parent given to `follow_parent` has died."""
    return _orphaned.is_set()


def follow_parent(parent_pid: int, grace_s: float) -> None:
    """When the parent dies, ask this process to stop, and end it after `grace_s`."""

    def follow() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.25)
        _orphaned.set()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(grace_s)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _note(number: int, frame: object) -> None:
    # Launchers pass on a signal that their whole process group got too. That is one request.
    if not _requests or time.monotonic() - _requests[-1] > 0.2:
        _requests.append(time.monotonic())
