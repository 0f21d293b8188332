"""Plain trees as a msgpack header with the large arrays beside it, for messages and files."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from rtspeckle.frames import Array

_ARRAY = 1  # msgpack extension code; its payload is [dtype, shape, content].
_INLINE_BYTES = 2048
_NUMERIC_KINDS = "biufc"


def pack(tree: Any, stacked: bool = False) -> tuple[bytes, list[Array]]:
    """The header of a plain tree, and the contiguous arrays that it refers to.

    An array's content is its bytes, or the number of its part. If `stacked`, arrays of one type and
    shape are the layers of one part, which is cheaper to send, and the content is [part, layer].
    """
    groups: dict[object, tuple[int, list[Array]]] = {}

    def extension(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in _NUMERIC_KINDS:
            raise TypeError(f"a plain tree cannot hold {value!r:.60}")
        if value.nbytes <= _INLINE_BYTES:
            return msgpack.ExtType(_ARRAY, _dumps([value.dtype.str, value.shape, value.tobytes()]))
        kind = value.dtype, value.shape
        part, layers = groups.setdefault(kind if stacked else len(groups), (len(groups), []))
        layers.append(value)
        return _reference(*kind, (part, len(layers) - 1) if stacked else part)

    header = _dumps(tree, extension)
    return header, [
        np.array(layers, layers[0].dtype) if len(layers) > 1 else np.ascontiguousarray(layers[0])
        for _, layers in groups.values()
    ]


def unpack(header: Any, parts: Sequence[Any] = ()) -> Any:
    """The inverse of `pack`. Arrays share the parts' memory where they can.

    Anything malformed raises ValueError. Nothing is allocated on the word of a stated size.
    """
    stacks: dict[int, tuple[object, Array]] = {}

    def extension(code: int, payload: bytes) -> Array:
        name, shape, content = msgpack.unpackb(payload, use_list=False)
        if code != _ARRAY:
            raise ValueError("an extension is not an array")
        if not isinstance(content, tuple):
            flat = _values(name, content if isinstance(content, bytes) else parts[content])
            if flat.size != math.prod(map(int, shape)):
                raise ValueError(f"an array of shape {shape} has {flat.size} values")
            return flat.reshape(shape)
        part, layer = content
        if part not in stacks:
            stacks[part] = (name, shape), _values(name, parts[part]).reshape(-1, *shape)
        kind, stack = stacks[part]
        if kind != (name, shape) or type(layer) is not int:
            raise ValueError("an array is not a layer of its part")
        return stack[layer, ...]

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


@functools.lru_cache(maxsize=1024)
def _reference(dtype: np.dtype[Any], shape: tuple[int, ...], content: object) -> Any:
    return msgpack.ExtType(_ARRAY, _dumps([dtype.str, shape, content]))


def _values(name: Any, content: Any) -> Array:
    is_numeric = isinstance(name, str) and name[1:2] in tuple(_NUMERIC_KINDS)
    if not is_numeric or (dtype := np.dtype(name)).kind not in _NUMERIC_KINDS:
        raise ValueError("an array is not of a numeric type")
    flat = np.frombuffer(content, dtype)
    if not (flat.flags.aligned and flat.flags.writeable and dtype.isnative):
        flat = flat.astype(dtype.newbyteorder("="))  # Compiled kernels need all three.
    return flat


def _dumps(tree: Any, default: Any = None) -> bytes:
    # A small first buffer: msgpack's own 256 kB would be mapped and unmapped for every message.
    packer = msgpack.Packer(default=default, unicode_errors="surrogatepass", buf_size=4096)
    return packer.pack(tree)
