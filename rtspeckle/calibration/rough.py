"""Rough alignment of a bench from several frames at once, before any one of them can be fitted."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from rtspeckle.calibration.bench import Alignment, Optics
from rtspeckle.calibration.corrections import (
    alignment_slopes,
    alignment_spread,
    bounded,
    optics_spread,
)
from rtspeckle.calibration.frame_model import FrameModel, Sighting
from rtspeckle.frames import Array, Frame
from rtspeckle.optics.image import Companion
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.fit import guess_levels
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.likelihood import poisson_cost
from rtspeckle.retrieval.registration import correlate_speckles, find_peak
from rtspeckle.sensor.wavefront import Measurement

Sample = tuple[Frame, Measurement | None]
ORIENTATION_STEP_DEG = 3.0
VANE_RANGE_DEG = 15.0
OBVIOUS_COMPANION = 0.2
"""A second peak of the correlation this high, beside the first, is taken for a companion."""
ROUGH_PHASE_RAD = 0.05
"""What one frame's speckles tell of a smooth phase, while the sensor's error is not yet fitted."""


def find_star(model: FrameModel, samples: list[Sample]) -> float:
    """Move the star to where the frames match their predictions. Returns the typical match.

    Puts an obvious companion in the model too, since no frame would fit without it.
    """
    learned, window = model.learned, model.learned.sampling.window_px
    maps = np.array([model.correlate(model.sight(*sample), np.s_[:, :]) for sample in samples])
    peaks = [find_peak(correlation) for correlation in maps]
    shift_px, height = find_peak(maps.mean(axis=0))
    match = float(np.median([height for _, height in peaks]))
    if height < 0.6 * match:  # The camera shakes against the sensor, so the mean peak is smeared.
        shift_px = np.median([shift for shift, _ in peaks], axis=0)
    star_px, companions = np.array(learned.star_px) + shift_px, learned.companions
    if height >= 0.6 * match and not companions:
        y, x = np.indices((window, window)) - window // 2
        away = np.hypot(x - shift_px[0], y - shift_px[1]) > 2.2 * model.resolution_px
        mean = maps.mean(axis=0)
        crests = away & (mean == ndimage.maximum_filter(mean, 3))
        other_px, other = find_peak(np.where(ndimage.binary_dilation(crests), mean, 0))
        rest = away & (np.hypot(x - other_px[0], y - other_px[1]) > 2.2 * model.resolution_px)
        if other > max(OBVIOUS_COMPANION * height, 2.5 * mean[rest].max()):
            offset_px = other_px - shift_px
            middle_px = np.array(learned.frame_shape[::-1]) // 2
            nearer = np.hypot(*(star_px + offset_px - middle_px)) < np.hypot(*(star_px - middle_px))
            if other > 0.9 * height and nearer:  # Of two equals, the one that was aimed at.
                star_px, offset_px, height, other = star_px + offset_px, -offset_px, other, height
            angle_deg = samples[len(samples) // 2][0].angle_deg
            found = Companion(offset_px[0], offset_px[1], other / (other + height))
            companions = (found.turned(-angle_deg),)
    model.follow(replace(learned, star_px=tuple(star_px.tolist()), companions=companions))
    return match


def chance_match(model: FrameModel, samples: list[Sample]) -> float:
    """The typical match of frames with wavefronts from other moments; 0 if there are too few."""
    if len(samples) < 4:
        return 0.0
    others = samples[len(samples) // 2 :] + samples
    mixed = (model.sight(own[0], other[1]) for own, other in zip(samples, others, strict=False))
    return float(np.median([model.correlate(sighting, np.s_[:, :]).max() for sighting in mixed]))


def find_orientation(model: FrameModel, samples: list[Sample]) -> Alignment:
    """The turn and mirror of the sensor under which predicted speckles best match the frames.

    Turning the wavefront turns its image, so one prediction a frame serves every orientation.
    """
    size = min(model.learned.sampling.window_px, 8 * round(4 * model.resolution_px))
    turns = np.arange(0, 360, ORIENTATION_STEP_DEG)
    scores = np.zeros((2, len(turns)))
    model.follow(replace(model.learned, alignment=Alignment()))
    for frame, sensed in samples[:4]:
        sighting = model.sight(frame, sensed)
        measured = sighting.exposure.electrons
        y, x = (
            np.array(ndimage.center_of_mass(np.maximum(measured, 0) ** 2)) - (len(measured) - 1) / 2
        )
        measured = warp(measured, np.eye(2), np.rint([x, y]), size)
        predicted = model.image.forward(model.split_tilt(sighting.prior.centre)[1])
        for mirrored, index in np.ndindex(scores.shape):
            matrix = rotation(float(turns[index])) * [1, 1 - 2 * mirrored]
            turned = warp(predicted, matrix, np.zeros(2), size)
            scores[mirrored, index] += correlate_speckles(
                measured, turned, model.resolution_px
            ).max()
    mirrored, index = divmod(int(np.argmax(scores)), len(turns))
    return Alignment(turn_deg=float((turns[index] + 180) % 360 - 180), mirrored=bool(mirrored))


def fit_shared_phase(model: FrameModel, sightings: list[Sighting], evaluations: int) -> None:
    """Fit what all frames share: a smooth static phase and the sensor's alignment.

    Each frame keeps the sensor's estimate for its atmosphere. The changing atmosphere is then a
    phase diversity, which leaves this fit none of a single frame's local minima.
    """
    learned, modes, size = model.learned, model.fitter.modes, model.learned.sampling.pupil_size
    slopes = [alignment_slopes(model, sighting).reshape(5, -1) for sighting in sightings]
    information = len(sightings) / ROUGH_PHASE_RAD**2
    # Spreads that make the curvature near 1: of a static phase that falls as 1 / frequency^2 in
    # amplitude, and of the alignment's values.
    static_precision = (modes.frequency * size) ** 4 / (0.5 * size) ** 2
    static_spread = (information * float(np.sum(model.weights**2)) + static_precision) ** -0.5
    curvature = information * np.mean(
        [slope**2 @ model.weights.ravel() for slope in slopes], axis=0
    )
    alignment_precision = 1 / (alignment_spread(model.instrument) ** 2 + 1e-30)
    spread = np.append(static_spread, (curvature + alignment_precision) ** -0.5).astype(np.float32)
    stiffness = (np.append(static_precision, alignment_precision) * spread**2).astype(np.float32)
    levels = []
    for sighting in sightings:
        model.attend(sighting)
        levels.append(guess_levels(sighting.exposure, model.image.forward(sighting.prior.centre)))
    by_image = np.empty_like(sightings[0].exposure.electrons)

    def cost(point: Array, gradient: Array) -> float:
        values = point * spread
        static = modes.to_grid(values[:-5].reshape(size, size))
        total, by_static, by_alignment = 0.0, np.zeros_like(static), np.zeros(5, np.float32)
        for sighting, slope, (flux, background) in zip(sightings, slopes, levels, strict=True):
            model.attend(sighting)
            phase = sighting.prior.centre + static + (values[-5:] @ slope).reshape(size, size)
            exposure, image = sighting.exposure, model.image.forward(phase)
            pixels = exposure.electrons, exposure.variance, exposure.valid
            weight = 1 / (2 * flux * ROUGH_PHASE_RAD**2)
            total += weight * poisson_cost(image, flux, background, *pixels, True, by_image)[0]
            by_phase = model.image.backward(by_image) * np.float32(weight)
            by_static += by_phase
            by_alignment += slope @ by_phase.ravel()
        gradient[:] = (
            np.append(modes.to_modes(by_static), by_alignment) * spread + stiffness * point
        )
        return total + float(stiffness @ point**2) / 2

    point = np.zeros(len(spread), np.float32)
    Minimiser(len(point)).run(cost, point, evaluations, settled=1.0)
    values = point * spread
    shift_px, static = model.split_tilt(modes.to_grid(values[:-5].reshape(size, size)))
    model.follow(
        replace(
            learned,
            star_px=tuple((learned.star_px + shift_px).tolist()),
            static_phase_rad=learned.static_phase_rad + static,
            alignment=learned.alignment.with_vector(learned.alignment.vector() + values[-5:]),
        )
    )


def scan_pupil(model: FrameModel, sightings: list[Sighting]) -> None:
    """Try the pixel scale, the hole and the vanes' angle over their whole ranges, one at a time.

    This uses the predicted phases. A fitted phase would hide a misplaced edge, by scattering the
    light that should not be there out of the window.
    """
    instrument, telescope = model.instrument, model.instrument.config.telescope
    by_image = np.empty_like(sightings[0].exposure.electrons)

    def cost(optics: Optics) -> float:
        model.show(model.aperture_of(optics), optics.blur_variance_px2)
        total = 0.0
        for sighting in sightings:
            model.attend(sighting)
            exposure, image = sighting.exposure, model.image.forward(sighting.prior.centre)
            pixels = exposure.electrons, exposure.variance, exposure.valid
            flux = float(exposure.electrons.sum() - background * exposure.valid.sum())
            flux /= float(np.vdot(image, exposure.valid))
            total += poisson_cost(image, flux, background, *pixels, True, by_image)[0]
        return total

    background = guess_levels(
        sightings[-1].exposure, model.image.forward(sightings[-1].prior.centre)
    )[1]
    best, spread = model.learned.optics, Optics.from_vector(optics_spread(instrument))
    # One step moves the vane's middle by its width, or by a pupil sample.
    step_deg = np.degrees(3 * max(telescope.spider_width_m, model.spacing_m) / telescope.diameter_m)
    turns = int(min(180 / max(telescope.spiders, 1), VANE_RANGE_DEG) / step_deg)
    changes = {
        "pixel_scale_mas": best.pixel_scale_mas * np.array([-0.03, -0.015, 0.015, 0.03]),
        "obscuration": np.array([-0.1, -0.075, -0.05, -0.025, 0.025, 0.05, 0.075, 0.1]),
        "spider_angle_deg": step_deg * np.delete(np.arange(-turns, turns + 1), turns),
    }
    lowest = cost(best)
    for name, steps in changes.items():
        start = best
        for step in steps if getattr(spread, name) else ():
            trial = bounded(
                instrument, replace(start, **{name: getattr(start, name) + step}).vector()
            )
            if (value := cost(trial)) < 0.998 * lowest:
                best, lowest = trial, value
    model.show(model.aperture_of(best), best.blur_variance_px2)
    model.follow(replace(model.learned, optics=best))
