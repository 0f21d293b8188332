"""Which worker gets which frame, and what happens when one does not come back."""

import logging
import math
import time
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rtspeckle.config.run import Run
from rtspeckle.errors import RtspeckleError
from rtspeckle.stream.source.backlog import Backlog, Entry
from rtspeckle.stream.wire.messages import EpochNotice, Orders, Ready, Start, Task
from rtspeckle.stream.wire.status import WorkerHealth

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

LEARNING_PATIENCE = 10
"""Learning, and a worker's first frame, may take this many times `run.frame_timeout_s`."""
HALF_LEARNED = (
    "Workers kept dying while they learned the bench, so half the usual frames were used."
)
_ANSWER_WAIT_S = 5.0
_OVERDUE_S, _OVERDUE_FRAME_TIMES = 3.0, 20
_LEARNING_WAIT_S = 5.0  # A slow live stream is then learned from the frames that it has.
# Beyond what the workers hold: frames that await the accumulator's word, and how far a replay may
# run ahead of a slow frame. They bound the accumulator's queue and its held answers.
_UNANSWERED, _AHEAD = 64, 256

log = logging.getLogger(__name__)


class Epochs:
    """The bench models that the accumulator has published."""

    def __init__(self) -> None:
        self.notices: list[EpochNotice] = []
        self.models: dict[int, Any] = {}

    def update(self, notices: list[EpochNotice]) -> None:
        """Take the current epochs, and forget the others."""
        self.notices = notices
        self.models = {
            epoch.index: self.models[epoch.index] if epoch.model is None else epoch.model
            for epoch in notices
            if epoch.learned
        }

    def of(self, frame_id: int) -> EpochNotice | None:
        """The epoch that holds a recording's frame, if it is published."""
        for epoch in self.notices:
            if epoch.first <= frame_id < epoch.end:
                return epoch
        return None


@dataclass
class _Learning:
    epoch: int
    failures: int = 0
    taken: bool = False
    due_s: float = math.inf


@dataclass
class _Worker:
    name: str
    ticket: int = 0
    """Of the task in hand; 0 when the worker is free."""
    work: Entry | _Learning | None = None
    since_s: float = 0.0
    epoch: int | None = None
    frames: int = 0
    mean_s: float | None = None


class Dispatcher(Generic[Key]):
    """Hands a backlog's frames to the workers that ask. Times are monotonic seconds."""

    def __init__(self, backlog: Backlog, settings: Run) -> None:
        self.backlog = backlog
        self.exhausted = False
        """Whether the source has no more frames."""
        self.learning_frames = 0
        self.warnings: list[str] = []
        self._settings = settings
        self._session = ""
        self._watermark = self._ticket = 0
        self._paused = False
        self._epochs = Epochs()
        self._learning: _Learning | None = None
        self._workers: dict[Key, _Worker] = {}
        self._free: deque[Key] = deque()

    def rejoin(self, start: Start) -> None:
        """Begin a session. What the workers hold belongs to the last one, and is sent again."""
        self.backlog.rejoin(start)
        self._session, self._watermark = start.session, start.watermark
        self.learning_frames = start.learning_frames
        self._epochs, self._learning = Epochs(), None
        for worker in self._workers.values():
            worker.work = worker.epoch = None

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""
        self.backlog.acknowledge(orders.answered, orders.checkpointed)
        self._watermark, self._paused = orders.watermark, orders.paused
        if orders.epochs is not None:
            self._epochs.update(orders.epochs)
        if self._learning and not any(
            epoch.index == self._learning.epoch and not epoch.learned
            for epoch in self._epochs.notices
        ):
            self._learning = None

    def ready(self, key: Key, request: Ready, now_s: float) -> None:
        """A worker asks for a task. It may ask again and again while it waits."""
        worker = self._workers.get(key)
        if worker is None:
            log.info("worker %s joined", request.name)
            self._workers[key] = _Worker(request.name)
            self._free.append(key)
        elif worker.ticket and worker.ticket == request.done:
            if isinstance(worker.work, Entry):
                worker.work.holders -= 1
                if worker.frames:  # The first frame's time is mostly start-up.
                    spent_s = now_s - worker.since_s
                    worker.mean_s = 0.95 * (worker.mean_s or spent_s) + 0.05 * spent_s
                worker.frames += 1
            if worker.work is not None:
                worker.work.due_s = now_s + _ANSWER_WAIT_S
            worker.ticket, worker.work = 0, None
            self._free.append(key)

    def lose(self, key: Key) -> None:
        """A worker has left, or was killed or cut off."""
        worker = self._workers.pop(key, None)
        if worker is None:
            return
        log.info("worker %s left after %d frames", worker.name, worker.frames)
        if not worker.ticket:
            self._free.remove(key)
        elif isinstance(worker.work, Entry):
            worker.work.holders -= 1
            self.backlog.retry(worker.work, blame=True)
        elif worker.work is not None:
            self._fail_learning(worker.work)

    def check(self, now_s: float) -> None:
        """Send again what is overdue. Call it only while the accumulator is heard from."""
        for entry in [entry for entry in self.backlog.out.values() if entry.due_s < now_s]:
            self.backlog.retry(entry, blame=not entry.holders)
        if self._learning and self._learning.due_s < now_s:
            self._fail_learning(self._learning)
        overdue_s = self._overdue_s()
        for key, worker in list(self._workers.items()):
            busy_s = now_s - worker.since_s if worker.ticket else 0.0
            if busy_s > LEARNING_PATIENCE * self._settings.frame_timeout_s:
                self.lose(key)
            elif busy_s > overdue_s and isinstance(worker.work, Entry) and not worker.work.doubled:
                worker.work.doubled = True  # Only once, lest it hang every worker.
                self.backlog.retry(worker.work, blame=False)

    def tasks(self, now_s: float) -> Iterator[tuple[Key, Task]]:
        """A task for each free worker, as far as there is work."""
        while self._free and (entry := self.backlog.peek()) is not None:
            notices = self._epochs.notices
            epoch = (
                notices[-1] if self.backlog.live and notices else self._epochs.of(entry.frame.id)
            )
            if epoch is None or self._must_wait(entry):
                return
            worker = self._workers[self._free[0]]
            task = self._process(worker, epoch) if epoch.learned else self._learn(worker, epoch)
            if task is None:
                return
            self._ticket = worker.ticket = task.ticket
            worker.since_s = now_s
            yield self._free.popleft(), task

    def health(self, now_s: float) -> list[WorkerHealth]:
        """The connected workers."""
        overdue_s = self._overdue_s()

        def state(worker: _Worker) -> str:
            if isinstance(worker.work, _Learning):
                return "learning"
            if not worker.ticket:
                return "idle"
            return "overdue" if now_s - worker.since_s > overdue_s else "busy"

        workers = self._workers.values()
        return [WorkerHealth(each.name, state(each), each.frames, each.mean_s) for each in workers]

    def _must_wait(self, entry: Entry) -> bool:
        backlog, workers = self.backlog, len(self._workers)
        if backlog.again:
            return False
        fitting = self._settings.buffer_mb * 1e6 / 2 // max(entry.size_bytes, 1)
        if len(backlog.out) >= 2 * workers + min(_UNANSWERED, fitting):
            return True
        too_far = entry.frame.id >= self._watermark + max(_AHEAD, 16 * workers)
        return not backlog.live and (self._paused or too_far)

    def _process(self, worker: _Worker, epoch: EpochNotice) -> Task:
        worker.work = entry = self.backlog.take()
        entry.holders += 1
        model = None if worker.epoch == epoch.index else self._epochs.models[epoch.index]
        worker.epoch = epoch.index
        frames = [entry.frame]
        return Task(
            self._session, self._ticket + 1, epoch.index, frames, entry.arrived_s, model=model
        )

    def _learn(self, worker: _Worker, epoch: EpochNotice) -> Task | None:
        if self._learning is None or self._learning.epoch != epoch.index:
            self._learning = _Learning(epoch.index)
        if self._learning.taken:
            return None
        entries = self.backlog.first_waiting(self.learning_frames)
        slow = self.backlog.live and time.time() - entries[0].arrived_s > _LEARNING_WAIT_S
        if len(entries) < self.learning_frames and not (self.exhausted or slow):
            return None
        frames = frames_to_learn_from(
            [each.frame for each in entries], self._learning.failures, self._settings
        )
        if len(frames) < len(entries):
            self.warnings = [HALF_LEARNED]
        worker.work, self._learning.taken = self._learning, True
        return Task(self._session, self._ticket + 1, epoch.index, frames, learn=True)

    def _fail_learning(self, learning: _Learning) -> None:
        learning.failures += 1
        learning.taken, learning.due_s = False, math.inf

    def _overdue_s(self) -> float:
        means = [each.mean_s for each in self._workers.values() if each.mean_s is not None]
        return max(_OVERDUE_S, _OVERDUE_FRAME_TIMES * min(means, default=math.inf))


def frames_to_learn_from(frames: list[Item], failures: int, settings: Run) -> list[Item]:
    """The frames to learn from. If they keep ending workers, one half of them, then the other."""
    # Learning takes long, so workers are often lost over it by chance. That must change nothing.
    rounds = failures // settings.max_attempts
    if rounds >= 6:
        raise RtspeckleError(
            f"{failures} workers died or hung while learning the bench; if they ran out of memory, "
            "crop the frames, or else see the log"
        )
    return frames if rounds < 4 else frames[rounds % 2 :: 2] or frames
