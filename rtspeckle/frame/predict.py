"""Step 3: predict a frame's wavefront, find the star by it, and cut the window about the star."""

from dataclasses import replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.gate import CLOUD_SHARE, CLOUDED, MIN_MATCH
from rtspeckle.frame.lock import KNOWN_R0
from rtspeckle.frame.records import Observation, Prepared
from rtspeckle.frame.survey import NO_STAR, survey
from rtspeckle.frame.window import cut_window
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.retrieval.registration import correlate_speckles, find_peak

SENSED_SHARE = 0.7
"""A sensor is trusted up to this share of its lenslets' Nyquist frequency."""
UNSENSED_CYCLES = 1.5
"""Without a sensor, the prior's spectrum is flat below this many cycles across the pupil."""
MISSING_FLUX = 0.3
"""With less than this share of the usual light in the window, the star may have left it."""
MIN_VALID_CORE = 0.2
"""The share of the core's pixels that must be valid. The red of a Bayer mosaic has a quarter."""
RIVAL_RATIO = 0.3
"""A companion this bright can be taken for the star when the speckles match poorly."""
FAR_SHIFT = 2.0
"""In lambda/D. A star that is further from its predicted place gets a new window."""


def predict(bench: Bench, work: Workspace, prepared: Prepared) -> Observation:
    """Predict a frame's wavefront, and correct its tilt by correlating the speckles.

    Returns:
        The frame's window with its prior. Its `match` is the height of the correlation's peak.

    Raises:
        UnusableFrameError: There is no wavefront to start from, or too little of the star shows.
    """
    if prepared.problem:
        raise UnusableFrameError(prepared.problem)
    observation, typical_flux = observe(bench, prepared), bench.learned.conditions.flux_e
    shift_px, match = find_peak(correlate(bench, work, observation, bench.core))
    faint = observation.exposure.electrons.sum() < MISSING_FLUX * typical_flux
    # The correlation is circular, so a long jump can show as a shorter one.
    far = np.hypot(*shift_px) > FAR_SHIFT * bench.resolution_px
    if match < 2 * MIN_MATCH or faint or far:  # The star may have jumped, or be gone.
        seen = survey(bench.instrument, prepared.frame.science)
        if seen.flux_e < CLOUD_SHARE * typical_flux:
            raise UnusableFrameError(CLOUDED)
        predicted_px = place_in_frame(bench, observation, observation.prior.centre)
        other = observe(bench, prepared, observation.star_px + seen.centre_px - predicted_px)
        other_shift_px, other_match = find_peak(correlate(bench, work, other, bench.core))
        if other_match > match:
            observation, shift_px, match = other, other_shift_px, other_match
    if observation.exposure.valid[bench.core].mean() < MIN_VALID_CORE:
        raise UnusableFrameError(NO_STAR)
    rivals = any(known.flux_ratio > RIVAL_RATIO for known in observation.scene.companions)
    far = np.hypot(*shift_px) > FAR_SHIFT * bench.resolution_px
    if match < MIN_MATCH / 2 or (rivals and far and match < 2 * MIN_MATCH):
        return replace(observation, match=match)
    if far:
        return replace(observe(bench, prepared, observation.star_px + shift_px), match=match)
    return replace(shifted(bench, observation, shift_px), match=match)


def observe(
    bench: Bench, prepared: Prepared, star_px: Array | None = None, origin_px: Array | None = None
) -> Observation:
    """Predict the frame's phase and cut its window, without comparing the speckles.

    Args:
        bench: The instrument with its calibration.
        prepared: The frame, with its sensed or tracked wavefront.
        star_px: The (x, y) in the frame at which a wavefront without tilt puts the star. The
            default is the tracked or the calibrated position.
        origin_px: The integer (x, y) of the window's first pixel. By default the window is centred
            on the predicted star.
    """
    learned, window, tracked = bench.learned, bench.learned.sampling.window_px, prepared.tracked
    if star_px is None:
        star_px = tracked.star_px if tracked else np.array(learned.star_px)
    phase = predicted_phase(bench, prepared)
    if origin_px is None:
        origin_px = np.rint(star_px + bench.shift_of(phase) - (window - 1) / 2).astype(int)
    phase += bench.tilt(star_px - origin_px - (window - 1) / 2)
    if tracked:
        known_m = KNOWN_R0 * learned.conditions.r0_m
    elif sensor := bench.instrument.sensor:
        known_m = 2 * sensor.lenslet_pitch_m / SENSED_SHARE
    else:
        known_m = bench.instrument.config.telescope.diameter_m / UNSENSED_CYCLES
    r0_m = prepared.r0_m or learned.conditions.r0_m
    prior = bench.prior(phase, r0_m, known_m)
    scene = bench.scene(prepared.frame.angle_deg)
    exposure = cut_window(bench, prepared.frame.science, origin_px, scene.companions)
    return Observation(prepared, exposure, scene, prior, origin_px, star_px)


def predicted_phase(bench: Bench, prepared: Prepared) -> Array:
    """A new (n, n) phase in radians: the tracked one, or the sensor's plus the static phase.

    It lacks the tilt that places the star in a window.
    """
    if prepared.tracked:
        return prepared.tracked.phase.copy()
    return bench.align(prepared.sensed, bench.learned.alignment) + bench.learned.static_phase_rad


def shifted(bench: Bench, observation: Observation, shift_px: Array) -> Observation:
    """The observation with its predicted star moved by (x, y) = `shift_px`, in the same window."""
    prior = replace(observation.prior, centre=observation.prior.centre + bench.tilt(shift_px))
    return replace(observation, prior=prior, star_px=observation.star_px + shift_px)


def place_in_frame(bench: Bench, observation: Observation, phase: Array) -> Array:
    """The (x, y) in the frame at which this phase puts the star."""
    centre_px = observation.origin_px + (bench.learned.sampling.window_px - 1) / 2
    return centre_px + bench.split_tilt(phase)[0]


def correlate(
    bench: Bench, work: Workspace, observation: Observation, region: tuple[slice, slice]
) -> Array:
    """The map of `correlate_speckles` between the frame and its prediction, within a square
    `region` of the window."""
    predicted = work.optics.evaluate(observation.prior.wavefront, observation.scene).image[region]
    measured, valid = observation.exposure.electrons[region], observation.exposure.valid[region]
    if not valid.all():  # A hole at a saturated peak would look like a dark speckle.
        flux = measured.sum() / max((predicted * valid).sum(), 1e-9)
        measured = np.where(valid, measured, flux * predicted)
    return correlate_speckles(measured, predicted, bench.instrument.resolution_px)
