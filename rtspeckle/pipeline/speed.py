"""What a frame costs on this machine, and where the time goes."""

import itertools
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtspeckle.config.schema import Config
from rtspeckle.errors import RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.evidence import gather_evidence
from rtspeckle.frame.predict import predict
from rtspeckle.frame.refits import draw_bias, recover
from rtspeckle.frame.score import score
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.speckles import SpeckleScorer
from rtspeckle.frame.track import Tracker
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.updates import EvidenceSums
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate, result_of
from rtspeckle.pipeline.epochs import LEARNING_FRAMES, Epoch
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.timing import OTHER, profile, transform_seconds
from rtspeckle.plain import to_plain
from rtspeckle.sources.registry import open_source

LONG_RUN_FRAMES = 10**6
STAGES = (
    "sensor",
    "detector and registration",
    "fit",
    "statistic",
    "bootstrap",
    "injection",
    "learning",
    "accumulation",
    OTHER,
)
_READING = "reading"
_MEMORY_BYTES = 2**28


@dataclass(frozen=True)
class Cost:
    """The means over a stretch of frames."""

    frames: int
    used: int
    evaluations: float
    contribution_bytes: float
    stages_ms: dict[str, float]
    total_ms: float


@dataclass(frozen=True)
class Speed:
    """Times are CPU times, but for `frames_per_s`."""

    transform_ms: float
    """The unit T."""
    shape: tuple[int, ...]
    frame_bytes: int
    """Of both cameras."""
    window_px: int
    pupil_size: int
    period_px: float
    wavelengths: int
    learning_s: float
    """Once, at the start of a run."""
    first_frames: Cost
    long_run: Cost
    """With the shares of bootstrap, injection and learning that a run has after many frames."""
    workers: int
    frames_per_s: float
    """By the clock, in a long run, with all workers busy at once."""


def simulated(config: Config) -> Config:
    """The instrument on the simulated bench, without the files that describe the real one."""
    tables = config.model_dump(exclude_none=True)
    unwanted = {
        "camera": ("dark", "flat", "bad_pixels"),
        "wfs": ("dark", "reference", "design_matrix", "pupil_centre_px"),
        "calibration": ("file",),
        "simulation": ("frame_rate_hz", "pool_frames", "frames"),
    }
    for section, keys in unwanted.items():
        for key in keys:
            tables.get(section, {}).pop(key, None)
    return Config.model_validate(tables | {"source": {}})


def measure_speed(config: Config, frames: int, seconds: float, workers: int) -> Speed:
    """Time up to `frames` frames of a source that is not live, for `seconds` a measurement."""
    with open_source(config) as source, threadpool_limits(1):
        setup = load_setup(config, source.wfs_reference)
        stream = itertools.islice(filter(None, source.frames()), frames)
        kept = list(itertools.islice(stream, LEARNING_FRAMES))
        processor, accumulation = Processor(setup), Accumulation(setup)
        started = time.thread_time()
        model = processor.learn(kept)
        learning_s = time.thread_time() - started
        if (learned := model.learned) is None:
            raise RtspeckleError(f"No frame can be timed. {model.advice}")
        accumulation.steering.adopt(0, model)
        for _ in accumulate(processor, _long_run(setup, model), kept[:1]):
            pass  # Frame 0 takes on every job, so all code is now compiled.
        first = accumulate(processor, accumulation, _keeping(stream, kept))
        first_frames = _cost(first, seconds)
    result_of(accumulation)
    transform_s = transform_seconds()
    learned = accumulation.state.learned or learned
    model = replace(model, learned=learned)
    later = accumulate(processor, _long_run(setup, model), _repeated(kept, 1))
    long_run = _cost(later, seconds)
    return Speed(
        1e3 * transform_s,
        kept[0].science.shape,
        _bytes(to_plain(kept[0])),
        learned.sampling.window_px,
        learned.sampling.pupil_size,
        learned.sampling.period_px,
        learned.sampling.wavelengths,
        learning_s,
        first_frames,
        long_run,
        workers,
        _rate_together(setup, model, kept, workers, seconds / 2),
    )


def _stage_functions() -> dict[str, list[Callable[..., Any]]]:
    """The outer stages come first, so that a refit counts for the job that asked for it."""
    return {
        _READING: [_keeping],
        "learning": [Processor.learn, gather_evidence, EvidenceSums.update],
        "bootstrap": [draw_bias],
        "injection": [recover],
        "accumulation": [Accumulation.add],
        "statistic": [score, SpeckleScorer.scores],
        "sensor": [Instrument.sense, Tracker.track],
        "detector and registration": [predict],
        "fit": [solve_run],
    }


def _cost(contributions: Iterator[Contribution], seconds: float) -> Cost:
    records, sent = [], 0
    with profile(_stage_functions()) as spent:
        for contribution in contributions:
            records.append(contribution.record)
            sent += _bytes(to_plain(contribution))
            if sum(spent.values()) - spent[_READING] > seconds and len(records) >= LEARNING_FRAMES:
                break
    stages_ms = {name: 1e3 * spent[name] / len(records) for name in STAGES}
    return Cost(
        len(records),
        sum(record.outcome == "used" for record in records),
        float(np.mean([record.evaluations for record in records])),
        sent / len(records),
        stages_ms,
        sum(stages_ms.values()),
    )


def _keeping(stream: Iterable[Frame], kept: list[Frame]) -> Iterator[Frame]:
    """The frames that are kept, and then the stream's, which are kept too while memory allows."""
    yield from kept[:]
    for frame in stream:
        if len(kept) * _bytes(to_plain(frame)) < _MEMORY_BYTES:
            kept.append(frame)
        yield frame


def _repeated(frames: list[Frame], first_id: int) -> Iterator[Frame]:
    for frame_id in itertools.count(first_id):
        yield replace(frames[frame_id % len(frames)], id=frame_id)


def _long_run(setup: Setup, model: BenchModel) -> Accumulation:
    """One that never ends its epoch, and so does not take repeated noise for a companion."""
    epoch = Epoch(0, 0, 2**62, replace(model, frames_used=LONG_RUN_FRAMES))
    return Accumulation(setup, State([epoch], learned=model.learned, speckles=model.speckles))


def _bytes(tree: Any) -> int:
    if isinstance(tree, dict | list):
        return sum(map(_bytes, tree.values() if isinstance(tree, dict) else tree))
    return int(getattr(tree, "nbytes", 0))


def _rate_together(
    setup: Setup, model: BenchModel, frames: list[Frame], workers: int, seconds: float
) -> float:
    """Each process ends by itself, so none is left if this one is killed."""
    context = multiprocessing.get_context("fork")
    rates = context.RawArray("d", workers)

    def work(number: int) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        repeated = _repeated(frames, 1 + 1000 * number)
        rates[number] = _rate(
            accumulate(Processor(setup), _long_run(setup, model), repeated), seconds
        )

    processes = [context.Process(target=work, args=(n,), daemon=True) for n in range(workers)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise RtspeckleError("a worker died; try fewer with --workers")
    return float(sum(rates))


def _rate(contributions: Iterator[Contribution], seconds: float) -> float:
    next(contributions)  # The first makes the work arrays.
    started, count = time.perf_counter(), 0
    while (spent := time.perf_counter() - started) < seconds or not count:
        next(contributions)
        count += 1
    return count / spent
