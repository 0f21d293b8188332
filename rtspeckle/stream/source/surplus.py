"""When a live run's workers turn from the fit to its surplus, or to a first look."""

import itertools
import math
import time
from typing import Any

from rtspeckle.frames import Frame
from rtspeckle.stream.source.backlog import Backlog, Batch
from rtspeckle.stream.wire.messages import SurplusNotice

MOST_SHARE = 0.6
"""Of the workers' time. The fit goes deeper, and must not starve however fast the camera is."""
SAVED_S = 4.0
"""For each worker: the unused time that may be spent later, as after the bench was learned."""
FEWEST_FRAMES, MOST_FRAMES = 8, 32
"""In a task, while the fit has work."""
LOOK_FRAMES, LOOK_WAIT_S = 8, 1.0
"""A slow stream gets its first look from so many frames, once the first has waited this long."""
LOOK_TRIES = 2


class Surplus:
    """Times are monotonic seconds."""

    def __init__(self, backlog: Backlog) -> None:
        self.edition = 0
        self.model: Any = None
        self._backlog = backlog
        self._look: int | None = None
        self._tries, self._is_looking = 0, False
        self._credit_s, self._credited_s = math.inf, 0.0

    def update(self, notice: SurplusNotice) -> None:
        if notice.look != self._look:
            self._look, self._tries, self._is_looking = notice.look, 0, False
        self.edition, self.model = notice.edition, notice.model
        self._tell_backlog()

    def take_look(self, frames: int, exhausted: bool) -> tuple[int, list[Frame]] | None:
        """The epoch and the frames of a look, if one is due and they have come."""
        backlog = self._backlog
        if self._look is None or self._is_looking or self._tries >= LOOK_TRIES:
            return None
        if exhausted and not backlog.surplus:  # The run's own result is about to come.
            return None
        entries = [*backlog.peek(frames), *itertools.islice(backlog.surplus, frames)][:frames]
        if len(entries) < LOOK_FRAMES:
            if exhausted:
                self._tries = LOOK_TRIES
                self._tell_backlog()
            return None
        if len(entries) < frames and time.time() - entries[0].arrived_s < LOOK_WAIT_S:
            return None
        self._is_looking = True
        return self._look, [each.frame for each in entries]

    def fail_look(self) -> None:
        self._tries, self._is_looking = self._tries + 1, False
        self._tell_backlog()

    def take_batch(self, workers: int, now_s: float, fit_has_work: bool) -> Batch | None:
        """The oldest frames of the surplus, unless the fit comes first."""
        backlog, earned_s = self._backlog, MOST_SHARE * workers * (now_s - self._credited_s)
        self._credit_s = min(self._credit_s + earned_s, SAVED_S * workers)
        self._credited_s = now_s
        if self.model is None or not backlog.surplus:
            return None
        if fit_has_work and (self._credit_s <= 0 or len(backlog.surplus) < FEWEST_FRAMES):
            return None
        if sum(batch.is_surplus for batch in backlog.out.values()) >= 4 * workers:
            return None
        return backlog.take_surplus(MOST_FRAMES)

    def note_spent(self, seconds: float) -> None:
        self._credit_s = max(self._credit_s - seconds, -SAVED_S)

    def _tell_backlog(self) -> None:
        may_come = self._look is not None and self._tries < LOOK_TRIES
        self._backlog.keep_surplus(self.model is not None or may_come)
