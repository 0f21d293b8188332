"""Frames from the reader, each into the backlog of the target that it belongs to."""

import contextlib
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Event
from rtspeckle.frames import Frame
from rtspeckle.results import layout
from rtspeckle.results.provenance import is_simulated
from rtspeckle.results.recorder import Recorder
from rtspeckle.results.targets import Position
from rtspeckle.sources.base import FrameSource
from rtspeckle.sources.live import LiveSource, Notice
from rtspeckle.stream.published import PublishedSource
from rtspeckle.stream.source.backlog import MISSING, OVERLOAD, PAUSED, Backlog
from rtspeckle.stream.source.cuts import CutMade, PendingCut, needs_reopening, watches_folder
from rtspeckle.stream.source.reader import Arrival, FileReader, Reader
from rtspeckle.stream.source.spool import Budget, Spool
from rtspeckle.stream.source.spooled import SpooledBacklog
from rtspeckle.stream.wire.messages import Cut, Invitation, Start

_READ_STEP = 8  # A thread reads ahead in batches, so that it seldom changes places with this one.
_EVENTS_KEPT = 64


def spools(source: FrameSource, config: Config) -> bool:
    """Whether its frames wait on disk. Those of a source that can wait need not."""
    return source.live and config.run.overflow == "spool" and not getattr(source, "can_wait", False)


@dataclass
class Segment:
    """One target's part of the stream."""

    run_id: str
    backlog: Backlog
    reopens: bool = False
    """Whether its frames need the source to be opened again."""
    recorder: Recorder | None = None
    events: deque[Event] = field(default_factory=lambda: deque(maxlen=_EVENTS_KEPT))
    end: CutMade | None = None


class Intake:
    """The present target's segment, and those of the targets that have been announced after it."""

    def __init__(
        self,
        source: FrameSource,
        config: Config,
        invitation: Invitation,
        record: Path | None = None,
        overrides: tuple[str, ...] = (),
    ) -> None:
        """`record` is a folder for all targets' frames, in place of each one's run folder."""
        self._source, self._config, self._overrides = source, config, overrides
        self._folder, self._record = Path(invitation.folder), record
        self.paused = False
        self.position: Position | None = None
        self.newest: Frame | None = None
        self._ordered: dict[str, PendingCut] = {}
        self._unmade: deque[PendingCut] = deque()
        self._number, self._budget = 0, Budget(config.run.spool_gb * 1e9)
        self._started = self._stopping = self._is_over = self._has_run_dry = False
        recorder = self._recorder(invitation.run_id)
        self._segments = deque(
            [Segment(invitation.run_id, self._backlog(invitation.run_id), recorder=recorder)]
        )
        self._move_recording()
        paced = source.live or config.source.pace
        self.reader: Reader | FileReader
        if config.source.kind == "recording" and not (paced or recorder):
            self.reader, self._read_step = FileReader(source), 1
        else:
            room_bytes = config.run.buffer_mb * 1e6 / 8
            self.reader = Reader(source, self.present.backlog.drops, recorder, room_bytes)
            self._read_step = _READ_STEP

    @property
    def present(self) -> Segment:
        return self._segments[0]

    @property
    def is_exhausted(self) -> bool:
        """Whether the present target gets no more frames."""
        return self._has_run_dry or len(self._segments) > 1

    def cuts_made(self) -> dict[str, int]:
        """For each later target, the frames before it."""
        firsts, frames = {}, 0
        for before, segment in zip(self._segments, list(self._segments)[1:], strict=False):
            firsts[segment.run_id] = frames = frames + before.backlog.next_id
        return firsts

    def rejoin(self, start: Start) -> None:
        """Read on from where the present backlog has rejoined the accumulator."""
        if self._started and self._source.live:
            return
        self._started, self._has_run_dry = True, False
        self._restore_cuts(start.cuts)
        last = self._segments[-1]
        self._number, self.position = last.backlog.next_id, start.position
        if start.position is not None and isinstance(self._source, PublishedSource):
            sequence = start.position.offset + self._frames_before_last() + self._number
            self._source.expect(start.position.publisher, sequence, start.position.missing)
        has_ended = start.position is not None and start.position.ended
        self._is_over = has_ended or any(segment.reopens for segment in self._segments)
        if not self._is_over:
            seen = self._number * watches_folder(self._config)
            self.reader.start(self._number, self._config.run.stop_after_frames, seen)

    def order_cuts(self, cuts: list[Cut]) -> None:
        """Have those made that are new."""
        for cut in cuts:
            if cut.run_id not in self._ordered and self._source.live:
                self._unmade.append(pending := self._pending(cut))
                if isinstance(self.reader, Reader):
                    self.reader.cut(pending)

    def stop(self) -> None:
        """End the stream after the frames that have been sent."""
        if not self._stopping and self._source.live and isinstance(self.reader, Reader):
            cut = PendingCut(time.time())
            cut.plan_for(self._source, self._config)
            self.reader.cut(cut)
            if not cut.hurries:
                self.reader.halt()
        self._stopping = True

    def advance(self, run_id: str) -> bool:
        """Turn to the next target. False if the source must be opened again for it."""
        following = self._segments[1] if len(self._segments) > 1 else None
        if following is None or following.run_id != run_id or following.reopens:
            return False
        frames = self._segments.popleft().backlog.next_id
        self.position = self.position and self.position.shifted(frames)
        self.paused = False
        self._move_recording()
        return True

    def read_ahead(self, frames: int) -> None:
        """Let a source that can wait be read until so many frames wait."""
        backlog = self._segments[-1].backlog
        if not (backlog.drops or self.paused):
            wanted = self._number - len(backlog.fresh) + frames
            self.reader.allow(wanted + -wanted % self._read_step)

    def take_in(self) -> None:
        """Sort what the reader has."""
        for item in self.reader.take():
            backlog = self._segments[-1].backlog
            if isinstance(item, Arrival):
                self._number, self.newest = self._number + 1, item.frame or self.newest
                if item.frame is None or (backlog.drops and self.paused):
                    backlog.skip(item.time_s, PAUSED if self.paused else OVERLOAD)
                else:
                    backlog.offer(item.frame, item.arrived_s)
            elif isinstance(item, Notice):
                self.note(item.kind, item.text)
                self._number += item.missing
                for _ in range(item.missing):
                    backlog.skip(None, MISSING)
            elif isinstance(item, Position):
                self.position = item.shifted(-self._frames_before_last())
            else:
                self._unmade.popleft()
                self._begin_segment(item)
        if self._stopping and not self._source.live:
            self.reader.halt()
            self.present.backlog.discard_unread()
        self._has_run_dry = self._is_over or self.reader.finished
        while self._unmade and self._has_run_dry:
            source = self._source
            self._begin_segment(CutMade(self._unmade.popleft(), source.warnings, source.unpaired))

    def note(self, kind: str, text: str) -> None:
        """Log an event at the newest frame."""
        last = self._segments[-1]
        last.events.append(Event(last.backlog.next_id, time.time(), kind, text))

    def _restore_cuts(self, cuts: list[Cut]) -> None:
        """Make again those that a source before this one had made. Their frames went with it."""
        for cut in cuts:
            if cut.first is not None and self._source.live:
                self._segments[-1].backlog.next_id = cut.first - self._frames_before_last()
                self._begin_segment(CutMade(pending := self._pending(cut), [], 0))
                if isinstance(self.reader, Reader):
                    self.reader.recorder = pending.recorder
                if isinstance(self._source, LiveSource) and not pending.reopens:
                    self._source.retarget(self._config)

    def _pending(self, cut: Cut) -> PendingCut:
        config = config_from_dict(cut.config, overrides=self._overrides)
        reopens = needs_reopening(self._source, self._config, config)
        ordered_s, recorder = time.time() - cut.age_s, self._recorder(cut.run_id)
        self._ordered[cut.run_id] = PendingCut(ordered_s, cut.run_id, config, reopens, recorder)
        self._ordered[cut.run_id].plan_for(self._source, self._config)
        self._config = config
        return self._ordered[cut.run_id]

    def _begin_segment(self, mark: CutMade) -> None:
        self._segments[-1].end, cut = mark, mark.cut
        self._segments.append(
            Segment(cut.run_id, self._backlog(cut.run_id), cut.reopens, cut.recorder)
        )
        self._segments[-1].backlog.keep_surplus(True)  # Until its turn brings a first look.

    def _frames_before_last(self) -> int:
        return sum(segment.backlog.next_id for segment in list(self._segments)[:-1])

    def _backlog(self, run_id: str) -> Backlog:
        source = self._source
        if spools(source, self._config):
            spool = Spool(self._folder / layout.SPOOL / run_id, self._budget)
            return SpooledBacklog(self._config.run, spool)
        return Backlog(self._config.run, source.live, getattr(source, "can_wait", False))

    def _recorder(self, run_id: str) -> Recorder | None:
        """A target's frames are recorded apart until record/ is free of the last one's."""
        if self._record is None and not self._config.run.record:
            return None
        folder = self._record or self._folder / layout.NEXT_RECORDS / run_id
        return Recorder(folder, simulated=is_simulated(self._config))

    def _move_recording(self) -> None:
        if self._record is None and self.present.recorder is not None:
            self.present.recorder.move_to(self._folder / layout.RECORD)
            with contextlib.suppress(OSError):  # It holds a later target's frames.
                (self._folder / layout.NEXT_RECORDS).rmdir()
