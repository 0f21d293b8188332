"""The frames that the source holds, each until the accumulator has answered for it."""

import math
from collections import deque
from dataclasses import dataclass

from rtspeckle.config.run import Run
from rtspeckle.frames import Frame
from rtspeckle.stream.wire.messages import Loss, Start

OVERLOAD = "the workers were too slow"
PAUSED = "the run was paused"
RESTART = "lost in a restart"
POISON = "workers died or hung on it"


@dataclass(eq=False)
class Entry:
    """A frame, and how it has fared."""

    frame: Frame
    arrived_s: float
    """Unix time, for the latency."""
    size_bytes: int
    failures: int = 0
    holders: int = 0
    """Workers that have it now."""
    due_s: float = math.inf
    """When to give up waiting for the answer that a worker has sent."""
    doubled: bool = False


class Backlog:
    """Frames that wait, frames that are out, and the losses to report.

    A recording loses nothing: after a restart it is read again. A live stream cannot be, so it
    drops by the configured policy, and keeps answered frames until a checkpoint covers them.
    """

    def __init__(self, settings: Run, live: bool, can_wait: bool = False) -> None:
        self.live = live
        self.drops = live and not can_wait
        """False for a source that loses nothing by being read later, such as a watched folder."""
        self.next_id = 0
        self.fresh: deque[Entry] = deque()
        """Never handed out. Only these are dropped."""
        self.again: deque[Entry] = deque()
        """To be handed out first."""
        self.out: dict[int, Entry] = {}
        """Taken from `fresh`, and not answered."""
        self.size_bytes = 0
        self._settings = settings
        self._budget_bytes = settings.buffer_mb * 1e6
        self._kept: deque[Entry] = deque()
        self._kept_bytes = 0
        self._losses: deque[Loss] = deque()
        self._unreported: list[Loss] = []

    @property
    def received(self) -> int:
        """Frames for which the run must account. A recording's count once they are handed out."""
        return self.fresh[0].frame.id if self.fresh and not self.live else self.next_id

    def offer(self, frame: Frame, arrived_s: float) -> None:
        """Take in the next frame, under the run's own next id."""
        if frame.id != self.next_id:
            frame = Frame(self.next_id, frame.science, frame.wfs, frame.time_s, frame.angle_deg)
        self.next_id += 1
        size_bytes = frame.science.nbytes + (0 if frame.wfs is None else frame.wfs.nbytes)
        self.fresh.append(Entry(frame, arrived_s, size_bytes))
        self.size_bytes += size_bytes
        while self.drops and self._overflows():
            oldest = self._settings.overflow == "drop-oldest"
            entry = self.fresh.popleft() if oldest else self.fresh.pop()
            self.size_bytes -= entry.size_bytes
            self._lose(Loss(entry.frame.id, entry.frame.time_s, "dropped", OVERLOAD))
        while self._kept and self.size_bytes + self._kept_bytes > self._budget_bytes:
            self._kept_bytes -= self._kept.popleft().size_bytes

    def skip(self, time_s: float | None, reason: str) -> None:
        """Count the next frame as dropped."""
        self._lose(Loss(self.next_id, time_s, "dropped", reason))
        self.next_id += 1

    def peek(self) -> Entry | None:
        """The frame that is to be handed out next."""
        while self.again and self.again[0].frame.id not in self.out:
            self.again.popleft()  # Its answer came after all.
        queue = self.again or self.fresh
        return queue[0] if queue else None

    def take(self) -> Entry:
        """Hand out the frame that `peek` gave."""
        entry = (self.again or self.fresh).popleft()
        self.out[entry.frame.id] = entry
        return entry

    def first_waiting(self, count: int) -> list[Entry]:
        """The next frames to be handed out. From now on they are not dropped."""
        self.again = deque(entry for entry in self.again if entry.frame.id in self.out)
        while self.live and self.fresh and len(self.again) < count:
            self.again.append(entry := self.fresh.popleft())
            self.out[entry.frame.id] = entry
        return [*self.again, *self.fresh][:count]

    def retry(self, entry: Entry, blame: bool) -> None:
        """Hand a frame out again or, if it has been blamed too often, set it aside."""
        entry.due_s = math.inf
        if self.out.get(entry.frame.id) is not entry:
            return
        entry.failures += blame
        if entry.failures >= self._settings.max_attempts:
            self.size_bytes -= self.out.pop(entry.frame.id).size_bytes
            self._lose(Loss(entry.frame.id, entry.frame.time_s, "rejected", POISON))
        elif entry not in self.again:
            self.again.append(entry)

    def acknowledge(self, answered: list[int], checkpointed: int) -> None:
        """Let go of frames that have been answered, or that a checkpoint covers."""
        for frame_id in answered:
            if (entry := self.out.pop(frame_id, None)) is not None:
                self.size_bytes -= entry.size_bytes
                if self.live:
                    self._kept.append(entry)
                    self._kept_bytes += entry.size_bytes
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
        held = {entry.frame.id: entry for entry in (*self._kept, *self.out.values())}
        losses = {loss.id: loss for loss in self._losses}
        for store in (self._kept, self.out, self.again, self._losses, self._unreported):
            store.clear()
        self._kept_bytes = 0
        if not self.live:
            self.fresh.clear()
            self.next_id, self.size_bytes = start.watermark, 0
            return
        self.next_id = max(self.next_id, start.received)
        known = {*start.settled, *(entry.frame.id for entry in self.fresh)}
        for frame_id in range(start.watermark, self.next_id):
            if frame_id in held and frame_id not in known:
                old = held[frame_id]
                self.out[frame_id] = Entry(old.frame, old.arrived_s, old.size_bytes, old.failures)
            elif frame_id not in known:
                self._lose(losses.get(frame_id) or Loss(frame_id, None, "dropped", RESTART))
        self.again.extend(self.out.values())
        self.size_bytes = sum(entry.size_bytes for entry in (*self.fresh, *self.again))

    def _overflows(self) -> bool:
        most = 1 if self.size_bytes > self._budget_bytes else self._settings.queue_frames
        return len(self.fresh) > most

    def _lose(self, loss: Loss) -> None:
        self._losses.append(loss)
        self._unreported.append(loss)
