"""One frame's wavefront: a first try, a second if that fails, and the gate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.calibration.frame_model import FrameModel, Sighting
from rtspeckle.calibration.survey import NO_STAR, survey
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Frame
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.gerchberg_saxton import gerchberg_saxton
from rtspeckle.retrieval.goodness import find_outliers, goodness_of_fit
from rtspeckle.retrieval.registration import find_peak

POOR_FIT = "poor fit"
UNRELATED = "speckles unlike the sensor's prediction"
CLOUDED = "too faint (clouds?)"
CLOUD_SHARE = 0.03
ROUNDS = 20
UNSENSED_TRIES = 5
MIN_MATCH = 0.25
"""The correlation with the predicted speckles, which is near 0.9 on a calibrated bench."""


@dataclass(frozen=True)
class Solution:
    """A frame's fit. The image model is left at its phase."""

    sighting: Sighting
    fit: Fit
    goodness: float
    evaluations: int
    """Over all tries."""
    reason: str = ""
    """Why the gate rejects it, if it does."""


def solve(model: FrameModel, frame: Frame) -> Solution:
    """Raises UnusableFrameError for a frame that is not worth fitting."""
    sighting, match = _find_star(model, frame)
    typical = model.learned.conditions

    def attempt(at: Sighting, start: Fit | None, spent: int) -> Solution:
        fit = model.fit(at, start)
        goodness = goodness_of_fit(at.exposure, fit.expected, model.core)
        return Solution(at, fit, goodness, spent + fit.evaluations)

    solution = attempt(sighting, None, 0)
    for _ in range(2):  # The brightest pixels of a track hide its fainter ones.
        outliers = find_outliers(sighting.exposure, solution.fit.expected, solution.goodness)
        if outliers is None:
            break
        sighting = replace(sighting, exposure=sighting.exposure.without(outliers))
        solution = attempt(sighting, solution.fit, solution.evaluations)

    # What the model leaves unexplained grows with the flux.
    excess = max(typical.goodness - 0.9, 0) * max(solution.fit.flux / typical.flux_e, 1)
    chance = 4 * np.sqrt(2 / max(sighting.exposure.valid[model.core].sum(), 1))
    starts = _other_starts(model, solution, frame.id)
    while solution.goodness > 1.05 + chance + 1.5 * excess and match >= MIN_MATCH:
        if (start := next(starts, None)) is None:
            break
        other = attempt(sighting, start, solution.evaluations + start.evaluations)
        if other.fit.cost > solution.fit.cost:
            model.image.forward(solution.fit.phase)
            other = replace(solution, evaluations=other.evaluations)
        solution = other
    if not solution.fit.flux > CLOUD_SHARE * typical.flux_e:
        return replace(solution, reason=CLOUDED)
    if not solution.goodness <= 1.3 + chance + 3 * excess:
        return replace(solution, reason=POOR_FIT if match >= MIN_MATCH else UNRELATED)
    return solution


def _find_star(model: FrameModel, frame: Frame) -> tuple[Sighting, float]:
    """The sighting whose predicted speckles lie on the measured ones, and their correlation."""
    sensed = model.instrument.sense(frame)
    sighting = model.sight(frame, sensed)
    shift_px, match = find_peak(model.correlate(sighting, model.core))
    faint = sighting.exposure.electrons.sum() < 0.3 * model.learned.conditions.flux_e
    if match < 2 * MIN_MATCH or faint:  # The star may have jumped, or be gone.
        seen = survey(model.instrument, frame.science)
        if seen.flux_e < CLOUD_SHARE * model.learned.conditions.flux_e:
            raise UnusableFrameError(CLOUDED)
        tilt_px = model.split_tilt(sighting.prior.centre)[0]
        predicted_px = sighting.origin_px + (model.learned.sampling.window_px - 1) / 2 + tilt_px
        other = model.sight(frame, sensed, sighting.star_px + seen.centre_px - predicted_px)
        other_shift_px, other_match = find_peak(model.correlate(other, model.core))
        if other_match > match:
            sighting, shift_px, match = other, other_shift_px, other_match
    if sighting.exposure.valid[model.core].mean() < 0.3:
        raise UnusableFrameError(NO_STAR)
    rivals = any(known.flux_ratio > 0.3 for known in sighting.companions)
    far = np.hypot(*shift_px) > 2 * model.resolution_px
    if match < MIN_MATCH / 2 or (rivals and far and match < 2 * MIN_MATCH):
        return sighting, match
    if far:
        return model.sight(frame, sensed, sighting.star_px + shift_px), match
    return model.shifted(sighting, shift_px), match


def _other_starts(model: FrameModel, first: Solution, seed: int) -> Iterator[Fit]:
    """Other ways down from the prediction: by projections, and then by a softened cost.

    Without a sensor the sign of the phase's even part is a guess, so other guesses follow.
    """
    exposure, prior, fit = first.sighting.exposure, first.sighting.prior, first.fit
    rng, modes = np.random.default_rng(seed), model.fitter.modes
    spread = np.sqrt(kolmogorov_spectrum(np.maximum(modes.frequency, prior.known_below), prior.r0))
    for guess in range(UNSENSED_TRIES if first.sighting.sensed is None else 1):
        phase = prior.centre
        if guess:
            turbulence = modes.to_grid(
                (spread * rng.standard_normal(spread.shape)).astype(np.float32)
            )
            phase = phase + (turbulence + turbulence[::-1, ::-1]) / 2
        phase = gerchberg_saxton(model.image, exposure, phase, fit.flux, fit.background, ROUNDS)
        start = model.fitter.fit(exposure, prior, phase, limit=ROUNDS, soft=True)
        yield replace(start, evaluations=start.evaluations + ROUNDS)
