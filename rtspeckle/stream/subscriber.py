"""The receiver of a run's wavefronts, for the user's own program."""

import math
import os
import time
import weakref
from collections import deque
from pathlib import Path
from typing import Self

import zmq

from rtspeckle.detection.result import Wavefront
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results import layout
from rtspeckle.stream.client import is_address
from rtspeckle.stream.wire.messages import End, Subscribe, Wavefronts
from rtspeckle.stream.wire.security import client_key
from rtspeckle.stream.wire.sockets import Link

_ASK_S = 0.5
"""A request is repeated, as a restarted run has forgotten it."""
_START_S = 0.05


class Subscriber:
    """An iterator over the wavefronts of a run that is going. It ends when the run does.

    It gets those of the frames that workers take from now on, as they are fitted. With several
    workers their ids need not rise, and each new target counts from 0. Use it from one thread.

    Args:
        run: The run's folder, or its address such as `tcp://HOST:PORT`.
        key: A key file from `rtspeckle keygen`, which an address beyond loopback needs.
        insecure: Whether to allow such an address without a key.
        timeout_s: Seconds to wait for a run that is starting, or that has stopped answering.

    Raises:
        InputError: No run answers there, or it refuses the key.
        RtspeckleError: While iterating, the run has stopped answering.
    """

    def __init__(
        self,
        run: str | os.PathLike[str],
        *,
        key: Path | str | None = None,
        insecure: bool = False,
        timeout_s: float = 60.0,
    ) -> None:
        if not isinstance(timeout_s, int | float) or not timeout_s > 0:
            raise InputError(f"timeout_s must be a number above 0, not {timeout_s!r}")
        self.missed = 0
        """Wavefronts that the run has skipped, as this subscriber was more than 256 behind."""
        self.latency_s = math.nan
        """Of the last wavefront: from its frame's arrival in the run to its being returned here.
        Between hosts it includes the difference of their clocks."""
        self._run, self._timeout_s = os.fspath(run), timeout_s
        self._waiting: deque[tuple[Wavefront, float]] = deque()
        self._has_ended, self._ask_s = False, 0.0
        address = self._run if is_address(self._run) else self._address_in(Path(run))
        own_key, context = client_key(address, Path(key) if key else None, insecure), zmq.Context()
        self._link = Link(context, address, own_key)
        self._release = weakref.finalize(self, _release, self._link, context)
        try:
            self._receive()
        except RtspeckleError as error:
            self.close()
            raise InputError(str(error)) from None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Wavefront:
        while not (self._waiting or self._has_ended):
            self._receive()
        if not self._waiting:
            self.close()
            raise StopIteration
        wavefront, arrived_s = self._waiting.popleft()
        self.latency_s = time.time() - arrived_s
        return wavefront

    def close(self) -> None:
        """Leave the run, which goes on."""
        self._has_ended = True
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _address_in(self, folder: Path) -> str:
        deadline_s = time.monotonic() + self._timeout_s
        while not ((address := layout.read_addresses(folder)) and layout.is_claimed(folder)):
            if time.monotonic() > deadline_s:
                raise InputError(f"no run is going in {folder}")
            time.sleep(_START_S)
        return address["local"]

    def _receive(self) -> None:
        """Wait for a message, which may be only a sign of life."""
        deadline_s = time.monotonic() + self._timeout_s
        messages = list(self._link.receive())
        while not messages:
            self._link.check()
            if time.monotonic() > deadline_s:
                raise RtspeckleError(
                    f"the run at {self._run} did not answer in {self._timeout_s:g} s"
                )
            if time.monotonic() > self._ask_s:
                self._ask_s = time.monotonic() + _ASK_S
                self._link.send(Subscribe())
            messages = list(self._link.receive(_ASK_S))
        for message in messages:
            self._has_ended |= isinstance(message, End)
            if isinstance(message, Wavefronts):
                self._ask_s, self.missed = 0.0, self.missed + message.missed
                self._waiting.extend(zip(_each_of(message), message.arrived_s, strict=True))


def _each_of(message: Wavefronts) -> list[Wavefront]:
    rows = message.id, message.time_s, message.confirmed, message.phase_rad, message.zernike_rad
    return [Wavefront(*row, message.aperture, message.pupil_x_m) for row in zip(*rows, strict=True)]


def _release(link: Link, context: zmq.Context) -> None:
    link.close(flush=False)
    context.term()
