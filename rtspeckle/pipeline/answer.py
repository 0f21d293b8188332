"""From a run's sums to its one answer."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from rtspeckle.detection.combination import Statistic, combine
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT, Result
from rtspeckle.detection.significance import Labels, Significance
from rtspeckle.frame.gate import NO_LOCK
from rtspeckle.instrument.bench import Start, pedestal_of, start_of
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.answer import interferometry_result
from rtspeckle.interferometry.pairs import is_taken_out, with_pairs
from rtspeckle.learning.advice import advise_on_reason, has_spoiling_fault, remark_on
from rtspeckle.learning.diagnosis import POOR_GOODNESS
from rtspeckle.learning.first_lock import NEEDS_SENSOR
from rtspeckle.learning.initial import NO_FIT
from rtspeckle.learning.sky_report import DOUBLE, RESOLVED, notices_on_sky, remark_on_sky, sky_state
from rtspeckle.learning.start import ASKED_FOR
from rtspeckle.pipeline import repeats
from rtspeckle.pipeline.aberration import instrument_maps, static_zernikes
from rtspeckle.pipeline.anisoplanatism import corrected
from rtspeckle.pipeline.astrometry import with_oblong_pixels
from rtspeckle.pipeline.changes import MISFITS
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.labels import labelled
from rtspeckle.pipeline.picture import picture_of
from rtspeckle.pipeline.spikes import spike_ratios
from rtspeckle.pipeline.stars import transient_warning
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.surplus import SURPLUS, SURPLUS_TAIL, has_ghosts
from rtspeckle.pipeline.winds import with_winds

FROM_SPECKLES = "There is no sensor, and the wavefronts were found from the speckles alone."
NOT_LEARNED = "The bench had not been learned yet."
NOT_FITTED = "Too few frames have been fitted."
NOTABLE_SHARE = 0.03
"""Fewer of the frames are not worth a sentence,"""
SEARCHED_SHARE = 0.2
"""and with fewer than this a confirmed fit does not lead, and any other is not worth a search."""
COPIED_NOISE = 0.25
"""From here an injection comes back notably stronger than a companion would."""


class Answer:
    """The searches of one state of a run. It must not outlast a change of that state."""

    def __init__(self, instrument: Instrument, state: State) -> None:
        self._instrument, self._state, self._totals = instrument, state, state.speckle_totals
        self._threshold_snr = instrument.config.detection.threshold_snr
        self._surplus = self._totals.used.get(SURPLUS, 0)
        self._tried = state.frames_used - self._surplus
        """The used frames for which the fit had time."""

    @cached_property
    def fit(self) -> Significance | None:
        """Of the frames with a confirmed wavefront."""
        state, instrument = self._state, self._instrument
        if state.learned is None or not state.sums.frames:
            return None
        grid = instrument.grid(state.learned.frame_shape)
        sensed = start_of(instrument, state.learned) is not Start.STEADY_CORE
        flow = state.learned.sky.flow
        is_loose = state.learned.is_faint_lock or (flow is not None and not flow.linked)
        throughput = state.throughput.result(grid, state.sums.frames, sensed, is_loose)
        if throughput is None:
            return None
        pedestal = None if state.is_flat_learned else pedestal_of(instrument, state.learned)
        is_poor = sensed and state.learned.conditions.goodness > POOR_GOODNESS
        spikes = spike_ratios(instrument.config.telescope, grid, state.sums) * is_poor
        measured = state.sums, state.bias, replace(throughput, is_poor_fit=is_poor), pedestal
        return Significance(grid, *measured, self._threshold_snr, static_ratio=spikes)

    @cached_property
    def weighted(self) -> Significance | None:
        if (speckles := self._state.weighted_speckles) is None or has_ghosts(self._state):
            return None
        grid = self._instrument.grid(speckles.frame_shape)
        weighted, tail = self._totals.weighted, SURPLUS_TAIL if self._surplus else 1.0
        spikes = spike_ratios(self._instrument.config.telescope, grid, weighted.sums)
        return weighted.significance(grid, self._threshold_snr, tail, spikes)

    @cached_property
    def unconfirmed(self) -> Significance | None:
        state, sums = self._state, self._totals.unconfirmed
        if state.speckles is None or sums.sums.frames < SEARCHED_SHARE * self._tried:
            return None
        grid = self._instrument.grid(state.speckles.frame_shape)
        spikes = spike_ratios(self._instrument.config.telescope, grid, sums.sums)
        return sums.significance(grid, self._threshold_snr, static_ratio=spikes)

    def result(self) -> Result | None:
        """None until enough frames have been used to measure a throughput."""
        state, config, totals = self._state, self._instrument.config, self._totals
        # Where most frames do not fit, those that do may have passed by luck.
        has_other = totals.used and state.speckles is not None
        fit = None if has_other and self._mostly_misfits() else self.fit
        learned = state.learned if fit else None
        scale_mas = learned.optics.pixel_scale_mas if learned else config.camera.pixel_scale_mas
        searches = [
            (fit, WAVEFRONT_FIT),
            (self.weighted, INTERFEROMETRY),
            (self.unconfirmed, WAVEFRONT_FIT),
        ]
        if self.weighted and state.sums.frames < SEARCHED_SHARE * self._tried:
            searches[:2] = searches[1::-1]
        pairs, speckles = self._pairs(scale_mas), state.weighted_speckles
        if pairs and speckles and not is_taken_out(pairs, speckles.companions):
            searches = [each for each in searches if each[0] is fit]
        resolution_px = self._instrument.resolution_mas / scale_mas
        labels = Labels(
            scale_mas, resolution_px, state.photons + totals.total_photons(), config.sky
        )
        statistics = [
            Statistic(each, replace(labels, method=name)) for each, name in searches if each
        ]
        result = None
        if statistics:
            result = combine(
                self._instrument.grid(state.frame_shape), statistics, self._threshold_snr
            )
            result = labelled(result, config, state.span)
        if result and learned and not has_spoiling_fault(learned):
            if config.detection.anisoplanatism:
                result = corrected(result, state.anisoplanatism)
            sky = with_winds(sky_state(self._instrument, learned), learned, state.changes.used)
            result = replace(result, sky=sky)
        if (result := with_pairs(result, pairs) if result and pairs else result or pairs) is None:
            return None
        if learned:
            result = with_oblong_pixels(result, learned.departures.stretch, state.sums)
        on_sky = notices_on_sky(self._instrument, learned) if learned else []
        is_sound = learned and not has_spoiling_fault(learned)
        notices = _one_on_shape([*result.notices, *state.notices, *(on_sky if is_sound else ())])
        warnings = (*notices, *self.warnings(bool(fit)), *result.warnings, *self._on_injections())
        return replace(
            labelled(result, config, state.span),
            picture=picture_of(self._instrument, state, result),
            static_zernike_rad=static_zernikes(self._instrument, learned),
            instrument_maps=instrument_maps(self._instrument, learned),
            frames_used=state.frames_used,
            photons=labels.photons,
            frames_by_method=self._frames_by_method(bool(fit)),
            method_reason=self._reason(result.method),
            locked_share=self._locked_share(),
            example=state.example if fit else None,
            doubt=self._doubt(statistics[0].significance if statistics else None, bool(fit)),
            notices=notices,
            warnings=warnings,
            events=tuple(state.changes.log.events),
        )

    def _pairs(self, scale_mas: float) -> Result | None:
        """The power spectrum's result."""
        if not (self._totals.used or self._totals.beside_fit):
            return None
        config = self._instrument.with_scale(scale_mas).config
        return interferometry_result(self._totals.spectrum, config, self._instrument.resolution_px)

    def _frames_by_method(self, with_fit: bool) -> dict[str, int]:
        totals = self._totals
        counts = {
            WAVEFRONT_FIT: self._state.sums.frames * with_fit
            + totals.unconfirmed.sums.frames * bool(self.unconfirmed),
            INTERFEROMETRY: (totals.frames_used + totals.beside_fit)
            * (not has_ghosts(self._state)),
        }
        return {method: count for method, count in counts.items() if count}

    def _reason(self, method: str) -> str:
        state = self._state
        used = {reason: count for reason, count in self._totals.used.items() if reason != SURPLUS}
        if method == WAVEFRONT_FIT:
            start = state.learned and start_of(self._instrument, state.learned)
            return FROM_SPECKLES if start is Start.TRACKING else ""
        if self._surplus and not used:
            return NOT_FITTED if state.added else NOT_LEARNED
        reason = max(used, key=used.__getitem__, default=ASKED_FOR)
        if reason == ASKED_FOR:
            return "It was asked for with detection.method."
        why = state.advice.get(reason) or advise_on_reason(reason)
        if reason != NEEDS_SENSOR:
            why = f"The wavefronts could not be fitted: {reason}. {why}"
        if self.unconfirmed:
            why += " The wavefront fit ran without a confirmed lock, and the answer combines both."
        return why

    def _locked_share(self) -> float | None:
        state = self._state
        tried = state.locked + sum(state.reasons.get(why, 0) for why in (NO_LOCK, NEEDS_SENSOR))
        return state.locked / tried if tried and self._instrument.config.wfs is None else None

    def warnings(self, with_fit: bool = True) -> list[str]:
        """Sentences on rejected frames, the commonest reason first, and on the bench."""
        state, sentences = self._state, self._on_rejections()
        sentences += filter(None, [state.changes.stars.warning()])
        if not with_fit:
            return sentences
        if self._surplus and has_ghosts(state):
            sentences.append(
                f"{self._surplus} of the used frames are left out of the result. They were not "
                "fitted, and only the fit removes this camera's copies of the light."
            )
        unconfirmed = self._totals.frames_used - self._surplus
        if state.sums.frames and unconfirmed > NOTABLE_SHARE * state.added:
            sentences.append(
                f"{unconfirmed} of the {state.frames_used} used frames had no "
                "confirmed wavefront that fits, so they add less depth than the others."
            )
        if self._instrument.config.wfs is not None and state.locked > NOTABLE_SHARE * state.added:
            sentences.append(
                f"{state.locked} of {state.added} frames had no sensor image of their own, and "
                "their wavefront was followed from the frames beside them."
            )
        if state.learned is not None:
            sentences += remark_on(self._instrument, state.learned)
        if state.learned is not None and not has_spoiling_fault(state.learned):
            sentences += remark_on_sky(self._instrument, state.learned)
        return sentences

    def _on_rejections(self) -> list[str]:
        state, sentences = self._state, []
        for reason, count in (Counter(state.reasons) - Counter(self._totals.used)).most_common():
            if count > NOTABLE_SHARE * state.added or reason == repeats.REPEATED:
                advice = state.advice.get(reason) or advise_on_reason(reason)
                advice = repeats.ADVICE if reason == repeats.REPEATED else advice
                sentences.append(f"{count} of {state.offered} frames were rejected. {advice}")
        return sentences

    def _on_injections(self) -> list[str]:
        if not (self._instrument.config.detection.inject and self.weighted):
            return []
        throughput = self.weighted.throughput
        excess = float(np.median(throughput.at(throughput.copied_noise, throughput.separation_px)))
        return [
            f"An injection copies these faint frames with their noise, so it comes back about "
            f"{1 + excess:.1f} times as strong as a real companion would."
        ] * (excess > COPIED_NOISE)

    def _doubt(self, leader: Significance | None, with_fit: bool) -> str:
        # With a sensor, a surplus must not hide that the bench has a fault to mend.
        if (with_fit or self._state.speckles is None) and self._mostly_misfits():
            return "Most frames with a star do not fit the model."
        doubt = self._state.doubt or self._state.changes.stars.doubt()
        if doubt or leader is None:
            return doubt
        # A source that moves also comes and goes, wherever one looks.
        return (
            drift.sentence() if (drift := leader.drift()) else transient_warning(leader.transient())
        )

    def _mostly_misfits(self) -> bool:
        state = self._state
        misfits = sum(state.reasons.get(reason, 0) for reason in MISFITS)
        # Frames that came while there was no model say nothing against a later one.
        misfits -= sum(self._totals.used.get(reason, 0) for reason in (NEEDS_SENSOR, NO_FIT))
        # Frames that fitted in a row, beyond those learned from, did not pass by luck.
        is_sound = state.changes.sound >= max(2 * LEARNING_FRAMES, state.sums.frames / 2)
        return misfits > state.sums.frames and not is_sound


def _one_on_shape(notices: list[str]) -> tuple[str, ...]:
    """Several measurements may speak of the star's own shape. The first is the most specific."""
    on_shape = [each for each in notices if each.startswith((RESOLVED, DOUBLE))]
    return tuple(each for each in notices if each not in on_shape[1:] or each is on_shape[0])
