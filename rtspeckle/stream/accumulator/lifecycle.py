"""What state one accumulation is in, and when it is over."""

import math
import time
import uuid
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.learning.sky_report import MOTION
from rtspeckle.pipeline.changes import Changes
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.results.checkpoint import Checkpoint, check_same_files, config_tree
from rtspeckle.results.provenance import is_simulated
from rtspeckle.results.summary import make_summary, quoted_limit
from rtspeckle.results.targets import Night, Target
from rtspeckle.sources.time_order import OUT_OF_ORDER
from rtspeckle.stream.accumulator.gauges import Rate, findings
from rtspeckle.stream.accumulator.next_target import config_for
from rtspeckle.stream.accumulator.surplus import needed_workers, on_more_workers
from rtspeckle.stream.accumulator.totals import Totals
from rtspeckle.stream.source.cuts import watches_folder
from rtspeckle.stream.wire.messages import Control, Cut, Opened, Progress
from rtspeckle.stream.wire.status import ENDED_STATES, Counts, History, Status

DRAIN_S = 5.0
"""How long a run that is told to stop waits for the frames in hand, unless its tasks are long."""
_LONGEST_DRAIN_S, _SPOOL_DRAIN_S = 30.0, 1e9
_STALL_S, _FLOWING_S = 5.0, 0.2


@dataclass
class Lifecycle:
    """One accumulation, from the wait for its source to its end. Times are monotonic seconds."""

    folder: Path
    config: Config
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    started_s: float = field(default_factory=time.time)
    totals: Totals | None = None
    result: Result | None = None
    sum_warnings: list[str] = field(default_factory=list)
    """Those of the latest result."""
    progress: Progress = field(default_factory=lambda: Progress(""))
    length: int | None = None
    bad_messages: int = 0
    paused: bool = False
    detail: str = ""
    error: RtspeckleError | None = None
    night: Night = field(default_factory=Night)
    moves_on: bool = True
    """Whether to go on to the later targets, if there are any."""
    final_state: str = ""
    checkpoint: Checkpoint | None = None
    """That from which the accumulation is to go on, until it does."""
    searches: Executor | None = None
    """Where the searches for the epochs' models are carried out."""

    def __post_init__(self) -> None:
        self._zero_s = self._heard_s = self._arrival_s = self._answer_s = time.monotonic()
        self._deadline_s = math.inf
        self.interrupted = self.leaves_spool = False
        self._processed = 0
        self._source_name = ""
        self._rates, self._needed_workers = (Rate(), Rate()), 0.0
        if self.night.present is not None:
            self.run_id = self.night.present.run_id
        if self.checkpoint is not None:
            self.run_id, self.started_s = self.checkpoint.run_id, self.checkpoint.started_s
            self._zero_s -= self.checkpoint.elapsed_s

    @property
    def elapsed_s(self) -> float:
        """The time for which the accumulation has been going, breaks aside."""
        return time.monotonic() - self._zero_s

    @property
    def stopping(self) -> bool:
        """Whether the end has been decided."""
        return self._deadline_s < math.inf

    @property
    def has_successor(self) -> bool:
        """Whether another target follows this one."""
        return self.moves_on and bool(self.night.later)

    def cuts(self) -> list[Cut]:
        """The later targets, as the source is told of them."""
        now_s, later = time.time(), self.night.later
        return [Cut(each.run_id, each.config, now_s - each.ordered_s, each.first) for each in later]

    def open(self, opened: Opened) -> Totals:
        """Set up the totals for this source, or check that it is the one they were kept for."""
        if self.totals is None:
            setup = load_setup(self.config, opened.wfs_reference)
            fingerprint = setup.fingerprint() | opened.fingerprint
            if self.checkpoint is not None:
                # An older release's fingerprint lacks the keys that have been added since.
                then = Setup.from_plain(self.checkpoint.setup).fingerprint()
                stored = replace(self.checkpoint, fingerprint=self.checkpoint.fingerprint | then)
                check_same_files(stored, fingerprint)
            self.totals = Totals(
                self.folder, setup, opened.live, fingerprint, self.checkpoint, self.searches
            )
            if self.checkpoint is not None and opened.live:
                self.note("restart", "The run went on from its checkpoint.")
            self.checkpoint = None
            self._note_cut()
        elif not (opened.live or opened.fingerprint.items() <= self.totals.fingerprint.items()):
            raise InputError("the source was started again, and its recording has changed")
        elif opened.name != self._source_name:
            self.note("restart", "The source was started again.")
        self._source_name, self.totals.spools = opened.name, opened.spools
        self.length, self.progress = opened.length, Progress("")
        self._heard_s = self._arrival_s = self._answer_s = time.monotonic()
        return self.totals

    def note_progress(self, progress: Progress, now_s: float) -> None:
        """Take in the source's report."""
        if self.totals is None:
            return
        if progress.received != self.progress.received:
            self._arrival_s = now_s
        self.progress, self._heard_s = progress, now_s
        self.totals.ledger.received = max(self.totals.ledger.received, progress.received)
        for loss in progress.losses:
            self.totals.lose(loss)
        if progress.ended:
            self.totals.end_at(progress.received)
        for event in progress.events:
            if self.totals.changes.log.add(event) and event.kind == "pairing":
                self.totals.accumulation.steering.relearn("the pairing has changed")
        later = [replace(t, first=progress.cuts.get(t.run_id, t.first)) for t in self.night.later]
        position = progress.position or self.night.position
        if (later, position) != (self.night.later, self.night.position):
            is_cut, self.night.later, self.night.position = (
                later != self.night.later,
                later,
                position,
            )
            self.night.save(self.folder, durable=is_cut)

    def note(self, kind: str, text: str) -> None:
        """Log an event at the newest frame."""
        if self.totals is not None:
            self.totals.changes.log.note(self.totals.ledger.received, time.time(), kind, text)

    def control(self, order: Control) -> str:
        """Carry out a user's order and say what it did; InputError if it cannot be done."""
        if order.action == "stop":
            self.interrupt("stopped on request", leave=False)
            return f"The run is finishing the frames in {'its spool' if self._spools else 'hand'}."
        if self.stopping:
            raise InputError("the accumulation is ending")
        if order.action in ("pause", "resume"):
            self.paused = order.action == "pause"
            return "The run is paused." if self.paused else "The run goes on."
        if order.action == "relearn":
            if self.totals is not None:
                self.totals.changes.stars.unite()
                self.totals.accumulation.steering.relearn("it was asked for")
            return "The bench is learned anew from the next frames."
        if order.action != "next":
            raise InputError(f"{order.action} is none of pause, resume, stop, next and relearn")
        self.night.later.append(
            Target(config_tree(config_for(order, self.config, self.night.later)))
        )
        self.paused = False
        self._note_cut()
        self.night.save(self.folder)
        return (
            "The stream is cut: frames from now on are the new target's. The last one's results go "
            "to targets/ in the run folder, once its frames are processed."
        )

    def stop(self, detail: str, wait_s: float | None = None) -> None:
        """End after the frames in hand, or after `wait_s` at the latest."""
        if wait_s is None and self._spools and not self.leaves_spool:
            wait_s = _SPOOL_DRAIN_S
        if wait_s is None:
            wait_s = min(max(DRAIN_S, 3 * self._task_s(0.0)), _LONGEST_DRAIN_S)
        self.detail = self.detail or detail
        self._deadline_s = min(self._deadline_s, time.monotonic() + wait_s)

    def interrupt(self, detail: str, wait_s: float | None = None, leave: bool = True) -> None:
        """As `stop`, for the whole run and before its natural end. It may `leave` a spool."""
        self.interrupted = True
        self.leaves_spool |= leave and self._spools
        self.moves_on &= not self.leaves_spool
        # A later target's frames are counted if they have come, and the user can wait a moment.
        is_live = self.totals.live if self.totals else self.night.present is not None
        self.moves_on &= is_live and not watches_folder(self.config) and wait_s != 0.0
        self.stop(detail, wait_s)

    def fail(self, error: RtspeckleError) -> None:
        """End now, with what has been gathered."""
        self.error = self.error or error
        self.interrupt("", 0.0)

    def is_over(self, now_s: float) -> bool:
        """Whether to close the totals. Call it a few times a second: it also keeps the gauges."""
        if self.totals is None:
            has_frames = self.night.present is not None and self.error is None
            return self.stopping and (now_s >= self._deadline_s or not has_frames)
        ledger, settings = self.totals.ledger, self.config.run
        processed = ledger.used + ledger.rejected.total()
        if processed != self._processed or self.paused or not self.progress.queued:
            self._processed, self._answer_s = processed, now_s
        self._rates[0].note(now_s, ledger.received)
        self._rates[1].note(now_s, processed)
        if now_s - self._arrival_s < _FLOWING_S:
            self._needed_workers = needed_workers(self._rates[0].hz, self.progress.workers)
        if self.night.later:
            settings = settings.model_copy(update={"stop_after_s": None, "stop_at_limit": None})
        if settings.stop_after_s and self.elapsed_s >= settings.stop_after_s:
            self.stop(f"reached the time of {settings.stop_after_s:g} s")
        if settings.stop_at_limit and self.result is not None and not self.result.doubt:
            separation_mas, limit = quoted_limit(self.result, self.config)
            if limit <= settings.stop_at_limit:
                self.stop(f"reached a limit of {limit:.2g} at {separation_mas:.0f} mas")
        drained = self.progress.ended and ledger.watermark >= self.progress.received
        is_cut = not self.night.later or self.night.later[0].first is not None
        return (drained and is_cut) or now_s >= self._deadline_s

    def conclude(self) -> str:
        """The state in which the run ends, once the totals are closed and the result is final."""
        is_empty = self.totals is None or not self.totals.ledger.received
        if (
            is_empty and self.night.present is not None
        ):  # The earlier targets are the night's result.
            self.detail = "no frame came for this target"
        elif self.error is None and self.result is None and not self.has_successor:
            self.error = RtspeckleError(self._why_no_result())
        if self.error is not None:
            self.detail = str(self.error)
            return "failed"
        totals = self.totals
        unread = totals and not totals.live and totals.ledger.received < (self._total() or 0)
        is_left = totals and (totals.left or (self.leaves_spool and self.night.later))
        return "stopped" if is_left or (self.interrupted and unread) else "finished"

    def warnings(self) -> list[str]:
        """Sentences for the user, those about the result first."""
        sentences = [*self.sum_warnings, *self.progress.warnings]
        if any(each.startswith(OUT_OF_ORDER) for each in sentences):
            # The motion is measured between neighbouring frames.
            sentences = [each for each in sentences if not each.startswith(MOTION)]
        if self.totals is not None and self.totals.ledger.dropped:
            reason, count = self.totals.ledger.dropped.most_common(1)[0]
            total = self.totals.ledger.dropped.total()
            sentences.append(
                f"{total} of {self.totals.ledger.received} frames were dropped"
                f"{'' if count == total else ', mostly'}: {reason}."
            )
        if self.totals is not None and self.totals.live and self.result is not None:
            workers = len(self.progress.workers), self._needed_workers
            sentences += on_more_workers(
                self.result,
                self.config,
                self.totals.ledger,
                self.totals.accumulation.state,
                *workers,
            )
        if self.totals is not None and self.totals.left:
            sentences.append(f"{self.totals.left} more frames wait in spool/; --resume fits them.")
        if self._bad_messages():
            sentences.append(f"{self._bad_messages()} bad messages or connections were ignored.")
        return sentences

    def status(self) -> Status:
        """The snapshot for monitors."""
        state, detail = self._state(time.monotonic())
        totals, going = self.totals, not self.final_state
        return Status(
            state,
            detail,
            time_s=time.time(),
            elapsed_s=self.elapsed_s,
            folder=str(self.folder),
            target=self.config.sky.target,
            simulated=is_simulated(self.config),
            live=bool(totals and totals.live),
            total_frames=self._total(),
            frames=Counts(**totals.ledger.counts()) if totals else Counts(),
            rejected_reasons=dict(totals.ledger.rejected.most_common()) if totals else {},
            dropped_reasons=dict(totals.ledger.dropped.most_common()) if totals else {},
            unpaired=self.progress.unpaired,
            bad_messages=self._bad_messages(),
            queued=self.progress.queued if going else 0,
            received_hz=self._rates[0].hz,
            processed_hz=self._rates[1].hz,
            latency_median_s=totals.latency.quantile_s(0.5) if totals else None,
            latency_p99_s=totals.latency.quantile_s(0.99) if totals else None,
            workers=tuple(self.progress.workers),
            history=totals.trends.history() if totals else History(),
            findings=findings(self._shown_result(), self.config),
            warnings=tuple(self.warnings()),
            events=tuple(totals.changes.log.events) if totals else (),
            star_px=totals.changes.star_px if totals else (),
            saturated_share=totals.changes.saturated_share if totals else None,
        )

    def summary(self, state: str = "") -> dict[str, Any]:
        """The content of summary.json, in the present state unless another is given."""
        state, detail = (state, self.detail) if state else self._state(time.monotonic())
        changes = self.totals.changes if self.totals else Changes()
        return (
            make_summary(
                self.config,
                self.totals.ledger if self.totals else None,
                self.result if state in ENDED_STATES else self._shown_result(),
                self.warnings(),
                state,
                self.started_s,
                self.elapsed_s,
                detail,
                self.progress.unpaired,
                self._bad_messages(),
            )
            | changes.summary()
        )

    def _shown_result(self) -> Result | None:
        """Until there is one, that of the first look stands in, unless the frames are failing."""
        totals = self.totals
        if self.result or self.final_state or not (totals and totals.surplus):
            return self.result
        is_failing = totals.ledger.rejected.total() > totals.ledger.used
        return None if is_failing else totals.surplus.first_result

    @property
    def _spools(self) -> bool:
        return self.totals is not None and self.totals.spools

    def _note_cut(self) -> None:
        """Bring the totals into line with the next target, once there is one."""
        if self.totals is None or not self.night.later:
            return
        self.detail, following = self.detail or "the next target began", self.night.later[0]
        if not self.totals.live:  # Its frames are made as they are asked for, so none is under way.
            self.night.later[0] = replace(following, first=0)
            self.stop("")
        elif following.first is not None:
            self.totals.ledger.received = max(self.totals.ledger.received, following.first)

    def _why_no_result(self) -> str:
        counts = Counts(**self.totals.ledger.counts()) if self.totals else Counts()
        if counts.rejected and self.sum_warnings:
            return self.sum_warnings[0]
        if counts.used:
            return f"only {counts.used} of {counts.received} frames were used: too few for a result"
        if counts.received or self.interrupted:
            return "the run ended before a frame was processed"
        return "the source gave no frame"

    def _state(self, now_s: float) -> tuple[str, str]:
        if self.final_state or self.stopping or self.night.later:
            return self.final_state or "stopping", self.detail
        if self.totals is None:
            return "starting", "waiting for the source"
        if self.paused:
            return "paused", ""
        progress = self.progress
        learning = any(worker.state == "learning" for worker in progress.workers)
        if now_s - self._heard_s > _STALL_S:
            return "stalled", "the source does not answer"
        patience_s = _STALL_S + min(10 * self._task_s(math.inf), 60.0 * progress.run_frames)
        if progress.queued and now_s - self._answer_s > patience_s and not learning:
            return "stalled", "no worker answers" if progress.workers else "no worker is connected"
        if now_s - self._arrival_s > _STALL_S and not (
            progress.queued or progress.ended or learning
        ):
            return "stalled", "no frames arrive"
        return "learning" if self.totals.is_learning else "running", ""

    def _task_s(self, unknown_s: float) -> float:
        """The slowest worker's time for a run of frames."""
        times_s = (each.seconds_per_frame or unknown_s for each in self.progress.workers)
        return max(times_s, default=0.0) * self.progress.run_frames

    def _total(self) -> int | None:
        limits = (self.length, self.config.run.stop_after_frames)
        return min((limit for limit in limits if limit is not None), default=None)

    def _bad_messages(self) -> int:
        return self.bad_messages + self.progress.bad_messages
