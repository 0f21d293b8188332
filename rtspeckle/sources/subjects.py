"""Which star and filter a recording's headers name, so that two are never summed as one."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.sources.formats.fits_header import Header, open_stream, walk
from rtspeckle.sources.formats.stack import Stack
from rtspeckle.sources.sequence import FrameSequence

NAME_KEYS = ("OBJECT", "FILTER")
MOUNT = "mount"
SUBJECT_KEYS = (*NAME_KEYS, MOUNT)
"""The keys of a recording's fingerprint that only repeat what its headers say."""


def is_same_name(one: str, other: str) -> bool:
    """`HD 1`, `hd1` and `HD_1` are one name."""
    return name_key(one) == name_key(other)


def name_key(name: str) -> str:
    """What all spellings of a name have in common."""
    return re.sub(r"[\s_]", "", name.casefold())


def subject_of(frames: FrameSequence, first: int, end: int) -> dict[str, str]:
    """The values of `NAME_KEYS` for the frames first to end - 1, which must agree."""
    subject: dict[str, str] = {}
    stop = 0
    for stack in frames.stacks:
        for count, header in _headers(stack):
            start, stop = stop, stop + count
            for key in NAME_KEYS if start < end and stop > first else ():
                name = str(header.get(key, "")).strip()
                if name and not is_same_name(subject.setdefault(key, name), name):
                    raise InputError(
                        f"{key} changes from {shown(subject[key])} to {shown(name)} at frame "
                        f"{start}, in {stack.path}; choose one part with a quoted pattern or "
                        "--range, or set sky.trust_headers = false if they belong together"
                    )
    return subject


def _headers(stack: Stack) -> Iterator[tuple[int, Mapping[str, Any]]]:
    """Each header in the file with the number of its frames. Only FITS has these keys."""
    header = stack.header() if stack.format.startswith("FITS") else {}
    if header and stack.count > _planes(Header(header)):
        parts = _extensions(stack)
        if sum(count for count, _ in parts) == stack.count:
            yield from parts
            return
    yield stack.count, header


def _extensions(stack: Stack) -> list[tuple[int, dict[str, str]]]:
    parts: list[tuple[int, dict[str, str]]] = []
    primary = Header()
    with open_stream(stack.path) as stream:
        for unit in filter(None, walk(stack.path, stream)):
            primary = primary or unit.header
            if unit.kind in ("image", "tiles") and _axes(unit.header)[1::-1] == list(stack.shape):
                names = {key: unit.header.text(key) or primary.text(key) for key in NAME_KEYS}
                parts.append((_planes(unit.header), names))
    return parts


def _axes(header: Header) -> list[int]:
    with contextlib.suppress(ValueError):
        return header.axes("Z" if "ZNAXIS" in header else "")
    return []


def _planes(header: Header) -> int:
    return math.prod(_axes(header)[2:])
