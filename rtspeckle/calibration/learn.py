"""Learning a bench from the first frames of a run."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from rtspeckle.calibration.advice import advise_on_poor_fit, advise_on_reason
from rtspeckle.calibration.bench import Alignment, BenchModel, Conditions, Learned
from rtspeckle.calibration.bright import add_bright_companion
from rtspeckle.calibration.frame_model import FrameModel
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.calibration.refine import Refinement
from rtspeckle.calibration.rough import (
    Sample,
    chance_match,
    find_orientation,
    find_star,
    fit_shared_phase,
    scan_pupil,
)
from rtspeckle.calibration.solve import MIN_MATCH, UNRELATED
from rtspeckle.calibration.stored import StoredCalibration
from rtspeckle.calibration.survey import Survey, survey
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Frame
from rtspeckle.optics.sampling import choose_sampling

NEEDS_SENSOR = "speckles but no wavefront sensor"
NO_FIT = "the model does not fit"
FITTED_FRAMES = 6
FLUX_RANGE = 2.5
GOOD_MATCH = 0.85
MIN_STREHL = 0.1
MAX_ROUNDS = 30
HOPELESS_GOODNESS = 4.0
HOPELESS_MISFIT = 0.08
"""A bench does not fit if chi-square is this high, and the rms misfit this share of the light."""


def learn(
    instrument: Instrument,
    frames: list[Frame],
    stored: StoredCalibration | None = None,
    fitted_frames: int = FITTED_FRAMES,
) -> BenchModel:
    """The bench that these frames show, starting from a stored calibration if there is one."""
    try:
        samples, surveys = _choose_frames(instrument, frames, fitted_frames)
        model = _first_model(instrument, samples, surveys, stored)
        _align_roughly(model, samples, surveys)
        refinement = Refinement(model, samples)
        _refine(refinement)
    except UnusableFrameError as error:
        return BenchModel(problem=str(error), advice=advise_on_reason(str(error)))
    goodness = refinement.goodness
    level = np.median([each.fit.expected[model.core].mean() for each in refinement.fitted])
    if not goodness < max(HOPELESS_GOODNESS, 1 + HOPELESS_MISFIT**2 * level):
        return BenchModel(
            problem=NO_FIT, advice=advise_on_poor_fit(instrument, model.learned, goodness)
        )
    flux = float(np.median([each.fit.flux for each in refinement.fitted]))
    conditions = replace(model.learned.conditions, flux_e=flux, goodness=goodness)
    return BenchModel(replace(model.learned, conditions=conditions))


def _choose_frames(
    instrument: Instrument, frames: list[Frame], count: int
) -> tuple[list[Sample], list[Survey]]:
    """Frames with light on both cameras, spread in time so that their wavefronts differ."""
    usable, reasons = [], Counter[str]()
    for frame in frames:
        try:
            seen = survey(instrument, frame.science)
            usable.append(((frame, instrument.sense(frame)), seen))
        except UnusableFrameError as error:
            reasons[str(error)] += 1
    if not usable:
        raise UnusableFrameError(reasons.most_common(1)[0][0])
    # Neither a flash nor a cloud: the flux that most frames have.
    fluxes = np.array([seen.flux_e for _, seen in usable])
    alike = np.abs(np.log(fluxes / fluxes[:, None])) < np.log(FLUX_RANGE)
    usable = list(itertools.compress(usable, alike[np.argmax(alike @ np.log(fluxes))]))
    chosen = np.unique(np.rint(np.linspace(0, len(usable) - 1, count)).astype(int))
    return [usable[index][0] for index in chosen], [usable[index][1] for index in chosen]


def _first_model(
    instrument: Instrument,
    samples: list[Sample],
    surveys: list[Survey],
    stored: StoredCalibration | None,
) -> FrameModel:
    diameter_m, shape = instrument.config.telescope.diameter_m, samples[0][0].science.shape
    if instrument.sensor is None:
        strehl = float(np.median([seen.strehl for seen in surveys]))
        if strehl < MIN_STREHL:
            raise UnusableFrameError(NEEDS_SENSOR)
        # Marechal's formula, and Noll's variance of turbulence without its tilt.
        r0_m = diameter_m / max(-math.log(min(strehl, 0.9)) / 0.134, 1) ** 0.6
    else:
        r0_m = float(np.median([sensed.r0_m for _, sensed in samples if sensed]))
    flux = float(np.median([seen.flux_e for seen in surveys]))
    noise_variance = float(np.median([seen.noise_variance_e2 for seen in surveys]))
    centre_px = np.median([seen.centre_px for seen in surveys], axis=0)
    reach_px = float(np.max([centre_px, np.array(shape[::-1]) - centre_px]))
    search_px = instrument.grid(shape).radius_px
    sampling = choose_sampling(
        instrument.resolution_px, diameter_m / r0_m, flux, search_px, reach_px, instrument.band
    )
    static = np.zeros((sampling.pupil_size,) * 2, np.float32)
    conditions = Conditions(r0_m, flux, max(noise_variance, 0.1))
    optics = instrument.stated_optics
    learned = Learned(shape, sampling, (0.0, 0.0), static, optics, Alignment(), conditions)
    model = FrameModel(instrument, learned)
    if stored is not None:
        model.follow(stored.applied_to(learned, model.spacing_m))
    elif instrument.sensor is None:
        # An even phase and its negative give the same image, so a flat start is a saddle point.
        modes = model.fitter.modes
        noise = np.random.default_rng(0).standard_normal(static.shape, np.float32)
        static = model.split_tilt(
            modes.to_grid(noise / (1 + (modes.frequency * len(static) / 2) ** 2))
        )[1]
        model.follow(replace(learned, static_phase_rad=static * (0.1 / static.std())))
    return model


def _align_roughly(model: FrameModel, samples: list[Sample], surveys: list[Survey]) -> None:
    def place_star() -> float:
        tilts = [model.split_tilt(model.align(s, model.learned.alignment))[0] for _, s in samples]
        star_px = np.median([seen.centre_px for seen in surveys] - np.array(tilts), axis=0)
        model.follow(replace(model.learned, star_px=tuple(star_px.tolist()), companions=()))
        return find_star(model, samples)

    match = place_star()
    if model.instrument.sensor is None:
        return
    if match < GOOD_MATCH:
        stated = model.learned
        model.follow(replace(stated, alignment=find_orientation(model, samples)))
        if place_star() < 1.15 * match:
            model.follow(stated)
    for _ in range(4):
        before = model.learned.alignment.vector()
        fit_shared_phase(model, Refinement(model, samples).register(), 16)
        match = find_star(model, samples)
        step = np.abs(model.learned.alignment.vector() - before)
        if match > 2.5 * MIN_MATCH and step[1] < 1 and step[2] < 0.02:
            break
    # Few speckles match well by chance, so compare with wavefronts that belong to other frames.
    if match < MIN_MATCH or match < min(1.15 * chance_match(model, samples), GOOD_MATCH):
        raise UnusableFrameError(UNRELATED)
    scan_pupil(model, Refinement(model, samples[:4]).register())


def _refine(refinement: Refinement) -> None:
    """Rounds until the optics settle, with a search for bright companions whenever they have."""
    model, sensed = refinement.model, refinement.model.instrument.sensor is not None
    angle_deg = refinement.samples[len(refinement.samples) // 2][0].angle_deg
    # What is still to gain, spread over the phase's modes, moves the statistic by under 0.1 sigma.
    enough = (2e-3 if sensed else 2e-4) / float(np.sum(model.weights**2))
    refinement.fit_frames(20, afresh=True)
    previous = np.inf
    for index in range(MAX_ROUNDS):
        goodness = refinement.goodness
        settled = refinement.correct() < enough * goodness and goodness > 0.97 * previous
        fits = [(each.sighting, each.fit) for each in refinement.fitted]
        if (settled or index % 4 == 2) and add_bright_companion(model, fits, goodness, angle_deg):
            settled = False
        # While the bench is far off, fits settle in wrong minima that they would never leave.
        worst = max(each.goodness for each in refinement.fitted)
        afresh = sensed and worst > 2 and index in (0, 2, 5, 9)
        refinement.fit_frames(20 if afresh or not sensed else 12, afresh)
        if settled or (sensed and index >= 11 and goodness > 0.99 * previous):
            break
        previous = goodness
