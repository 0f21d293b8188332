"""The sum of a run's contributions."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution, FrameRecord
from rtspeckle.frame.speckles import SpeckleScores
from rtspeckle.pipeline import repeats
from rtspeckle.pipeline.answer import Answer
from rtspeckle.pipeline.epochs import Epoch
from rtspeckle.pipeline.migration import migrated
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.steering import Steering
from rtspeckle.pipeline.surplus import SURPLUS
from rtspeckle.plain import to_plain


class Accumulation:
    """Add contributions in the order of their ids, and the result is the same to the bit."""

    def __init__(
        self, setup: Setup, state: State | None = None, searches: Executor | None = None
    ) -> None:
        """For `searches`, see `Steering`."""
        self._instrument, self.state = setup.instrument(), state or State()
        self.steering = Steering(self._instrument, self.state, searches)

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
    def from_plain(
        cls, setup: Setup, tree: dict[str, Any], searches: Executor | None = None
    ) -> "Accumulation":
        return cls(setup, migrated(tree, setup.config), searches)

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
        self.steering.note(counted if state.unfitted else record, settled_below)
        return counted

    def add_surplus(self, contribution: Contribution) -> FrameRecord:
        """The same for a frame that was processed with `surplus_model`, in any order."""
        state, record, scores = self.state, contribution.record, contribution.speckles
        state.surplus += 1
        if not state.seen.add(record.digest):
            record, scores = (
                Contribution.rejected(record.id, record.time_s, repeats.REPEATED).record,
                None,
            )
        state.span.add(record.time_s)
        if scores is None or (speckles := state.weighted_speckles) is None:
            state.reasons[record.reason] = state.reasons.get(record.reason, 0) + 1
            return record
        state.speckle_totals.add(self._instrument.grid(speckles.frame_shape), scores, SURPLUS)
        return _as_used(record, scores)

    def _add_fit(self, contribution: Contribution) -> None:
        state, record = self.state, contribution.record
        assert state.learned is not None and contribution.maps is not None
        state.photons += record.flux_e
        state.sums.add(contribution.maps)
        models = (each.model for each in state.epochs if each.first <= record.id < each.end)
        learned = next((each.learned for each in models if each and each.learned), state.learned)
        state.is_flat_learned |= learned.flat is not None
        wavelength_nm = self._instrument.config.camera.wavelength_nm
        state.anisoplanatism.add(learned, wavelength_nm, record.flux_e)
        r0_m = record.r0_m if record.r0_m > 0 else state.learned.conditions.r0_m
        state.bias.add(r0_m, record.flux_e, contribution.bias_draw)
        if contribution.recovery is not None:
            grid = self._instrument.grid(state.learned.frame_shape)
            state.throughput.add(grid, contribution.recovery)
        if contribution.evidence is not None:
            state.evidence.add(contribution.evidence)
        state.example = contribution.example or state.example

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
        state.changes.merge(later.changes, state.offered if first_frame is None else first_frame)
        state.added += later.added
        state.surplus += later.surplus
        state.surplus_speckles = state.surplus_speckles or later.surplus_speckles
        state.locked += later.locked
        state.is_flat_learned |= later.is_flat_learned
        state.photons += later.photons
        state.span.merge(later.span)
        state.speckle_totals.merge(later.speckle_totals)
        state.sums.merge(later.sums)
        state.bias.merge(later.bias)
        state.anisoplanatism.merge(later.anisoplanatism)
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
