"""The method, on one screen. Workers, Dask tasks and `analyse` all come through here."""

import functools
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.contribution import Contribution, example_of, record_of
from rtspeckle.frame.evidence import gather_evidence
from rtspeckle.frame.flat_evidence import flat_evidence
from rtspeckle.frame.gate import gate
from rtspeckle.frame.predict import predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Solution
from rtspeckle.frame.refits import draw_bias, recover
from rtspeckle.frame.score import score
from rtspeckle.frame.sensitivity import OpticsProbe
from rtspeckle.frame.shares import jobs_for
from rtspeckle.frame.sighting import GRID_SAMPLES, measure_alignment
from rtspeckle.frame.sky_evidence import lagged_evidence
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.track import Tracker
from rtspeckle.frame.wants import NOTHING, Wants
from rtspeckle.frame.wavefront import PupilGrid, fitted_phase
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import BenchModel, Learned
from rtspeckle.instrument.stated import Instrument

SIGHTED_STEP = 4
"""Closer frames of a movie show much the same."""


@dataclass(frozen=True)
class Tools:
    """One bench, with one caller's work arrays for it."""

    bench: Bench
    work: Workspace
    tracker: Tracker
    probe: OpticsProbe

    @functools.cached_property
    def pupil(self) -> PupilGrid:
        return PupilGrid(self.bench.instrument, GRID_SAMPLES)


def process(
    tools: Tools, frames: Sequence[Frame], frames_used: int, wants: Wants = NOTHING
) -> list[Contribution]:
    """Fit a run of frames, compute each one's statistic, and do its share of the extra work."""
    bench, work, answers = tools.bench, tools.work, {}

    @contextmanager
    def rejecting(frame: Frame) -> Iterator[None]:
        try:
            yield
        except UnusableFrameError as error:
            answers[frame.id] = Contribution.rejected(frame.id, frame.time_s, str(error))

    run, observations = [], []
    for frame in frames:
        with rejecting(frame):
            run.append(prepare(bench.instrument, frame, bench.learned.frame_shape))
    for prepared in tools.tracker.track(run):
        with rejecting(prepared.frame):
            observations.append(predict(bench, work, prepared))
    for sequence in solve_run(bench, work, observations):
        scored = [_scored(bench, work, each, wants) for each in sequence]
        scored = _with_extras(tools, sequence, scored, frames_used)
        if wants.view and scored[-1].record.id == observations[-1].prepared.frame.id:
            scored = _with_view(tools, sequence, scored)
        answers |= {each.record.id: each for each in scored}
    return [answers[frame.id] for frame in frames]


def _scored(bench: Bench, work: Workspace, solution: Solution, wants: Wants) -> Contribution:
    record = record_of(bench, solution, gate(bench, solution))
    maps = None if record.reason else score(bench, work, solution)
    phase = fitted_phase(bench, solution, not record.reason) if wants.wavefronts else None
    return Contribution(record, maps, wavefront=phase)


def _with_extras(
    tools: Tools, sequence: list[Solution], scored: list[Contribution], frames_used: int
) -> list[Contribution]:
    """The evidence and the example, each for a share of the frames; and the refits, for a share of
    the sequences, which go with the first frame."""
    bench, work = tools.bench, tools.work
    settings, answers = bench.instrument.config.detection, list(scored)
    used = [(index, each.maps) for index, each in enumerate(scored) if each.maps is not None]
    for index, _ in used:
        solution, evidence = sequence[index], None
        jobs = jobs_for(scored[index].record.id, frames_used, settings)
        shows_flow = index == used[0][0] and len(sequence) > 1
        if jobs.evidence or shows_flow:
            probe = tools.probe if jobs.probe and not bench.learned.is_faint_lock else None
            evidence = gather_evidence(bench, work, solution, probe)
        if evidence and shows_flow:
            evidence = replace(evidence, lagged=lagged_evidence(bench, work, sequence))
        if evidence and index == used[0][0]:
            evidence = replace(evidence, flat=flat_evidence(bench, [sequence[i] for i, _ in used]))
        example = example_of(bench, solution) if jobs.example else None
        answers[index] = replace(scored[index], evidence=evidence, example=example)
    if len(used) < len(sequence):
        return answers
    first_id, bias, recovery = scored[0].record.id, None, None
    jobs = jobs_for(first_id, frames_used, settings, len(sequence))
    if jobs.bootstrap:
        bias = draw_bias(bench, work, sequence, np.random.default_rng([settings.seed, first_id, 0]))
    if jobs.injection:
        rng = np.random.default_rng([settings.seed, first_id, 1])
        variance = np.sum([maps.variance for _, maps in used], axis=0)
        recovery = recover(bench, work, sequence, variance, rng, jobs.injection_weight)
    return [replace(answers[0], bias_draw=bias, recovery=recovery), *answers[1:]]


def _with_view(
    tools: Tools, sequence: list[Solution], scored: list[Contribution]
) -> list[Contribution]:
    """The last frame beside its fit, also a poor one, and what a few good fits show."""
    answers = [*scored[:-1], replace(scored[-1], example=example_of(tools.bench, sequence[-1]))]
    for index in range(len(sequence) - 1, -1, -SIGHTED_STEP):
        if answers[index].maps is not None:
            sighting = measure_alignment(tools.bench, tools.pupil, sequence[index])
            answers[index] = replace(answers[index], sighting=sighting)
    return answers


class FrameProcessor:
    """One caller's work arrays. Its answers depend on its arguments alone, not on earlier calls."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self._kept: Tools | None = None

    def process(
        self, frames: Sequence[Frame], model: BenchModel, wants: Wants = NOTHING
    ) -> list[Contribution]:
        """A contribution for each frame of a run, in order. The ids rise, and may have gaps."""
        if model.learned is None:
            return [Contribution.rejected(each.id, each.time_s, model.problem) for each in frames]
        started, tools = time.perf_counter(), self._tools_for(model.learned)
        answers = process(tools, frames, model.frames_used, wants)
        seconds = (time.perf_counter() - started) / max(len(frames), 1)
        return [replace(each, record=replace(each.record, seconds=seconds)) for each in answers]

    def _tools_for(self, learned: Learned) -> Tools:
        kept = self._kept
        bench = kept.bench.knowing(learned) if kept else Bench(self.instrument, learned)
        if kept is None or not kept.work.serves(learned.sampling, bench.instrument.band):
            work = Workspace(learned.sampling, bench.instrument.band)
            kept = Tools(bench, work, Tracker(bench), OpticsProbe(bench))
        elif bench is not kept.bench:
            probe = kept.probe if bench.star is kept.bench.star else OpticsProbe(bench)
            kept = Tools(bench, kept.work, Tracker(bench), probe)
        self._kept = kept
        return kept
