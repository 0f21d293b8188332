"""A worker's two jobs: to learn the bench, and to process runs of frames."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

from rtspeckle.errors import InputError, UnusableFrameError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.frame.process import FrameProcessor
from rtspeckle.frame.speckles import SpeckleScorer
from rtspeckle.frame.wants import NOTHING, Wants
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.instrument.restoring import NO_EARLIER_FRAME, restored
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.start import learn
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.repeats import ADVICE, REPEATED, are_new, digests_of
from rtspeckle.pipeline.resizing import (
    MIN_FRAME_PX,
    check_sensor_shape,
    is_large_enough,
    resized,
    usual_shape,
)
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.surplus import SURPLUS, FirstLook, surplus_model, unless_marginal


class Processor(FrameProcessor):
    """It holds work arrays, so each thread needs its own."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.instrument())
        self._calibration = setup.calibration
        self._setup = setup
        self._scorers: dict[bool, SpeckleScorer] = {}
        """That of the surplus is kept apart, as a worker alternates between the two."""

    def learn(self, frames: Sequence[Frame], shape: tuple[int, ...] = ()) -> BenchModel:
        """The bench that these frames show, or why they show none.

        `shape` is that of the frames that the run has used, if it has used any.
        """
        if not shape:
            check_sensor_shape(frames, self.instrument.images.wfs_reference)
        return self._learn(self.instrument, frames, shape)

    def look(self, frames: Sequence[Frame], shape: tuple[int, ...] = ()) -> FirstLook:
        """As `learn`, but with no fit, which takes a fraction of the time."""
        config = self.instrument.config
        detection = config.detection.model_copy(update={"method": "interferometry"})
        unfitted = config.model_copy(update={"detection": detection})
        model = self._learn(Instrument(unfitted, self.instrument.images), frames, shape)
        if model.speckles is None or model.speckles.is_steady or model.doubt:
            return FirstLook(BenchModel())
        if shape:  # The run has a result already.
            return FirstLook(model)
        state = State(surplus_speckles=model.speckles)
        first = Accumulation(self._setup, state)
        if (serving := surplus_model(self.instrument, state)) is not None:
            for contribution in self.process(frames, serving):
                first.add_surplus(contribution)
        return FirstLook(model, unless_marginal(first.result(), config.detection.threshold_snr))

    def _learn(
        self, instrument: Instrument, frames: Sequence[Frame], shape: tuple[int, ...]
    ) -> BenchModel:
        shape = shape or usual_shape(frames)
        frames = [frame for frame in frames if is_large_enough(frame.science.shape)]
        frames = [resized(frame, shape, self.instrument.config.camera) for frame in frames]
        if not is_large_enough(shape):
            raise InputError(
                f"frames of shape {shape} are smaller than {MIN_FRAME_PX} pixels a side"
            )
        alike = [frame for frame in frames if frame.science.shape == shape]
        if not alike:
            return BenchModel(problem=RESIZED)
        distinct = list(compress(alike, are_new(digests_of(alike, self.instrument.config))))
        if len(distinct) == 1 < len(alike):
            return BenchModel(problem=REPEATED, advice=ADVICE)
        return learn(instrument, distinct, self._calibration)

    def process(
        self, frames: Sequence[Frame], model: BenchModel, wants: Wants = NOTHING
    ) -> list[Contribution]:
        """A contribution for each frame of a run, in order. A repeat is no frame's neighbour."""
        config, known = self.instrument.config, model.learned or model.speckles
        shape, digests = known.frame_shape if known else (), digests_of(frames, config)
        new = are_new(digests)
        distinct = [resized(frame, shape, config.camera) for frame in compress(frames, new)]
        scored, answers = self._scored(distinct, model, wants), []
        for frame, is_new, digest in zip(frames, new, digests, strict=True):
            answer = (
                next(scored) if is_new else Contribution.rejected(frame.id, frame.time_s, REPEATED)
            )
            other_shape = frame.science.shape if shape not in ((), frame.science.shape) else ()
            record = replace(answer.record, digest=digest, shape=other_shape)
            answers.append(replace(answer, record=record))
        return answers

    def _scored(
        self, frames: list[Frame], model: BenchModel, wants: Wants
    ) -> Iterator[Contribution]:
        """By each method that the model has, once the camera's departures are out of the frames."""
        mended = restored(self.instrument, model.departures, frames)
        fitted = iter(super().process([each for each in mended if each], model, wants))
        for raw, frame in zip(frames, mended, strict=True):
            if frame is None:
                yield Contribution.rejected(raw.id, raw.time_s, NO_EARLIER_FRAME)
            else:
                yield self._with_speckles(frame, next(fitted), model)

    def _with_speckles(self, frame: Frame, answer: Contribution, model: BenchModel) -> Contribution:
        """With the frame's part in speckle interferometry, where the model has that run."""
        if model.speckles is None:
            return answer
        scorer = self._scorers.get(is_surplus := model.problem == SURPLUS)
        if scorer is None or scorer.speckles is not model.speckles:
            scorer = self._scorers[is_surplus] = SpeckleScorer(self.instrument, model.speckles)
        started, record = time.perf_counter(), answer.record
        try:
            scores = scorer.scores(frame, model.frames_used, is_surplus or answer.maps is not None)
        except UnusableFrameError as error:
            return (
                answer
                if model.learned
                else Contribution.rejected(frame.id, frame.time_s, str(error))
            )
        seconds = time.perf_counter() - started + (record.seconds if model.learned else 0)
        return replace(answer, record=replace(record, seconds=seconds), speckles=scores)
