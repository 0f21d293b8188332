"""Which model of the bench each epoch gets, and when one is learned afresh."""

import heapq
from concurrent.futures import Executor, Future
from dataclasses import replace

from rtspeckle.frame.contribution import FrameRecord
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.instrument.learned import BenchModel, Learned
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.advice import advise_on_reason
from rtspeckle.learning.sky_updates import has_fit_degraded
from rtspeckle.learning.start import ASKED_FOR
from rtspeckle.learning.updates import EvidenceSums
from rtspeckle.pipeline import repeats
from rtspeckle.pipeline.changes import MISFITS
from rtspeckle.pipeline.epochs import LEARNING_FRAMES, Epoch, cut_short
from rtspeckle.pipeline.next_model import companion_search, updated_model
from rtspeckle.pipeline.realignment import Realignment
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.surplus import SURPLUS

LOCK_RETRY_FRAMES = 128
"""Without a lock, one is sought again after so many frames, and each time after four times more."""
_WAITING_RECORDS = 1024
"""Live, changes are sought in the order of the ids, unless so many frames wait for a late one."""


class Steering:
    """Keeps the epochs of a run's state ahead of the frames that are added to it."""

    def __init__(
        self, instrument: Instrument, state: State, searches: Executor | None = None
    ) -> None:
        """With `searches`, an epoch that needs a search for companions comes only with `collect`.
        Its model is the same."""
        self._instrument, self.state, self._searches = instrument, state, searches
        self._realignment = Realignment(instrument)
        self._search: Future[BenchModel] | None = None
        self._unwatched: list[tuple[int, FrameRecord]] = []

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
            self._note_realignment(model.learned)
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

    def note(self, record: FrameRecord, settled_below: int | None) -> None:
        """Take in a frame that has just been added. See `Accumulation.add`."""
        self.state.recent[record.outcome != "used"] += record.reason != repeats.REPEATED
        self._watch(record, record.id if settled_below is None else settled_below)
        self._publish_epoch()

    @property
    def is_searching(self) -> bool:
        """If so, the state lacks the next epoch, and is not one to resume from."""
        return self._search is not None

    def collect(self, wait: bool = False) -> None:
        """Publish the epoch whose search has ended, if there is one."""
        if (search := self._search) is not None and (wait or search.done()):
            self._search = None
            self._follow_with(search.result())

    def _frames_served(self) -> int:
        """By the method that leads, whose extra work takes a share that falls with them."""
        state = self.state
        tried = state.frames_used - state.speckle_totals.used.get(SURPLUS, 0)
        return tried if state.unfitted else state.sums.frames

    def relearn(self, cause: str) -> None:
        """Withdraw the models of all frames after the present run, and have one learned afresh."""
        self.collect(wait=True)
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
        is_due = state.added >= (last.end if afresh else last.middle)
        if last.model is None or self.is_searching or not is_due:
            return
        state.recent = [0, 0]
        if afresh:
            if failing and state.changes.cause:
                state.changes.note_relearning(state.changes.cause)
            self._append(last.followed_by(LEARNING_FRAMES, None))
            return
        model = updated_model(self._instrument, state, last.model)
        model = replace(model, frames_used=self._frames_served())
        search = companion_search(self._instrument, state, model)
        state.learned = model.learned or state.learned
        if model.learned is not None:
            self._note_realignment(model.learned)
        if search is not None and self._searches is not None:
            self._search = self._searches.submit(search)
        else:
            self._follow_with(model if search is None else search())
        if model.learned and has_fit_degraded(model.learned):
            self.relearn("the frames fit worse than they did")

    def _note_realignment(self, learned: Learned) -> None:
        state, latest = self.state, self.state.changes.latest
        sentences, state.aligned = self._realignment.changes(learned, state.aligned)
        for sentence in sentences if latest else ():
            state.changes.log.note(latest[-1].id, latest[-1].time_s, "alignment", sentence)

    def _follow_with(self, model: BenchModel) -> None:
        state, last = self.state, self.state.epochs[-1]
        state.learned = model.learned or state.learned
        state.speckles = model.speckles or state.speckles
        self._append(last.followed_by(last.end - state.learned_from, model))

    def _append(self, epoch: Epoch) -> None:
        state = self.state
        state.epochs = [*(each for each in state.epochs if each.end > state.added), epoch]

    def _is_lock_due(self, last: Epoch) -> bool:
        """Whether to try again for a lock, which better seeing or a thinner cloud may now allow."""
        state = self.state
        if not state.unfitted or (last.model and last.model.problem == ASKED_FOR):
            return False
        waited = last.end - state.learned_from
        return waited >= LOCK_RETRY_FRAMES * 4 ** min(max(state.failures - 1, 0), 4)
