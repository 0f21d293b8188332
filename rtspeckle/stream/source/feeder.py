"""The source's work: frames from a camera or a recording, to whichever worker is free."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Event
from rtspeckle.sources.base import FrameSource
from rtspeckle.stream.glimpse import glimpse_of
from rtspeckle.stream.source.dispatch import Dispatcher
from rtspeckle.stream.source.intake import Intake
from rtspeckle.stream.source.reader import Reader
from rtspeckle.stream.wire import security
from rtspeckle.stream.wire.messages import Invitation, Orders, Progress, Ready, Start
from rtspeckle.stream.wire.sockets import Link, Listener, Peer
from rtspeckle.stream.wire.trays import SourceTray

_ORDERS_FRESH_S = 1.0
_GATHER_S = 0.003
"""A fast camera's frames gather for so long, since handing them out singly costs much more."""


class Feeder(Protocol):
    """How frames reach workers: over ZeroMQ, or as tasks on a cluster."""

    addresses: list[str]
    public_key: str | None

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted."""

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""

    def advance(self, run_id: str) -> bool:
        """Turn to the next target. False if the source must be opened again for it."""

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
        overrides: tuple[str, ...] = (),
    ) -> None:
        self._source, self._settings = source, config.run
        self._allowed: list[str] = []
        self._told: list[Event] = []
        self._news = self._is_watched = False
        self._saturation_adu = config.camera.saturation_adu
        self._orders_s = self._stepped_s = 0.0
        self.addresses: list[str] = []
        self.public_key: str | None = None
        self._trays: dict[Peer, SourceTray] = {}
        with ExitStack() as stack:
            self._listener = Listener(self._handle, self._lose)
            stack.callback(self._listener.close)
            self._bind(invitation, upstream.address)
            self._intake = Intake(source, config, invitation, record, overrides)
            stack.callback((reader := self._intake.reader).close)
            self._dispatcher = Dispatcher[Peer](self._intake.present.backlog, config.run)
            if isinstance(reader, Reader):
                self._listener.watch(reader.descriptor, reader.clear_signal)
            self._listener.watch(upstream.socket, self._note_news)
            self._stack = stack.pop_all()

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted."""
        self._dispatcher.rejoin(start)
        self._intake.rejoin(start)
        self._dispatcher.exhausted, self._told = self._intake.is_exhausted, []

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""
        self._dispatcher.apply_orders(orders)
        self._intake.paused, self._orders_s = orders.paused, time.monotonic()
        self._is_watched = orders.wants.view
        self._intake.order_cuts(orders.cuts)
        if orders.stop:
            self._intake.stop()
        if orders.allowed_keys is not None:
            self._allowed = orders.allowed_keys

    def advance(self, run_id: str) -> bool:
        """Turn to the next target. False if the source must be opened again for it."""
        if has_advanced := self._intake.advance(run_id):
            self._dispatcher = Dispatcher[Peer](self._intake.present.backlog, self._settings)
        return has_advanced

    def step(self, timeout_s: float) -> bool:
        """Take in frames and hand them out, then wait for news."""
        self._news = False
        if self._intake.present.backlog.drops and self._dispatcher.task_frames > 1:
            time.sleep(max(0.0, self._stepped_s + _GATHER_S - time.monotonic()))
            self._stepped_s = time.monotonic()
        self._hand_out()
        self._intake.read_ahead(self._dispatcher.wanted_frames)  # Once the workers are served.
        self._listener.poll(0.0 if self._hand_out() else timeout_s)
        return self._news

    def progress(self, session: str) -> Progress:
        """What has happened since the last call."""
        segment, now_s = self._intake.present, time.monotonic()
        backlog, told_by = segment.backlog, segment.end or self._source
        if now_s - self._orders_s < _ORDERS_FRESH_S:
            self._dispatcher.check(now_s)
        for text in self._listener.take_refusals():
            self._intake.note("key", text)
        events = [event for event in segment.events if event not in self._told]
        self._told = list(segment.events)
        newest, self._intake.newest = self._intake.newest, None
        return Progress(
            session,
            backlog.received,
            ended=self._dispatcher.exhausted
            and (backlog.live or backlog.received == backlog.next_id),
            queued=backlog.waiting,
            losses=backlog.take_losses(),
            workers=self._dispatcher.health(now_s),
            warnings=[*told_by.warnings, *self._dispatcher.warnings, *backlog.warnings],
            unpaired=told_by.unpaired,
            bad_messages=self._listener.bad_messages + getattr(self._source, "bad_messages", 0),
            run_frames=backlog.run_frames,
            events=events,
            cuts=self._intake.cuts_made(),
            position=self._intake.position,
            glimpse=glimpse_of(newest, self._saturation_adu)
            if newest and self._is_watched
            else None,
        )

    def close(self) -> None:
        """Stop reading and listening."""
        for tray in self._trays.values():
            tray.close()
        self._stack.close()

    def _hand_out(self) -> bool:
        self._intake.take_in()
        self._dispatcher.exhausted = self._intake.is_exhausted
        handed = False
        for peer, task in self._dispatcher.tasks(time.monotonic()):
            tray = self._trays.get(peer)
            self._listener.send(peer, tray.put(task) if tray else task)
            handed = True
        return handed

    def _handle(self, peer: Peer, message: Any) -> None:
        if not isinstance(message, Ready):
            self._listener.count_bad(f"the source got a {type(message).__name__}")
        elif message.run_id == self._intake.present.run_id:
            self._dispatcher.ready(peer, message, time.monotonic())
            if not peer.host:
                self._tray_of(peer).note(message)

    def _tray_of(self, peer: Peer) -> SourceTray:
        if peer not in self._trays:
            tray = self._trays[peer] = SourceTray()
            if tray.offer is not None:
                self._listener.send(peer, tray.offer)
        return self._trays[peer]

    def _lose(self, peer: Peer) -> None:
        self._dispatcher.lose(peer)
        if tray := self._trays.pop(peer, None):
            tray.close()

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
