"""Plain trees as a msgpack header with the large arrays beside it, for messages and files."""

import math
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from rtspeckle.frames import Array

_ARRAY = 1  # msgpack extension code; its payload is [dtype, shape, part number or bytes].
_INLINE_BYTES = 2048
_NUMERIC_KINDS = "biufc"


def pack(tree: Any) -> tuple[bytes, list[Array]]:
    """The header of a plain tree, and the contiguous arrays that it refers to by number."""
    parts: list[Array] = []

    def extension(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in _NUMERIC_KINDS:
            raise TypeError(f"a plain tree cannot hold {value!r:.60}")
        content: bytes | int = len(parts)
        if value.nbytes <= _INLINE_BYTES:
            content = value.tobytes()
        else:
            parts.append(np.ascontiguousarray(value))
        return msgpack.ExtType(_ARRAY, _dumps([value.dtype.str, value.shape, content]))

    return _dumps(tree, extension), parts


def unpack(header: Any, parts: Sequence[Any] = ()) -> Any:
    """The inverse of `pack`. Arrays share the parts' memory where they can.

    Anything malformed raises ValueError. Nothing is allocated on the word of a stated size.
    """

    def extension(code: int, payload: bytes) -> Array:
        name, shape, content = msgpack.unpackb(payload)
        if code != _ARRAY or not (isinstance(name, str) and name[1:2] in tuple(_NUMERIC_KINDS)):
            raise ValueError("an array is not of a numeric type")
        dtype = np.dtype(name)
        flat = np.frombuffer(content if isinstance(content, bytes) else parts[content], dtype)
        if dtype.kind not in _NUMERIC_KINDS or flat.size != math.prod(map(int, shape)):
            raise ValueError(f"an array of shape {shape} has {flat.size} values")
        if not (flat.flags.aligned and flat.flags.writeable and dtype.isnative):
            flat = flat.astype(dtype.newbyteorder("="))  # Compiled kernels need all three.
        return flat.reshape(shape)

    try:
        return msgpack.unpackb(header, ext_hook=extension, unicode_errors="surrogatepass")
    except (
        msgpack.UnpackException,
        TypeError,
        LookupError,
        OverflowError,
        SyntaxError,  # NumPy's answer to some malformed dtypes.
    ) as error:
        raise ValueError(str(error) or type(error).__name__) from error


def copied(tree: Any) -> Any:
    """A plain tree that shares nothing mutable with this one."""
    if isinstance(tree, dict):
        return {key: copied(item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return [copied(item) for item in tree]
    return tree.copy() if isinstance(tree, np.ndarray) else tree


def _dumps(tree: Any, default: Any = None) -> bytes:
    # A small first buffer: msgpack's own 256 kB would be mapped and unmapped for every message.
    packer = msgpack.Packer(default=default, unicode_errors="surrogatepass", buf_size=4096)
    return packer.pack(tree)
