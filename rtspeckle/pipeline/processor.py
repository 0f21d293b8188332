"""A worker's two jobs: to learn the bench, and to process runs of frames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.correlations import correlations_of
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.frame.process import FrameProcessor
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.learning.initial import learn
from rtspeckle.pipeline.fallback import ASKED_FOR, falls_back
from rtspeckle.pipeline.repeats import ADVICE, REPEATED, are_new, digests_of
from rtspeckle.pipeline.resizing import (
    MIN_FRAME_PX,
    check_sensor_shape,
    is_large_enough,
    resized,
    usual_shape,
)
from rtspeckle.pipeline.setup import Setup


class Processor(FrameProcessor):
    """It holds work arrays, so each thread needs its own."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.instrument())
        self._calibration = setup.calibration

    def learn(self, frames: Sequence[Frame], shape: tuple[int, ...] = ()) -> BenchModel:
        """The bench that these frames show, or why they show none.

        `shape` is that of the frames that the run has used, if it has used any.
        """
        if not shape:
            check_sensor_shape(frames, self.instrument.images.wfs_reference)
        shape = shape or usual_shape(frames)
        frames = [frame for frame in frames if is_large_enough(frame.science.shape)]
        frames = [resized(frame, shape, self.instrument.config.camera) for frame in frames]
        if not is_large_enough(shape):
            raise InputError(
                f"frames of shape {shape} are smaller than {MIN_FRAME_PX} pixels a side"
            )
        if self.instrument.config.detection.method == "interferometry":
            return BenchModel(problem=ASKED_FOR)
        alike = [frame for frame in frames if frame.science.shape == shape]
        if not alike:
            return BenchModel(problem=RESIZED)
        distinct = list(compress(alike, are_new(digests_of(alike, self.instrument.config))))
        if len(distinct) == 1 < len(alike):
            return BenchModel(problem=REPEATED, advice=ADVICE)
        return learn(self.instrument, distinct, self._calibration)

    def process(self, frames: Sequence[Frame], model: BenchModel) -> list[Contribution]:
        """A contribution for each frame of a run, in order. A repeat is no frame's neighbour."""
        config, shape = self.instrument.config, model.learned.frame_shape if model.learned else ()
        digests = digests_of(frames, config)
        new = are_new(digests)
        distinct = [resized(frame, shape, config.camera) for frame in compress(frames, new)]
        fitted, answers = iter(super().process(distinct, model)), []
        for frame, is_new, digest in zip(frames, new, digests, strict=True):
            answer = (
                next(fitted) if is_new else Contribution.rejected(frame.id, frame.time_s, REPEATED)
            )
            other_shape = frame.science.shape if shape not in ((), frame.science.shape) else ()
            record = replace(answer.record, digest=digest, shape=other_shape)
            if falls_back(config, record.reason):
                answer = replace(answer, correlations=correlations_of(self.instrument, frame))
            answers.append(replace(answer, record=record))
        return answers
