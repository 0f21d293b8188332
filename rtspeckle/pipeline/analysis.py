"""The whole analysis in the calling process, which may hand the frames' fits to others."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator

from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.wants import Wants
from rtspeckle.frames import Frame
from rtspeckle.interferometry.answer import LEAST_FRAMES
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.pool import Pool
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.threads import one_thread


def accumulate(
    processor: Processor,
    accumulation: Accumulation,
    frames: Iterable[Frame],
    pool: Pool | None = None,
    take_wavefronts: Callable[[list[Contribution]], None] | None = None,
) -> Generator[Contribution, None, None]:
    """Do what a replay's workers and accumulator do, and yield each contribution once it is added.

    The frames' ids go on from those already added. Contributions are added in order, and a frame's
    model depends on its id alone, so a `pool` changes nothing but the time. `take_wavefronts`
    gets each run of frames with its wavefronts.
    """
    remaining, wants = iter(frames), Wants(wavefronts=take_wavefronts is not None)
    waiting: list[Frame] = []
    under_way: deque[tuple[list[Frame], Callable[[], list[Contribution]]]] = deque()

    def added(contributions: list[Contribution]) -> Iterator[Contribution]:
        relearnings = accumulation.state.relearnings
        if take_wavefronts is not None:
            take_wavefronts(contributions)
        for contribution in contributions:
            record = accumulation.add(contribution)
            yield contribution if record is contribution.record else Contribution(record)
        while under_way and accumulation.state.relearnings != relearnings:
            run, answer = under_way.pop()  # Its model has been withdrawn.
            answer()
            waiting[:0] = run

    def fill(count: int) -> list[Frame]:
        waiting.extend(itertools.islice(remaining, max(count - len(waiting), 0)))
        return waiting[:count]

    with one_thread():
        while fill(1) or under_way:
            epochs = (each for each in accumulation.epochs if waiting and waiting[0].id < each.end)
            epoch = next(epochs, None)
            if epoch is None or epoch.model is None:
                if under_way:
                    yield from added(under_way.popleft()[1]())
                else:
                    assert epoch is not None
                    model = processor.learn(fill(LEARNING_FRAMES), accumulation.frame_shape)
                    accumulation.steering.adopt(epoch.index, model)
                continue
            run = fill(epoch.run_of(waiting[0].id).stop - waiting[0].id)
            del waiting[: len(run)]
            if pool is None:
                yield from added(processor.process(run, epoch.model, wants))
                continue
            under_way.append((run, pool.submit(run, epoch.model, wants)))
            if len(under_way) > pool.most_under_way:
                yield from added(under_way.popleft()[1]())


def result_of(accumulation: Accumulation) -> Result:
    """The result, or else an error that says why there is none."""
    if (result := accumulation.result()) is not None:
        return result
    state = accumulation.state
    if not state.added:
        raise InputError("there are no frames")
    why = f"only {state.frames_used} of {state.added} frames were used: too few for a result"
    if state.frames_used < state.added:
        why = " ".join(accumulation.warnings()[: 1 + len(state.notices)]) or why
    elif state.speckle_totals.used:
        why += f", as speckle interferometry needs {LEAST_FRAMES} frames to measure its noise"
    raise RtspeckleError(why)
