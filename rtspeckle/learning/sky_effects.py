"""Which of the sky's effects the frames show. Each is tried, and kept if the frames gain by it."""

from dataclasses import replace

import numpy as np

from rtspeckle.frame.records import Observation, Prepared
from rtspeckle.frame.sky_evidence import measured_amplitudes
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.learning.moving_air import with_lone_motion, with_winds
from rtspeckle.learning.refine import Refinement
from rtspeckle.learning.rough import predicted_cost, predicted_levels
from rtspeckle.learning.sky_trials import TRIAL_EVALUATIONS, cost_gain, settled, tried_with
from rtspeckle.learning.sky_updates import with_sky
from rtspeckle.optics.sampling import dispersed
from rtspeckle.retrieval.prior import Dispersion

USUAL_SHARE, USUAL_DISTANCE_M = 0.25, 9000.0
"""The share of the turbulence that is at altitude at a good site, and its distance. The trial of
scintillation starts from these."""
SCANNED_DISPERSIONS = (0.6, 1.2, 2.0)
"""The trial dispersions in lambda/D. Each frame's own fit refines the nearest one."""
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
    if not best and (bench.start is Start.STEADY_CORE or learned.is_faint_lock):
        return bench
    sky = replace(learned.sky, dispersion_px=(float(best.real), float(best.imag), 0.0, 0.0))
    return bench.knowing(with_sky(instrument, learned, sky))


def choose_effects(refinement: Refinement, usable: list[Prepared]) -> Refinement:
    """Try scintillation, winds and motion within an exposure, and keep those that the frames show.

    `usable` holds all the first frames in order, since the winds need consecutive ones.
    """
    refinement.mask_outliers(TRIAL_EVALUATIONS)
    refinement = _with_scintillation(refinement)
    if (linked := with_winds(refinement, usable)) is not None:
        return linked
    still, refinement = refinement, with_lone_motion(refinement)
    if refinement is not still and refinement.bench.learned.sky.scintillation_share:
        # An amplitude takes up some of any misfit, so it must show itself again beside the motion.
        sky = replace(refinement.bench.learned.sky, scintillation_share=0.0, fresnel_m=0.0)
        refinement = _with_scintillation(settled(tried_with(refinement, sky)))
    return refinement


def _with_scintillation(plain: Refinement) -> Refinement:
    """Keep scintillation if it lowers the cost by at least the number of modes that it measures.

    Fitting noise alone would lower it by half of that.
    """
    fresnel_m = np.sqrt(
        plain.bench.instrument.config.camera.wavelength_nm * 1e-9 * USUAL_DISTANCE_M
    )
    sky = replace(plain.bench.learned.sky, scintillation_share=USUAL_SHARE, fresnel_m=fresnel_m)
    trial = tried_with(plain, sky)
    _, measured, inside = measured_amplitudes(trial.bench, trial.work, trial.fitted[0])
    chance = inside * float(measured.sum()) * trial.goodness
    if cost_gain(plain.fitted, trial.fitted) < chance:
        return plain
    # The gain may be no more than that of fitting for longer.
    control = tried_with(plain, plain.bench.learned.sky)
    return settled(trial) if cost_gain(control.fitted, trial.fitted) > chance else plain
