"""The source that receives a publisher's frames."""

import contextlib
import socket
import time
from pathlib import Path

import zmq

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.sources.live import Arrival, Exposure, LiveSource
from rtspeckle.stream.publisher import MAX_IMAGE_BYTES, decode, default_address
from rtspeckle.stream.wire import security

_WAIT_MS = 50
_QUEUED_MESSAGES = 64


class PublishedSource(LiveSource):
    """Listens on one address, to which any number of publishers may send."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.can_wait = bool(config.source.wait)
        self.address = config.source.address or default_address()
        self.bad_messages = 0

    def open(self, devices: contextlib.ExitStack) -> None:
        address = self.address.replace("tcp://localhost:", "tcp://127.0.0.1:")
        gate = security.server_gate(address, self.config.run.keys, self.config.run.insecure)
        path = Path(address.removeprefix("ipc://")) if address.startswith("ipc://") else None
        if path:
            _refuse_if_taken(path)
        context = zmq.Context()
        devices.callback(context.term)
        self._socket = context.socket(zmq.PULL)
        devices.callback(self._socket.close, 0)
        self._socket.maxmsgsize = MAX_IMAGE_BYTES
        self._socket.rcvhwm = _QUEUED_MESSAGES
        self._socket.rcvtimeo = _WAIT_MS
        self._socket.ipv6 = "[" in address
        devices.enter_context(security.guarded(self._socket, gate))
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen on source.address = {address}: {cause}") from None
        if path:
            path.chmod(0o600)
            devices.callback(path.unlink, missing_ok=True)
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.note("address", f"No publisher has sent a frame to {self.address}.")

    def receive(self) -> list[Arrival]:
        try:
            message = decode([part.buffer for part in self._socket.recv_multipart(copy=False)])
        except zmq.Again:
            return []
        except ValueError as error:
            self.bad_messages += 1
            self.note("bad", f"{self.bad_messages} published messages were refused; last: {error}.")
            return []
        self.has_ended = message.end
        if message.dropped:
            self.note("dropped", f"A publisher dropped {message.dropped} frames from a full queue.")
        is_timed = message.time_s is not None
        time_s = time.time() if message.time_s is None else message.time_s
        science, wfs = (
            None
            if pixels is None
            else Exposure(pixels, time_s, is_timed, message.counter, message.angle_deg)
            for pixels in (message.science, message.wfs)
        )
        if science or wfs:
            self.note("address", None)
        return [(science, wfs)]


def _refuse_if_taken(path: Path) -> None:
    """ZeroMQ would remove whatever is at the path, be it a file or another run's socket."""
    if str(path).startswith("@") or str(path) == "*":
        raise InputError("an ipc:// source.address must name a file, which can be kept private")
    if not path.exists():
        return
    if not path.is_socket():
        raise InputError(f"source.address names {path}, which exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(str(path)) == 0:
            raise InputError(f"another run listens on {path}; give this one its own source.address")
