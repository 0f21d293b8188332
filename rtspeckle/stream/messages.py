"""The wire format between the processes of a run: a msgpack map, then its large arrays."""

from collections.abc import Sequence
from typing import Any

from rtspeckle.errors import RtspeckleError
from rtspeckle.frames import Array, Frame
from rtspeckle.results import codec

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 1 << 30
"""For frames and calibrations, which go to workers."""
MAX_REQUEST_BYTES = 1 << 27
"""For all that a listening process takes in."""

Message = dict[str, Any]


class ProtocolError(ValueError):
    """A well-formed message of another protocol version."""


def encode(kind: str, **body: Any) -> list[Any]:
    """The parts of a message."""
    header, arrays = codec.pack({"protocol": PROTOCOL_VERSION, "kind": kind, **body})
    size = len(header) + sum(array.nbytes for array in arrays)
    if size > MAX_MESSAGE_BYTES:
        raise RtspeckleError(
            f"a message of {size >> 20} MiB exceeds the limit of {MAX_MESSAGE_BYTES >> 20} MiB; "
            "crop the frames"
        )
    return [header, *arrays]


def decode(parts: Sequence[Any], max_bytes: int = MAX_MESSAGE_BYTES) -> Message:
    """The message in these parts. Anything else raises ValueError."""
    if not parts or sum(memoryview(part).nbytes for part in parts) > max_bytes:
        raise ValueError(f"a message is empty or larger than {max_bytes >> 20} MiB")
    message = codec.unpack(parts[0], parts[1:])
    if not (
        isinstance(message, dict)
        and isinstance(message.get("kind"), str)
        and isinstance(message.get("protocol"), int)
    ):
        raise ValueError("a message lacks its kind or its protocol version")
    if message["protocol"] != PROTOCOL_VERSION and message["kind"] != "refused":
        raise ProtocolError(
            f"one side speaks protocol {message['protocol']} and the other {PROTOCOL_VERSION}; "
            "install the same version of rtspeckle on both"
        )
    return message


def frame_fields(frame: Frame) -> list[int | float | Array | None]:
    """A frame as a task carries it: the arguments of `Frame`, in order."""
    return [frame.id, frame.science, frame.wfs, frame.time_s, frame.angle_deg]
