"""The sum of a run's contributions, and the model of the bench that follows from them."""

import heapq
import math
from dataclasses import replace
from typing import Any

from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution, FrameRecord
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.frame.speckles import SpeckleScores
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.learning.advice import advise_on_reason
from rtspeckle.learning.sky_updates import outgrown
from rtspeckle.learning.start import ASKED_FOR
from rtspeckle.learning.updates import EvidenceSums
from rtspeckle.pipeline import repeats
from rtspeckle.pipeline.answer import Answer
from rtspeckle.pipeline.changes import MISFITS
from rtspeckle.pipeline.epochs import LEARNING_FRAMES, Epoch, cut_short
from rtspeckle.pipeline.next_model import next_model
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.state import State
from rtspeckle.plain import from_plain, to_plain

LOCK_RETRY_FRAMES = 128
"""Without a lock, one is sought again after so many frames, and each time after four times more."""
_WAITING_RECORDS = 1024
"""Live, changes are sought in the order of the ids, unless so many frames wait for a late one."""


class Accumulation:
    """Add contributions in the order of their ids, and the result is the same to the bit."""

    def __init__(self, setup: Setup, state: State | None = None) -> None:
        self._instrument, self.state = setup.instrument(), state or State()
        self._unwatched: list[tuple[int, FrameRecord]] = []

    @property
    def epochs(self) -> list[Epoch]:
        return self.state.epochs

    @property
    def frames_used(self) -> int:
        """By either method."""
        return self.state.frames_used

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """That of the frames in the sums; empty while there are none."""
        return self.state.frame_shape

    def to_plain(self) -> dict[str, Any]:
        return to_plain(self.state)

    @classmethod
    def from_plain(cls, setup: Setup, tree: dict[str, Any]) -> "Accumulation":
        state = from_plain(State, tree)
        if state.speckle_totals.used and not (state.speckles or state.learned):
            # Release 0.2.0 had only the power spectrum, and kept no description of the speckles.
            state.epochs = cut_short(state.epochs, state.added)
        return cls(setup, state)

    def adopt(self, index: int, model: BenchModel) -> None:
        """Take the answer of `Processor.learn` for the epoch of this index."""
        state, epoch = self.state, self.state.epochs[-1]
        if epoch.index != index or epoch.model is not None:
            return
        known = model.learned or model.speckles
        if known and state.frame_shape not in ((), known.frame_shape):
            model, known = BenchModel(problem=RESIZED), None
        if model.learned is not None:
            state.learned, state.evidence, state.failures = model.learned, EvidenceSums(), 0
        else:
            state.advice[model.problem] = model.advice or advise_on_reason(model.problem)
            state.failures += model.problem in MISFITS
        if known:
            state.speckles, state.unfitted = model.speckles or state.speckles, not model.learned
            state.learned_from, state.notices = epoch.first, model.notices
            state.doubt = state.doubt or model.doubt
        else:
            # Each frame is judged on its own, so the old model can only save some.
            learned = None if state.unfitted else state.learned
            model = replace(model, learned=learned, speckles=state.speckles)
            state.notices = state.notices or model.notices
        model = replace(model, frames_used=self._frames_served())
        state.epochs[-1] = epoch = replace(epoch, model=model)
        state.recent = [0, 0]
        if known or model.learned or state.failures > 1:
            # Learning that fails is slow, so it is tried ever more rarely.
            frames = LEARNING_FRAMES * 2 ** min(0 if known else state.failures, 8)
            state.epochs.append(epoch.followed_by(frames, model))

    def add(self, contribution: Contribution, settled_below: int | None = None) -> FrameRecord:
        """Add a frame, and return its record as it is to be counted: a repeat is rejected, and a
        frame that only speckle interferometry takes is used.

        Frames that come out of order need `settled_below`, the id below which no more will come.
        """
        state, record = self.state, contribution.record
        if not state.seen.add(record.digest):
            contribution = Contribution.rejected(record.id, record.time_s, repeats.REPEATED)
            record = contribution.record
        state.added += 1
        state.locked += record.tracked
        state.span.add(record.time_s)
        if contribution.maps is None or state.learned is None:
            state.reasons[record.reason] = state.reasons.get(record.reason, 0) + 1
        else:
            self._add_fit(contribution)
        counted = record
        if contribution.speckles is not None and state.speckles is not None:
            grid = self._instrument.grid(state.speckles.frame_shape)
            state.speckle_totals.add(grid, contribution.speckles, record.reason)
            counted = _as_used(record, contribution.speckles) if record.reason else record
        # While there is a fit, its failures show a change, though the frames are used.
        watched = counted if state.unfitted else record
        state.recent[watched.outcome != "used"] += record.reason != repeats.REPEATED
        self._watch(watched, record.id if settled_below is None else settled_below)
        self._publish_epoch()
        return counted

    def _add_fit(self, contribution: Contribution) -> None:
        state, record = self.state, contribution.record
        assert state.learned is not None and contribution.maps is not None
        state.photons += record.flux_e
        state.sums.add(contribution.maps)
        r0_m = record.r0_m if record.r0_m > 0 else state.learned.conditions.r0_m
        state.bias.add(r0_m, record.flux_e, contribution.bias_draw)
        if contribution.recovery is not None:
            grid = self._instrument.grid(state.learned.frame_shape)
            state.throughput.add(grid, contribution.recovery)
        if contribution.evidence is not None:
            state.evidence.add(contribution.evidence)
        state.example = contribution.example or state.example

    def _frames_served(self) -> int:
        """By the method that leads, whose extra work takes a share that falls with them."""
        return self.state.frames_used if self.state.unfitted else self.state.sums.frames

    def relearn(self, cause: str) -> None:
        """Withdraw the models of all frames after the present run, and have one learned afresh."""
        state, last = self.state, self.state.epochs[-1]
        state.changes.note_relearning(cause)
        if last.model is None:
            return
        state.epochs = cut_short(state.epochs, state.added)
        state.relearnings += 1
        state.failures, state.recent = 0, [0, 0]

    def _watch(self, record: FrameRecord, last_settled: int) -> None:
        waiting, changes = self._unwatched, self.state.changes
        heapq.heappush(waiting, (record.id, record))
        while waiting and (waiting[0][0] <= last_settled or len(waiting) > _WAITING_RECORDS):
            if cause := changes.add(heapq.heappop(waiting)[1], self._instrument.resolution_px):
                self.relearn(cause)

    def _publish_epoch(self) -> None:
        """Make the next epoch, if it is due."""
        state, last = self.state, self.state.epochs[-1]
        used, rejected = state.recent
        # Learning afresh waits for the epoch's end, so that `adopt` always meets the same state.
        failing = not (state.learned or state.speckles) or rejected > 2 * used
        afresh = failing or self._is_lock_due(last)
        if last.model is None or state.added < (last.end if afresh else last.middle):
            return
        following = last.followed_by(LEARNING_FRAMES, None)
        if not afresh:
            model = next_model(self._instrument, state, last.model)
            model = replace(model, frames_used=self._frames_served())
            state.learned, state.speckles = (
                model.learned or state.learned,
                model.speckles or state.speckles,
            )
            following = last.followed_by(last.end - state.learned_from, model)
        elif failing and state.changes.cause:
            state.changes.note_relearning(state.changes.cause)
        state.epochs = [epoch for epoch in state.epochs if epoch.end > state.added]
        state.epochs.append(following)
        state.recent = [0, 0]
        if following.model and following.model.learned and outgrown(following.model.learned):
            self.relearn("the frames fit worse than they did")

    def _is_lock_due(self, last: Epoch) -> bool:
        """Whether to try again for a lock, which better seeing or a thinner cloud may now allow."""
        state = self.state
        if not state.unfitted or (last.model and last.model.problem == ASKED_FOR):
            return False
        waited = last.end - state.learned_from
        return waited >= LOCK_RETRY_FRAMES * 4 ** min(max(state.failures - 1, 0), 4)

    def merge(self, other: "Accumulation", first_frame: int | None = None) -> None:
        """Add a finished run on the same target, whose arrays are taken over.

        Its frames are numbered from `first_frame` on; by default, from those added here.
        """
        state, later = self.state, other.state
        every = (
            sums
            for each in (state, later)
            for sums in (each.sums, each.speckle_totals.weighted.sums)
        )
        if len({len(sums.blocks[0].statistic) for sums in every if sums.blocks}) > 1:
            raise InputError(
                "the runs' maps differ in size: they need the same detection.radius_px"
            )
        state.changes.merge(later.changes, state.added if first_frame is None else first_frame)
        state.added += later.added
        state.locked += later.locked
        state.photons += later.photons
        state.span.merge(later.span)
        state.speckle_totals.merge(later.speckle_totals)
        state.sums.merge(later.sums)
        state.bias.merge(later.bias)
        state.throughput.merge(later.throughput)
        state.learned, state.example = (
            state.learned or later.learned,
            state.example or later.example,
        )
        state.speckles, state.notices = (
            state.speckles or later.speckles,
            state.notices or later.notices,
        )
        state.advice |= later.advice
        for reason, count in later.reasons.items():
            state.reasons[reason] = state.reasons.get(reason, 0) + count

    def result(self) -> Result | None:
        """The answer so far; None until a frame has been used and a throughput measured."""
        return Answer(self._instrument, self.state).result()

    def warnings(self) -> list[str]:
        """Sentences on the frames' light, on rejected frames, and on the bench."""
        return [*self.state.notices, *Answer(self._instrument, self.state).warnings()]


def _as_used(record: FrameRecord, scores: SpeckleScores) -> FrameRecord:
    """The record of a frame that the fit rejected and speckle interferometry took."""
    x_px, y_px = scores.centre_px
    used = replace(record, outcome="used", reason="", flux_e=scores.flux_e, goodness=math.nan)
    return replace(used, star_x_px=x_px, star_y_px=y_px)
