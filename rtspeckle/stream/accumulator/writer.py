"""Keeps the run folder current, in threads, so that frames are counted meanwhile."""

import contextlib
import logging
import math
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from rtspeckle.errors import RtspeckleError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import Checkpoint, write_checkpoint
from rtspeckle.results.files import reserve_space, write_json
from rtspeckle.results.folder import write_config, write_result
from rtspeckle.stream.accumulator.lifecycle import Lifecycle
from rtspeckle.stream.accumulator.totals import Totals
from rtspeckle.stream.source.spool import Budget, Spool
from rtspeckle.stream.stored_status import write_status
from rtspeckle.stream.wire.status import Status

_SUMMARY_S = 1.0
_RESULT_S = (1.0, 15.0)
_RESULT_SHARE = 0.03  # Of a core, as far as those bounds allow.
_GROWTH, _GROWN_S = 1.5, 3.5
_MAPS_S = 60.0

log = logging.getLogger(__name__)


def result_interval_s(
    cost_s: float, frames_before: int, frames: int, is_urgent: bool = True
) -> float:
    """The wait between two results, which take their CPU time from the workers.

    It is short while a run is young, when the new frames change the answer. A replay is not urgent:
    its searches would only put off its end.
    """
    is_young = is_urgent and frames >= _GROWTH * frames_before
    longest_s = _GROWN_S if is_young else _RESULT_S[1]
    return min(max(cost_s / _RESULT_SHARE, _RESULT_S[0]), longest_s)


class _RecurringJob:
    """Work that recurs, and of which at most one round is under way."""

    def __init__(self) -> None:
        self.due_s = 0.0
        self.covered = -1
        """The count of settled frames that the last round saw."""
        self._pool = ThreadPoolExecutor(1)  # Always the same thread, which reuses its memory.
        self._future: Future[None] | None = None

    def is_due(self, now_s: float) -> bool:
        if self._future is not None and self._future.done():
            future, self._future = self._future, None
            future.result()
        return self._future is None and now_s >= self.due_s

    def start(self, due_s: float, work: Callable[..., None], *arguments: Any) -> None:
        self.due_s, self._future = due_s, self._pool.submit(work, *arguments)

    def close(self) -> None:
        self._pool.shutdown()


class Writer:
    """Writes one accumulation's files. A failure to write raises RtspeckleError."""

    def __init__(self, lifecycle: Lifecycle) -> None:
        self.checkpointed = 0
        """The watermark of the last checkpoint."""
        self._lifecycle = lifecycle
        self._checkpoint, self._result, self._summary = (
            _RecurringJob(),
            _RecurringJob(),
            _RecurringJob(),
        )
        self._maps_s = time.monotonic() + _MAPS_S
        self._result_s, self._result_cost_s = -math.inf, 0.0
        self._reserve: IO[bytes] | None = None

    def begin(self, totals: Totals) -> None:
        """Write the files from which a restarted accumulator knows the run."""
        lifecycle = self._lifecycle
        write_config(lifecycle.folder, lifecycle.config)
        write_json(lifecycle.folder / layout.SUMMARY, lifecycle.summary())
        self._save(totals, self._snapshot(totals))
        self._reserve = reserve_space(lifecycle.folder)
        self._checkpoint.due_s = time.monotonic() + lifecycle.config.run.checkpoint_s

    def tick(self, now_s: float) -> None:
        """Start what is due."""
        lifecycle, totals = self._lifecycle, self._lifecycle.totals
        if self._summary.is_due(now_s):
            summary = lifecycle.summary() if totals else None
            self._summary.start(now_s + _SUMMARY_S, self._write_state, lifecycle.status(), summary)
        if totals is None:
            return
        ledger = totals.ledger
        processed = ledger.used + ledger.rejected.total()
        settled = processed + ledger.dropped.total()
        save = self._checkpoint.is_due(now_s) and settled != self._checkpoint.covered
        save &= not totals.accumulation.steering.is_searching
        source = lifecycle.config.source
        is_urgent = source.kind != "recording" or source.pace
        wait_s = result_interval_s(self._result_cost_s, self._result.covered, processed, is_urgent)
        self._result.due_s = self._result_s + wait_s
        analyse = self._result.is_due(now_s) and processed not in (0, self._result.covered)
        if save or analyse:
            snapshot = self._snapshot(totals)
        if save:
            self._checkpoint.covered = settled
            due_s = now_s + lifecycle.config.run.checkpoint_s
            self._checkpoint.start(due_s, self._save, totals, snapshot)
        if analyse:
            self._result.covered, self._result_s = processed, now_s
            self._result.start(now_s + wait_s, self._analyse, totals, snapshot, now_s)

    def hasten_summary(self) -> None:
        """Have it written at the next tick."""
        self._summary.due_s = 0.0

    def finish(self, report: bool) -> None:
        """Write every final file that can be. Nothing else may touch the totals meanwhile."""
        lifecycle, totals = self._lifecycle, self._lifecycle.totals
        for job in (self._checkpoint, self._result, self._summary):
            job.close()
        if self._reserve is not None:
            self._reserve.close()
        if totals is not None:
            self._attempt(totals.close)
            self._attempt(lambda: self._save(totals, self._snapshot(totals)))
            self._attempt(totals.ledger.publish)
            if totals.spools and not totals.left and self.checkpointed == totals.ledger.received:
                _remove_spool(lifecycle.folder / layout.SPOOL / lifecycle.run_id, self.checkpointed)
            self._take_result(totals.accumulation)
            self._attempt(
                lambda: write_result(lifecycle.folder, lifecycle.result, lifecycle.config)
            )
            self._attempt(totals.wavefronts.publish)
            self._attempt(self._write_summary)
            if report and (totals.ledger.used or totals.ledger.rejected):
                self._attempt(lambda: make_report(lifecycle.folder))
        state = lifecycle.conclude()
        log.info("%s: %s %s", state, totals and totals.ledger.counts(), lifecycle.detail)
        if not lifecycle.has_successor:
            lifecycle.final_state = state
            with contextlib.suppress(RtspeckleError):  # Monitors that are connected are told.
                write_status(lifecycle.folder, lifecycle.status())

    def _attempt(self, write: Callable[[], None]) -> None:
        try:
            write()
        except RtspeckleError as error:
            self._lifecycle.fail(error)

    def _write_summary(self) -> None:
        lifecycle = self._lifecycle
        write_json(
            lifecycle.folder / layout.SUMMARY, lifecycle.summary(lifecycle.conclude()), durable=True
        )

    def _snapshot(self, totals: Totals) -> Checkpoint:
        return totals.snapshot(
            self._lifecycle.run_id, self._lifecycle.started_s, self._lifecycle.elapsed_s
        )

    def _save(self, totals: Totals, snapshot: Checkpoint) -> None:
        totals.ledger.sync()
        totals.wavefronts.sync()
        write_checkpoint(self._lifecycle.folder, snapshot)
        self.checkpointed = snapshot.ledger["watermark"]

    def _analyse(self, totals: Totals, snapshot: Checkpoint, start_s: float) -> None:
        lifecycle, cpu_s = self._lifecycle, time.thread_time()
        try:
            self._take_result(Accumulation.from_plain(totals.setup, snapshot.accumulation))
        except Exception as error:  # The sums are sound, so the run goes on gathering them.
            log.exception("the result so far could not be computed")
            lifecycle.result = None
            lifecycle.sum_warnings = [f"The result so far could not be computed: {error!r}."]
        self._result_cost_s = time.thread_time() - cpu_s
        self.hasten_summary()
        if start_s > self._maps_s:
            self._maps_s = start_s + _MAPS_S
            write_result(lifecycle.folder, lifecycle.result, lifecycle.config)

    def _take_result(self, accumulation: Accumulation) -> None:
        result = accumulation.result()
        self._lifecycle.result = result
        self._lifecycle.sum_warnings = list(result.warnings if result else accumulation.warnings())

    def _write_state(self, status: Status, summary: dict[str, Any] | None) -> None:
        write_status(self._lifecycle.folder, status)
        if summary is not None:
            write_json(self._lifecycle.folder / layout.SUMMARY, summary)


def _remove_spool(folder: Path, counted: int) -> None:
    """Unless the source has written frames there of which the accumulator never heard."""
    with contextlib.suppress(OSError, RtspeckleError):
        Spool(folder, Budget(0)).release(counted)
        folder.rmdir()
        folder.parent.rmdir()


def make_report(folder: Path) -> None:
    """Write the report in a process of its own, which takes its memory with it."""
    command = [sys.executable, "-P", "-m", "rtspeckle", "report", str(folder)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip() or f"status {done.returncode}"
        log.error("the report failed: %s", complaint)
        cause = complaint.splitlines()[-1].removeprefix("rtspeckle: ")
        raise RtspeckleError(f"the results are in {folder}, but the report failed: {cause}")
