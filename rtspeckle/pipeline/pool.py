"""Processes that fit frames for `analyse`."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, Self

from rtspeckle.errors import RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.wants import Wants
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.threads import one_thread

_processor: Processor | None = None
"""That of a worker's process, which serves one pool and nobody else."""


class Pool:
    """Worker processes for one setup. Leaving its `with` block ends them."""

    def __init__(self, setup: Setup, workers: int) -> None:
        # Unlike multiprocessing, loky does not run the user's script again in each worker.
        import loky  # type: ignore[import-untyped]

        self.most_under_way = 2 * workers
        """Runs of frames: enough that no worker waits, and no more, since each holds its frames."""
        self._executor = loky.ProcessPoolExecutor(
            workers, initializer=_start, initargs=(setup.to_plain(),)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown(kill_workers=True)

    def submit(
        self, frames: list[Frame], model: BenchModel, wants: Wants
    ) -> Callable[[], list[Contribution]]:
        """Start on a run of frames. What is returned waits for their contributions."""
        future = _or_error(self._executor.submit, _process, frames, model, wants)
        return lambda: _or_error(future.result)


def _or_error(call: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except BrokenExecutor as error:
        raise RtspeckleError(
            "a worker's process died; if memory ran out, use fewer workers"
        ) from error


def _start(setup: dict[str, Any]) -> None:
    global _processor
    _processor = Processor(Setup.from_plain(setup))


def _process(frames: list[Frame], model: BenchModel, wants: Wants) -> list[Contribution]:
    assert _processor is not None
    with one_thread():
        return _processor.process(frames, model, wants)
