"""Frames from the user's own acquisition loop: the sender, and the format on the wire."""

import math
import os
import stat
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frames import Array
from rtspeckle.stream.wire import security

WIRE_VERSION = 1
MAX_HEADER_BYTES = 2**16
MAX_IMAGE_BYTES = 2**28
_DTYPES = {
    order + code: np.dtype(order + code)
    for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
    for order in ("<>|" if code[1] == "1" else "<>")
}
_LINGER_MS = 10_000


class Publisher:
    """Sends frames to a run whose `source.kind` is "publisher". Use it from one thread.

    `address` is the run's `source.address`; beyond loopback it needs a `key` file from
    `rtspeckle keygen`, or `insecure`. Up to `queue_frames` wait for the run. Then `send` drops
    frames, so that the camera is never held up, or with `wait` it blocks.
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
        self.address = address or default_address()
        self.dropped = 0
        """Frames that `send` could not queue."""
        self._wait = wait
        client_key = security.client_key(self.address, Path(key) if key else None, insecure)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUSH)
        self._socket.sndhwm = queue_frames
        self._socket.linger = _LINGER_MS
        self._socket.ipv6 = "[" in self.address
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
        """Queue a pair, or one camera's frame for the run to pair. False if it was dropped.

        The pixels are copied, so their buffer may be used again at once. `time_s` is Unix time;
        without it and without a counter, the present moment is sent.
        """
        if science is None and wfs is None:
            raise InputError("send needs a science frame, a sensor frame, or both")
        if time_s is None and counter is None:
            time_s = time.time()
        header: dict[str, Any] = {"version": WIRE_VERSION, "dropped": self.dropped}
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
                images.append(image := _sendable(name, image))
                header[name] = {"dtype": image.dtype.str, "shape": image.shape}
        try:
            flags = 0 if self._wait else zmq.DONTWAIT
            self._socket.send_multipart([msgpack.packb(header), *images], flags, copy=True)
        except zmq.Again:
            self.dropped += 1
            return False
        return True

    def finish(self) -> None:
        """Tell the run that no more frames will come, so that it ends, and close."""
        self._socket.sndtimeo = -1 if self._wait else _LINGER_MS
        try:
            header = {"version": WIRE_VERSION, "dropped": self.dropped, "end": True}
            self._socket.send(msgpack.packb(header))
        except zmq.Again:
            self._socket.linger = 0
            raise RtspeckleError(f"no run takes frames at {self.address}") from None
        finally:
            self.close()

    def close(self) -> None:
        """Let the queued frames leave, for 10 s at most unless `wait` is set. The run goes on."""
        if not self._socket.closed:
            self._socket.close(-1 if self._wait else None)
            self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self._wait = self._wait and kind is None  # Ctrl-C must not hang on a run that is gone.
        self.close()


@dataclass(frozen=True)
class Published:
    """One message, checked. Its arrays are copies in native byte order."""

    science: Array | None
    wfs: Array | None
    time_s: float | None
    counter: int | None
    angle_deg: float | None
    dropped: int
    end: bool


def decode(parts: Sequence[bytes | memoryview]) -> Published:
    """A message's content. Whatever is wrong with it, the error is a ValueError that says what."""
    if not parts or len(parts[0]) > MAX_HEADER_BYTES:
        raise ValueError(f"its header is missing or longer than {MAX_HEADER_BYTES} bytes")
    try:
        header = msgpack.unpackb(parts[0])
    except (ValueError, TypeError, msgpack.UnpackException):
        header = None
    if not isinstance(header, dict):
        raise ValueError("its first part is not a MessagePack map")
    version = _field(header, "version", int)
    if version != WIRE_VERSION:
        raise ValueError(f"it has version {version}, and this rtspeckle reads {WIRE_VERSION}")
    names = [name for name in ("science", "wfs") if header.get(name) is not None]
    end = bool(_field(header, "end", bool))
    if not (names or end):
        raise ValueError("its header has none of science, wfs and end")
    if len(parts) != 1 + len(names):
        raise ValueError(f"its header describes {len(names)} images, but {len(parts) - 1} follow")
    images = {
        name: _image(name, header[name], part) for name, part in zip(names, parts[1:], strict=True)
    }
    return Published(
        science=images.get("science"),
        wfs=images.get("wfs"),
        time_s=_field(header, "time_s", float),
        counter=_field(header, "counter", int),
        angle_deg=_field(header, "angle_deg", float),
        dropped=_field(header, "dropped", int) or 0,
        end=end,
    )


def default_address() -> str:
    """A local socket in a folder that only this user can enter."""
    if not hasattr(os, "getuid"):
        raise InputError("give the run's source.address, such as tcp://HOST:5700")
    folder = Path(tempfile.gettempdir()) / f"rtspeckle-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise InputError(f"{folder} is not private to you; remove it, or give another address")
    return f"ipc://{folder}/frames"


def _sendable(name: str, image: Array) -> Array:
    image = np.ascontiguousarray(image)
    if image.ndim != 2 or image.dtype.str not in _DTYPES or not 0 < image.nbytes <= MAX_IMAGE_BYTES:
        raise InputError(
            f"{name} must be a 2-D array of integers, float32 or float64 within "
            f"{MAX_IMAGE_BYTES >> 20} MiB, not {image.dtype} of shape {image.shape}"
        )
    return image


def _field(header: dict[str, Any], name: str, kind: type) -> Any:
    value = header.get(name)
    if value is None:
        return None
    if type(value) not in (kind, int) or not math.isfinite(value):
        raise ValueError(f"its {name} is not a finite {kind.__name__}")
    return kind(value)


def _image(name: str, layout: Any, part: bytes | memoryview) -> Array:
    code, shape = (
        layout.get(key) if isinstance(layout, dict) else None for key in ("dtype", "shape")
    )
    if not isinstance(code, str) or code not in _DTYPES:
        raise ValueError(f"its {name}.dtype is not a type such as <u2 or <f4")
    if not isinstance(shape, list) or [type(n) is int and n > 0 for n in shape] != [True, True]:
        raise ValueError(f"its {name}.shape is not [rows, columns]")
    dtype = _DTYPES[code]
    size = shape[0] * shape[1] * dtype.itemsize
    if size > MAX_IMAGE_BYTES:
        raise ValueError(f"its {name} image claims more than {MAX_IMAGE_BYTES >> 20} MiB")
    if size != len(part):
        raise ValueError(
            f"its {name} image has {len(part)} bytes, where {shape} of {code} is {size}"
        )
    return np.frombuffer(part, dtype).reshape(shape).astype(dtype.newbyteorder("="))
