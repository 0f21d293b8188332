"""The worker process: it asks for runs of frames, sends their contributions, and asks again."""

import itertools
import logging
import math
import signal
import time
from collections.abc import Callable, Sequence
from typing import Protocol

import zmq
from threadpoolctl import threadpool_limits

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.wants import NOTHING, Wants
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.surplus import FirstLook
from rtspeckle.plain import from_plain
from rtspeckle.results.summary import own_version
from rtspeckle.stream import signals
from rtspeckle.stream.source.dispatch import timeout_s
from rtspeckle.stream.wire import security
from rtspeckle.stream.wire.messages import (
    Answer,
    End,
    Failed,
    Hello,
    InTray,
    Learned,
    Ready,
    Task,
    Tray,
    Welcome,
)
from rtspeckle.stream.wire.sockets import Link, own_name, wait
from rtspeckle.stream.wire.trays import WorkerTray

_CALL_S = 1.0

log = logging.getLogger(__name__)


class FrameProcessor(Protocol):
    """What a worker needs of `Processor`. Benchmarks put one that only echoes in its place."""

    def learn(self, frames: Sequence[Frame], shape: tuple[int, ...]) -> BenchModel:
        """The bench that these frames show."""

    def look(self, frames: Sequence[Frame], shape: tuple[int, ...]) -> FirstLook:
        """What they give without a fit."""

    def process(
        self, frames: Sequence[Frame], model: BenchModel, wants: Wants
    ) -> list[Contribution]:
        """The frame's contribution."""


MakeProcessor = Callable[[Setup], FrameProcessor]


def contribute(
    processor: FrameProcessor, frames: Sequence[Frame], model: BenchModel, wants: Wants = NOTHING
) -> list[Contribution]:
    """A run's contributions. An unforeseen error costs the frame that meets it, and no other."""
    try:
        return processor.process(frames, model, wants)
    except RtspeckleError:
        raise
    except Exception as error:
        if len(frames) == 1:
            log.exception("frame %d", frames[0].id)
            reason = f"internal {type(error).__name__}"
            return [Contribution.rejected(frames[0].id, frames[0].time_s, reason)]
        log.warning("frames %d to %d: %r; trying each half", frames[0].id, frames[-1].id, error)
    halves = frames[: len(frames) // 2], frames[len(frames) // 2 :]
    return [each for half in halves for each in contribute(processor, half, model, wants)]


def serve_worker(
    address: str,
    key: security.Key | None = None,
    patience_s: float = math.inf,
    make_processor: MakeProcessor | None = None,
) -> None:
    """Work for the run at `address` until it ends, or until this process is asked to stop."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    with threadpool_limits(1), zmq.Context() as context:
        worker = _Worker(context, address, key, make_processor or Processor)
        try:
            worker.serve(patience_s)
        finally:
            worker.close()


class _Worker:
    def __init__(
        self,
        context: zmq.Context,
        address: str,
        key: security.Key | None,
        make_processor: MakeProcessor,
    ) -> None:
        self._context, self._key, self._make_processor = context, key, make_processor
        self._name = own_name()
        self._accumulator = Link(context, address, key)
        self._source: Link | None = None
        self._tray = WorkerTray()
        self._welcome = Welcome("")
        self._ticket = 0
        self._warm = False
        self._models: dict[bool, BenchModel] = {}
        """That of the fit, and under True that of the surplus."""

    def serve(self, patience_s: float) -> None:
        call_s = 0.0
        while not signals.stop_requested():
            if time.monotonic() > call_s:
                call_s = time.monotonic() + _CALL_S
                self._call()
            links = [self._accumulator, self._source] if self._source else [self._accumulator]
            ready = wait(links, _CALL_S / 4)
            if not ready:
                self._accumulator.check(patience_s)
            for message in (message for link in ready for message in link.receive()):
                if isinstance(message, End):
                    return
                self._guarded(message)
                break  # The links may have changed, or this process may be asked to stop.

    def close(self) -> None:
        if self._source is not None:
            self._source.close(flush=False)
        self._tray.close()
        self._accumulator.close()

    def _call(self) -> None:
        self._accumulator.send(Hello("worker", self._name, own_version(), self._welcome.edition))
        if self._source is not None:
            try:
                self._source.check()
            except InputError:  # The source may not have had the allow-list yet.
                self._connect()
            self._ask()

    def _ask(self) -> None:
        if self._source is not None and not signals.stop_requested():
            run_id, tray = self._welcome.run_id, self._tray
            self._source.send(Ready(run_id, self._name, self._ticket, tray.name, tray.taken))

    def _guarded(self, message: object) -> None:
        try:
            if isinstance(message, InTray):
                message = self._tray.take(message)
            if isinstance(message, Task):
                self._work(message)
            elif isinstance(message, Tray):
                self._tray.open(message)
            elif isinstance(message, Welcome) and message.setup is not None:
                self._join(message)
        except Exception as error:
            known = isinstance(error, RtspeckleError)
            log.error("%s", error, exc_info=not known)
            reason = str(error) if known else f"a worker failed: {error!r}; see its log"
            failure = Failed(self._welcome.run_id, reason, isinstance(error, InputError))
            self._accumulator.send(failure)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _join(self, welcome: Welcome) -> None:
        before, self._welcome = self._welcome, welcome
        if welcome.edition == before.edition:
            return
        if welcome.run_id != before.run_id:
            self._setup = Setup.from_plain(welcome.setup)
            self._processor = self._make_processor(self._setup)
            log.info("ready for run %s", welcome.run_id)
        self._connect()
        self._ask()

    def _connect(self) -> None:
        if self._source is not None:
            self._source.close(flush=False)
        self._source, self._ticket = None, 0
        address = _reachable(self._welcome.source_address, self._accumulator.address)
        key = None
        if self._welcome.source_key is not None:
            keys = self._setup.config.run.keys
            own = self._key or (security.run_key(keys) if keys else security.Key.generate())
            key = security.Key(own.public, own.secret, self._welcome.source_key)
        self._source = Link(self._context, address, key)

    def _work(self, task: Task) -> None:
        # The alarm ends a hung worker even inside compiled code. Its run goes to another.
        frames, is_usual = (1, False) if task.learn else (len(task.frames), self._warm)
        signal.setitimer(signal.ITIMER_REAL, timeout_s(self._setup.config.run, frames, is_usual))
        answer: Answer | Learned
        if task.learn and task.surplus:
            answer = Learned(task.session, task.epoch, self._look(task), surplus=True)
        elif task.learn:
            model = self._processor.learn(task.frames, task.frame_shape)
            answer = Learned(task.session, task.epoch, model)
        else:
            if task.model is not None:
                self._models[task.surplus] = from_plain(BenchModel, task.model)
            contributions = [
                each
                for first, end in itertools.pairwise([0, *itertools.accumulate(task.runs)])
                for each in contribute(
                    self._processor, task.frames[first:end], self._models[task.surplus], task.wants
                )
            ]
            answer = Answer(task.session, task.arrived_s, contributions, task.surplus)
            used = any(each.record.outcome == "used" for each in contributions)
            self._warm |= used and not task.surplus
        self._ticket = task.ticket
        self._ask()  # First, so that the next run is on its way while this answer is packed.
        self._accumulator.send(answer)

    def _look(self, task: Task) -> FirstLook:
        try:
            return self._processor.look(task.frames, task.frame_shape)
        except Exception:  # The run needs none, and learning names any fault of the frames.
            log.exception("the first look failed")
            return FirstLook(BenchModel())


def _reachable(source: str, accumulator: str) -> str:
    """A source that listens on all interfaces, and names no host, is on the accumulator's."""
    if source.startswith("ipc://"):
        return source
    host, port = security.host_and_port(source)
    if host in security.ANY_HOST:
        local = accumulator.startswith("ipc://")
        host = "127.0.0.1" if local else security.host_and_port(accumulator)[0]
    return f"tcp://{host}:{port}"
