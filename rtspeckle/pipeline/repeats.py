"""Frames that come twice. Their noise would add up like a companion's light."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.frames import Frame

REPEATED = "a repeat of an earlier frame"
ADVICE = (
    "They are repeats of earlier frames, pixel for pixel, and each counted once: the camera may "
    "have frozen, a loop may read it faster than it exposes, or a file may be named twice."
)
REMEMBERED_FRAMES = 4096
"""More than a driver's ring of buffers holds. Chance then costs one frame in a million."""


def digests_of(frames: Sequence[Frame], config: Config) -> list[int]:
    """A checksum of each science image, or 0 where a repeat means nothing.

    That is so for a blank image, which has a better reason to be rejected, and for the pool that
    the simulator repeats on request.
    """
    if config.source.kind == "simulated" and config.simulation.pool_frames:
        return [0] * len(frames)
    images = (np.ascontiguousarray(frame.science) for frame in frames)
    return [zlib.crc32(image.data) + 1 if image.min() != image.max() else 0 for image in images]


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
        if digest in self._known:
            return False
        if digest:
            self.digests.append(digest)
            self._known.add(digest)
            if len(self.digests) > REMEMBERED_FRAMES:
                self._known.remove(self.digests.pop(0))
        return True
