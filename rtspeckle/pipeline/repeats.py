"""Frames that come twice. Their noise would add up like a companion's light."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.frames import Array, Frame

REPEATED = "a repeat of an earlier frame"
ADVICE = (
    "They are repeats of earlier frames, pixel for pixel, and each counted once: the camera may "
    "have frozen, a loop may read it faster than it exposes, or a file may be named twice."
)
REMEMBERED_FRAMES = 4096
"""More than a driver's ring of buffers holds. Chance then costs one frame in 1e15."""
SHORT_DIGESTS = 2**32
"""Release 0.2.0 stored 1 + the CRC-32, which is at most this. Digests now end in that CRC."""


def digests_of(frames: Sequence[Frame], config: Config) -> list[int]:
    """A checksum of each science image, below 2**63, or 0 where a repeat means nothing.

    That is so for a blank image, which has a better reason to be rejected, and for the pool that
    the simulator repeats on request.
    """
    if config.source.kind == "simulated" and config.simulation.pool_frames:
        return [0] * len(frames)
    return [_digest(np.ascontiguousarray(frame.science)) for frame in frames]


def _digest(image: Array) -> int:
    if not np.fmin.reduce(image, axis=None) < np.fmax.reduce(image, axis=None):  # These skip NaN.
        return 0
    if image.dtype == np.float64:  # A copy in single precision is the same exposure.
        with np.errstate(over="ignore"):
            image = image.astype(np.float32)
    high = 2 + int.from_bytes(hashlib.sha256(image.data).digest()[:4]) % (2**31 - 2)
    return high * SHORT_DIGESTS + zlib.crc32(image.data)


def are_new(digests: Sequence[int]) -> list[bool]:
    """For each frame, whether no earlier one of these is the same."""
    return [not digest or digests.index(digest) == place for place, digest in enumerate(digests)]


@dataclass
class RecentFrames:
    """The digests of a run's latest frames, oldest first."""

    digests: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._known = set(self.digests)

    def add(self, digest: int) -> bool:
        """Remember a frame. False if it is a repeat."""
        if not digest:
            return True
        if digest in self._known or digest % SHORT_DIGESTS + 1 in self._known:
            return False
        self.digests.append(digest)
        self._known.add(digest)
        if len(self.digests) > REMEMBERED_FRAMES:
            self._known.remove(self.digests.pop(0))
        return True
