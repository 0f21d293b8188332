"""The source's work: frames from a camera or a recording, to whichever worker is free."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

from rtspeckle.config.schema import Config
from rtspeckle.results.recorder import Recorder
from rtspeckle.sources.base import FrameSource
from rtspeckle.stream.source.backlog import OVERLOAD, PAUSED, Backlog
from rtspeckle.stream.source.dispatch import Dispatcher
from rtspeckle.stream.source.reader import FileReader, Reader
from rtspeckle.stream.wire import security
from rtspeckle.stream.wire.messages import Invitation, Orders, Progress, Ready, Start
from rtspeckle.stream.wire.sockets import Link, Listener, Peer

_READ_STEP = 8  # A thread reads ahead in batches, so that it seldom changes places with this one.
_ORDERS_FRESH_S = 1.0


def watches_folder(config: Config) -> bool:
    """Whether the source is a watched folder, which is read from its start when it is opened."""
    source = config.source
    return source.kind != "recording" and (source.science.kind or source.kind) == "folder"


class Feeder(Protocol):
    """How frames reach workers: over ZeroMQ, or as tasks on a cluster."""

    addresses: list[str]
    public_key: str | None

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted."""

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""

    def step(self, timeout_s: float) -> bool:
        """Work, or wait at most this long. True if the accumulator may have sent something."""

    def progress(self, session: str) -> Progress:
        """What has happened since the last call."""

    def close(self) -> None:
        """Let go of everything."""


MakeFeeder = Callable[[FrameSource, Config, Invitation, Link], Feeder]


class SocketFeeder:
    """Serves frames to the workers that connect."""

    def __init__(
        self,
        source: FrameSource,
        config: Config,
        invitation: Invitation,
        upstream: Link,
        record: Path | None = None,
    ) -> None:
        self._source, self._settings, self._run_id = source, config.run, invitation.run_id
        self._backlog = Backlog(config.run, source.live, getattr(source, "can_wait", False))
        self._dispatcher = Dispatcher[Peer](self._backlog, config.run)
        self._rereads = watches_folder(config)
        self._allowed: list[str] = []
        self._reading = self._paused = self._stopping = self._news = False
        self._orders_s = 0.0
        self._read_step = _READ_STEP
        self.addresses: list[str] = []
        self.public_key: str | None = None
        with ExitStack() as stack:
            self._listener = Listener(self._handle, self._dispatcher.lose)
            stack.callback(self._listener.close)
            self._bind(invitation, upstream.address)
            self._reader = self._open_reader(config, record)
            stack.callback(self._reader.close)
            self._listener.watch(upstream.socket, self._note_news)
            self._stack = stack.pop_all()

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted."""
        self._dispatcher.rejoin(start)
        if not (self._source.live and self._reading):
            first = self._backlog.next_id
            self._reader.start(first, self._settings.stop_after_frames, first * self._rereads)
            self._reading, self._dispatcher.exhausted = True, False

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""
        self._dispatcher.apply_orders(orders)
        self._paused, self._orders_s = orders.paused, time.monotonic()
        self._stopping |= orders.stop
        if orders.allowed_keys is not None:
            self._allowed = orders.allowed_keys

    def step(self, timeout_s: float) -> bool:
        """Take in frames and hand them out, then wait for news."""
        self._news = False
        self._hand_out()
        if not (self._backlog.drops or self._paused):  # Read ahead once the workers are served.
            handed_out = self._backlog.next_id - len(self._backlog.fresh)
            wanted = handed_out + self._dispatcher.wanted_frames
            self._reader.allow(wanted + -wanted % self._read_step)
            if self._hand_out():
                timeout_s = 0.0
        self._listener.poll(timeout_s)
        return self._news

    def progress(self, session: str) -> Progress:
        """What has happened since the last call."""
        backlog, now_s = self._backlog, time.monotonic()
        if now_s - self._orders_s < _ORDERS_FRESH_S:
            self._dispatcher.check(now_s)
        return Progress(
            session,
            backlog.received,
            ended=self._dispatcher.exhausted and backlog.received == backlog.next_id,
            queued=backlog.waiting,
            losses=backlog.take_losses(),
            workers=self._dispatcher.health(now_s),
            warnings=[*self._source.warnings, *self._dispatcher.warnings],
            unpaired=self._source.unpaired,
            bad_messages=self._listener.bad_messages + getattr(self._source, "bad_messages", 0),
            run_frames=backlog.run_frames,
        )

    def close(self) -> None:
        """Stop reading and listening."""
        self._stack.close()

    def _open_reader(self, config: Config, record: Path | None) -> Reader | FileReader:
        paced = self._source.live or config.source.pace
        if config.source.kind == "recording" and not (paced or record):
            self._read_step = 1
            return FileReader(self._source)
        recorder, room_bytes = Recorder(record) if record else None, config.run.buffer_mb * 1e6 / 8
        reader = Reader(self._source, self._backlog.drops, recorder, room_bytes)
        self._listener.watch(reader.descriptor, reader.clear_signal)
        return reader

    def _hand_out(self) -> bool:
        self._take_in()
        handed = False
        for peer, task in self._dispatcher.tasks(time.monotonic()):
            self._listener.send(peer, task)
            handed = True
        return handed

    def _take_in(self) -> None:
        live, backlog = self._source.live, self._backlog
        for frame, time_s, arrived_s in self._reader.take():
            if frame is None or (backlog.drops and self._paused):
                backlog.skip(time_s, PAUSED if self._paused else OVERLOAD)
            else:
                backlog.offer(frame, arrived_s)
        if self._stopping:
            self._reader.halt()
            if not live:
                backlog.discard_unread()
        self._dispatcher.exhausted = self._reader.finished

    def _handle(self, peer: Peer, message: Any) -> None:
        if not isinstance(message, Ready):
            self._listener.count_bad(f"the source got a {type(message).__name__}")
        elif message.run_id == self._run_id:
            self._dispatcher.ready(peer, message, time.monotonic())

    def _note_news(self) -> None:
        self._news = True

    def _bind(self, invitation: Invitation, upstream: str) -> None:
        settings, address = self._settings, self._settings.source_listen
        if upstream.startswith("ipc://"):  # In the accumulator's private folder.
            self.addresses.append(self._listener.bind(f"{upstream}-source"))
            if address is None and settings.listen:
                address = f"tcp://{security.host_and_port(settings.listen)[0]}:*"
        elif address is None:
            host = security.host_and_port(upstream)[0]
            anywhere = "[::]" if host.startswith("[") else "0.0.0.0"
            address = f"tcp://{host if security.is_local(upstream) else anywhere}:*"
        if address is None:
            return
        if invitation.secured:  # A key of its own, so that the run's secret stays on its host.
            key = security.Key.generate()
            self.public_key = key.public
            gate: security.Gate | None = security.Gate(key, lambda: self._allowed)
        else:
            gate = security.server_gate(address, None, settings.insecure)
        self.addresses.append(self._listener.bind(address, gate))
