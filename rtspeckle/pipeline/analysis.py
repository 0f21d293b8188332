"""The whole analysis in the calling process."""

import itertools
from collections.abc import Iterable, Iterator

from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Frame
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.threads import one_thread


def accumulate(
    processor: Processor, accumulation: Accumulation, frames: Iterable[Frame]
) -> Iterator[Contribution]:
    """Do what a replay's workers and accumulator do, and yield each contribution once it is added.

    The frames' ids go on from those already added.
    """
    remaining = iter(frames)
    waiting: list[Frame] = []
    with one_thread():
        while waiting := waiting or list(itertools.islice(remaining, 1)):
            newest = accumulation.epochs[-1]
            if newest.model is None and waiting[0].id >= newest.first:
                waiting += itertools.islice(remaining, max(LEARNING_FRAMES - len(waiting), 0))
                accumulation.adopt(newest.index, processor.learn(waiting[:LEARNING_FRAMES]))
            epoch = next(epoch for epoch in accumulation.epochs if waiting[0].id < epoch.end)
            assert epoch.model is not None
            count = epoch.run_of(waiting[0].id).stop - waiting[0].id
            waiting += itertools.islice(remaining, max(count - len(waiting), 0))
            run, waiting = waiting[:count], waiting[count:]
            for contribution in processor.process(run, epoch.model):
                accumulation.add(contribution)
                yield contribution
