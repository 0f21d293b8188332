"""The source process: it opens what the accumulator names, and keeps it informed."""

import contextlib
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import zmq

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results.summary import own_version
from rtspeckle.sources.base import FrameSource
from rtspeckle.sources.registry import open_source
from rtspeckle.stream import signals
from rtspeckle.stream.source.feeder import Feeder, MakeFeeder, SocketFeeder
from rtspeckle.stream.source.intake import spools
from rtspeckle.stream.wire.messages import (
    Control,
    End,
    Failed,
    Hello,
    Invitation,
    Opened,
    Orders,
    Start,
)
from rtspeckle.stream.wire.security import Key
from rtspeckle.stream.wire.sockets import Link, own_name

_REPORT_S = 0.1

log = logging.getLogger(__name__)


def serve_source(
    address: str,
    key: Key | None = None,
    overrides: Sequence[str] = (),
    record: Path | None = None,
    patience_s: float = math.inf,
    make_feeder: MakeFeeder | None = None,
) -> None:
    """Feed the run at `address` until it ends. An error of the source's ends the run as well."""
    with zmq.Context() as context, contextlib.closing(Link(context, address, key)) as link:
        stage = _Source(link, overrides, record, patience_s, make_feeder)
        invitation = stage.introduce()
        while invitation is not None:
            try:
                invitation = stage.feed(invitation)
            except (RtspeckleError, OSError) as error:
                bad_input = isinstance(error, InputError | FileNotFoundError | PermissionError)
                link.send(Failed(stage.run_id, str(error), bad_input))
                raise


class _Source:
    def __init__(
        self,
        link: Link,
        overrides: Sequence[str],
        record: Path | None,
        patience_s: float,
        make_feeder: MakeFeeder | None,
    ) -> None:
        self._link, self._overrides, self._record = link, overrides, record
        self._patience_s, self._make_feeder = patience_s, make_feeder
        self._session = self.run_id = ""

    def introduce(self) -> Invitation | None:
        """The first invitation; None if the run ends before it comes."""
        while not signals.stop_requested():
            self._link.send(Hello("source", own_name(), own_version()))
            for message in self._link.receive(1.0):
                if isinstance(message, Invitation | End):
                    return None if isinstance(message, End) else message
            self._link.check(self._patience_s)
        return None

    def feed(self, invitation: Invitation) -> Invitation | None:
        """Feed the run. Returns the invitation to a target that needs the source opened again."""
        self.run_id = invitation.run_id
        config = config_from_dict(invitation.config, overrides=self._overrides)
        with (
            open_source(config) as source,
            contextlib.closing(self._feeder(source, config, invitation)) as feeder,
        ):
            log.info("opened the %s source", config.source.kind)
            fingerprint = source.fingerprint() if hasattr(source, "fingerprint") else {}
            opened = Opened(
                invitation.run_id,
                own_name(),
                source.live,
                source.length,
                source.wfs_reference,
                fingerprint,
                feeder.addresses,
                feeder.public_key,
                spools(source, config),
            )
            self._link.send(opened)
            try:
                return self._serve(feeder, opened)
            except (RtspeckleError, OSError):
                self._link.send(feeder.progress(self._session))  # So that every frame is counted.
                raise

    def _feeder(self, source: FrameSource, config: Config, invitation: Invitation) -> Feeder:
        if self._make_feeder is not None:
            return self._make_feeder(source, config, invitation, self._link)
        overrides = tuple(self._overrides)
        return SocketFeeder(source, config, invitation, self._link, self._record, overrides)

    def _serve(self, feeder: Feeder, opened: Opened) -> Invitation | None:
        link, report_s, stop_sent = self._link, 0.0, False
        while True:
            for message in link.receive() if feeder.step(_REPORT_S) else ():
                if isinstance(message, Orders) and message.session == self._session:
                    feeder.apply_orders(message)
                elif isinstance(message, Start):
                    self._session = message.session
                    feeder.rejoin(message)
                elif isinstance(message, Invitation):
                    if message.run_id != opened.run_id:
                        self._session = ""
                        if not feeder.advance(message.run_id):
                            return message
                        self.run_id = message.run_id
                        opened = replace(opened, run_id=message.run_id)
                    link.send(opened)  # The connection is new, or the accumulator, or the target.
                elif isinstance(message, End):
                    return None
            if time.monotonic() < report_s:
                continue
            report_s = time.monotonic() + _REPORT_S
            link.check(self._patience_s)
            if signals.orphaned() or signals.stop_requested() > 1:
                return None
            if signals.stop_requested() and not stop_sent:
                stop_sent = link.send(Control("stop"))
            if link.is_writable():  # Losses wait here, rather than fall off a full queue.
                link.send(feeder.progress(self._session))
