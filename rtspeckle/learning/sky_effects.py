"""Which of the sky's effects the frames show. Each is tried, and kept if the frames gain by it."""

import contextlib
from dataclasses import replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.motion import FREE_SHARE, MIN_LIKENESS, likeness, neighbourhoods, with_motion
from rtspeckle.frame.predict import predict, predicted_phase
from rtspeckle.frame.records import Neighbourhood, Observation, Prepared, Solution
from rtspeckle.frame.sky_evidence import converged, measured_amplitudes, motion_evidence
from rtspeckle.frame.solve import attempt
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import SkyModel
from rtspeckle.learning.refine import Refinement
from rtspeckle.learning.rough import predicted_cost, predicted_levels
from rtspeckle.learning.sky_updates import follow_motion, with_sky
from rtspeckle.optics.sampling import dispersed
from rtspeckle.optics.turbulence import BAND_CENTRES
from rtspeckle.retrieval.prior import Dispersion

TRIAL_EVALUATIONS = 16
MOTION_FRAMES = 4
USUAL_SHARE, USUAL_DISTANCE_M = 0.25, 9000.0
"""Of the turbulence aloft at a good site: where the scintillation's trial starts."""
USUAL_GAIN = 0.29
"""Of `SkyModel.motion_gains`, for exposures without a pause: 1 / sqrt(12)."""
TELLING_GAIN = 0.4 * USUAL_GAIN
"""Below this the neighbours tell little of the motion."""
USUAL_MOTION_RAD2 = 0.06
"""Where a free motion's trial starts: a wind that goes a quarter of r0 in an exposure."""
FREE_FROM, FREE_GAIN = 1.0, 0.15
"""A free motion costs signal. It is tried only above this chi-square, and must lower it so much."""
REST_GAIN = 0.1
"""The same where neighbours show that there is a motion, and may not tell all of it."""
SCANNED_DISPERSIONS = (0.6, 1.2, 2.0)
"""In lambda/D. From the nearest of these, each frame's own fit finds the rest."""
SCANNED_DIRECTIONS = 8
CLEAR_DISPERSION = 0.93
"""A scanned dispersion must bring the predictions' cost down to this share."""


def scan_dispersion(bench: Bench, observations: list[Observation]) -> Bench:
    """The bench with a start for its dispersion: the stated one, or one that the speckles show.

    Without a sensor a steady image's phase could stand in for a slight dispersion, so it enters the
    model only when it is stated or plain.
    """
    instrument, learned, camera = bench.instrument, bench.learned, bench.instrument.config.camera
    if learned.sampling.wavelengths == 1 and not instrument.band.width > 0:
        return bench
    turns = np.exp(2j * np.pi * np.arange(SCANNED_DIRECTIONS) / SCANNED_DIRECTIONS)
    stated_px = (camera.dispersion_mas or 0.0) / learned.optics.pixel_scale_mas
    stated = stated_px * np.exp(1j * np.radians(camera.dispersion_angle_deg or 0.0))
    sizes_px = [size * bench.resolution_px for size in SCANNED_DISPERSIONS]
    sampling = dispersed(learned.sampling, instrument.band, 0, SCANNED_DISPERSIONS[1])
    work = Workspace(sampling, instrument.band)
    background = predicted_levels(work, observations[-1])[1]

    def cost(at_px: complex) -> float:
        dispersion = Dispersion(np.array([[at_px.real, at_px.imag], [0, 0]]), (1.0, 1.0))
        priors = [replace(each.prior, dispersion=dispersion) for each in observations]
        trials = [replace(each, prior=p) for each, p in zip(observations, priors, strict=True)]
        return predicted_cost(work, trials, background)

    best, lowest = stated, CLEAR_DISPERSION * cost(stated)
    for size_px in sizes_px:
        value, index = min((cost(size_px * turn), index) for index, turn in enumerate(turns))
        if value < lowest:
            best, lowest = size_px * turns[index], value
        elif not stated_px:
            break
    if not best and bench.steady:
        return bench
    sky = replace(learned.sky, dispersion_px=(float(best.real), float(best.imag), 0.0, 0.0))
    return bench.knowing(with_sky(instrument, learned, sky))


def choose_effects(refinement: Refinement, usable: list[Prepared]) -> Refinement:
    """The refinement with the effects that its frames show. `usable` holds their neighbours too."""
    refinement.mask_outliers(TRIAL_EVALUATIONS)
    refinement = _with_scintillation(refinement)
    refinement = _with_neighbours(refinement, usable)
    still, refinement = refinement, _with_free_motion(refinement)
    if refinement is not still and refinement.bench.learned.sky.scintillation_share:
        # An amplitude takes up some of any misfit, so it must show itself again beside the motion.
        sky = replace(refinement.bench.learned.sky, scintillation_share=0.0, fresnel_m=0.0)
        refinement = _with_scintillation(_settled(_tried(refinement, sky)))
    return refinement


def _with_scintillation(plain: Refinement) -> Refinement:
    """Noise alone lowers the cost by half the number of modes measured; this asks for twice it."""
    fresnel_m = np.sqrt(
        plain.bench.instrument.config.camera.wavelength_nm * 1e-9 * USUAL_DISTANCE_M
    )
    sky = replace(plain.bench.learned.sky, scintillation_share=USUAL_SHARE, fresnel_m=fresnel_m)
    trial = _tried(plain, sky)
    _, measured, inside = measured_amplitudes(trial.work, trial.fitted[0])
    chance = inside * float(measured.sum()) * trial.goodness
    if _gain(plain.fitted, trial.fitted) < chance:
        return plain
    # The gain may be no more than that of fitting for longer.
    control = _tried(plain, plain.bench.learned.sky)
    return _settled(trial) if _gain(control.fitted, trial.fitted) > chance else plain


def _with_neighbours(still: Refinement, usable: list[Prepared]) -> Refinement:
    still.fitted = [
        replace(each, frozen=around)
        for each, around in zip(still.fitted, _neighbours(still, usable), strict=True)
    ]
    around = [each.frozen for each in still.fitted if each.frozen]
    pairs = [[each.own.fit.phase, each.after.fit.phase] for each in around if each.after]
    if 2 * len(pairs) < len(around):
        return still
    # Scales that have changed altogether by the next frame, or are mostly noise, tell little. The
    # largest change more by boiling than by wind, and the tilt matters only if it shakes.
    shares = [
        max(np.median([likeness(still.bench, still.work, pair, band) for pair in pairs]), 0.1)
        for band in range(1, len(BAND_CENTRES))
    ]
    gains = USUAL_GAIN * np.array([0.3, *shares, 0.3])
    sky = replace(still.bench.learned.sky, motion_gains=tuple(gains.tolist()))
    bench, work = still.bench.changed(sky=sky), still.work
    central = [each for each in around if each.before and each.after][:MOTION_FRAMES]
    control = [converged(work, each.own.observation, each.own.fit) for each in central]
    trial = [converged(work, with_motion(bench, work, each), each.own.fit) for each in central]
    # Twice what noise gains. Even so little matters: the amplitude hides most of a motion's misfit.
    if not central or _gain(control, trial) < len(gains) * still.goodness:
        return still
    sky = follow_motion(sky, [seen for each in trial if (seen := motion_evidence(bench, each))])
    return _settled(_tried(still, sky, TRIAL_EVALUATIONS // 2))


def _with_free_motion(plain: Refinement) -> Refinement:
    """Beside the neighbours' motion; or in its place, where the wind goes too far between frames.

    Chi-square cannot choose between those: the freer one fits better, and is less deep.
    """
    if plain.goodness <= FREE_FROM:
        return plain
    sky, free_rad2 = plain.bench.learned.sky, FREE_SHARE * USUAL_MOTION_RAD2
    if sky.motion_gains and np.median(sky.motion_gains) > TELLING_GAIN:
        freer = replace(sky, free_motion_rad2=FREE_SHARE * free_rad2)
    else:
        freer = replace(sky, motion_gains=(), persistence=(), free_motion_rad2=free_rad2)
    trial = _tried(plain, freer, 2 * TRIAL_EVALUATIONS)
    if trial.goodness > (1 - (REST_GAIN if sky.motion_gains else FREE_GAIN)) * plain.goodness:
        return plain
    return _settled(trial)


def are_alike(bench: Bench, work: Workspace, frames: list[Prepared]) -> bool:
    """Whether these frames' predicted phases each resemble the next."""
    phases = [predicted_phase(bench, each) for each in frames]
    return bool(np.median(likeness(bench, work, phases) or 0) >= MIN_LIKENESS)


def _neighbours(refinement: Refinement, usable: list[Prepared]) -> list[Neighbourhood]:
    """Of each fitted frame. The other frames are fitted only if their predictions are alike."""
    bench, work = refinement.bench, refinement.work
    fitted = {each.observation.prepared.frame.id: each for each in refinement.fitted}
    if not are_alike(bench, work, usable):
        return [Neighbourhood(each) for each in refinement.fitted]
    run = dict(fitted)
    for each in usable:
        if each.frame.id not in run and {each.frame.id - 1, each.frame.id + 1} & fitted.keys():
            with contextlib.suppress(UnusableFrameError):
                run[each.frame.id] = attempt(bench, work, predict(bench, work, each))
    ids = sorted(run)
    around = dict(zip(ids, neighbourhoods(bench, work, [run[i] for i in ids]), strict=True))
    return [around[frame_id] for frame_id in fitted]


def _tried(
    refinement: Refinement, sky: SkyModel, evaluations: int = TRIAL_EVALUATIONS
) -> Refinement:
    trial = refinement.trying(sky)
    trial.fit_frames(evaluations)
    return trial


def _settled(refinement: Refinement) -> Refinement:
    """After two rounds, in which the optics give back what they had taken up of the new effect."""
    for _ in range(2):
        refinement.correct()
        refinement.fit_frames(TRIAL_EVALUATIONS // 2)
    return refinement


def _gain(before: list[Solution], after: list[Solution]) -> float:
    """The usual fall in a frame's cost."""
    pairs = zip(before, after, strict=True)
    return float(np.median([old.fit.cost - new.fit.cost for old, new in pairs]))
