"""The sender of frames, for the user's own acquisition loop."""

import math
import secrets
import struct
import time
import weakref
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frames import Array
from rtspeckle.stream.publishing.format import WIRE_VERSION, default_address, sendable
from rtspeckle.stream.publishing.receipts import NAME_BYTES, Receipt, ask_receipt
from rtspeckle.stream.wire import security

_UNREACHED_S = 10.0
"""How long `finish` and `close` wait for a run that is not there."""
_POLL_MS = 50
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED


class Publisher:
    """Sends frames to a run whose `source.kind` is "publisher". Use it from one thread.

    Args:
        address: The run's `source.address`. By default, a local socket private to the user.
        key: A key file from `rtspeckle keygen`, which an address beyond loopback needs.
        insecure: Whether to allow such an address without a key.
        wait: Whether `send` blocks when the queue is full. By default it drops the frame, so that
            the camera is never held up.
        queue_frames: The most frames that wait for the run: 1 or more.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        key: Path | str | None = None,
        insecure: bool = False,
        wait: bool = False,
        queue_frames: int = 256,
    ) -> None:
        # To ZeroMQ a length of 0 means no limit, and the queue would fill the memory.
        if not isinstance(queue_frames, int | np.integer) or not 1 <= queue_frames < 2**31:
            raise InputError(
                f"queue_frames must be a whole number from 1 to {2**31 - 1}, not {queue_frames!r}"
            )
        self.address = address or default_address()
        self.dropped = 0
        """Frames that `send` could not queue."""
        self._wait, self._name = wait, secrets.token_hex(NAME_BYTES // 2)
        self._queued = 0
        self._reached: int | None = 0
        """While no run is connected, the most frames that one can have been given."""
        self._connections = 0
        self._is_refused = False
        client_key = security.client_key(self.address, Path(key) if key else None, insecure)
        self._socket = zmq.Context().socket(zmq.PUSH)
        self._socket.sndhwm = int(queue_frames)
        self._socket.linger = int(1000 * _UNREACHED_S)
        self._socket.ipv6 = "[" in self.address
        self._events = self._socket.get_monitor_socket(_EVENTS)
        self._release = weakref.finalize(self, _release, self._socket, self._events)
        security.present_key(self._socket, client_key)
        try:
            self._socket.connect(self.address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {self.address}: {error}") from None

    def send(
        self,
        science: Array | None = None,
        wfs: Array | None = None,
        *,
        time_s: float | None = None,
        counter: int | None = None,
        angle_deg: float | None = None,
    ) -> bool:
        """Queue a pair, or one camera's frame for the run to pair.

        The pixels are copied, so their buffer may be used again at once.

        Args:
            science: The science camera's raw image in ADU, [y, x].
            wfs: The sensor's raw image in ADU.
            time_s: Unix time of the exposure. Without it and without a counter, the present
                moment is sent.
            counter: The camera's frame counter.
            angle_deg: How far the sky is rotated on the detector, from +x towards +y.

        Returns:
            False if the frame was dropped.
        """
        if science is None and wfs is None:
            raise InputError("send needs a science frame, a sensor frame, or both")
        if time_s is None and counter is None:
            time_s = time.time()
        header = self._header()
        for name, number in ("time_s", time_s), ("angle_deg", angle_deg):
            if number is not None:
                if not math.isfinite(number):
                    raise InputError(f"{name} must be a finite number, not {number}")
                header[name] = float(number)
        if counter is not None:
            header["counter"] = int(counter)
        images: list[Any] = []
        for name, image in ("science", science), ("wfs", wfs):
            if image is not None:
                images.append(image := sendable(name, image))
                header[name] = {"dtype": image.dtype.str, "shape": image.shape}
        self._follow_connection()
        while not self._queue([msgpack.packb(header), *images]):
            if not self._wait:
                self.dropped += 1
                return False
            self._socket.poll(_POLL_MS, zmq.POLLOUT)
            self._follow_connection()
            if self._is_refused:
                raise RtspeckleError(self._why_unreached())
        self._queued += 1
        return True

    def finish(self, timeout_s: float = 300.0) -> None:
        """End the run, and close. It returns once the run has every frame that `send` queued.

        Args:
            timeout_s: Seconds to wait for a run that is slow to take the frames. A run that is not
                there is given 10.

        Raises:
            RtspeckleError: Frames were not delivered; the message says how many.
        """
        try:
            receipt = self._await_receipt(timeout_s)
        finally:
            self._close(linger_ms=0)
        if undelivered := self._queued - receipt.counted + receipt.missing:
            raise RtspeckleError(
                f"{undelivered} of {self._queued} frames were not delivered: the run at "
                f"{self.address} {'was restarted' if receipt.missing else 'ended before them'}"
            )

    def close(self) -> None:
        """Let the queued frames leave, for 10 s at most unless `wait` is set. The run goes on."""
        self._close(-1 if self._wait else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self._wait = self._wait and kind is None  # Ctrl-C must not hang on a run that is gone.
        self.close()

    def _close(self, linger_ms: int | None) -> None:
        if linger_ms is not None and not self._socket.closed:
            self._socket.linger = linger_ms
        self._release()

    def _header(self) -> dict[str, Any]:
        header = {"version": WIRE_VERSION, "dropped": self.dropped, "sent_s": time.time()}
        return header | {"publisher": self._name, "sequence": self._queued}

    def _queue(self, parts: list[Any]) -> bool:
        try:
            self._socket.send_multipart(parts, zmq.DONTWAIT, copy=True)
        except zmq.Again:
            return False
        return True

    def _follow_connection(self) -> None:
        while self._events.poll(0):
            event, _ = struct.unpack("=HI", self._events.recv_multipart()[0])
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._reached, self._is_refused = None, False
                self._connections += 1
            elif self._reached is None:
                self._reached = self._queued
            self._is_refused |= event == zmq.EVENT_HANDSHAKE_FAILED_AUTH

    def _await_receipt(self, timeout_s: float) -> Receipt:
        start_s = connected_s = time.monotonic()
        told = 0  # The connection over which the end was sent; a restarted run is told again.
        while time.monotonic() < min(start_s + timeout_s, connected_s + _UNREACHED_S):
            self._follow_connection()
            if self._is_refused:
                break
            if self._reached is None:
                connected_s, end = time.monotonic(), self._header() | {"end": True}
                if told != self._connections and self._queue([msgpack.packb(end)]):
                    told = self._connections
            elif self._connections and (receipt := ask_receipt(self.address, self._name)):
                return receipt
            self._events.poll(_POLL_MS)
        if self._reached is None:
            raise RtspeckleError(
                f"the run at {self.address} has not taken all {self._queued} frames in "
                f"{timeout_s:g} s, so the last ones were not delivered"
            )
        unsure = f", and the {self._reached} before them are not confirmed" * bool(self._reached)
        lost = f"{self._queued - self._reached} of {self._queued} frames were not delivered"
        raise RtspeckleError(f"{self._why_unreached()}: {lost}{unsure}")

    def _why_unreached(self) -> str:
        if self._is_refused:
            return f"the run at {self.address} refused this key"
        return f"no run takes frames at {self.address}"


def _release(socket: zmq.Socket, events: zmq.Socket) -> None:
    """Also for a publisher that is dropped unclosed, whose context would wait for ever."""
    socket.disable_monitor()
    events.close(0)
    socket.close()
    socket.context.term()
