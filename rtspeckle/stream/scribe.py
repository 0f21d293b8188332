"""Keeps the run folder current, in threads, so that frames are counted meanwhile."""

import contextlib
import logging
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
from rtspeckle.stream.course import Course
from rtspeckle.stream.status import Status
from rtspeckle.stream.stored import write_status
from rtspeckle.stream.tally import Tally

_SUMMARY_S = 1.0
_RESULT_S = (1.0, 3.5)
_RESULT_SHARE = 0.02  # Of a core, as far as those bounds allow.
_MAPS_S = 60.0

log = logging.getLogger(__name__)


class _Chore:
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


class Scribe:
    """Writes one accumulation's files. A failure to write raises RtspeckleError."""

    def __init__(self, course: Course) -> None:
        self.checkpointed = 0
        """The watermark of the last checkpoint."""
        self._course = course
        self._checkpoint, self._result, self._summary = _Chore(), _Chore(), _Chore()
        self._maps_s = time.monotonic() + _MAPS_S
        self._reserve: IO[bytes] | None = None

    def begin(self, tally: Tally) -> None:
        """Write the files from which a restarted accumulator knows the run."""
        course = self._course
        write_config(course.folder, course.config)
        write_json(course.folder / layout.SUMMARY, course.summary())
        self._save(tally, self._snapshot(tally))
        self._reserve = reserve_space(course.folder)
        self._checkpoint.due_s = time.monotonic() + course.config.run.checkpoint_s

    def tick(self, now_s: float) -> None:
        """Start what is due."""
        course, tally = self._course, self._course.tally
        if self._summary.is_due(now_s):
            summary = course.summary() if tally else None
            self._summary.start(now_s + _SUMMARY_S, self._write_state, course.status(), summary)
        if tally is None:
            return
        ledger = tally.ledger
        processed = ledger.used + ledger.rejected.total()
        settled = processed + ledger.dropped.total()
        save = self._checkpoint.is_due(now_s) and settled != self._checkpoint.covered
        analyse = self._result.is_due(now_s) and processed not in (0, self._result.covered)
        if save or analyse:
            snapshot = self._snapshot(tally)
        if save:
            self._checkpoint.covered = settled
            due_s = now_s + course.config.run.checkpoint_s
            self._checkpoint.start(due_s, self._save, tally, snapshot)
        if analyse:
            self._result.covered = processed
            self._result.start(now_s + _RESULT_S[0], self._analyse, tally, snapshot, now_s)

    def finish(self, report: bool) -> None:
        """Write every final file that can be. Nothing else may touch the tally meanwhile."""
        course, tally = self._course, self._course.tally
        for chore in (self._checkpoint, self._result, self._summary):
            chore.close()
        if self._reserve is not None:
            self._reserve.close()
        if tally is not None:
            self._attempt(tally.close)
            self._attempt(lambda: self._save(tally, self._snapshot(tally)))
            self._attempt(tally.ledger.publish)
            self._take_result(tally.accumulation)
            self._attempt(lambda: write_result(course.folder, course.result, course.config))
            self._attempt(self._write_summary)
            if report and (tally.ledger.used or tally.ledger.rejected):
                self._attempt(lambda: make_report(course.folder))
        state = course.conclude()
        log.info("%s: %s %s", state, tally and tally.ledger.counts(), course.detail)
        if course.next_config is None:
            course.final_state = state
            with contextlib.suppress(RtspeckleError):  # Monitors that are connected are told.
                write_status(course.folder, course.status())

    def _attempt(self, write: Callable[[], None]) -> None:
        try:
            write()
        except RtspeckleError as error:
            self._course.fail(error)

    def _write_summary(self) -> None:
        course = self._course
        write_json(course.folder / layout.SUMMARY, course.summary(course.conclude()), durable=True)

    def _snapshot(self, tally: Tally) -> Checkpoint:
        return tally.snapshot(self._course.run_id, self._course.started_s, self._course.elapsed_s)

    def _save(self, tally: Tally, snapshot: Checkpoint) -> None:
        tally.ledger.sync()
        write_checkpoint(self._course.folder, snapshot)
        self.checkpointed = snapshot.ledger["watermark"]

    def _analyse(self, tally: Tally, snapshot: Checkpoint, start_s: float) -> None:
        course, cpu_s = self._course, time.thread_time()
        try:
            self._take_result(Accumulation.from_plain(tally.setup, snapshot.accumulation))
        except Exception as error:  # The sums are sound, so the run goes on gathering them.
            log.exception("the result so far could not be computed")
            course.result = None
            course.sum_warnings = [f"The result so far could not be computed: {error!r}."]
        wait_s = (time.thread_time() - cpu_s) / _RESULT_SHARE
        self._result.due_s = start_s + min(max(wait_s, _RESULT_S[0]), _RESULT_S[1])
        self._summary.due_s = 0.0
        if start_s > self._maps_s:
            self._maps_s = start_s + _MAPS_S
            write_result(course.folder, course.result, course.config)

    def _take_result(self, accumulation: Accumulation) -> None:
        result = accumulation.result()
        self._course.result = result
        self._course.sum_warnings = list(result.warnings if result else accumulation.warnings())

    def _write_state(self, status: Status, summary: dict[str, Any] | None) -> None:
        write_status(self._course.folder, status)
        if summary is not None:
            write_json(self._course.folder / layout.SUMMARY, summary)


def make_report(folder: Path) -> None:
    """Write the report in a process of its own, which takes its memory with it."""
    command = [sys.executable, "-P", "-m", "rtspeckle", "report", str(folder)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip() or f"status {done.returncode}"
        log.error("the report failed: %s", complaint)
        cause = complaint.splitlines()[-1].removeprefix("rtspeckle: ")
        raise RtspeckleError(f"the results are in {folder}, but the report failed: {cause}")
