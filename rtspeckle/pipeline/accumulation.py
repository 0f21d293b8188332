"""The sum of a run's contributions, and the model of the bench that follows from them."""

import heapq
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtspeckle.detection.bootstrap import BiasSums
from rtspeckle.detection.result import Example, Result
from rtspeckle.detection.significance import MODELLED_SNR, Labels, Significance
from rtspeckle.detection.sums import Sums
from rtspeckle.detection.throughput import ThroughputSums
from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution, FrameRecord
from rtspeckle.frame.gate import NO_LOCK
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.instrument.bench import is_steady, pedestal_of
from rtspeckle.instrument.learned import BenchModel, Learned
from rtspeckle.learning.advice import advise_on_reason, is_misled, remark_on
from rtspeckle.learning.bright import MAX_COMPANIONS
from rtspeckle.learning.first_lock import NEEDS_SENSOR
from rtspeckle.learning.sky_report import remark_on_sky, sky_state
from rtspeckle.learning.sky_updates import outgrown
from rtspeckle.learning.updates import EvidenceSums
from rtspeckle.optics.scene import Companion
from rtspeckle.pipeline import repeats
from rtspeckle.pipeline.anisoplanatism import corrected
from rtspeckle.pipeline.changes import MISFITS, Changes
from rtspeckle.pipeline.epochs import FIRST_EPOCH, LEARNING_FRAMES, Epoch, cut_short
from rtspeckle.pipeline.fallback import Fallback
from rtspeckle.pipeline.labels import TimeSpan, labelled
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.stars import doubt_from
from rtspeckle.plain import from_plain, to_plain

FROM_SPECKLES = "There is no sensor, and the wavefronts were found from the speckles alone."
_WAITING_RECORDS = 1024
"""Live, changes are sought in the order of the ids, unless so many frames wait for a late one."""


@dataclass
class State:
    """All that a checkpoint holds of the numerics."""

    epochs: list[Epoch] = field(default_factory=lambda: [FIRST_EPOCH])
    added: int = 0
    photons: float = 0.0
    sums: Sums = field(default_factory=Sums)
    bias: BiasSums = field(default_factory=BiasSums)
    throughput: ThroughputSums = field(default_factory=ThroughputSums)
    evidence: EvidenceSums = field(default_factory=EvidenceSums, metadata={"key": "lessons"})
    learned: Learned | None = None
    """The latest model with which frames could be fitted."""
    learned_from: int = 0
    """The id at which it was last learned afresh."""
    failures: int = 0
    """Attempts in a row at learning from frames that did not fit."""
    advice: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, int] = field(default_factory=dict)
    recent: list[int] = field(default_factory=lambda: [0, 0])
    """Frames used and frames rejected since the last epoch was made."""
    example: Example | None = None
    span: TimeSpan = field(default_factory=TimeSpan)
    seen: repeats.RecentFrames = field(default_factory=repeats.RecentFrames)
    changes: Changes = field(default_factory=Changes)
    relearnings: int = 0
    """How often epochs that had been published were withdrawn."""
    fallback: Fallback = field(default_factory=Fallback)
    locked: int = 0
    """Frames whose wavefront was found without a sensor's image."""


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
        """By the fit, or by speckle interferometry in its place."""
        return self.state.sums.frames + self.state.fallback.frames_used

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """That of the frames in the sums; empty while there are none."""
        state = self.state
        return state.learned.frame_shape if state.learned and state.sums.frames else ()

    def to_plain(self) -> dict[str, Any]:
        return to_plain(self.state)

    @classmethod
    def from_plain(cls, setup: Setup, tree: dict[str, Any]) -> "Accumulation":
        return cls(setup, from_plain(State, tree))

    def adopt(self, index: int, model: BenchModel) -> None:
        """Take the answer of `Processor.learn` for the epoch of this index."""
        state, epoch = self.state, self.state.epochs[-1]
        if epoch.index != index or epoch.model is not None:
            return
        previous = state.learned
        shapes = {learned.frame_shape for learned in (previous, model.learned) if learned}
        if len(shapes) > 1 and state.sums.frames:
            model = BenchModel(problem=RESIZED)
        if model.learned is not None:
            state.learned, state.learned_from = model.learned, epoch.first
            state.evidence = EvidenceSums()
            state.failures = 0
        else:
            state.advice[model.problem] = model.advice or advise_on_reason(model.problem)
            state.failures += model.problem in MISFITS
            # Each frame is judged on its own, so the old model can only save some.
            model = replace(model, learned=previous)
        model = replace(model, frames_used=state.sums.frames)
        state.epochs[-1] = epoch = replace(epoch, model=model)
        state.recent = [0, 0]
        if model.learned is not None or state.failures > 1:
            # Learning that fails is slow, so it is tried ever more rarely.
            state.epochs.append(
                epoch.followed_by(LEARNING_FRAMES * 2 ** min(state.failures, 8), model)
            )

    def add(self, contribution: Contribution, settled_below: int | None = None) -> FrameRecord:
        """Add a frame, and return its record: that of a repeat says that it was rejected.

        Frames that come out of order need `settled_below`, the id below which no more will come.
        """
        state, record = self.state, contribution.record
        if not state.seen.add(record.digest):
            contribution = Contribution.rejected(record.id, record.time_s, repeats.REPEATED)
            record = contribution.record
        state.added += 1
        state.locked += record.tracked
        state.span.add(record.time_s)
        state.recent[contribution.maps is None] += record.reason != repeats.REPEATED
        if contribution.maps is None or state.learned is None:
            state.reasons[record.reason] = state.reasons.get(record.reason, 0) + 1
            if contribution.correlations is not None:
                record = state.fallback.add(contribution.correlations, record, self._fit_fails())
        else:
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
        self._watch(record, record.id if settled_below is None else settled_below)
        self._publish_epoch()
        return record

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
        failing = state.learned is None or rejected > 2 * used
        if last.model is not None and state.added >= (last.end if failing else last.middle):
            following = last.followed_by(LEARNING_FRAMES, None) if failing else self._updated(last)
            if failing and state.changes.cause:
                state.changes.note_relearning(state.changes.cause)
            state.epochs = [epoch for epoch in state.epochs if epoch.end > state.added]
            state.epochs.append(following)
            state.recent = [0, 0]
            if not failing and state.learned is not None and outgrown(state.learned):
                self.relearn("the frames fit worse than they did")

    def merge(self, other: "Accumulation", first_frame: int | None = None) -> None:
        """Add a finished run on the same target, whose arrays are taken over.

        Its frames are numbered from `first_frame` on; by default, from those added here.
        """
        state, later = self.state, other.state
        if state.sums.blocks and later.sums.blocks:
            sizes = [len(each.sums.blocks[0].statistic) for each in (state, later)]
            if sizes[0] != sizes[1]:
                raise InputError(
                    "the runs' maps differ in size: they need the same detection.radius_px"
                )
        state.changes.merge(later.changes, state.added if first_frame is None else first_frame)
        state.added += later.added
        state.locked += later.locked
        state.photons += later.photons
        state.span.merge(later.span)
        state.fallback.merge(later.fallback)
        state.sums.merge(later.sums)
        state.bias.merge(later.bias)
        state.throughput.merge(later.throughput)
        state.learned, state.example = (
            state.learned or later.learned,
            state.example or later.example,
        )
        state.advice |= later.advice
        for reason, count in later.reasons.items():
            state.reasons[reason] = state.reasons.get(reason, 0) + count

    def result(self) -> Result | None:
        """The answer so far; None until a frame has been used and a throughput measured."""
        result = self._result()
        return result and replace(result, locked_share=self._locked_share())

    def _locked_share(self) -> float | None:
        state = self.state
        tried = state.locked + sum(state.reasons.get(why, 0) for why in (NO_LOCK, NEEDS_SENSOR))
        return state.locked / tried if tried and self._instrument.config.wfs is None else None

    def _result(self) -> Result | None:
        state, significance = self.state, self._significance()
        failed = significance is None or self._fit_fails()
        if failed and (classical := state.fallback.result(self._instrument, state.advice)):
            warnings = (*self._on_rejections(), *classical.warnings)
            return labelled(
                replace(classical, warnings=warnings), self._instrument.config, state.span
            )
        if significance is None or state.learned is None:
            return None
        scale = state.learned.optics.pixel_scale_mas
        labels = Labels(
            scale,
            self._instrument.resolution_mas / scale,
            state.photons,
            self._instrument.config.sky,
        )
        result = labelled(significance.result(labels), self._instrument.config, state.span)
        if not is_misled(state.learned):
            result = corrected(result, state.learned, self._instrument.config.camera.wavelength_nm)
        warnings = (*self.warnings(), *result.warnings)
        sky = None if is_misled(state.learned) else sky_state(self._instrument, state.learned)
        doubt = self._doubt(significance)
        reason = FROM_SPECKLES if state.learned.lock_misfit else ""
        result = replace(result, example=state.example, sky=sky, method_reason=reason)
        return replace(result, warnings=warnings, doubt=doubt)

    def warnings(self) -> list[str]:
        """Sentences on rejected frames, the commonest reason first, and on the bench."""
        state, sentences = self.state, self._on_rejections()
        sentences += state.fallback.remarks(state.added, beside_fit=bool(state.sums.frames))
        if (remark := state.changes.stars.remark()) and not state.changes.stars.doubt():
            sentences.append(remark)
        if self._instrument.config.wfs is not None and state.locked > 0.03 * state.added:
            sentences.append(
                f"{state.locked} of {state.added} frames had no sensor image of their own, and "
                "their wavefront was followed from the frames beside them."
            )
        if state.learned is not None:
            sentences += remark_on(self._instrument, state.learned)
        if state.learned is not None and not is_misled(state.learned):
            sentences += remark_on_sky(self._instrument, state.learned)
        return sentences

    def _on_rejections(self) -> list[str]:
        state, sentences = self.state, []
        for reason, count in (Counter(state.reasons) - Counter(state.fallback.used)).most_common():
            if count > 0.03 * state.added or reason == repeats.REPEATED:
                advice = state.advice.get(reason) or advise_on_reason(reason)
                advice = repeats.ADVICE if reason == repeats.REPEATED else advice
                sentences.append(f"{count} of {state.added} frames were rejected. {advice}")
        return sentences

    def _fit_fails(self) -> bool:
        """Whether the fit has no model, or more than a few frames that mostly do not fit it."""
        state = self.state
        return state.learned is None or (state.added > LEARNING_FRAMES and self._mostly_misfits())

    def _doubt(self, significance: Significance) -> str:
        if self._mostly_misfits():
            return "Most frames with a star do not fit the model."
        return self.state.changes.stars.doubt() or doubt_from(significance.transient())

    def _mostly_misfits(self) -> bool:
        state = self.state
        misfits = sum(state.reasons.get(reason, 0) for reason in MISFITS)
        # Frames that fitted in a row, beyond those learned from, did not pass by luck.
        is_sound = state.changes.sound >= max(2 * LEARNING_FRAMES, state.sums.frames / 2)
        return misfits > state.sums.frames and not is_sound

    def _significance(self) -> Significance | None:
        state, instrument = self.state, self._instrument
        if state.learned is None or not state.sums.frames:
            return None
        grid = instrument.grid(state.learned.frame_shape)
        sensed, free_motion = (
            not is_steady(instrument, state.learned),
            state.learned.sky.free_motion_rad2 > 0,
        )
        throughput = state.throughput.result(grid, state.sums.frames, sensed, free_motion)
        if throughput is None:
            return None
        pedestal = pedestal_of(instrument, state.learned)
        threshold = instrument.config.detection.threshold_snr
        return Significance(grid, state.sums, state.bias, throughput, pedestal, threshold)

    def _updated(self, last: Epoch) -> Epoch:
        """The next epoch, as long as the run so far, with all that the frames have shown."""
        state = self.state
        assert state.learned is not None
        learned = state.evidence.update(self._instrument, state.learned)
        state.learned = replace(learned, companions=self._bright_companions(learned))
        model = BenchModel(state.learned, frames_used=state.sums.frames)
        return last.followed_by(last.end - state.learned_from, model)

    def _bright_companions(self, learned: Learned) -> tuple[Companion, ...]:
        """Those that are in the model and still significant, and those that have grown bright."""
        grid, blocks = self._instrument.grid(learned.frame_shape), self.state.sums.blocks
        sharp = grid.split(np.sum([block.statistic for block in blocks], axis=0))[0]
        variance = grid.crop(np.sum([block.variance for block in blocks], axis=0))
        # The search is slow, and the noise is at least a fifth of the variance.
        promising = np.any(sharp > 0.7 * MODELLED_SNR * np.sqrt(variance / 5))
        if not (learned.companions or promising) or (significance := self._significance()) is None:
            return learned.companions
        bright = [
            Companion(source.dx_px, source.dy_px, min(source.flux_ratio, 0.6))
            for source in significance.worth_modelling()
        ]
        return tuple(bright[:MAX_COMPANIONS])
