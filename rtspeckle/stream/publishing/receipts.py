"""The run's word to a publisher on how many of its frames have arrived.

A PULL socket cannot answer, and a second port would need its own hole in a firewall. So once the
run has stopped taking frames, a plain socket answers for a moment on the same address.
"""

import contextlib
import socket
import struct
import time
from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from rtspeckle.stream.wire import security

NAME_BYTES = 32
_GREETING = b"RECEIPT1"
_COUNTS = struct.Struct(">QQ")
_EXCHANGE_S = 0.5


@dataclass(frozen=True)
class Receipt:
    """The run has accounted for `counted` frames of a publisher; `missing` never came."""

    counted: int = 0
    missing: int = 0


def serve_receipts(
    address: str, receipts: Mapping[str, Receipt], awaited: Collection[str], wait_s: float
) -> None:
    """Answer publishers by their names, until all `awaited` have asked or the time is over."""
    awaited, deadline_s = set(awaited), time.monotonic() + wait_s
    family, place = _place(address)
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        # ZeroMQ's socket on [::] took frames from IPv4 publishers too.
        both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
        server = stack.enter_context(
            socket.create_server(place, family=family, dualstack_ipv6=both)
        )
        if isinstance(place, str):
            stack.callback(Path(place).unlink, missing_ok=True)
            Path(place).chmod(0o600)
        while awaited and (left_s := deadline_s - time.monotonic()) > 0:
            server.settimeout(left_s)
            with server.accept()[0] as peer, contextlib.suppress(OSError):
                peer.settimeout(_EXCHANGE_S)
                # The publisher speaks first. To a PUSH socket, which greets with 0xFF, this is
                # then only a broken connection, and it keeps trying for the next run.
                if peer.recv(1, socket.MSG_PEEK) == _GREETING[:1]:
                    name = _read(peer, len(_GREETING) + NAME_BYTES)[len(_GREETING) :]
                    text = name.decode(errors="replace")
                    peer.sendall(_GREETING + _COUNTS.pack(*astuple(receipts.get(text, Receipt()))))
                    awaited.discard(text)


def ask_receipt(address: str, name: str) -> Receipt | None:
    """The receipt of the publisher of this name; None if no run gives one at this moment."""
    family, place = _place(address)
    try:
        with socket.socket(family) as peer:
            peer.settimeout(4 * _EXCHANGE_S)
            peer.connect(place)
            peer.sendall(_GREETING + name.encode())
            if _read(peer, len(_GREETING)) == _GREETING:
                return Receipt(*_COUNTS.unpack(_read(peer, _COUNTS.size)))
    except OSError:
        pass
    return None


def _place(address: str) -> tuple[socket.AddressFamily, Any]:
    if address.startswith("ipc://"):
        return socket.AF_UNIX, address.removeprefix("ipc://")
    host, port = security.host_and_port(address)
    return socket.AF_INET6 if "[" in host else socket.AF_INET, (host.strip("[]"), int(port))


def _read(peer: socket.socket, size: int) -> bytes:
    content = b""
    while len(content) < size:
        if not (part := peer.recv(size - len(content))):
            raise ConnectionError
        content += part
    return content
