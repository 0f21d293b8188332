"""The frames that the source holds, each until the accumulator has answered for it."""

import itertools
import math
from collections import deque
from dataclasses import dataclass

from rtspeckle.config.run import Run
from rtspeckle.frames import Frame
from rtspeckle.stream.wire.messages import Loss, Start

OVERLOAD = "the workers were too slow"
PAUSED = "the run was paused"
RESTART = "lost in a restart"
MISSING = "lost on the way from the publisher"
POISON = "workers died or hung on it"
_SURPLUS_QUEUES = 4
"""The surplus may be so many times as long as the fit's queue. It grows while all workers fit."""


@dataclass(frozen=True)
class Entry:
    """A frame in the source's hands."""

    frame: Frame
    arrived_s: float
    """Unix time, for the latency."""
    size_bytes: int


@dataclass(eq=False)
class Batch:
    """The frames of one run, and how they have fared."""

    entries: list[Entry]
    failures: int = 0
    holders: int = 0
    """Workers that have it now."""
    due_s: float = math.inf
    """When to give up waiting for the answer that a worker has sent."""
    sender: object = None
    """The worker that said so. If it has died since, the frames are not to blame."""
    doubled: bool = False
    is_surplus: bool = False

    @property
    def first(self) -> int:
        return self.entries[0].frame.id

    @property
    def size_bytes(self) -> int:
        return sum(entry.size_bytes for entry in self.entries)


def size_of(frame: Frame) -> int:
    """In bytes."""
    return frame.science.nbytes + (0 if frame.wfs is None else frame.wfs.nbytes)


class Backlog:
    """Frames that wait, frames that are out, and the losses to report.

    A recording loses nothing: after a restart it is read again. A live stream cannot be, so it
    drops whole runs by the configured policy, and keeps answered frames until a checkpoint covers
    them.
    """

    def __init__(self, settings: Run, live: bool, can_wait: bool = False) -> None:
        self.live = live
        self.drops = live and not can_wait
        """False for a source that loses nothing by being read later, such as a watched folder."""
        self.next_id = 0
        self.run_frames = 1
        """The length of run that the newest model asks for."""
        self.fresh: deque[Entry] = deque()
        """Never handed out. Only these and the surplus are dropped."""
        self.surplus: deque[Entry] = deque()
        """What has overflowed from those, and waits for the weighted statistic."""
        self.reserved: deque[Entry] = deque()
        """Live frames that go before the fresh ones, and are not dropped."""
        self.again: deque[Batch] = deque()
        """To be handed out before all else."""
        self.out: dict[int, Batch] = {}
        """Handed out and not answered, by their first id."""
        self.size_bytes = 0
        self.warnings: list[str] = []
        self._settings = settings
        self._budget_bytes = settings.buffer_mb * 1e6
        self._frame_bytes = 1
        self._dropping_to = 0
        self._keeps_surplus = False
        self._kept: deque[Entry] = deque()
        self._kept_bytes = 0
        self._losses: deque[Loss] = deque()
        self._unreported: list[Loss] = []

    @property
    def received(self) -> int:
        """Frames for which the run must account. A recording's count once they are handed out."""
        return self.fresh[0].frame.id if self.fresh and not self.live else self.next_id

    @property
    def waiting(self) -> int:
        """Frames that wait for a worker."""
        queues = self.fresh, self.surplus, self.reserved, *(each.entries for each in self.again)
        return sum(map(len, queues))

    @property
    def fitting_frames(self) -> int:
        """How many frames the buffer holds."""
        return int(self._budget_bytes / self._frame_bytes)

    def live_run_of(self, frame_id: int) -> range:
        """The ids that belong together in a live stream. Two runs must fit in its queue."""
        length = self.run_frames
        if self.drops:
            fitting = self.fitting_frames // 4  # Others are with workers.
            length = max(1, min(length, self._settings.queue_frames // 2, fitting))
        first = frame_id - frame_id % length
        return range(first, first + length)

    def offer(self, frame: Frame, arrived_s: float) -> None:
        """Take in the next frame, under the run's own next id."""
        if self.next_id < self._dropping_to:
            self.skip(frame.time_s, OVERLOAD)
            return
        if frame.id != self.next_id or type(frame) is not Frame:
            frame = Frame(self.next_id, frame.science, frame.wfs, frame.time_s, frame.angle_deg)
        self.next_id += 1
        self._enqueue(frame, arrived_s)
        if self._keeps_surplus:
            self._shed(min(self._settings.queue_frames, max(self.fitting_frames // 2, 1)))
        while self.drops and self._overflows():
            self._drop_run()
        while self._kept and self.size_bytes + self._kept_bytes > self._budget_bytes:
            self._kept_bytes -= self._kept.popleft().size_bytes

    def keep_surplus(self, is_kept: bool) -> None:
        """Whether frames that overflow are to wait for the weighted statistic, or be dropped."""
        self._keeps_surplus = is_kept and self.drops and self._settings.overflow == "interferometry"
        while self.surplus and not self._keeps_surplus:
            self._drop(self.surplus.popleft())

    def hurry(self) -> None:
        """No frame is to wait for the fit any more."""
        if self._keeps_surplus:
            self.surplus += self.fresh
            self.fresh.clear()

    def leave(self) -> None:
        """Hand out no more of the frames that `--resume` would find again. Here there are none."""

    def take_surplus(self, count: int) -> Batch:
        """Hand out its oldest frames."""
        entries = [self.surplus.popleft() for _ in range(min(count, len(self.surplus)))]
        self.out[entries[0].frame.id] = batch = Batch(entries, is_surplus=True)
        return batch

    def skip(self, time_s: float | None, reason: str) -> None:
        """Count the next frame as dropped."""
        self._lose(Loss(self.next_id, time_s, "dropped", reason))
        self.next_id += 1

    def next_again(self) -> Batch | None:
        """The batch that is to be handed out once more, if there is one."""
        while self.again and self.out.get(self.again[0].first) is not self.again[0]:
            self.again.popleft()  # Its answer came after all.
        return self.again[0] if self.again else None

    def first_waiting(self) -> int | None:
        """The id of the next frame that has never been handed out."""
        queue = self.reserved or self.fresh
        return queue[0].frame.id if queue else None

    def peek(self, count: int) -> list[Entry]:
        """The next frames that have never been handed out."""
        return list(itertools.islice(itertools.chain(self.reserved, self.fresh), count))

    def take(self, end: int) -> Batch:
        """Hand out those of them whose ids lie below `end`."""
        batch = Batch([])
        for queue in (self.reserved, self.fresh):
            while queue and queue[0].frame.id < end:
                batch.entries.append(queue.popleft())
        self.out[batch.first] = batch
        return batch

    def take_newest(self) -> Batch | None:
        """Hand out a camera's last whole run, ahead of those that wait."""
        if not self.drops:
            return None
        coming, later, entries = self.live_run_of(self.next_id), deque[Entry](), deque[Entry]()
        while self.fresh and self.fresh[-1].frame.id >= coming.start - len(coming):
            entry = self.fresh.pop()
            (later if entry.frame.id in coming else entries).appendleft(entry)
        self.fresh += later
        if entries:
            self.out[entries[0].frame.id] = Batch(list(entries))
        return self.out[entries[0].frame.id] if entries else None

    def reserve(self, count: int) -> list[Entry]:
        """As `peek`, and from now on these frames are not dropped."""
        while self.live and self.fresh and len(self.reserved) < count:
            self.reserved.append(self.fresh.popleft())
        return self.peek(count)

    def take_back(self, batch: Batch) -> None:
        """Let a live batch wait like new frames, as the model must first be learned from them."""
        del self.out[batch.first]
        entries = sorted((*batch.entries, *self.reserved), key=lambda entry: entry.frame.id)
        self.reserved = deque(entries)

    def retry(self, batch: Batch, blame: bool) -> None:
        """Hand a batch out again. One that is blamed too often is halved, down to the one frame."""
        batch.due_s = math.inf
        if self.out.get(batch.first) is not batch:
            return
        batch.failures += blame
        entries, attempts = batch.entries, self._settings.max_attempts
        if batch.failures < attempts:
            if batch not in self.again:
                self.again.append(batch)
        elif len(entries) > 1:
            middle = len(entries) // 2
            for half in (entries[:middle], entries[middle:]):
                self.again.append(part := Batch(half, attempts - 1, is_surplus=batch.is_surplus))
                self.out[part.first] = part
        else:
            self.size_bytes -= self.out.pop(batch.first).size_bytes
            self._lose(Loss(batch.first, entries[0].frame.time_s, "rejected", POISON))

    def acknowledge(self, answered: list[int], checkpointed: int) -> None:
        """Let go of frames that have been answered, or that a checkpoint covers."""
        for frame_id in answered:
            if (batch := self.out.pop(frame_id, None)) is not None:
                self.size_bytes -= batch.size_bytes
                if self.live:
                    self._kept.extend(batch.entries)
                    self._kept_bytes += batch.size_bytes
        while self._kept and self._kept[0].frame.id < checkpointed:
            self._kept_bytes -= self._kept.popleft().size_bytes
        while self._losses and self._losses[0].id < checkpointed:
            self._losses.popleft()

    def take_losses(self) -> list[Loss]:
        """The losses since the last call."""
        losses, self._unreported = self._unreported, []
        return losses

    def discard_unread(self) -> None:
        """Forget the frames of a recording that were read ahead."""
        self.next_id = self.received
        self.size_bytes -= sum(entry.size_bytes for entry in self.fresh)
        self.fresh.clear()

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted, which may be less than it once had."""
        handed_out = (entry for batch in self.out.values() for entry in batch.entries)
        held = {entry.frame.id: entry for entry in (*self._kept, *handed_out, *self.reserved)}
        losses = {loss.id: loss for loss in self._losses}
        stores = self._kept, self.out, self.again, self.reserved, self._losses, self._unreported
        for store in stores:
            store.clear()
        self._kept_bytes = 0
        if not self.live:
            self.fresh.clear()
            self.next_id, self.size_bytes = start.watermark, 0
            return
        self.next_id = max(self.next_id, start.received)
        waiting = *self.fresh, *self.surplus
        known = {*start.settled, *(entry.frame.id for entry in waiting)}
        for frame_id in range(start.watermark, self.next_id):
            if frame_id in held and frame_id not in known:
                self.reserved.append(held[frame_id])
            elif frame_id not in known:
                self._lose(losses.get(frame_id) or Loss(frame_id, None, "dropped", RESTART))
        self.size_bytes = sum(entry.size_bytes for entry in (*waiting, *self.reserved))

    def _enqueue(self, frame: Frame, arrived_s: float) -> None:
        size_bytes = size_of(frame)
        self.fresh.append(Entry(frame, arrived_s, size_bytes))
        self.size_bytes += size_bytes
        self._frame_bytes = max(size_bytes, 1)

    def _shed(self, most_fresh: int) -> None:
        """Move the oldest runs to the surplus, and drop what is too much for that."""
        while len(self.fresh) > most_fresh:
            run = self.live_run_of(self.fresh[0].frame.id)
            while self.fresh and self.fresh[0].frame.id in run:
                self.surplus.append(self.fresh.popleft())
        most = _SURPLUS_QUEUES * self._settings.queue_frames
        while self.surplus and (len(self.surplus) > most or self.size_bytes > self._budget_bytes):
            self._drop(self.surplus.popleft())

    def _drop(self, entry: Entry) -> None:
        self.size_bytes -= entry.size_bytes
        self._lose(Loss(entry.frame.id, entry.frame.time_s, "dropped", OVERLOAD))

    def _overflows(self) -> bool:
        if self.size_bytes > self._budget_bytes:
            return len(self.fresh) > len(self.live_run_of(0))
        return len(self.fresh) > self._settings.queue_frames

    def _drop_run(self) -> None:
        oldest = self._settings.overflow != "drop-newest"
        end, remove = (0, self.fresh.popleft) if oldest else (-1, self.fresh.pop)
        run = self.live_run_of(self.fresh[end].frame.id)
        self._dropping_to = run.stop  # Its frames that are yet to come go too.
        while self.fresh and self.fresh[end].frame.id in run:
            self._drop(remove())

    def _lose(self, loss: Loss) -> None:
        self._losses.append(loss)
        self._unreported.append(loss)
