"""Attaching to a run, to watch or to control it."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import zmq

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results import layout
from rtspeckle.stream.stored_status import read_status
from rtspeckle.stream.wire.messages import Ask, Control, Done
from rtspeckle.stream.wire.security import client_key
from rtspeckle.stream.wire.sockets import PEER_TIMEOUT_S, Link
from rtspeckle.stream.wire.status import Status

_FRESH_S = 3.0
_START_S = 30.0


def is_address(target: str) -> bool:
    """Whether a run is named by its address, rather than by its folder."""
    return "://" in target


def run_address(target: str) -> str:
    """The address of a run that is going, named by its folder or its address."""
    address = target if is_address(target) else _address_in(Path(target))
    if address is None:
        raise InputError(f"no run is going in {target}")
    return address


class RunClient:
    """A run, named by its folder or its address. Use it as a context manager."""

    def __init__(
        self,
        target: str | Path,
        key: Path | None = None,
        insecure: bool = False,
        view: bool = False,
    ) -> None:
        """With `view`, each status has the view to align by."""
        self._view = view
        self._target = str(target)
        self._folder = None if is_address(self._target) else Path(target)
        names = (layout.LOCK, layout.SUMMARY)
        if self._folder and not any((self._folder / name).exists() for name in names):
            raise InputError(
                f"{target} is neither a run folder nor an address like tcp://HOST:PORT"
            )
        self._key = None if self._folder else client_key(self._target, key, insecure)
        self._context = zmq.Context()
        self._link: Link | None = None
        self._last: Status | None = None
        self._heard_s = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._link is not None:  # First, as an event would block on a monitor that is closed.
            self._link.close(flush=False)
            self._link = None
        self._context.destroy(linger=0)

    def status(self, timeout_s: float = 1.0) -> Status:
        """The run's state now or, if it does not answer in time, the last one known."""
        address = _address_in(self._folder) if self._folder else self._target
        if address is not None and self._ask(address, timeout_s) and self._last:
            return dataclasses.replace(self._last, folder=str(self._folder or self._last.folder))
        if self._folder:
            return self._stored(self._folder)
        if self._last is None:
            return Status("gone", f"nothing answers at {address}", answering=False)
        return _unanswered(self._last, time.monotonic() - self._heard_s < PEER_TIMEOUT_S)

    def control(
        self,
        action: str,
        target: str | None = None,
        overrides: Sequence[str] = (),
        timeout_s: float = 30.0,
    ) -> str:
        """Order pause, resume, stop, next or relearn, and return what the run says to it."""
        # A link of its own, so that an order that timed out is not delivered later.
        link = Link(self._context, run_address(self._target), self._key)
        try:
            link.send(Control(action, target, list(overrides)))
            for message in link.receive(timeout_s):
                if isinstance(message, Done):
                    return message.text
            link.check()
        finally:
            link.close(flush=False)
        raise RtspeckleError(f"the run at {self._target} did not answer in {timeout_s:g} s")

    def _ask(self, address: str, timeout_s: float) -> bool:
        if self._link is None or self._link.address != address:
            if self._link is not None:
                self._link.close(flush=False)
            self._link, self._last = Link(self._context, address, self._key), None
        self._take(self._link, 0.0)  # Late answers, or the run's last word.
        if self._last and self._last.ended:
            return True
        self._link.send(Ask(self._view))
        answered = self._take(self._link, timeout_s)
        if not answered:
            self._link.check()
        return answered

    def _take(self, link: Link, timeout_s: float) -> bool:
        answers = [message for message in link.receive(timeout_s) if isinstance(message, Status)]
        if answers:
            self._last, self._heard_s = answers[-1], time.monotonic()
        return bool(answers)

    def _stored(self, folder: Path) -> Status:
        going = layout.is_claimed(folder)  # Asked first: a run stores its end before it lets go.
        status = dataclasses.replace(read_status(folder), folder=str(folder))
        if status.ended:
            return status
        age_s = time.time() - status.time_s
        if going and age_s < (_START_S if status.state == "starting" else _FRESH_S):
            return status
        return _unanswered(status, going)


def _unanswered(status: Status, going: bool) -> Status:
    if status.ended:
        return status
    state, detail = "gone", "the run vanished without finishing"
    if going:
        state, detail = "stalled", "the accumulator does not answer"
    return dataclasses.replace(status, state=state, detail=detail, answering=False)


def _address_in(folder: Path) -> str | None:
    return layout.read_addresses(folder).get("local") if layout.is_claimed(folder) else None
