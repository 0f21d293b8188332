"""A local socket in front of ZeroMQ's, so that a sender's last frames are not lost.

When the sender of a local connection closes it while the receiver's queue is full, libzmq discards
what the system still holds of it. A half-close has no such effect, so the relay makes it one.
"""

import contextlib
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

_BUFFER_BYTES = 1 << 20
_ACCEPT_S = 0.05


@contextlib.contextmanager
def relayed(outer: Path, inner: Path) -> Iterator[None]:
    """Pass every connection to `outer` on to `inner`. Each ends when the inner socket closes."""
    outer.unlink(missing_ok=True)
    closing = threading.Event()
    with socket.create_server(str(outer), family=socket.AF_UNIX) as server:
        outer.chmod(0o600)
        server.settimeout(_ACCEPT_S)
        thread = threading.Thread(target=_accept, args=(server, inner, closing), daemon=True)
        thread.start()
        try:
            yield
        finally:
            closing.set()
            thread.join()
            outer.unlink(missing_ok=True)


def _accept(server: socket.socket, inner: Path, closing: threading.Event) -> None:
    while not closing.is_set():
        with contextlib.suppress(TimeoutError, ConnectionError):
            threading.Thread(target=_pass_on, args=(server.accept()[0], inner), daemon=True).start()


def _pass_on(sender: socket.socket, inner: Path) -> None:
    with sender, socket.socket(socket.AF_UNIX) as receiver, contextlib.suppress(OSError):
        sender.settimeout(None)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        receiver.connect(str(inner))
        back = threading.Thread(
            target=_copy, args=(receiver, sender, socket.SHUT_RDWR), daemon=True
        )
        back.start()
        _copy(sender, receiver, socket.SHUT_WR)
        back.join()


def _copy(source: socket.socket, sink: socket.socket, shut: int) -> None:
    """Until the source ends. What a sink that has gone cannot take is let go."""
    buffer = memoryview(bytearray(_BUFFER_BYTES))
    with contextlib.suppress(OSError):
        while size := source.recv_into(buffer):
            with contextlib.suppress(OSError):
                sink.sendall(buffer[:size])
    with contextlib.suppress(OSError):
        sink.shutdown(shut)
