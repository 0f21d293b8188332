"""The one function that turns a frame into its contribution."""

import math
import time
from dataclasses import replace

import numpy as np

from rtspeckle.calibration.bench import BenchModel, Learned
from rtspeckle.calibration.corrections import OpticsProbe
from rtspeckle.calibration.frame_model import FrameModel
from rtspeckle.calibration.learn import learn
from rtspeckle.calibration.lessons import draw_lesson
from rtspeckle.calibration.solve import Solution, solve
from rtspeckle.detection.result import Example
from rtspeckle.errors import InputError, UnusableFrameError
from rtspeckle.frames import Frame
from rtspeckle.pipeline.contribution import Contribution, FrameRecord
from rtspeckle.pipeline.measure import FrameStatistic
from rtspeckle.pipeline.planting import plant
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.shares import jobs_for
from rtspeckle.retrieval.likelihood import weights_of

MIN_FRAME_PX = 16
RESIZED = "the frame's size changed"


class Processor:
    """A worker's work arrays. Its answers depend on its arguments alone, never on earlier calls."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._instrument = setup, setup.instrument()
        self._model: FrameModel | None = None
        self._probe: OpticsProbe | None = None

    def learn(self, frames: list[Frame]) -> BenchModel:
        """The bench that these frames show, or why they show none."""
        shape = frames[-1].science.shape
        if len(shape) != 2 or min(shape) < MIN_FRAME_PX:
            raise InputError(
                f"frames of shape {shape} are smaller than {MIN_FRAME_PX} pixels a side"
            )
        frames = [self._planted(frame) for frame in frames if frame.science.shape == shape]
        return learn(self._instrument, frames, self._setup.calibration)

    def process(self, frame: Frame, bench: BenchModel) -> Contribution:
        """Fit the frame and compute its statistic, and its share of the extra work."""
        started = time.perf_counter()
        if bench.learned is None:
            return Contribution.rejected(frame.id, frame.time_s, bench.problem)
        if frame.science.shape != bench.learned.frame_shape:
            return Contribution.rejected(frame.id, frame.time_s, RESIZED)
        model = self._follow(bench.learned)
        try:
            solution = solve(model, self._planted(frame))
        except UnusableFrameError as error:
            return Contribution.rejected(frame.id, frame.time_s, str(error))
        sensed = solution.sighting.sensed
        record = FrameRecord(
            id=frame.id,
            time_s=math.nan if frame.time_s is None else frame.time_s,
            outcome="rejected" if solution.reason else "used",
            reason=solution.reason,
            flux_e=solution.fit.flux * self._instrument.config.camera.excess_noise_factor**2,
            r0_m=math.nan if sensed is None else sensed.r0_m,
            goodness=solution.goodness,
            evaluations=solution.evaluations,
        )
        contribution = Contribution(record)
        if not solution.reason:
            contribution = self._contribute(record, frame, model, solution, bench.frames_used)
        return replace(contribution, record=replace(record, seconds=time.perf_counter() - started))

    def _contribute(
        self, record: FrameRecord, frame: Frame, model: FrameModel, solution: Solution, used: int
    ) -> Contribution:
        settings = self._instrument.config.detection
        jobs = jobs_for(frame.id, used, settings)
        statistic = FrameStatistic(model, solution, frame.angle_deg)

        def generator(job: int) -> np.random.Generator:
            return np.random.default_rng([settings.seed, frame.id, job])

        return Contribution(
            record,
            statistic.maps,
            statistic.draw_bias(generator(0)) if jobs.bootstrap else None,
            statistic.recover(generator(1), jobs.injection_weight) if jobs.injection else None,
            draw_lesson(model, solution, self._probe_of(model) if jobs.probe else None)
            if jobs.lesson
            else None,
            self._example(frame, solution) if jobs.example else None,
        )

    def _follow(self, learned: Learned) -> FrameModel:
        if self._model is None or self._model.learned.sampling != learned.sampling:
            self._model = FrameModel(self._instrument, learned)
        self._model.follow(learned)
        return self._model

    def _probe_of(self, model: FrameModel) -> OpticsProbe:
        probe = self._probe
        if probe is None or probe.model is not model or probe.optics != model.learned.optics:
            probe = self._probe = OpticsProbe(model)
        return probe

    def _planted(self, frame: Frame) -> Frame:
        return plant(self._instrument, frame) if self._instrument.config.detection.inject else frame

    def _example(self, frame: Frame, solution: Solution) -> Example:
        exposure, expected, sensor = (
            solution.sighting.exposure,
            solution.fit.expected,
            self._instrument.sensor,
        )
        residual = (exposure.electrons - expected) * np.sqrt(weights_of(exposure, expected))
        spots = None if sensor is None or frame.wfs is None else np.array(frame.wfs)
        lenslets = None if sensor is None else sensor.lenslets_px
        return Example(frame.id, exposure.electrons.copy(), expected, residual, spots, lenslets)
