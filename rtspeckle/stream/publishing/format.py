"""The format of published frames on the wire, and where they go by default."""

import math
import os
import stat
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.stream.publishing.receipts import NAME_BYTES

WIRE_VERSION = 1
MAX_HEADER_BYTES = 2**16
MAX_IMAGE_BYTES = 2**28
_DTYPES = {
    order + code: np.dtype(order + code)
    for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
    for order in ("<>|" if code[1] == "1" else "<>")
}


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
    publisher: str
    """The sender's name for itself; empty if it gives none."""
    sequence: int | None
    """Frames that it had queued before this message."""
    sent_s: float | None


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
    name, sequence = header.get("publisher", ""), _field(header, "sequence", int)
    is_named = isinstance(name, str) and name.isascii() and len(name) == NAME_BYTES
    return Published(
        science=images.get("science"),
        wfs=images.get("wfs"),
        time_s=_field(header, "time_s", float),
        counter=_field(header, "counter", int),
        angle_deg=_field(header, "angle_deg", float),
        dropped=_field(header, "dropped", int) or 0,
        end=end,
        publisher=name if is_named else "",
        sequence=sequence if is_named and sequence is not None and sequence >= 0 else None,
        sent_s=_field(header, "sent_s", float),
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


def sendable(name: str, image: Array) -> Array:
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
