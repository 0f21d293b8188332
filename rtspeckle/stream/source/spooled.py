"""The backlog of a live run that drops nothing while there is room on the disk."""

from dataclasses import replace

from rtspeckle.config.run import Run
from rtspeckle.frames import Frame
from rtspeckle.stream.source.backlog import Backlog, Batch, Entry, size_of
from rtspeckle.stream.source.spool import Record, Spool
from rtspeckle.stream.wire.messages import Loss, Start

FULL = "the spool was full"
IS_FULL = "The spool has been full, so frames were dropped. Raise run.spool_gb, or add workers."


class SpooledBacklog(Backlog):
    """Every frame goes to the spool, and the queue in memory holds only its oldest.

    A loss is reported in its turn too, or the accumulator would have to hold its row until then.
    """

    def __init__(self, settings: Run, spool: Spool) -> None:
        super().__init__(settings, live=True)
        self._spool, self.next_id = spool, spool.end_id
        self._settled: set[int] = set()
        self._read_to = 0
        """The id after that of the last record that was read."""
        self._is_left = False

    @property
    def received(self) -> int:
        return self._read_to if self._is_left else self.next_id

    @property
    def waiting(self) -> int:
        return super().waiting + self._spool.unread

    def offer(self, frame: Frame, arrived_s: float) -> None:
        if not self._spool.has_room(size_of(frame)):
            self.warnings = [IS_FULL]
            self.skip(frame.time_s, FULL)
            return
        frame = Frame(self.next_id, frame.science, frame.wfs, frame.time_s, frame.angle_deg)
        self._append(Record(frame, arrived_s=arrived_s))

    def skip(self, time_s: float | None, reason: str) -> None:
        self._append(Record(loss=Loss(self.next_id, time_s, "dropped", reason)))

    def take(self, end: int) -> Batch:
        batch = super().take(end)
        self._refill()
        return batch

    def take_newest(self) -> None:
        """The frames keep their order, as in a replay."""

    def reserve(self, count: int) -> list[Entry]:
        while self.fresh and len(self.reserved) < count:
            super().reserve(count)
            self._refill()
        return self.peek(count)

    def acknowledge(self, answered: list[int], checkpointed: int) -> None:
        super().acknowledge(answered, checkpointed)
        self._kept.clear()  # The spool has them.
        self._kept_bytes = 0
        self._spool.release(min(checkpointed, self._read_to))

    def leave(self) -> None:
        if self.fresh:
            self._read_to = self.fresh[0].frame.id
        self._is_left = True
        self.size_bytes -= sum(entry.size_bytes for entry in self.fresh)
        self.fresh.clear()

    def rejoin(self, start: Start) -> None:
        self.fresh.clear()
        self.next_id = max(self.next_id, start.received, *(each + 1 for each in start.settled))
        self._settled, self._read_to, self._is_left = set(start.settled), start.watermark, False
        spooled = self._spool.rewind(start.watermark)
        self.out.clear()
        self.reserved.clear()
        # Only what has no record, as after a kill in the midst of writing, is lost.
        super().rejoin(replace(start, settled=[*self._settled, *spooled]))
        self._refill()

    def _append(self, record: Record) -> None:
        is_next = not self._spool.unread and self._has_room()
        self._spool.append(self.next_id, record, is_read=is_next)
        self.next_id += 1
        if is_next:
            self._queue(record)

    def _has_room(self) -> bool:
        most = min(self._settings.queue_frames, max(self.fitting_frames // 2, 1))
        return len(self.fresh) < most and not self._is_left

    def _refill(self) -> None:
        while self._spool.unread and self._has_room():
            self._queue(self._spool.read())

    def _queue(self, record: Record) -> None:
        frame, loss = record.frame, record.loss
        if loss is not None:
            self._read_to = loss.id + 1
            self._lose(loss)
        elif frame is not None:
            self._read_to = frame.id + 1
            if frame.id not in self._settled:
                self._enqueue(frame, record.arrived_s)
