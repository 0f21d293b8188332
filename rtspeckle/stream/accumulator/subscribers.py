"""Those who take the wavefronts live. Each asks when it is ready, so none can fill a socket."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from rtspeckle.detection.result import Wavefront
from rtspeckle.stream.wire.messages import Done, Wavefronts

Key = TypeVar("Key", bound=Hashable)
Timed = tuple[Wavefront, float]
"""With the Unix time at which its frame arrived."""

KEPT_FRAMES = 256
"""For a subscriber that is behind. It misses older ones."""


@dataclass
class _Queue:
    waiting: deque[Timed] = field(default_factory=lambda: deque(maxlen=KEPT_FRAMES))
    missed: int = 0
    is_ready: bool = False


class Subscribers(Generic[Key]):
    def __init__(self, send: Callable[[Key, Wavefronts | Done], None]) -> None:
        self._send = send
        self._queues: dict[Key, _Queue] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def ask(self, key: Key) -> None:
        """It gets one message as soon as there is a wavefront for it. A first request, and one that
        repeats an open one, get a sign of life at once."""
        if key not in self._queues or self._queues[key].is_ready:
            self._send(key, Done("subscribed"))
        self._queues.setdefault(key, _Queue()).is_ready = True
        self._serve(key)

    def lose(self, key: Key) -> None:
        self._queues.pop(key, None)

    def offer(self, wavefronts: list[Timed]) -> None:
        for key, queue in self._queues.items():
            if (
                queue.waiting
                and queue.waiting[0][0].aperture.shape != wavefronts[0][0].aperture.shape
            ):
                queue.missed += len(queue.waiting)  # They are the last target's.
                queue.waiting.clear()
            queue.missed += max(len(queue.waiting) + len(wavefronts) - KEPT_FRAMES, 0)
            queue.waiting.extend(wavefronts)
            self._serve(key)

    def flush(self) -> list[Key]:
        """Send all that waits, asked for or not, and return the subscribers."""
        for key, queue in self._queues.items():
            queue.is_ready = True
            self._serve(key)
        return list(self._queues)

    def _serve(self, key: Key) -> None:
        queue = self._queues[key]
        if queue.is_ready and queue.waiting:
            wavefronts, arrived_s = zip(*queue.waiting, strict=True)
            message = Wavefronts(
                [each.id for each in wavefronts],
                [each.time_s for each in wavefronts],
                list(arrived_s),
                [each.confirmed for each in wavefronts],
                np.array([each.phase_rad for each in wavefronts]),
                np.array([each.zernike_rad for each in wavefronts]),
                wavefronts[-1].aperture,
                wavefronts[-1].pupil_x_m,
                queue.missed,
            )
            self._send(key, message)
            queue.waiting.clear()
            queue.missed, queue.is_ready = 0, False
