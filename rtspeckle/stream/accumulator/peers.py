"""Who is connected to the accumulator, and what each is told on arrival."""

import logging
import time
from typing import Any

from rtspeckle.results.checkpoint import config_tree
from rtspeckle.results.summary import own_version
from rtspeckle.stream.accumulator.lifecycle import Lifecycle
from rtspeckle.stream.accumulator.subscribers import Subscribers
from rtspeckle.stream.wire import security
from rtspeckle.stream.wire.messages import End, Hello, Invitation, Opened, Refused, Welcome
from rtspeckle.stream.wire.sockets import Listener, Peer
from rtspeckle.stream.wire.status import Status

_KEYS_S = 2.0

log = logging.getLogger(__name__)


class Peers:
    """The accumulator's peers: one source, the workers, the monitors and the subscribers."""

    def __init__(self, listener: Listener, lifecycle: Lifecycle) -> None:
        self.watchers: set[Peer] = set()
        self.subscribers = Subscribers[Peer](listener.send)
        self._listener, self._lifecycle = listener, lifecycle
        self._workers: dict[Peer, str] = {}
        """Each with the edition of the last welcome that it has or was sent."""
        self._invited: set[Peer] = set()
        self._source: tuple[Peer, Opened] | None = None
        self._setup: Any = None
        self._keys_s = 0.0

    def begin(self, lifecycle: Lifecycle) -> None:
        """Turn to the next accumulation."""
        self._lifecycle, self._source = lifecycle, None
        sources, self._invited = self._invited, set()
        for peer in sources:
            self.invite(peer)

    def answer_hello(self, peer: Peer, hello: Hello) -> None:
        """Answer a source or a worker."""
        if hello.version != own_version():
            log.warning("refused %s, which has version %s", hello.name, hello.version)
            reason = (
                f"the run has rtspeckle {own_version()} and this {hello.role} has {hello.version}; "
                "install the same version"
            )
            self._listener.send(peer, Refused(reason))
        elif hello.role == "source":
            self.invite(peer)
        else:
            self._workers.setdefault(peer, hello.edition)
            self._welcome(peer)

    def invite(self, peer: Peer) -> None:
        """Tell a source what to open, once for each connection."""
        if peer not in self._invited:
            self._invited.add(peer)
            lifecycle = self._lifecycle
            secured = lifecycle.config.run.keys is not None
            config = config_tree(lifecycle.config)
            self._listener.send(
                peer, Invitation(lifecycle.run_id, config, str(lifecycle.folder), secured)
            )

    def may_feed(self, peer: Peer, opened: Opened) -> bool:
        """Whether this is the run's source. A second one is refused."""
        if self._source is None or self._source[1].name == opened.name:
            return True
        self._listener.send(peer, Refused(f"the run has a source: {self._source[1].name}"))
        return False

    def set_source(self, peer: Peer, opened: Opened, setup: Any) -> None:
        """Take a source, and tell the workers where it is."""
        self._source, self._setup, self._keys_s = (peer, opened), setup, 0.0
        for worker in self._workers:
            self._welcome(worker)

    def tell_source(self, message: Any) -> None:
        """Send to the source, if it is connected."""
        if self._source is not None:
            self._listener.send(self._source[0], message)

    def allowed_keys(self) -> list[str] | None:
        """The allow-list, every few seconds. It has the run's own key, for local workers."""
        folder = self._lifecycle.config.run.keys
        if folder is None or time.monotonic() < self._keys_s:
            return None
        self._keys_s = time.monotonic() + _KEYS_S
        return [security.run_key(folder).public, *security.allowed_keys(folder)]

    def lose(self, peer: Peer) -> None:
        """Forget a connection."""
        self.watchers.discard(peer)
        self.subscribers.lose(peer)
        self._invited.discard(peer)
        self._workers.pop(peer, None)
        if self._source is not None and self._source[0] == peer:
            log.info("source %s left", self._source[1].name)
            self._source = None

    def announce_end(self, status: Status) -> None:
        """Tell everyone that the run is over."""
        for peer in (*self._workers, *self._invited, *self.subscribers.flush()):
            self._listener.send(peer, End())
        for peer in self.watchers:
            self._listener.send(peer, status)

    def _welcome(self, peer: Peer) -> None:
        welcome = Welcome(self._workers[peer])
        if self._source is not None and (address := _source_address(*self._source, peer)):
            opened = self._source[1]
            key = None if address.startswith("ipc://") else opened.public_key
            edition = f"{opened.run_id} {address} {key}"
            if edition != welcome.edition:
                welcome = Welcome(edition, opened.run_id, self._setup, address, key)
                self._workers[peer] = edition
        self._listener.send(peer, welcome)


def _source_address(source: Peer, opened: Opened, worker: Peer) -> str | None:
    """The source's address as this worker can reach it, if it can."""
    for address in opened.addresses:
        if address.startswith("ipc://"):
            if not worker.host:
                return address
            continue
        host, port = security.host_and_port(address)
        seen = (
            f"tcp://[{source.host}]:{port}" if ":" in source.host else f"tcp://{source.host}:{port}"
        )
        elsewhere = source.host and not security.is_local(seen)
        return seen if host in security.ANY_HOST and elsewhere else address
    return None
