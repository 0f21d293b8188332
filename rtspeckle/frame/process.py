"""The method, on one screen. Workers, Dask tasks and `analyse` all come through here."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.contribution import Contribution, example_of, record_of
from rtspeckle.frame.evidence import gather_evidence
from rtspeckle.frame.gate import gate
from rtspeckle.frame.predict import predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Solution
from rtspeckle.frame.refits import draw_bias, recover
from rtspeckle.frame.score import score
from rtspeckle.frame.sensitivity import OpticsProbe
from rtspeckle.frame.shares import jobs_for
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.track import track
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import BenchModel, Learned
from rtspeckle.instrument.stated import Instrument


def process(
    bench: Bench, work: Workspace, probe: OpticsProbe, frames: Sequence[Frame], frames_used: int
) -> list[Contribution]:
    """Fit a run of frames, compute each one's statistic, and do its share of the extra work."""
    instrument, answers = bench.instrument, {}

    @contextmanager
    def rejecting(frame: Frame) -> Iterator[None]:
        try:
            yield
        except UnusableFrameError as error:
            answers[frame.id] = Contribution.rejected(frame.id, frame.time_s, str(error))

    run, observations = [], []
    for frame in frames:
        with rejecting(frame):
            run.append(prepare(instrument, frame, bench.learned.frame_shape))
    for prepared in track(bench, run):
        with rejecting(prepared.frame):
            observations.append(predict(bench, work, prepared))
    for solution in solve_run(bench, work, observations):
        record = record_of(bench, solution, gate(bench, solution))
        answer = Contribution(record)
        if not record.reason:
            answer = Contribution(record, score(bench, work, solution))
            answer = _with_extras(bench, work, probe, solution, answer, frames_used)
        answers[record.id] = answer
    return [answers[frame.id] for frame in frames]


def _with_extras(
    bench: Bench,
    work: Workspace,
    probe: OpticsProbe,
    solution: Solution,
    scored: Contribution,
    frames_used: int,
) -> Contribution:
    """The refits, the evidence and the example, each for a share of the frames."""
    record, maps = scored.record, scored.maps
    assert maps is not None
    settings = bench.instrument.config.detection
    jobs = jobs_for(record.id, frames_used, settings)
    bias = recovery = evidence = None
    if jobs.bootstrap:
        bias = draw_bias(
            bench, work, solution, np.random.default_rng([settings.seed, record.id, 0])
        )
    if jobs.injection:
        rng = np.random.default_rng([settings.seed, record.id, 1])
        recovery = recover(bench, work, solution, maps, rng, jobs.injection_weight)
    if jobs.evidence:
        evidence = gather_evidence(bench, work, solution, probe if jobs.probe else None)
    example = example_of(bench, solution) if jobs.example else None
    return Contribution(record, maps, bias, recovery, evidence, example)


class FrameProcessor:
    """One caller's work arrays. Its answers depend on its arguments alone, not on earlier calls."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self._kept: tuple[Bench, Workspace, OpticsProbe] | None = None

    def process(self, frames: Sequence[Frame], model: BenchModel) -> list[Contribution]:
        """A contribution for each frame of a run, in order. The ids rise, and may have gaps."""
        if model.learned is None:
            return [Contribution.rejected(each.id, each.time_s, model.problem) for each in frames]
        started, tools = time.perf_counter(), self._tools_for(model.learned)
        answers = process(*tools, frames, model.frames_used)
        seconds = (time.perf_counter() - started) / max(len(frames), 1)
        return [replace(each, record=replace(each.record, seconds=seconds)) for each in answers]

    def _tools_for(self, learned: Learned) -> tuple[Bench, Workspace, OpticsProbe]:
        if self._kept is None or self._kept[1].sampling != learned.sampling:
            bench = Bench(self.instrument, learned)
            work = Workspace(learned.sampling, self.instrument.band)
            self._kept = bench, work, OpticsProbe(bench)
        bench, work, probe = self._kept
        now = bench.knowing(learned)
        self._kept = now, work, probe if now.star is bench.star else OpticsProbe(now)
        return self._kept
