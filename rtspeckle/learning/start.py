"""How a run starts: which methods its first frames allow, and the model for each."""

from dataclasses import replace

from rtspeckle.frame.track import MIN_SPECKLE_PHOTONS
from rtspeckle.frames import Frame
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.instrument.readout import Levels
from rtspeckle.instrument.restoring import restored
from rtspeckle.instrument.stated import Instrument
from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.learning.advice import SPOILED_GOODNESS, advise_on_reason
from rtspeckle.learning.appearance import SCALE_TOLERANCE, UNKNOWN, Appearance, appearance_of
from rtspeckle.learning.first_lock import NEEDS_SENSOR
from rtspeckle.learning.first_look import Look, first_look, with_bright_companions, with_one_sided
from rtspeckle.learning.initial import FITTED_FRAMES, Attempt, goodness_of, learn_bench
from rtspeckle.learning.outer_stars import find_outer_stars
from rtspeckle.learning.raw_noise import measure_camera
from rtspeckle.learning.sky_report import air_dispersion_mas
from rtspeckle.learning.term_fits import can_learn_terms, explains, find_term, fit_term
from rtspeckle.sensor.wavefront import FEW_SPOTS, NO_LIGHT

ASKED_FOR = "speckle interferometry was asked for"
MOST_TERMS = 3
"""The most optional calibration terms that are added. Each one repeats the whole calibration."""
SURE_CORE, LIKELY_CORE = 0.9, 0.75
"""Thresholds of `Appearance.core_share`. Above the first, the image has a steady core. Above the
second it may have one, or may be a moment of good seeing, and the fits decide."""
PAIR_CORE, PAIR_STREHL = 0.45, 0.3
"""Each star of an equal pair has half of the power. So a core may also be steady if its
`core_share` and its `strehl` reach these values."""
STEADY_GOODNESS, CLEARLY_BETTER = 1.1, 0.8
"""A steady core's fits are kept if their reduced chi-square is at most the first value. They are
also kept unless a lock brings it below the second value times theirs."""
BLUR_SHARE = 0.5
"""The share of the speckles' excess blur variance that an unconfirmed fit models as a blur. The
rest is attributed to the band."""
HOLLOW = (
    "The star's image is dark at its centre, as behind a coronagraph. Every method here takes a "
    "companion for a copy of that image, so flux ratios and limits are wrong."
)


def learn(
    instrument: Instrument,
    frames: list[Frame],
    stored: StoredCalibration | None = None,
    fitted_frames: int = FITTED_FRAMES,
) -> BenchModel:
    """Calibrate the bench from a run's first frames, and choose the methods that they allow.

    Args:
        instrument: The instrument as the configuration states it.
        frames: The first raw frames, in order and of one shape.
        stored: An earlier calibration from which to start, if there is one.
        fitted_frames: The number of frames that are fitted to refine the calibration.

    Returns:
        The model with which later frames are processed. It has `learned` if wavefronts can be
            fitted, and `speckles` if speckle interferometry runs. Without `learned`, its `problem`
            and `advice` say why.
    """
    known = stored.departures if stored else Departures()
    best = _attempt(instrument.with_departures(known), frames, stored, fitted_frames)
    misfits: dict[str, tuple[float, ...]] = {}
    for _ in range(MOST_TERMS):
        if not (best.refinement and (shown := find_term(best.refinement, frames))):
            break
        # The optics and the sky had absorbed part of the missing term, so all is calibrated again.
        term, found = shown
        other = _attempt(instrument.with_departures(found), frames, stored, fitted_frames)
        learned, refinement = other.model.learned, other.refinement
        if not (learned and refinement and explains(best.refinement, refinement)):
            break
        refinement = fit_term(refinement, term, found, frames)
        settled = refinement.bench.learned
        misfits[term.names[0]] = best.refinement.goodness, refinement.goodness
        learned = replace(
            learned, optics=settled.optics, departures=settled.departures, misfits=dict(misfits)
        )
        best = Attempt(replace(other.model, learned=learned), refinement)
    return best.model


def _attempt(
    instrument: Instrument, raw: list[Frame], stored: StoredCalibration | None, fitted_frames: int
) -> Attempt:
    """Calibrate once, with the instrument's optional terms held fixed.

    The result includes its fits only if they can be used to measure a further term.
    """
    frames = list(filter(None, restored(instrument, instrument.departures, raw)))
    levels = measure_camera(instrument, [each.science for each in frames])
    is_asked = instrument.config.detection.method == "interferometry"
    look = first_look(instrument, frames, levels.gain_e_per_adu)
    start = _Start(instrument, frames, stored, fitted_frames, levels)
    if look is None:
        return Attempt(BenchModel(problem=ASKED_FOR) if is_asked else start.fit())
    outer, scale_mas = find_outer_stars(look), instrument.config.camera.pixel_scale_mas
    sensed = start.fit() if instrument.sensor is not None and not is_asked else None
    if sensed and sensed.problem not in (NO_LIGHT, FEW_SPOTS):
        model = sensed
    else:  # A star that is too faint for the sensor still serves speckle interferometry.
        angle_deg = look.frames[0].angle_deg
        copies = [each.as_companion(angle_deg) for each in outer if each.is_copy]
        model = start.without_sensor(look.with_companions(copies), is_asked or bool(sensed))
        model = replace(model, problem=sensed.problem, advice=sensed.advice) if sensed else model
    model = replace(model, notices=(*(each.sentence(scale_mas) for each in outer), *model.notices))
    if model.speckles:
        departures = replace(instrument.departures.of_lone_frames(), pupil=())
        model = replace(model, speckles=replace(model.speckles, departures=departures))
    last = start.last_attempt
    if (
        last.refinement
        and last.model.learned is model.learned
        and can_learn_terms(last.refinement.bench)
    ):
        return Attempt(model, last.refinement)
    return Attempt(model)


class _Start:
    """Tries the possible ways to calibrate from one set of frames."""

    def __init__(
        self,
        instrument: Instrument,
        frames: list[Frame],
        stored: StoredCalibration | None,
        fitted_frames: int,
        levels: Levels,
    ) -> None:
        self._instrument, self._arguments = instrument, (frames, stored, fitted_frames, levels)
        self.last_attempt = Attempt(BenchModel())

    def fit(self, look: Look | None = None, scale_mas: float | None = None) -> BenchModel:
        instrument = self._instrument.with_scale(scale_mas)
        self.last_attempt = learn_bench(instrument, *self._arguments, look)
        return self.last_attempt.model

    def without_sensor(self, look: Look, is_asked: bool) -> BenchModel:
        """The model of a bench with a camera alone, or of one where interferometry `is_asked` for.

        An image with a steady core gets only the fit. In seeing, speckle interferometry runs too.
        """
        appearance, steady = appearance_of(look), BenchModel()
        is_steady = appearance.core_share >= LIKELY_CORE or (
            appearance.core_share >= PAIR_CORE and appearance.strehl >= PAIR_STREHL
        )
        if is_steady and not (is_asked or appearance.has_hole or appearance.is_misstated):
            steady = self._steady(look, appearance)
            is_sure = appearance.core_share >= SURE_CORE
            if steady.learned and (is_sure or goodness_of(steady) <= STEADY_GOODNESS):
                return steady
        look = with_bright_companions(look)
        appearance = appearance_of(look) if look.speckles.companions else appearance
        model = BenchModel(problem=ASKED_FOR) if is_asked else self._locked(look, appearance)
        if steady.learned and not goodness_of(model) < CLEARLY_BETTER * goodness_of(steady):
            return steady
        speckles = replace(
            look.speckles,
            is_steady=is_steady and not model.learned,
            fits=appearance.is_worth_fitting and not is_asked,
            blur_variance_px2=BLUR_SHARE * (appearance.width * appearance.stated_px) ** 2,
        )
        notices = self._on_shape(appearance, model)
        model = steady if steady.problem and not model.learned else model
        return replace(
            model, speckles=speckles, notices=notices, doubt=HOLLOW * appearance.has_hole
        )

    def _on_shape(self, appearance: Appearance, model: BenchModel) -> tuple[str, ...]:
        """The notices on elongated or widened speckles.

        A confirmed fit measures an elongation itself, and may explain a width by the pixel scale.
        """
        if model.learned is None:
            air_mas = air_dispersion_mas(self._instrument)
            return tuple(appearance.on_elongation(air_mas) or appearance.on_width())
        change = model.learned.optics.pixel_scale_mas / appearance.stated_mas - 1
        return tuple(appearance.on_width()) if abs(change) < SCALE_TOLERANCE else ()

    def _steady(self, look: Look, appearance: Appearance) -> BenchModel:
        """Calibrate on a steady core.

        A static phase can absorb a bright companion and still fit about as well. So a poor fit is
        repeated with the companions that the power spectrum shows, and they are kept unless they
        make it clearly worse.
        """
        model = self.fit(None, appearance.measured_mas)
        if goodness_of(model) > SPOILED_GOODNESS:
            look = with_one_sided(look)
            if look.speckles.companions:
                other = self.fit(look, appearance.measured_mas)
                return other if CLEARLY_BETTER * goodness_of(other) < goodness_of(model) else model
        return model

    def _locked(self, look: Look, appearance: Appearance) -> BenchModel:
        """The bench from a confirmed lock, or else why there is none."""
        if not (reasons := list(appearance.obstacles())):
            # A lock of faint frames would hold at a wrong scale too, so it cannot confirm one.
            is_faint = appearance.speckle_photons < MIN_SPECKLE_PHOTONS
            model = self.fit(look, None if is_faint else appearance.measured_mas)
            if model.problem != NEEDS_SENSOR:
                return model
            findings = model.advice.removeprefix(advise_on_reason(NEEDS_SENSOR)).strip()
            if is_faint:
                findings = appearance.on_light()
            reasons = [findings or (appearance.on_size() if appearance.measured_px else UNKNOWN)]
        return BenchModel(problem=NEEDS_SENSOR, advice=advise_on_reason(NEEDS_SENSOR, reasons))
