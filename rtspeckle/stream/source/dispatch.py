"""Which worker gets which run of frames, and what happens when one does not come back."""

import logging
import math
import time
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from rtspeckle.config.run import Run
from rtspeckle.errors import RtspeckleError
from rtspeckle.frame.wants import NOTHING
from rtspeckle.pipeline.resizing import is_large_enough
from rtspeckle.stream.source.backlog import Backlog, Batch
from rtspeckle.stream.source.models import Epochs
from rtspeckle.stream.source.surplus import Surplus
from rtspeckle.stream.wire.messages import EpochNotice, Orders, Ready, Start, Task
from rtspeckle.stream.wire.status import WorkerHealth

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

_LEARNING_PATIENCE = 10
HALF_LEARNED = (
    "Workers kept dying while they learned the bench, so half the usual frames were used."
)
_ANSWER_WAIT_S = 5.0
# A hard frame takes many times the mean, and a run of several less so.
_OVERDUE_S, _OVERDUE_FRAME_TIMES, _OVERDUE_RUN_TIMES = 3.0, 16, 4
# A live run goes out unfinished once its frames have stopped coming, or its first has waited long.
_RUN_GAP_S, _RUN_WAIT_S = 0.25, 2.0
_LEARNING_WAIT_S = 5.0  # A slow live stream is then learned from the frames that it has.
# Beyond what the workers hold: frames that await the accumulator's word, and how far a replay may
# run ahead of a slow frame. They bound the accumulator's queue and its held answers.
_UNANSWERED, _AHEAD = 64, 256
# A message costs the source and the accumulator as much as three frames in it. Tasks therefore take
# several runs where the workers would otherwise ask for more than so many a second.
_TASKS_PER_S, _MOST_TASK_FRAMES = 100, 32
_VIEW_S = 0.1  # Between two tasks that serve the view to align by.

log = logging.getLogger(__name__)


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
    batches: list[Batch] = field(default_factory=list)
    learning: _Learning | None = None
    since_s: float = 0.0
    epoch: int | None = None
    frames: int = 0
    mean_s: float | None = None
    """For one frame."""
    task_frames: int = 1
    surplus_edition: int | None = None
    is_on_surplus: bool = False
    """Without batches, it is taking a first look."""

    def note_done(self, now_s: float) -> None:
        if self.frames:  # The first task's time is mostly start-up.
            spent_s, kept = (now_s - self.since_s) / self.task_frames, 0.95**self.task_frames
            self.mean_s = kept * (self.mean_s or spent_s) + (1 - kept) * spent_s
        self.frames += self.task_frames


class Dispatcher(Generic[Key]):
    """Hands a backlog's frames to the workers that ask. Times are monotonic seconds."""

    def __init__(self, backlog: Backlog, settings: Run) -> None:
        self.backlog = backlog
        self.exhausted = False
        """Whether the source has no more frames."""
        self.learning_frames = 0
        self.task_frames = 1
        """Up to so many frames that wait go into one task, in whole runs."""
        self.warnings: list[str] = []
        self._settings = settings
        self._session = ""
        self._watermark = self._ticket = 0
        self._paused, self._wants = False, NOTHING
        self._epochs, self._surplus = Epochs(), Surplus(backlog)
        self._has_overflowed, self._viewed_s = False, -math.inf
        self._learning: _Learning | None = None
        self._workers: dict[Key, _Worker] = {}
        self._free: deque[Key] = deque()

    def rejoin(self, start: Start) -> None:
        """Begin a session. What the workers hold belongs to the last one, and is sent again."""
        self.backlog.rejoin(start)
        self._session, self._watermark = start.session, start.watermark
        self.learning_frames = start.learning_frames
        self._epochs, self._learning, self._surplus = Epochs(), None, Surplus(self.backlog)
        for worker in self._workers.values():
            worker.batches, worker.learning, worker.epoch = [], None, None
            worker.surplus_edition, worker.is_on_surplus = None, False

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""
        self.backlog.acknowledge(orders.answered, orders.checkpointed)
        self._watermark, self._paused = orders.watermark, orders.paused
        self._wants = orders.wants
        if orders.surplus is not None:
            self._surplus.update(orders.surplus)
        if orders.leave:
            self.backlog.leave()
        if orders.stop and self._has_overflowed:  # The fit might not finish the queue in time.
            self.backlog.hurry()
        if orders.epochs is not None:
            self._epochs.update(orders.epochs)
            if learned := [epoch for epoch in orders.epochs if epoch.learned]:
                self.backlog.run_frames = learned[-1].run_frames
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
            if worker.is_on_surplus:
                self._surplus.note_spent((now_s - worker.since_s) * bool(worker.batches))
            elif worker.batches:
                worker.note_done(now_s)
            for batch in worker.batches:
                batch.holders -= 1
                batch.due_s, batch.sender = now_s + _ANSWER_WAIT_S, key
            if worker.learning is not None:
                worker.learning.due_s = now_s + _ANSWER_WAIT_S
            worker.ticket, worker.batches, worker.learning = 0, [], None
            worker.is_on_surplus = False
            self._free.append(key)

    def lose(self, key: Key) -> None:
        """A worker has left, or was killed or cut off."""
        worker = self._workers.pop(key, None)
        if worker is None:
            return
        log.info("worker %s left after %d frames", worker.name, worker.frames)
        if not worker.ticket:
            self._free.remove(key)
        for batch in worker.batches:
            batch.holders -= 1
            # Runs go out again one by one, and only then is it known which is to blame.
            self.backlog.retry(batch, blame=len(worker.batches) == 1)
        if worker.learning is not None:
            self._fail_learning(worker.learning)
        if worker.is_on_surplus and not worker.batches:
            self._surplus.fail_look()

    def check(self, now_s: float) -> None:
        """Send again what is overdue. Call it only while the accumulator is heard from."""
        for batch in [batch for batch in self.backlog.out.values() if batch.due_s < now_s]:
            self.backlog.retry(batch, blame=not batch.holders and batch.sender in self._workers)
        if self._learning and self._learning.due_s < now_s:
            self._fail_learning(self._learning)
        frame_s = self._frame_s()
        for key, worker in list(self._workers.items()):
            busy_s = now_s - worker.since_s if worker.ticket else 0.0
            overdue_s = _overdue_s(frame_s, worker.task_frames)
            if busy_s > timeout_s(self._settings, worker.task_frames, is_usual=False):
                self.lose(key)
            elif busy_s > overdue_s:
                for batch in (batch for batch in worker.batches if not batch.doubled):
                    batch.doubled = True  # Only once, lest it hang every worker.
                    self.backlog.retry(batch, blame=False)
        self.task_frames = self._fitting_task_frames()

    @property
    def wanted_frames(self) -> int:
        """How far to read ahead of the workers: enough for the next task, whichever it is."""
        lengths = [self.task_frames, *(each.run_frames for each in self._epochs.notices)]
        return max(self.learning_frames, 2 * max(lengths))

    def tasks(self, now_s: float) -> Iterator[tuple[Key, Task]]:
        """A task for each free worker, as far as there is work."""
        while self._free and (task := self._next_task(self._workers[self._free[0]], now_s)):
            worker = self._workers[self._free[0]]
            self._ticket = worker.ticket = task.ticket
            worker.since_s = now_s
            yield self._free.popleft(), task

    def health(self, now_s: float) -> list[WorkerHealth]:
        """The connected workers."""
        frame_s = self._frame_s()

        def state(worker: _Worker) -> str:
            if worker.learning is not None or (worker.is_on_surplus and not worker.batches):
                return "learning"
            if not worker.ticket:
                return "idle"
            overdue_s = _overdue_s(frame_s, worker.task_frames)
            return "overdue" if now_s - worker.since_s > overdue_s else "busy"

        workers = self._workers.values()
        return [WorkerHealth(each.name, state(each), each.frames, each.mean_s) for each in workers]

    def _next_task(self, worker: _Worker, now_s: float) -> Task | None:
        """A first look comes first, then learning, the surplus's share, and the fit."""
        backlog, surplus, notices = self.backlog, self._surplus, self._epochs.notices
        if not (backlog.live and notices):
            return self._next_fit(worker)
        if look := surplus.take_look(self.learning_frames, self.exhausted):
            worker.is_on_surplus, worker.task_frames = True, 1
            ticket, shape = self._ticket + 1, notices[-1].frame_shape
            return Task(self._session, ticket, *look, learn=True, frame_shape=shape, surplus=True)
        if (batch := backlog.next_again()) and batch.is_surplus and surplus.model is not None:
            return self._process(worker, None, [backlog.again.popleft()])
        workers = len(self._workers)
        if notices[-1].learned and (batch := surplus.take_batch(workers, now_s, True)):
            return self._process(worker, None, [batch])
        if task := self._next_fit(worker):
            return task
        batch = surplus.take_batch(workers, now_s, False)
        return self._process(worker, None, [batch]) if batch else None

    def _next_fit(self, worker: _Worker) -> Task | None:
        backlog, notices = self.backlog, self._epochs.notices
        batch = backlog.next_again()
        first = batch.first if batch else backlog.first_waiting()
        if first is None or not notices:
            return None
        epoch = notices[-1] if backlog.live else self._epochs.of(first)
        if epoch is None:
            return None
        if not epoch.learned:
            if batch is None:
                return None if self._paused and not backlog.live else self._learn(worker, epoch)
            backlog.take_back(batch)
            return self._next_fit(worker)
        if batch is not None:
            return self._process(worker, epoch, [backlog.again.popleft()])
        is_viewed = self._is_view_due() and len(backlog.out) < self._window(epoch)[0]
        if is_viewed and (batch := backlog.take_newest()):  # The queue would hide a knob's effect.
            return self._process(worker, epoch, [batch])
        batches = self._take_runs(epoch)
        return self._process(worker, epoch, batches) if batches else None

    def _is_view_due(self) -> bool:
        return self._wants.view and time.monotonic() > self._viewed_s + _VIEW_S

    def _take_runs(self, epoch: EpochNotice) -> list[Batch]:
        """One run if there is one, and more as far as they fit in a task."""
        backlog, room, batches = self.backlog, self.task_frames, list[Batch]()
        if not backlog.live:  # Every worker must get a share of the frames that have a model.
            published = self._epochs.notices[-1].end - self._watermark
            room = min(room, published // (2 * len(self._workers)))
        most_out, end = self._window(epoch)
        while (first := backlog.first_waiting()) is not None and first < end:
            run = backlog.live_run_of(first) if backlog.live else epoch.run_of(first)
            is_full = len(backlog.out) >= most_out or (batches and len(run) > room)
            if is_full or not self._is_whole(run):
                break
            batches.append(backlog.take(run.stop))
            room -= len(run)
        return batches

    def _window(self, epoch: EpochNotice) -> tuple[float, float]:
        """The most runs that may be out, and the id below which a run must begin."""
        backlog, workers = self.backlog, len(self._workers)
        run_frames = len(backlog.live_run_of(0)) if backlog.live else epoch.run_frames
        task_frames = max(self.task_frames, run_frames)
        unanswered = min(_UNANSWERED, backlog.fitting_frames // 2)
        most_out = (2 * workers * task_frames + unanswered) // run_frames
        if backlog.live:
            return most_out, math.inf
        ahead = max(_AHEAD, workers * max(16, 3 * task_frames))
        return most_out, 0 if self._paused else min(epoch.end, self._watermark + ahead)

    def _fitting_task_frames(self) -> int:
        """By the workers' speed, and so that two tasks for each take half the buffer."""
        rate_hz = sum(1 / each.mean_s for each in self._workers.values() if each.mean_s)
        fitting = self.backlog.fitting_frames // (4 * max(len(self._workers), 1))
        return max(1, min(int(rate_hz / _TASKS_PER_S), _MOST_TASK_FRAMES, fitting))

    def _is_whole(self, run: range) -> bool:
        """Whether the run has all the frames that it is going to get."""
        if self.backlog.next_id >= run.stop or self.exhausted:
            return True
        if not self.backlog.live:
            return False
        entries, now_s = self.backlog.peek(len(run)), time.time()
        waits_s = now_s - entries[0].arrived_s, now_s - entries[-1].arrived_s
        return waits_s[0] > _RUN_WAIT_S or waits_s[1] > _RUN_GAP_S

    def _process(self, worker: _Worker, epoch: EpochNotice | None, batches: list[Batch]) -> Task:
        """With no epoch, the batches are of the surplus."""
        entries = [entry for batch in batches for entry in batch.entries]
        worker.batches, worker.task_frames = batches, len(entries)
        for batch in batches:
            batch.holders += 1
        if epoch is None:
            index, self._has_overflowed, worker.is_on_surplus = self._surplus.edition, True, True
            model = None if worker.surplus_edition == index else self._surplus.model
            worker.surplus_edition = index
        else:
            model = None if worker.epoch == epoch.index else self._epochs.models[epoch.index]
            worker.epoch = index = epoch.index
        if view := epoch is not None and self._is_view_due():
            self._viewed_s = time.monotonic()
        return Task(
            self._session,
            self._ticket + 1,
            index,
            [entry.frame for entry in entries],
            [entry.arrived_s for entry in entries],
            model=model,
            runs=[len(batch.entries) for batch in batches],
            wants=replace(self._wants, view=view),
            surplus=epoch is None,
        )

    def _learn(self, worker: _Worker, epoch: EpochNotice) -> Task | None:
        if self._learning is None or self._learning.epoch != epoch.index:
            self._learning = _Learning(epoch.index)
        if self._learning.taken:
            return None
        entries = self.backlog.reserve(self.learning_frames)
        slow = self.backlog.live and time.time() - entries[0].arrived_s > _LEARNING_WAIT_S
        # Frames that are too small would be refused, though those to come may be whole.
        slow = slow and any(is_large_enough(each.frame.science.shape) for each in entries)
        if len(entries) < self.learning_frames and not (self.exhausted or slow):
            return None
        frames = frames_to_learn_from(
            [each.frame for each in entries], self._learning.failures, self._settings
        )
        if len(frames) < len(entries):
            self.warnings = [HALF_LEARNED]
        worker.learning, worker.task_frames, self._learning.taken = self._learning, 1, True
        ticket, shape = self._ticket + 1, epoch.frame_shape
        return Task(self._session, ticket, epoch.index, frames, learn=True, frame_shape=shape)

    def _fail_learning(self, learning: _Learning) -> None:
        learning.failures += 1
        learning.taken, learning.due_s = False, math.inf

    def _frame_s(self) -> float:
        means = [each.mean_s for each in self._workers.values() if each.mean_s is not None]
        return min(means, default=math.inf)


def _overdue_s(frame_s: float, frames: int) -> float:
    return max(_OVERDUE_S, frame_s * (_OVERDUE_FRAME_TIMES + _OVERDUE_RUN_TIMES * frames))


def timeout_s(settings: Run, frames: int, is_usual: bool) -> float:
    """When a worker counts as hung. Learning, and a worker's first task, are not usual."""
    return settings.frame_timeout_s * (frames if is_usual else frames - 1 + _LEARNING_PATIENCE)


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
