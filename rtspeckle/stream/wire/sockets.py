"""The two kinds of socket in a run. Neither ever blocks on a send.

Both sides exchange ZeroMQ heartbeats, which I/O threads answer however busy Python is. So a peer
that was killed, frozen or cut off shows as a closed connection, and returns as a new peer.
"""

import logging
import math
import os
import platform
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import zmq

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.stream.wire import messages, security

PEER_TIMEOUT_S = 10.0
_QUEUED_MESSAGES = 1024
_BATCH = 64
_COPIED_BYTES = 1 << 18  # Below this, copying a part costs less than pyzmq's tracking of a loan.
# Plain integers: arithmetic on pyzmq's flags costs more than the calls that take them.
_NOW, _MORE_NOW = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)

log = logging.getLogger(__name__)


class Peer(NamedTuple):
    """One connection to a listener."""

    socket: zmq.Socket
    identity: bytes
    host: str
    """The peer's IP address; empty on a local socket."""


class Listener:
    """Bound sockets, which hand each message to `handle` and each closed connection to `lose`."""

    def __init__(self, handle: Callable[[Peer, Any], None], lose: Callable[[Peer], None]) -> None:
        self.bad_messages = 0
        """Malformed messages, and connections that closed without a valid one: ZeroMQ cuts off
        whoever sends too much or has no accepted key."""
        self._handle, self._lose = handle, lose
        self._context = zmq.Context()
        self._stack = ExitStack()
        self._readers: dict[Any, Callable[[], None]] = {}
        self._peers: dict[tuple[zmq.Socket, bytes], Peer] = {}
        self._by_descriptor: dict[int, Peer] = {}
        self._gates: list[security.Gate] = []

    def bind(self, address: str, gate: security.Gate | None = None) -> str:
        """Listen on one more address, and return it with its port filled in."""
        socket = _open(self._context, zmq.ROUTER, address, messages.MAX_REQUEST_BYTES)
        self._stack.callback(socket.close)
        self._stack.enter_context(security.guarded(socket, gate))
        self._gates += filter(None, [gate])
        events = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._stack.callback(events.close, 0)
        self._stack.callback(socket.disable_monitor)
        try:
            socket.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
            ) from error
        self._readers[socket] = lambda: self._read(socket, events)
        self._readers[events] = lambda: self._closed(socket, events)
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def take_refusals(self) -> list[str]:
        """A sentence on each key that was turned away since the last call."""
        return [text for gate in self._gates for text in gate.take_refusals()]

    def watch(self, readable: zmq.Socket | int, read: Callable[[], None]) -> None:
        """Have `poll` also serve another socket or a file descriptor."""
        self._readers[readable] = read

    def poll(self, timeout_s: float) -> None:
        """Serve what has arrived, after waiting at most this long for it."""
        items = [(item, _READABLE) for item in self._readers]
        for item, _ in zmq.zmq_poll(items, int(1000 * timeout_s)):
            self._readers[item]()

    def send(self, peer: Peer, message: Any) -> None:
        """Send a message, or its encoded parts. Large arrays are lent, so must not change."""
        parts = message if isinstance(message, list) else messages.encode(message)
        _send(peer.socket, [peer.identity, *parts], copy=False)

    def close(self) -> None:
        """Close, after a moment for the last messages to leave."""
        self._stack.close()
        self._context.term()

    def _read(self, socket: zmq.Socket, events: zmq.Socket | None) -> None:
        for identity, *parts in _arrived(socket):
            peer = self._peers.get((socket, identity.bytes)) or self._meet(socket, identity, parts)
            try:
                message = messages.decode(parts, messages.MAX_REQUEST_BYTES)
            except messages.ProtocolError as error:
                self.send(peer, messages.Refused(str(error)))
                self.count_bad(str(error))
            except ValueError as error:
                self.count_bad(str(error))
            else:
                self._handle(peer, message)

    def _meet(self, socket: zmq.Socket, identity: zmq.Frame, parts: list[zmq.Frame]) -> Peer:
        first = parts[0] if parts else identity
        try:
            host = "" if _is_ipc(socket) else str(first.get("Peer-Address"))  # type: ignore[arg-type]
            descriptor = int(first.get(zmq.SRCFD))
        except zmq.ZMQError:
            host, descriptor = "", -1
        self._forget(descriptor)  # The number is in use again, so its last connection has closed.
        peer = Peer(socket, identity.bytes, host)
        self._peers[socket, peer.identity] = self._by_descriptor[descriptor] = peer
        return peer

    def _closed(self, socket: zmq.Socket, events: zmq.Socket) -> None:
        for _, descriptor in _events(events):
            self._read(socket, None)  # The connection's last words come first.
            if not self._forget(descriptor):
                self.count_bad("a connection closed without a valid message")

    def _forget(self, descriptor: int) -> bool:
        peer = self._by_descriptor.pop(descriptor, None)
        if peer is not None:
            del self._peers[peer.socket, peer.identity]
            self._lose(peer)
        return peer is not None

    def count_bad(self, reason: str) -> None:
        """Note a message that makes no sense."""
        self.bad_messages += 1
        if self.bad_messages & (self.bad_messages - 1) == 0:  # The log stays short in a flood.
            log.warning("bad message %d: %.200s", self.bad_messages, reason)


class Link:
    """A connection to a listener, which is made again whenever it breaks."""

    def __init__(self, context: zmq.Context, address: str, key: security.Key | None) -> None:
        self.address = address
        self._heard_s = time.monotonic()
        self.socket = _open(context, zmq.DEALER, address, messages.MAX_MESSAGE_BYTES)
        self.socket.reconnect_ivl = 20
        self.socket.reconnect_ivl_max = 500
        self._events = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        )
        security.present_key(self.socket, key)
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close(flush=False)
            raise InputError(
                f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}"
            ) from error

    def send(self, message: Any) -> bool:
        """Queue a copy of a message; an answer's arrays are lent. False if the queue is full."""
        is_lent = isinstance(message, messages.Answer)
        return _send(self.socket, messages.encode(message), copy=not is_lent)

    def receive(self, timeout_s: float = 0.0) -> Iterator[Any]:
        """What has arrived, after waiting at most this long for it. A refusal raises InputError."""
        if timeout_s > 0:
            wait([self], timeout_s)
        for parts in _arrived(self.socket):
            self._heard_s = time.monotonic()
            try:
                message = messages.decode(parts)
            except messages.ProtocolError as error:
                raise InputError(f"cannot work with {self.address}: {error}") from error
            except ValueError as error:
                log.warning("bad message from %s: %.200s", self.address, error)
                continue
            if isinstance(message, messages.Refused):
                raise InputError(f"{self.address} refused: {message.reason}")
            yield message

    def is_writable(self) -> bool:
        """Whether the queue has room."""
        return bool(self.socket.poll(0, zmq.POLLOUT))

    def check(self, patience_s: float = math.inf) -> None:
        """Raise if the listener has turned this side's key away, or has been silent too long."""
        for event, _ in _events(self._events):
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError(f"{self.address} refused this key: it is not on the allow-list")
            raise InputError(f"{self.address} and this side do not agree on the use of keys")
        if time.monotonic() - self._heard_s > patience_s:
            raise RtspeckleError(
                f"no answer from {self.address} for {patience_s:g} s; check that the run is going, "
                "and that the address and the key are its own"
            )

    def close(self, flush: bool = True) -> None:
        """Close, after a moment for the last messages to leave unless `flush` is off."""
        self.socket.disable_monitor()
        self._events.close(0)
        self.socket.close(None if flush else 0)


def own_name() -> str:
    """How this process is listed: host:pid."""
    return f"{platform.node()}:{os.getpid()}"


def wait(links: list[Link], timeout_s: float) -> list[Link]:
    """The links that have a message, after waiting at most this long for one."""
    ready = zmq.zmq_poll([(link.socket, _READABLE) for link in links], int(1000 * timeout_s))
    return [link for link in links if any(link.socket is socket for socket, _ in ready)]


def _open(context: zmq.Context, kind: int, address: str, max_bytes: int) -> zmq.Socket:
    socket = context.socket(kind)
    socket.linger = 500
    socket.copy_threshold = _COPIED_BYTES
    socket.sndhwm = socket.rcvhwm = _QUEUED_MESSAGES
    socket.maxmsgsize = max_bytes
    socket.ipv6 = address.startswith("tcp://[")
    socket.heartbeat_ivl = 1000
    socket.heartbeat_timeout = socket.connect_timeout = int(1000 * PEER_TIMEOUT_S)
    if address.startswith("ipc://"):
        socket.sndbuf = 1 << 21  # A whole frame in one write, where the system allows.
    return socket


def _is_ipc(socket: zmq.Socket) -> bool:
    return socket.getsockopt_string(zmq.LAST_ENDPOINT).startswith("ipc://")


def _send(socket: zmq.Socket, parts: list[Any], copy: bool) -> bool:
    try:
        for part in parts[:-1]:
            socket.send(part, _MORE_NOW, copy=copy)
        socket.send(parts[-1], _NOW, copy=copy)
    except zmq.Again:
        return False
    return True


def _events(monitor: zmq.Socket) -> Iterator[tuple[int, int]]:
    """Each event and its value. pyzmq's own parser would bring in asyncio, which is slow."""
    return (struct.unpack("=HI", parts[0].bytes) for parts in _arrived(monitor))


def _arrived(socket: zmq.Socket) -> Iterator[list[zmq.Frame]]:
    for _ in range(_BATCH):
        try:
            parts = [socket.recv(_NOW, copy=False)]
        except zmq.Again:
            return
        while parts[-1].more:
            parts.append(socket.recv(_NOW, copy=False))
        yield parts
