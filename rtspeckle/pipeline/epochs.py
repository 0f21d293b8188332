"""Stretches of frames that share one model of the bench.

A frame's model is fixed by its id, and is made from frames well before it. Nothing that is learned
therefore depends on the order in which workers answer, and they need not wait for each other.
"""

from dataclasses import dataclass, replace

from rtspeckle.instrument.learned import BenchModel

LEARNING_FRAMES = 16
LONGEST_EPOCH = 1024


@dataclass(frozen=True)
class Epoch:
    """The frames with first <= id < end."""

    index: int
    first: int
    end: int
    model: BenchModel | None
    """None until a worker has learned it from the epoch's own frames."""

    def followed_by(self, frames: int, model: BenchModel | None) -> "Epoch":
        return Epoch(self.index + 1, self.end, self.end + min(frames, LONGEST_EPOCH), model)

    def run_of(self, frame_id: int) -> range:
        """The ids that are processed together with this one, once the model is known."""
        length = self.model.run_frames if self.model else 1
        first = frame_id - (frame_id - self.first) % length
        return range(first, min(first + length, self.end))

    @property
    def middle(self) -> int:
        """While frames fit, the next epoch is made once this many have been added."""
        return (self.first + self.end) // 2


FIRST_EPOCH = Epoch(0, 0, LEARNING_FRAMES, None)


def cut_short(epochs: list[Epoch], next_id: int) -> list[Epoch]:
    """The epochs with one to be learned, from `next_id` on or from the end of a run under way."""
    kept = [
        replace(epoch, end=run.stop)
        for epoch in epochs
        if epoch.first <= next_id < epoch.end and (run := epoch.run_of(next_id)).start < next_id
    ]
    first = kept[0].end if kept else next_id
    return [*kept, Epoch(epochs[-1].index + 1, first, first + LEARNING_FRAMES, None)]
