"""A worker's two jobs: to learn the bench, and to process runs of frames."""

from collections.abc import Sequence

from rtspeckle.errors import InputError
from rtspeckle.frame.process import FrameProcessor
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.learning.initial import learn
from rtspeckle.pipeline.setup import Setup

MIN_FRAME_PX = 16


class Processor(FrameProcessor):
    """It holds work arrays, so each thread needs its own."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.instrument())
        self._calibration = setup.calibration

    def learn(self, frames: Sequence[Frame]) -> BenchModel:
        """The bench that these frames show, or why they show none."""
        shape = frames[-1].science.shape
        if len(shape) != 2 or min(shape) < MIN_FRAME_PX:
            raise InputError(
                f"frames of shape {shape} are smaller than {MIN_FRAME_PX} pixels a side"
            )
        alike = [frame for frame in frames if frame.science.shape == shape]
        return learn(self.instrument, alike, self._calibration)
