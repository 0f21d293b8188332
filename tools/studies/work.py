"""Processes that do the studies' jobs, those of the most important study first."""

import itertools
import math
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import loky  # type: ignore[import-untyped]

from rtspeckle.pipeline.threads import one_thread
from tools.studies.store import Finished, Job, Store

T = TypeVar("T")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Workers:
    """Each has a process to itself, so one that dies takes only its own job with it."""

    def __init__(self, store: Store, count: int) -> None:
        self._store, self._lock, self._order = store, threading.Lock(), itertools.count()
        self._waiting: queue.PriorityQueue[tuple[float, int, Job | None]] = queue.PriorityQueue()
        self._jobs: dict[str, Future[Finished]] = {}
        self._is_closed = False
        self.reused = 0
        """The number of jobs that an earlier command had finished."""
        self._processes = [_process() for _ in range(count)]
        for index in range(count):
            threading.Thread(target=self._serve, args=(index,), daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._is_closed = True
            for future in self._jobs.values():
                future.cancel()
        for process in self._processes:
            self._waiting.put((-math.inf, next(self._order), None))
            process.shutdown(kill_workers=True)

    def start(self, job: Job, rank: int) -> Future[Finished]:
        """The lowest rank goes first. A job that several studies need is done once."""
        with self._lock:
            if job.name not in self._jobs:
                finished = self._store.read(job)
                future = self._jobs[job.name] = Future()
                if finished is not None:
                    self.reused += 1
                    future.set_result(finished)
                elif self._is_closed:
                    future.cancel()
                else:
                    self._waiting.put((rank, next(self._order), job))
            return self._jobs[job.name]

    def progress(self) -> tuple[int, int]:
        """How many jobs have ended, and how many have been asked for so far."""
        with self._lock:
            return sum(future.done() for future in self._jobs.values()), len(self._jobs)

    def _serve(self, index: int) -> None:
        while (job := self._waiting.get()[2]) is not None:
            future = self._jobs[job.name]
            if not future.set_running_or_notify_cancel():
                continue
            try:
                value, seconds = self._processes[index].submit(_timed, job).result()
                self._store.write(job, finished := Finished(value, seconds, job.code))
                future.set_result(finished)
            except BaseException as error:
                if isinstance(error, BrokenExecutor) and not self._is_closed:
                    self._processes[index] = _process()
                future.set_exception(error)


@dataclass(frozen=True)
class Pending(Generic[T]):
    """A job that has been started."""

    future: Future[Finished]

    def result(self) -> T:
        """Waits for it, and raises what it raised."""
        return self.future.result().value


@dataclass
class Work:
    """What a study does its computing with. It should start all the jobs it can, and then wait."""

    workers: Workers
    rank: int
    folder: Path
    """For files that the jobs need."""
    is_trial: bool = False
    _started: dict[Job, Future[Finished]] = field(default_factory=dict)

    def start(self, function: Callable[..., T], *arguments: Any) -> Pending[T]:
        """Call a function of a module in a worker, unless the folder has its answer."""
        job = Job(function, arguments)
        self._started[job] = self.workers.start(job, self.rank)
        return Pending(self._started[job])

    def size(self, full: T, trial: T) -> T:
        """A count of runs or frames, and what takes its place in a trial."""
        return trial if self.is_trial else full

    def finished(self) -> dict[Job, Finished]:
        """Waits for all the jobs that were started."""
        return {job: future.result() for job, future in self._started.items()}


def _process() -> Any:
    return loky.ProcessPoolExecutor(1, env=ONE_THREAD)


def _timed(job: Job) -> tuple[Any, float]:
    """The CPU time includes that of the commands that the job runs."""
    started = sum(os.times()[:4])
    with one_thread():
        return job.function(*job.arguments), sum(os.times()[:4]) - started
