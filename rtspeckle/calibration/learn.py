"""Learning a bench from the first frames of a run."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from rtspeckle.calibration.advice import advise_on_poor_fit, advise_on_reason
from rtspeckle.calibration.bench import Alignment, BenchModel, Conditions, Learned
from rtspeckle.calibration.frame_model import FrameModel
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.calibration.refine import Refinement
from rtspeckle.calibration.rough import (
    Sample,
    find_orientation,
    find_star,
    fit_shared_phase,
    scan_pupil,
)
from rtspeckle.calibration.solve import MIN_MATCH, UNRELATED
from rtspeckle.calibration.stored import StoredCalibration
from rtspeckle.calibration.survey import Survey, survey
from rtspeckle.detection.grid import offset_grid
from rtspeckle.detection.statistic import Statistic
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Frame
from rtspeckle.optics.image import Companion
from rtspeckle.optics.sampling import choose_sampling
from rtspeckle.retrieval.likelihood import weights_of

NEEDS_SENSOR = "speckles but no wavefront sensor"
NO_FIT = "the model does not fit"
FITTED_FRAMES = 6
MIN_STREHL = 0.1
MAX_ROUNDS = 30
BRIGHT_SNR = 10.0
"""From this S/N in the learning frames, a companion goes into the image model at once."""
MAX_COMPANIONS = 4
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
    clear = 0.3 * np.percentile([seen.flux_e for _, seen in usable], 80)
    usable = [(sample, seen) for sample, seen in usable if seen.flux_e >= clear]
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
    search_px = instrument.search_radius_px(shape)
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
    if match < 1.4 * MIN_MATCH:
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
    if match < MIN_MATCH:
        raise UnusableFrameError(UNRELATED)
    scan_pupil(model, Refinement(model, samples[:4]).register())


def _refine(refinement: Refinement) -> None:
    """Rounds until the optics settle, with a search for bright companions whenever they have."""
    refinement.fit_frames(20, afresh=True)
    sensed = refinement.model.instrument.sensor is not None
    modes = 1 / float(np.sum(refinement.model.weights**2))
    previous = np.inf
    for index in range(MAX_ROUNDS):
        goodness = refinement.goodness
        gain = refinement.correct()
        # A gain of 1 % of the modes' count would move a frame's statistic by about 0.1 sigma.
        settled = (
            gain < (2e-3 if sensed else 2e-4) * modes * goodness and goodness > 0.97 * previous
        )
        if (settled or index % 4 == 2) and _add_companion(refinement):
            settled = False
        # While the bench is far off, fits settle in wrong minima that they would never leave.
        afresh = (
            sensed
            and max(each.goodness for each in refinement.fitted) > 2
            and index in (0, 2, 5, 9)
        )
        refinement.fit_frames(20 if afresh or not sensed else 12, afresh)
        if DEBUG:
            print(
                index,
                round(goodness, 3),
                round(gain, 2),
                np.round([f.goodness for f in refinement.fitted], 2),
                np.round(refinement.model.learned.optics.vector(), 3),
                np.round(refinement.model.learned.alignment.vector(), 3),
                refinement.model.learned.companions,
            )
        if settled or (index >= 11 and goodness > 0.99 * previous and sensed):
            break
        previous = goodness


DEBUG = False


def _add_companion(refinement: Refinement) -> bool:
    """Put the statistic's highest peak in the model, if it stands far above noise and misfit."""
    model, learned = refinement.model, refinement.model.learned
    if len(learned.companions) >= MAX_COMPANIONS:
        return False
    grid = offset_grid(
        model.instrument.search_radius_px(learned.frame_shape), model.instrument.resolution_px
    )
    statistic = Statistic(learned.sampling.window_px, grid.reach_px)
    sums = np.zeros((2, 2 * grid.reach_px + 1, 2 * grid.reach_px + 1))
    for fitted in refinement.fitted:
        exposure, fit = fitted.sighting.exposure, fitted.fit
        weights = weights_of(exposure, fit.expected) / np.float32(max(fitted.goodness, 1))
        model.attend(fitted.sighting)
        model.image.forward(fit.phase)
        star = model.image.point_image() * np.float32(fit.flux)
        sums += statistic.score_and_variance(
            star, (exposure.electrons - fit.expected) * weights, weights
        )
    sharp, variance = grid.split(sums[0])[0], grid.crop(sums[1]) + 1e-30
    # Fit and filter leave about a third of the variance, and of a companion.
    snr = sharp / np.sqrt(variance / 3)
    angle_deg = refinement.samples[len(refinement.samples) // 2][0].angle_deg
    allowed = grid.separation > 1.1 * grid.resolution_px
    for known in learned.companions:
        known = known.turned(angle_deg)
        allowed &= np.hypot(grid.x - known.dx_px, grid.y - known.dy_px) > 1.5 * grid.resolution_px
    ring_noise = np.sqrt(
        grid.spread(grid.ring_mean(snr**2, allowed, grid.resolution_px + 0.1 * grid.rings_px)[0])
    )
    rank = np.where(allowed & (snr > BRIGHT_SNR), snr / (ring_noise + 1e-30), 0)
    at = np.unravel_index(np.argmax(rank), rank.shape)
    if DEBUG:
        print(
            "peak",
            grid.x[at],
            grid.y[at],
            snr[at],
            rank[at],
            3 * sharp[at] / variance[at],
            snr[allowed].max(),
        )
    if rank[at] < 5:
        return False
    ratio = min(float(3 * sharp[at] / variance[at]), 0.3)
    found = Companion(float(grid.x[at]), float(grid.y[at]), ratio).turned(-angle_deg)
    model.follow(replace(learned, companions=(*learned.companions, found)))
    return True
