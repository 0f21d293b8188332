"""Rough alignment of a bench from several frames at once, before any one of them can be fitted."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from rtspeckle.frame.predict import correlate, observe, shifted
from rtspeckle.frame.records import Observation, Prepared
from rtspeckle.frame.sensitivity import (
    alignment_slopes,
)
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment, Optics
from rtspeckle.instrument.tolerances import alignment_spread, bounded, optics_spread
from rtspeckle.optics.scene import Companion, Wavefront
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.fit import guess_levels
from rtspeckle.retrieval.lbfgs import Minimiser, Slopes
from rtspeckle.retrieval.likelihood import poisson_cost
from rtspeckle.retrieval.registration import correlate_speckles, find_peak

ORIENTATION_STEP_DEG = 3.0
VANE_RANGE_DEG = 15.0
OBVIOUS_COMPANION = 0.2
"""A second peak of the correlation with this share of the first's height is a companion."""
EQUAL_RATIO = 0.46
"""From this share of the light, a few frames cannot tell which star of a pair is the brighter."""
ROUGH_PHASE_RAD = 0.05
"""The error with which one frame measures a smooth phase, before its own wavefront is fitted."""


def register(bench: Bench, work: Workspace, samples: list[Prepared]) -> list[Observation]:
    """Each frame's observation, with the tilt that puts its predicted speckles on the measured."""
    observations = [observe(bench, sample) for sample in samples]
    return [
        shifted(bench, each, find_peak(correlate(bench, work, each, bench.core))[0])
        for each in observations
    ]


def find_star(bench: Bench, work: Workspace, samples: list[Prepared]) -> tuple[Bench, float]:
    """Find the star's position by correlating the frames with their predicted speckles.

    An obvious companion is added to the model too, since no frame would fit without it. Returns the
    new bench, and the median height of the frames' correlation peaks.
    """
    learned = bench.learned
    maps = np.array(
        [correlate(bench, work, observe(bench, sample), np.s_[:, :]) for sample in samples]
    )
    peaks = [find_peak(correlation) for correlation in maps]
    shift_px, height = find_peak(maps.mean(axis=0))
    match = float(np.median([height for _, height in peaks]))
    if height < 0.6 * match:  # The camera shakes against the sensor, so the mean peak is smeared.
        shift_px = np.median([shift for shift, _ in peaks], axis=0)
    star_px, companions = np.array(learned.star_px) + shift_px, learned.companions
    angles_deg = [sample.frame.angle_deg for sample in samples]
    if height >= 0.6 * match and not companions:
        found = _second_peak(bench, maps, shift_px, angles_deg)
        if found and found.flux_ratio > EQUAL_RATIO and len(set(angles_deg)) == 1:
            other = found.turned(angles_deg[0])
            other_px = star_px + np.array([other.dx_px, other.dy_px])
            middle_px = np.array(learned.frame_shape[::-1]) // 2
            # Of two equal stars, the one nearer the frame's centre is taken as the primary.
            if np.hypot(*(other_px - middle_px)) < np.hypot(*(star_px - middle_px)):
                star_px, found = (
                    other_px,
                    Companion(-found.dx_px, -found.dy_px, 1 - found.flux_ratio),
                )
        companions = (found,) if found else ()
    return bench.changed(star_px=tuple(star_px.tolist()), companions=companions), match


def _second_peak(
    bench: Bench, maps: Array, star_px: Array, angles_deg: list[float]
) -> Companion | None:
    """The obvious companion in the frames' correlations, whose star lies at `star_px`."""
    size = maps.shape[-1] - 1
    pairs = zip(maps, angles_deg, strict=True)
    mean = np.mean([warp(each, rotation(angle), star_px + 0.5, size) for each, angle in pairs], 0)
    y, x = np.indices(mean.shape) - size // 2
    away = np.hypot(x, y) > 2.2 * bench.resolution_px
    crests = away & (mean == ndimage.maximum_filter(mean, 3))
    (dx, dy), other = find_peak(np.where(ndimage.binary_dilation(crests), mean, 0))
    rest, height = away & (np.hypot(x - dx, y - dy) > 2.2 * bench.resolution_px), mean[~away].max()
    if other <= max(OBVIOUS_COMPANION * height, 2.5 * mean[rest].max(initial=0)):
        return None
    return Companion(float(dx), float(dy), float(other / (other + height)))


def chance_match(bench: Bench, work: Workspace, samples: list[Prepared]) -> float:
    """The typical match of frames with wavefronts from other moments; 0 if there are too few."""
    if len(samples) < 4:
        return 0.0
    others = samples[len(samples) // 2 :] + samples
    pairs = zip(samples, others, strict=False)
    mixed = (observe(bench, Prepared(own.frame, other.sensed)) for own, other in pairs)
    return float(
        np.median([correlate(bench, work, observation, np.s_[:, :]).max() for observation in mixed])
    )


def find_orientation(bench: Bench, work: Workspace, samples: list[Prepared]) -> Alignment:
    """The turn and mirror of the sensor under which predicted speckles best match the frames.

    Turning the wavefront turns its image, so one prediction a frame serves every orientation.
    """
    size = min(bench.learned.sampling.window_px, 8 * round(4 * bench.resolution_px))
    turns = np.arange(0, 360, ORIENTATION_STEP_DEG)
    scores = np.zeros((2, len(turns)))
    bench = bench.changed(alignment=Alignment())
    for sample in samples[:4]:
        observation = observe(bench, sample)
        measured = observation.exposure.electrons
        y, x = (
            np.array(ndimage.center_of_mass(np.maximum(measured, 0) ** 2)) - (len(measured) - 1) / 2
        )
        measured = warp(measured, np.eye(2), np.rint([x, y]), size)
        centred = Wavefront(bench.split_tilt(observation.prior.centre)[1])
        predicted = work.optics.image(centred, observation.scene)
        for mirrored, index in np.ndindex(scores.shape):
            matrix = rotation(float(turns[index])) * [1, 1 - 2 * mirrored]
            turned = warp(predicted, matrix, np.zeros(2), size)
            scores[mirrored, index] += correlate_speckles(
                measured, turned, bench.resolution_px
            ).max()
    mirrored, index = divmod(int(np.argmax(scores)), len(turns))
    return Alignment(turn_deg=float((turns[index] + 180) % 360 - 180), mirrored=bool(mirrored))


def fit_shared_phase(
    bench: Bench, work: Workspace, observations: list[Observation], evaluations: int
) -> Bench:
    """Fit what all frames share: a smooth static phase and the sensor's alignment.

    Each frame keeps the sensor's estimate for its atmosphere. The changing atmosphere is then a
    phase diversity, which leaves this fit none of a single frame's local minima.
    """
    learned, modes, size = bench.learned, work.modes, bench.learned.sampling.pupil_size
    slopes = [alignment_slopes(bench, observation).reshape(5, -1) for observation in observations]
    information = len(observations) / ROUGH_PHASE_RAD**2
    # Spreads that make the curvature near 1: of a static phase that falls as 1 / frequency^2 in
    # amplitude, and of the alignment's values.
    static_precision = (modes.frequency * size) ** 4 / (0.5 * size) ** 2
    static_spread = (information * float(np.sum(bench.weights**2)) + static_precision) ** -0.5
    curvature = information * np.mean(
        [slope**2 @ bench.weights.ravel() for slope in slopes], axis=0
    )
    alignment_precision = 1 / (alignment_spread(bench.instrument) ** 2 + 1e-30)
    spread = np.append(static_spread, (curvature + alignment_precision) ** -0.5).astype(np.float32)
    stiffness = (np.append(static_precision, alignment_precision) * spread**2).astype(np.float32)
    levels = [predicted_levels(work, observation) for observation in observations]
    by_image = np.empty_like(observations[0].exposure.electrons)

    def cost(point: Array) -> tuple[float, Slopes]:
        values = point * spread
        static = modes.to_grid(values[:-5].reshape(size, size))
        total, by_static, by_alignment = 0.0, np.zeros_like(static), np.zeros(5, np.float32)
        for observation, slope, (flux, background) in zip(
            observations, slopes, levels, strict=True
        ):
            phase = observation.prior.centre + static + (values[-5:] @ slope).reshape(size, size)
            wavefront = replace(observation.prior.wavefront, phase=phase)
            evaluation = work.optics.evaluate(wavefront, observation.scene)
            exposure, image = observation.exposure, evaluation.image
            pixels = exposure.electrons, exposure.variance, exposure.valid
            weight = 1 / (2 * flux * ROUGH_PHASE_RAD**2)
            total += weight * poisson_cost(image, flux, background, *pixels, True, by_image)[0]
            by_phase = evaluation.adjoint(by_image).phase * np.float32(weight)
            by_static += by_phase
            by_alignment += slope @ by_phase.ravel()
        gradient = np.append(modes.to_modes(by_static), by_alignment) * spread + stiffness * point
        return total + float(stiffness @ point**2) / 2, lambda out: np.copyto(out, gradient)

    point = np.zeros(len(spread), np.float32)
    Minimiser(len(point)).run(cost, point, evaluations, settled=1.0)
    values = point * spread
    shift_px, static = bench.split_tilt(modes.to_grid(values[:-5].reshape(size, size)))
    return bench.changed(
        star_px=tuple((learned.star_px + shift_px).tolist()),
        static_phase_rad=learned.static_phase_rad + static,
        alignment=learned.alignment.with_vector(learned.alignment.vector() + values[-5:]),
    )


def scan_pupil(bench: Bench, work: Workspace, observations: list[Observation]) -> Bench:
    """Try the pixel scale, the hole and the vanes' angle over their whole ranges, one at a time.

    This uses the predicted phases. A fitted phase would hide a misplaced edge, by scattering the
    light that should not be there out of the window.
    """
    instrument, telescope = bench.instrument, bench.instrument.config.telescope
    background = predicted_levels(work, observations[-1])[1]

    def cost(optics: Optics) -> float:
        star = bench.star_through(optics)
        trials = [replace(o, scene=star.with_companions(o.scene.companions)) for o in observations]
        return predicted_cost(work, trials, background)

    best, spread = bench.learned.optics, Optics.from_vector(optics_spread(instrument))
    # One step moves the vane's middle by its width, or by a pupil sample.
    step_deg = np.degrees(3 * max(telescope.spider_width_m, bench.spacing_m) / telescope.diameter_m)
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
    return bench.changed(optics=best)


def predicted_levels(work: Workspace, observation: Observation) -> tuple[float, float]:
    image = work.optics.evaluate(observation.prior.wavefront, observation.scene).image
    return guess_levels(observation.exposure, image)


def predicted_cost(work: Workspace, observations: list[Observation], background: float) -> float:
    """The softened cost of the frames at their predicted wavefronts."""
    total, by_image = 0.0, np.empty_like(observations[0].exposure.electrons)
    for observation in observations:
        exposure = observation.exposure
        image = work.optics.evaluate(observation.prior.wavefront, observation.scene).image
        pixels = exposure.electrons, exposure.variance, exposure.valid
        flux = float(exposure.electrons.sum() - background * exposure.valid.sum())
        flux /= float(np.vdot(image, exposure.valid))
        total += poisson_cost(image, flux, background, *pixels, True, by_image)[0]
    return total
