"""Noticing from the frames' records that the sky or the bench has changed."""

import math
import statistics
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from rtspeckle.frame.contribution import FrameRecord
from rtspeckle.frame.gate import CLOUDED, IDEAL_GOODNESS, NO_LOCK, POOR_FIT, UNRELATED
from rtspeckle.frame.survey import NO_STAR
from rtspeckle.learning.first_lock import NEEDS_SENSOR
from rtspeckle.learning.initial import NO_FIT
from rtspeckle.pipeline.events import EventLog
from rtspeckle.pipeline.repeats import REPEATED
from rtspeckle.pipeline.stars import FLUX_STEP, FluxLevels
from rtspeckle.pipeline.steps import AFTER, BEFORE, FEWEST_BEFORE, Step, find_step
from rtspeckle.plain import to_plain

MISFITS = (POOR_FIT, UNRELATED, NO_FIT, NO_LOCK, NEEDS_SENSOR)
LASTING_FRAMES = 56
"""A change that lasts so long starts a relearning. One within a short cloud would only harm."""

_CHECK_FRAMES = 8
# Of the last AFTER frames: so many rejected begin a bad stretch, and so few end it.
_MANY, _FEW = AFTER // 2, AFTER // 8
# Steps must exceed single frames' scatter by these factors. Tilt is noisy, and a jump is harmless.
_SCATTERS, _JUMP_SCATTERS = 5.0, 3.5
_FIT_STEP = math.log(1.25)
# So many frames in a row, each so many times brighter than all before, are no flash.
_CLEAR_FRAMES, _CLEARED = 4, 4.0
_JUMP_RESOLUTIONS = 2.0
_JUMP_FRAMES, _JUMP_SHARE = 3, 0.7
_WORSE, _REJECTING, _NEW_FLUX = (
    "the fit became worse",
    "most frames are rejected",
    "the flux changed",
)
_KINDS = {
    CLOUDED: "cloud",
    NO_STAR: "no-star",
    "no light on the sensor": "no-star",
    REPEATED: "repeats",
    **dict.fromkeys(MISFITS, "fit"),
}


@dataclass
class Changes:
    """What is remembered of the latest frames. Give it their records in the order of the ids."""

    log: EventLog = field(default_factory=EventLog)
    stars: FluxLevels = field(default_factory=FluxLevels)
    latest: list[FrameRecord] = field(default_factory=list)
    """The last AFTER frames."""
    used: list[FrameRecord] = field(default_factory=list)
    """The last used frames, since the last step in flux."""
    fit_step: int = 0
    jump: int = 0
    """The ids at which the fit last stepped, and the star last jumped."""
    shape: tuple[int, ...] = ()
    frames: int = 0
    sound: int = 0
    """Frames fitted outside stretches of misfits."""
    fitted: int = 0
    saturated: int = 0
    is_saturating: bool = False
    star_px: tuple[float, ...] = ()
    bad_reason: str = ""
    """Why most frames are being rejected, if they are."""
    cause: str = ""
    """That of a relearning, which is due once `frames` reaches `due` if the change lasts."""
    due: int = 0
    learned_at: int = 0
    """The id of the first frame after the last relearning was begun."""
    has_new_gain: bool = False
    """Whether the star's flux is yet to be measured with a model learned since the gain changed."""

    def add(self, record: FrameRecord, resolution_px: float) -> str:
        """Take in a frame. Returns why the bench should be learned afresh now, if it should."""
        self.frames += 1
        self.latest = [*self.latest[1 - AFTER :], record]
        if record.shape != self.shape and record.reason != REPEATED:
            self._note_size(record)
        if math.isfinite(record.saturated_share):
            self.fitted += 1
            self.saturated += record.saturated_share > 0
        if record.outcome == "used" and record.flux_e > 0:
            self.sound += self.bad_reason not in MISFITS and record.goodness > 0
            self.stars.levels[-1].photons += record.flux_e
            self.used.append(record)
            if math.isfinite(record.star_x_px):
                self.star_px = record.star_x_px, record.star_y_px
            self._check_brightening()
        if self.frames % _CHECK_FRAMES == 0:
            del self.used[: -(BEFORE + AFTER)]
            self._check_rejections()
            self._check_saturation()
            if self.used and self.used[-1].id >= self.latest[0].id:
                self._check_steps(resolution_px)
        return self.cause if self.cause and self.frames >= self.due and self._lasts(record) else ""

    def note_relearning(self, cause: str) -> None:
        """The bench is learned afresh from the next frames."""
        last = self.latest[-1] if self.latest else FrameRecord(-1, math.nan, "")
        self.log.note(last.id + 1, last.time_s, "relearning", f"Learning the bench anew: {cause}.")
        self.cause, self.learned_at = "", last.id + 1

    def merge(self, later: "Changes", first_frame: int) -> None:
        """Add a finished run, whose frames are numbered from `first_frame` here."""
        self.log.merge(later.log, first_frame)
        self.sound += later.sound
        self.fitted += later.fitted
        self.saturated += later.saturated
        self.star_px = later.star_px or self.star_px

    def summary(self) -> dict[str, Any]:
        """The keys of summary.json that come from here."""
        return {
            "events": to_plain(self.log.events),
            "star": dict(zip(("x_px", "y_px"), self.star_px, strict=False)) or None,
            "saturated_share": self.saturated_share,
        }

    @property
    def saturated_share(self) -> float | None:
        """Of the fitted frames, those with a saturated pixel."""
        return self.saturated / self.fitted if self.fitted else None

    def _note(self, record: FrameRecord, kind: str, text: str) -> None:
        self.log.note(record.id, record.time_s, kind, text)

    def _relearn_after(self, frames: int, onset: FrameRecord, cause: str) -> None:
        if onset.id >= self.learned_at:  # Or the model has been learned since.
            since = sum(each.id >= onset.id for each in self.latest)
            self.cause, self.due = cause, self.frames - since + frames

    def _lasts(self, record: FrameRecord) -> bool:
        """Whether the newest frame still shows the change. Its end takes longer to establish."""
        if record.reason:
            return True
        if self.cause == _NEW_FLUX and record.flux_e > 0 and len(self.stars.levels) > 1:
            return abs(math.log(record.flux_e) - self.stars.levels[-1].log_flux) < FLUX_STEP
        return self.cause != _REJECTING

    def _note_size(self, record: FrameRecord) -> None:
        self.shape = record.shape
        size = "{} rows of {} pixels".format(*record.shape) if record.shape else "their first size"
        self._note(record, "size", f"The frames now have {size}.")
        self._relearn_after(0, record, "the frames' size has changed")

    def _check_brightening(self) -> None:
        """A model that was learned behind a cloud wastes clear frames, so that cannot wait."""
        since = [each for each in self.used if each.id >= self.learned_at]
        before, after = since[:-_CLEAR_FRAMES], since[-_CLEAR_FRAMES:]
        if len(before) >= _FEW and not self.cause:
            brightest = max(each.flux_e for each in before)
            if min(each.flux_e for each in after) > _CLEARED * brightest:
                self._relearn_after(0, after[0], _NEW_FLUX)

    def _check_rejections(self) -> None:
        rejected = [each for each in self.latest if each.reason]
        if len(rejected) <= _FEW and self.bad_reason and len(self.latest) == AFTER:
            first = next(each for each in self.latest if not each.reason)
            self._note(first, "recovered", "Frames are used again.")
            self.bad_reason = self.cause = ""
        if len(rejected) < _MANY:
            return
        reason, count = Counter(each.reason for each in rejected).most_common(1)[0]
        kind = _KINDS.get(reason, "rejected")
        if self.bad_reason and (
            count < AFTER - _FEW or kind == _KINDS.get(self.bad_reason, "rejected")
        ):
            return
        alike = [each for each in rejected if each.reason == reason]
        self.bad_reason, self.cause = reason, ""
        before = [each for each in self.used if each.id < alike[0].id]
        if reason == POOR_FIT and self._note_gain(before, alike):
            return
        self._note(alike[0], kind, f"Most frames are rejected: {reason}.")
        if reason != REPEATED and self.sound:
            self._relearn_after(LASTING_FRAMES, alike[0], _REJECTING)

    def _check_saturation(self) -> None:
        shares = [each for each in self.latest if math.isfinite(each.saturated_share)]
        saturated = [each for each in shares if each.saturated_share > 0]
        if len(saturated) >= _MANY and not self.is_saturating:
            self.is_saturating = True
            self._note(saturated[0], "saturation", "Most frames have saturated pixels.")
        elif self.is_saturating and len(shares) == AFTER and not saturated:
            self.is_saturating = False
            self._note(shares[0], "saturation", "No pixel is saturated any more.")

    def _check_steps(self, resolution_px: float) -> None:
        used = self.used
        fluxes = [math.log(each.flux_e) for each in used]
        self._check_place([each for each in used if each.id >= self.jump], resolution_px)
        if self.has_new_gain:
            self._rescale()
            return
        if step := find_step(fluxes, FLUX_STEP, _SCATTERS):
            self.stars.levels[-1].log_flux = statistics.median(fluxes[: step.onset] or fluxes)
            if not self._note_gain(used[: step.onset], used[step.onset :]):
                self._note_flux(step)
            del used[: step.onset]
            return
        self._check_fit([each for each in used if each.id >= self.fit_step and each.goodness > 0])
        if len(used) == BEFORE + AFTER:
            self.stars.levels[-1].log_flux = statistics.median(fluxes[:BEFORE])
            self._note_return(used[0])

    def _check_fit(self, used: list[FrameRecord]) -> None:
        step = find_step([math.log(each.goodness) for each in used], _FIT_STEP, _SCATTERS)
        if step is None:
            return
        onset = used[step.onset]
        self.fit_step = onset.id
        if step.size > 0:
            self._note(onset, "fit", f"Chi-square rose by a factor of {math.exp(step.size):.2g}.")
            self._relearn_after(LASTING_FRAMES, onset, _WORSE)
        elif self.cause == _WORSE:
            self.cause = ""

    def _check_place(self, used: list[FrameRecord], resolution_px: float) -> None:
        places = [each.star_x_px for each in used], [each.star_y_px for each in used]
        for values in places:
            step = find_step(values, _JUMP_RESOLUTIONS * resolution_px, _JUMP_SCATTERS)
            if step and _is_abrupt(values, step):
                dx, dy = (_difference(each, step.onset) for each in places)
                onset = used[step.onset]
                self._note(onset, "jump", f"The star jumped by ({dx:+.0f}, {dy:+.0f}) pixels.")
                self.jump = onset.id
                return

    def _note_gain(self, before: list[FrameRecord], after: list[FrameRecord]) -> bool:
        """Whether the gain has changed between these frames. If so, a relearning is due at once."""
        before, after = (
            [each for each in records if each.flux_e > 0 and each.goodness > 0]
            for records in (before, after)
        )
        if self.has_new_gain or min(len(before), len(after)) < _FEW:
            return False
        (flux, fit), (new_flux, new_fit) = _log_medians(before), _log_medians(after)
        step = new_flux - flux
        if abs(step) <= FLUX_STEP or not _is_gain(step, new_fit - fit, math.exp(fit)):
            return False
        text = f"Flux and noise stepped by a factor of {math.exp(step):.2g}, as with a new gain."
        self._note(after[0], "gain", text)
        self._relearn_after(0, after[0], "the gain seems to have changed")
        self.stars.levels[-1].log_flux, self.has_new_gain = flux, True
        return True

    def _rescale(self) -> None:
        """A new model may or may not take the gain out of the flux. Either way it is one star."""
        since = [each for each in self.used if each.id >= self.learned_at]
        if not self.cause and len(since) >= AFTER:
            self.used, self.has_new_gain = since[-FEWEST_BEFORE:], False
            shift = _log_medians(self.used)[0] - self.stars.levels[-1].log_flux
            for level in self.stars.levels:
                level.log_flux += shift

    def _note_flux(self, step: Step) -> None:
        onset, factor = self.used[step.onset], math.exp(step.size)
        self.stars.step(onset.id, step.size, sum(each.flux_e for each in self.used[step.onset :]))
        left_at = self._note_return(onset)
        if left_at is None and factor < 1:
            text = f"The flux fell to {factor:.2g} of what it was: a cloud, or another star."
            self._note(onset, "cloud", text)
        elif left_at is None:
            self._note(onset, "flux", f"The flux rose by a factor of {factor:.2g}.")
        self.cause = ""
        if left_at is None or self.learned_at > left_at:
            # A model from fainter frames is too coarse for these, and must not serve for long.
            self._relearn_after(LASTING_FRAMES * (factor < 1), onset, _NEW_FLUX)

    def _note_return(self, record: FrameRecord) -> int | None:
        if (left_at := self.stars.rejoin()) is not None:
            self._note(record, "flux", f"The flux is back at its level before frame {left_at}.")
        return left_at


def _difference(values: list[float], onset: int) -> float:
    return statistics.median(values[onset:]) - statistics.median(values[:onset] or values)


def _log_medians(records: list[FrameRecord]) -> tuple[float, float]:
    """Of the flux and of the goodness."""
    return (
        math.log(statistics.median(each.flux_e for each in records)),
        math.log(statistics.median(each.goodness for each in records)),
    )


def _is_abrupt(values: list[float], step: Step) -> bool:
    """Whether most of the step is made within a few frames. Seeing moves a star as far, slowly."""
    near = values[max(step.onset - _JUMP_FRAMES, 0) : step.onset + _JUMP_FRAMES]
    return _difference(near, min(step.onset, _JUMP_FRAMES)) / step.size > _JUMP_SHARE


def _is_gain(flux_step: float, fit_step: float, goodness: float) -> bool:
    """Whether chi-square followed the flux, as with gain, and not as with a star. Steps are logs.

    With a brighter star only the model's errors grow, which are chi-square's excess. With more
    gain all of it grows: as the flux where photon noise rules, as its square where read noise does.
    """
    excess = max(goodness - IDEAL_GOODNESS, 0.0)
    with_star = math.log1p(excess * math.expm1(flux_step) / goodness) / flux_step
    return with_star < 0.7 and (with_star + 1) / 2 < fit_step / flux_step < 2.2
