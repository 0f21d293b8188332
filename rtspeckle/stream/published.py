"""The source that receives a publisher's frames."""

import contextlib
import socket
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import zmq

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Frame
from rtspeckle.sources.live import Arrival, Exposure, LiveSource, Notice
from rtspeckle.stream.publishing.format import MAX_IMAGE_BYTES, Published, decode, default_address
from rtspeckle.stream.publishing.receipts import Receipt, serve_receipts
from rtspeckle.stream.publishing.relay import relayed
from rtspeckle.stream.wire import security

_WAIT_MS = 50
_QUEUED_MESSAGES = 64
# After the end, another camera's publisher may have frames on their way. They are taken until the
# socket has been empty for this long in all, or so many have come.
_AFTER_END_S, _AFTER_END_MESSAGES = 0.25, 4096
# Publishers that were heard lately get a moment to ask for their receipts.
_LATELY_S, _RECEIPT_S, _UNASKED_RECEIPT_S = 60.0, 3.0, 1.0
_MOST_PUBLISHERS = 64
_MOST_MISSING = 10**7
"""A larger gap is no count of frames, and is not worth a row for each."""


@dataclass(frozen=True)
class Stamp:
    """Which of a publisher's frames this is, and when it was sent by this host's clock."""

    publisher: str
    sequence: int | None
    sent_s: float | None


@dataclass(frozen=True)
class StampedFrame(Frame):
    stamp: Stamp = Stamp("", None, None)


@dataclass(frozen=True)
class _StampedExposure(Exposure):
    stamp: Stamp = Stamp("", None, None)


@dataclass
class _Sender:
    next_sequence: int
    missing: int = 0
    sends_science: bool = False
    ahead_s: float = 0.0
    """The least by which its clock is ahead. One that is behind only makes a cut late."""
    heard_s: float = 0.0


class PublishedSource(LiveSource):
    """Listens on one address, to which any number of publishers may send."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.can_wait = bool(config.source.wait)
        self.address = config.source.address or default_address()
        self.bad_messages = 0
        self._senders: dict[str, _Sender] = {}
        self._listening = contextlib.ExitStack()
        self._receipts: threading.Thread | None = None
        self._left_after_end: tuple[float, int] | None = None

    def expect(self, publisher: str, sequence: int, missing: int) -> None:
        """After a restart: this publisher's frames before `sequence` have been counted."""
        self._senders[publisher] = _Sender(sequence, missing, True, heard_s=time.monotonic())

    def missing_of(self, publisher: str) -> int:
        """How many of its frames never came."""
        return self._senders.get(publisher, _Sender(0)).missing

    def last_frame(self) -> Frame:
        """The last frame again, with the sky and the crop that now hold."""
        return self._frame(*self._last)

    def open(self, devices: contextlib.ExitStack) -> None:
        devices.callback(self._close)
        stack, address = self._listening, self.address.replace("//localhost:", "//127.0.0.1:")
        self._gate = security.server_gate(address, self.config.run.keys, self.config.run.insecure)
        path = Path(address.removeprefix("ipc://")) if address.startswith("ipc://") else None
        inner = Path(f"{path}.in")
        for taken in (path, inner) if path else ():
            _refuse_if_taken(taken)
        context = zmq.Context()
        stack.callback(context.term)
        self._socket = context.socket(zmq.PULL)
        stack.callback(self._socket.close, 0)
        self._socket.maxmsgsize = MAX_IMAGE_BYTES
        self._socket.rcvhwm = _QUEUED_MESSAGES
        self._socket.rcvtimeo = _WAIT_MS
        self._socket.ipv6 = "[" in address
        stack.enter_context(security.guarded(self._socket, self._gate))
        try:
            self._socket.bind(f"ipc://{inner}" if path else address)
            if path:
                inner.chmod(0o600)
                stack.callback(inner.unlink, missing_ok=True)
                stack.enter_context(relayed(path, inner))
        except (zmq.ZMQError, OSError) as error:
            cause = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen on source.address = {address}: {cause}") from None
        self.address = address if path else self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.note("address", f"No publisher has sent a frame to {self.address}.")

    def receive(self) -> list[Arrival]:
        start_s = time.monotonic()
        message = self._next_message()
        if self._left_after_end is not None:
            left_s, left = self._left_after_end
            self._left_after_end = left_s - (time.monotonic() - start_s), left - 1
            if min(self._left_after_end) <= 0:
                self.has_ended = True
        arrivals = [] if message is None else [self._arrival(message)]
        if self.has_ended:
            self._give_receipts(_RECEIPT_S)
        return arrivals

    def _next_message(self) -> Published | None:
        if self._gate is not None and self._gate.refused:
            self.notices.extend(Notice("key", text) for text in self._gate.take_refusals())
        try:
            return decode([part.buffer for part in self._socket.recv_multipart(copy=False)])
        except zmq.Again:
            return None
        except ValueError as error:
            self.bad_messages += 1
            self.note("bad", f"{self.bad_messages} published messages were refused; last: {error}.")
            return None

    def _arrival(self, message: Published) -> Arrival:
        if message.end and self._left_after_end is None:
            self._left_after_end = _AFTER_END_S, _AFTER_END_MESSAGES
        if message.dropped:
            self.note("dropped", f"A publisher dropped {message.dropped} frames from a full queue.")
        stamp, is_timed = self._stamp(message), message.time_s is not None
        time_s = (stamp.sent_s or time.time()) if message.time_s is None else message.time_s
        facts = time_s, is_timed, message.counter, message.angle_deg
        science, wfs = (
            None if pixels is None else _StampedExposure(pixels, *facts, stamp=stamp)
            for pixels in (message.science, message.wfs)
        )
        if science or wfs:
            self.note("address", None)
        return science, wfs

    def _stamp(self, message: Published) -> Stamp:
        """Follow the sender's count of its frames, and tell of those that never came."""
        if message.sequence is None:
            return Stamp("", None, message.sent_s)
        sender = self._senders.pop(message.publisher, None) or _Sender(message.sequence)
        self._senders[message.publisher] = sender  # The longest silent come first.
        if len(self._senders) > _MOST_PUBLISHERS:
            del self._senders[next(iter(self._senders))]
        sender.heard_s = time.monotonic()
        sender.sends_science |= message.science is not None
        if 0 < (gap := message.sequence - sender.next_sequence) < _MOST_MISSING:
            sender.missing += gap
            text = (
                f"{gap} {'' if sender.sends_science else 'sensor '}frames were sent and never came."
            )
            self.notices.append(Notice("missing", text, gap * sender.sends_science))
        is_frame = message.science is not None or message.wfs is not None
        sender.next_sequence = message.sequence + is_frame
        if message.sent_s is None:
            return Stamp(message.publisher, message.sequence, None)
        sender.ahead_s = max(sender.ahead_s, message.sent_s - time.time())
        return Stamp(message.publisher, message.sequence, message.sent_s - sender.ahead_s)

    def _frame(self, frame_id: int, science: Exposure, sensor: Exposure | None) -> Frame:
        assert isinstance(science, _StampedExposure)
        self._last = frame_id, science, sensor
        return StampedFrame(**vars(super()._frame(frame_id, science, sensor)), stamp=science.stamp)

    def _give_receipts(self, wait_s: float) -> None:
        if self._receipts is None:
            self._listening.close()
            senders, since_s = self._senders.items(), time.monotonic() - _LATELY_S
            receipts = {name: Receipt(each.next_sequence, each.missing) for name, each in senders}
            awaited = [name for name, each in senders if each.heard_s > since_s]
            arguments = self.address, receipts, awaited, wait_s
            self._receipts = threading.Thread(target=serve_receipts, args=arguments, daemon=True)
            self._receipts.start()

    def _close(self) -> None:
        if self._senders:
            self._give_receipts(_UNASKED_RECEIPT_S)
        self._listening.close()
        if self._receipts is not None:
            self._receipts.join()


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
