"""The whole analysis in the calling process."""

import itertools
from collections.abc import Iterable, Iterator

from threadpoolctl import threadpool_limits

from rtspeckle.frames import Frame
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.contribution import Contribution
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor


def accumulate(
    processor: Processor, accumulation: Accumulation, frames: Iterable[Frame]
) -> Iterator[Contribution]:
    """Do what a replay's workers and accumulator do, and yield each contribution once it is added.

    The frames' ids go on from those already added.
    """
    remaining = iter(frames)
    with threadpool_limits(1):  # The matrices are small; threads only get in each other's way.
        for first in remaining:
            batch = [first]
            if accumulation.epochs[-1].model is None and first.id >= accumulation.epochs[-1].first:
                batch += itertools.islice(remaining, LEARNING_FRAMES - 1)
                accumulation.adopt(accumulation.epochs[-1].index, processor.learn(batch))
            for frame in batch:
                model = next(epoch.model for epoch in accumulation.epochs if frame.id < epoch.end)
                assert model is not None
                contribution = processor.process(frame, model)
                accumulation.add(contribution)
                yield contribution
