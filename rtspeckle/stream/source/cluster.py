"""A replay on Dask: the source hands out ranges of whole runs, and passes the answers on."""

import functools
import logging
import queue
import tempfile
import time
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results.summary import own_version
from rtspeckle.sources.base import FrameSource
from rtspeckle.stream.source.backlog import POISON
from rtspeckle.stream.source.dispatch import HALF_LEARNED, frames_to_learn_from
from rtspeckle.stream.source.models import Epochs
from rtspeckle.stream.supervisor.children import core_count
from rtspeckle.stream.wire.messages import (
    Answer,
    Invitation,
    Learned,
    Loss,
    Orders,
    Progress,
    Start,
)
from rtspeckle.stream.wire.sockets import Link
from rtspeckle.stream.wire.status import WorkerHealth

_RANGE_FRAMES = 16
_MOST_AHEAD = 1000  # Frames beyond the watermark: their answers wait in the accumulator's memory.
_CENSUS_S = 2.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Range:
    """A task: adjoining runs, as many as outweigh Dask's own cost; or the frames to learn from."""

    runs: tuple[range, ...]
    epoch: int
    learn: bool = False

    @property
    def first(self) -> int:
        return self.runs[0].start

    @property
    def count(self) -> int:
        return self.runs[-1].stop - self.first


class ClusterFeeder:
    """A `Feeder` whose workers are Dask's. They must see the recording under the same path."""

    def __init__(
        self,
        source: FrameSource,
        config: Config,
        invitation: Invitation,
        upstream: Link,
        scheduler: str,
    ) -> None:
        if source.live or source.length is None:
            raise InputError("only a recording can be processed on a cluster")
        self.addresses: list[str] = []
        self.public_key: str | None = None
        self._source, self._settings, self._link = source, config.run, upstream
        self._end = min(source.length, config.run.stop_after_frames or source.length)
        self._job: dict[str, Any] = {
            "run_id": invitation.run_id,
            "version": own_version(),
            "fingerprint": getattr(source, "fingerprint", dict)(),
        }
        self._stack = ExitStack()
        self._client = _connect(self._stack, scheduler, config)
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._running: dict[Any, _Range] = {}
        self._workers: dict[str, WorkerHealth] = {}
        self._warnings: list[str] = []
        self._done = Counter[str]()
        self._threads, self._run_frames, self._census_s = 1, 1, 0.0
        self.rejoin(Start("", 0, 0, [], 0))

    def rejoin(self, start: Start) -> None:
        """Carry on from what the accumulator has counted."""
        self._running.clear()  # Dask cancels a task when its future is dropped.
        self._start = start
        self._next = self._watermark = start.watermark
        self._paused = False
        self._epochs = Epochs()
        self._shared: dict[int | str, Any] = {}
        self._again: deque[_Range] = deque()
        self._learnings: set[int] = set()
        self._failures = Counter[_Range]()
        self._losses: list[Loss] = []

    def apply_orders(self, orders: Orders) -> None:
        """Take in the accumulator's orders."""
        self._watermark, self._paused = orders.watermark, orders.paused
        if orders.stop:
            self._end = self._next
        if orders.epochs is not None:
            self._epochs.update(orders.epochs)
            current = {"job", *self._epochs.models}
            self._shared = {key: item for key, item in self._shared.items() if key in current}

    def advance(self, run_id: str) -> bool:
        """A recording has one target."""
        return False

    def step(self, timeout_s: float) -> bool:
        """Submit what can be, then wait for a task to finish."""
        while len(self._running) < 2 * self._threads and (work := self._next_range()):
            future = self._submit(work)
            self._running[future] = work
            future.add_done_callback(self._finished.put)
        try:
            future = self._finished.get(timeout=timeout_s / 5)
        except queue.Empty:
            return True
        if future in self._running:
            self._collect(future, self._running.pop(future))
        return True

    def progress(self, session: str) -> Progress:
        """What has happened since the last call."""
        if time.monotonic() > self._census_s:
            self._census_s = time.monotonic() + _CENSUS_S
            self._count_workers()
        losses, self._losses = self._losses, []
        return Progress(
            session,
            self._next,
            ended=self._next >= self._end,
            queued=sum(work.count for work in self._running.values()),
            losses=losses,
            workers=list(self._workers.values()),
            warnings=[*self._source.warnings, *self._warnings],
            unpaired=self._source.unpaired,
            run_frames=self._run_frames,
        )

    def close(self) -> None:
        """Leave the cluster, and end it if it is our own."""
        self._running.clear()
        self._stack.close()

    def _next_range(self) -> _Range | None:
        if self._again:
            return self._again.popleft()
        epoch, left = self._epochs.of(self._next), self._end - self._next
        if epoch is None or left <= 0 or self._paused or self._next > self._watermark + _MOST_AHEAD:
            return None
        if not epoch.learned:
            if epoch.index in self._learnings:
                return None
            self._learnings.add(epoch.index)
            ids = range(self._next, self._next + min(self._start.learning_frames, left))
            return _Range((ids,), epoch.index, learn=True)
        # Shorter ranges when few frames are published, so that every thread gets one.
        published = min(self._epochs.notices[-1].end, self._end) - self._watermark
        count = min(_RANGE_FRAMES, max(1, published // (2 * self._threads)))
        runs, end = [], min(self._next + count, epoch.end, self._end)
        while self._next < end:
            runs.append(range(self._next, min(epoch.run_of(self._next).stop, self._end)))
            self._next = runs[-1].stop
        self._run_frames = epoch.run_frames
        return _Range(tuple(runs), epoch.index)

    def _submit(self, work: _Range) -> Any:
        from rtspeckle.stream.worker import cluster_tasks

        job = self._share("job", self._job | {"setup": self._start.setup})
        # Earlier frames first, as the accumulator can count no frame before them.
        submit = functools.partial(self._client.submit, pure=False, priority=-work.first)
        if work.learn:
            ids = list(range(work.first, work.first + work.count))
            ids = frames_to_learn_from(ids, self._failures[work], self._settings)
            if len(ids) < work.count:
                self._warnings = [HALF_LEARNED]
            return submit(cluster_tasks.learn, job, ids)
        model = self._share(work.epoch, self._epochs.models[work.epoch])
        return submit(cluster_tasks.process, job, model, list(work.runs))

    def _share(self, key: int | str, tree: Any) -> Any:
        """A tree on the cluster, as a task's result: unlike scattered data it outlives a worker."""
        if key not in self._shared:
            self._shared[key] = self._client.submit(functools.partial(dict, tree), pure=False)
        return self._shared[key]

    def _collect(self, future: Any, work: _Range) -> None:
        from distributed import KilledWorker

        try:
            answer = future.result()
        except KilledWorker:
            self._retry(work)
            return
        except RtspeckleError:
            raise
        except Exception as error:
            log.exception("frames %d to %d", work.first, work.first + work.count - 1)
            raise RtspeckleError(f"a task on the cluster failed: {error!r}") from error
        if work.learn:
            self._link.send(Learned(self._start.session, work.epoch, answer))
            return
        name, contributions = answer
        self._done[name] += work.count
        self._link.send(Answer(self._start.session, [], contributions))

    def _retry(self, work: _Range) -> None:
        """Dask has lost several workers over these frames: find out which one is to blame."""
        self._shared.clear()  # They may have been blamed as well.
        if work.learn:
            self._failures[work] += self._settings.max_attempts
            self._again.append(work)
        elif work.count > 1:
            run, middle = work.runs[0], work.count // 2
            parts = work.runs if len(work.runs) > 1 else (run[:middle], run[middle:])
            self._again.extend(_Range((part,), work.epoch) for part in parts)
        else:
            self._losses.append(Loss(work.first, None, "rejected", POISON))

    def _count_workers(self) -> None:
        if self._client.status == "closed":
            raise RtspeckleError("the Dask scheduler is gone; --resume goes on from the checkpoint")
        try:
            threads, tasks = self._client.nthreads(), self._client.processing()
        except OSError:  # The client is connecting again.
            return
        learning = any(work.learn for work in self._running.values())
        busy = "learning" if learning else "busy"
        self._threads = max(1, sum(threads.values()))
        self._workers = {
            name: WorkerHealth(name, busy if tasks.get(name) else "idle", self._done[name], None)
            for name in threads
        }


def _connect(stack: ExitStack, scheduler: str, config: Config) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'rtspeckle[dask]'") from None
    # Dask's own messages belong in the log, and not on the console.
    logging.getLogger("distributed").handlers.clear()
    logging.getLogger("distributed").propagate = True
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with stack:
        cluster: Any = scheduler
        if scheduler == "local":
            cluster = distributed.LocalCluster(
                n_workers=config.run.workers or core_count(),
                threads_per_worker=1,
                host="127.0.0.1",
                security=True,  # Dask runs what it is sent, so other users must not reach it.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=stack.enter_context(tempfile.TemporaryDirectory()),
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=30))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        opened = stack.pop_all()
    stack.push(opened)
    return client
