"""What runs on a Dask worker: the ZeroMQ worker's functions, on frames that it reads itself."""

import itertools
import threading
from contextlib import ExitStack
from typing import Any

from distributed import get_worker
from threadpoolctl import threadpool_limits

from rtspeckle.errors import InputError
from rtspeckle.frame.wants import Wants
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results.codec import copied
from rtspeckle.results.summary import own_version
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.worker.process import contribute

_THREAD = threading.local()


class _ThreadState:
    """A thread's processor and open recording, which last from task to task."""

    def __init__(self, job: dict[str, Any]) -> None:
        if job["version"] != own_version():
            raise InputError(
                f"the run has rtspeckle {job['version']} and a Dask worker has {own_version()}; "
                "install the same version"
            )
        threadpool_limits(1)
        setup = Setup.from_plain(copied(job["setup"]))
        self.run_id, self.processor = job["run_id"], Processor(setup)
        self.wants, self.stack = Wants(setup.config.run.wavefronts), ExitStack()
        self._source = self.stack.enter_context(open_source(setup.config))
        if getattr(self._source, "fingerprint", dict)() != job["fingerprint"]:
            raise InputError("a Dask worker sees another recording under the same path")

    def read(self, first: int, count: int) -> list[Frame]:
        frames = (frame for frame in self._source.frames(first) if frame is not None)
        return list(itertools.islice(frames, count))


def learn(job: dict[str, Any], ids: list[int]) -> Any:
    """The plain tree of the bench model that these frames show."""
    state = _thread_state(job)
    frames = state.read(ids[0], ids[-1] + 1 - ids[0])
    return to_plain(state.processor.learn([frame for frame in frames if frame.id in ids]))


def process(job: dict[str, Any], model_tree: Any, runs: list[range]) -> tuple[str, list]:
    """This worker's address, and the plain trees of the contributions of adjoining runs."""
    state, model = _thread_state(job), from_plain(BenchModel, copied(model_tree))
    first, end = runs[0].start, runs[-1].stop
    frames = state.read(first, end - first)
    if len(frames) < end - first:
        raise InputError(f"the recording no longer has frame {first + len(frames)}")
    trees = []
    for run in runs:
        own = frames[run.start - first : run.stop - first]
        trees += copied(to_plain(contribute(state.processor, own, model, state.wants)))
    return get_worker().address, trees


def _thread_state(job: dict[str, Any]) -> _ThreadState:
    state: _ThreadState | None = getattr(_THREAD, "state", None)
    if state is None or state.run_id != job["run_id"]:
        if state is not None:
            state.stack.close()
        _THREAD.state = None
        _THREAD.state = state = _ThreadState(job)
    return state
