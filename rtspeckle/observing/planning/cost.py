"""The CPU time of a run, to a factor of 2, in units of one 256 x 256 Fourier transform."""

import math

from rtspeckle.air.flow import MOMENTS_PER_R0, MOST_MOMENTS
from rtspeckle.observing.planning.outcome import Observation
from rtspeckle.optics.band import Band
from rtspeckle.optics.sampling import choose_sampling

FIT = 11e-6
"""For each product in the transforms of a frame's wavelengths and moments, with `FIT_PHOTONS`."""
FIT_PHOTONS, FIT_EXPONENT = 1e4, 0.2
"""Fainter speckles settle sooner, by this power of their photons."""
SEARCH, UNCONFIRMED = 7.0, 15.0
"""Of a frame's lock and of its fit without one, for each D/r0."""
WEIGHTED = 15 / 128**2
"""Of speckle interferometry, for each pixel of the window."""
START, LEARNING_FRAMES = 10_000.0, 60
"""Of the first look and the searches; and the frames' worth of fits that learn the bench."""


def transforms(observation: Observation, radius_px: int) -> tuple[float, float]:
    """For the run's start, and for each frame."""
    scene = observation.scene
    grids = choose_sampling(
        scene.resolution_px, scene.d_over_r0, scene.photons, radius_px, 1e4, Band.flat(scene.band)
    )
    image, pupil = grids.window_px * grids.oversampling, grids.pupil_size
    moments = min(math.ceil(1.2 + MOMENTS_PER_R0 * scene.motion), MOST_MOMENTS)
    fit = FIT * image * pupil * (image + pupil) * grids.wavelengths * moments
    fit *= min(scene.speckle_photons / FIT_PHOTONS, 1) ** FIT_EXPONENT
    weighted = WEIGHTED * grids.window_px**2
    if observation.sensor_margin >= 1:
        return START + LEARNING_FRAMES * fit, fit
    if observation.lock_margin >= 1:
        return START + LEARNING_FRAMES * fit, fit + SEARCH * scene.d_over_r0 + weighted
    return START, weighted + observation.fits_unconfirmed * UNCONFIRMED * scene.d_over_r0
