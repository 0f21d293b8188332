"""A frame's star, cut out for the statistics that need no model of the bench."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.planting import plant, shifted_copies
from rtspeckle.frame.survey import NO_STAR, SATURATED, primary_of
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.correlations import Pixels, fade_out, without_gaps
from rtspeckle.optics.scene import Companion

STAR_SIGMA = 6.0
"""How far the smoothed halo must stand above the noise."""
CENTRING_RADII, FLUX_RADII = 3.0, 4.0
"""The radii, in half-light radii, within which the star's position and its flux are measured."""
SKY_SHARE = 0.15
"""The background is measured in this share of the pixels, which lie furthest from the star."""
EDGE = 2.0
"""In lambda/D: a cutout fades out over this width, so that its edge makes no speckles."""
NEAR_PX, NEAR_HALOS = 320, 6.0
"""A large frame is cropped about the star. The crop's half side is the greater of the first number
and twice the maps' radius plus the second number of half-light radii."""
LEFT_OVER = 2e-3
"""A companion is subtracted iteratively, until what remains of it is this share of its light."""


@dataclass(frozen=True)
class Halo:
    """Where a frame's star is."""

    centre_px: Array
    """(x, y) in the frame."""
    background: float
    """The sky in one pixel, in the unit of `Cutout.light`."""
    sigma: float
    """The height of the smoothed halo over its noise."""


@dataclass(frozen=True)
class Cutout:
    """A square of float32 about the star."""

    light: Array
    """In electrons over the excess noise factor squared, without the background."""
    cover: Array
    """1 where the light was measured. It fades to 0 at the edges and in wide gaps."""
    halo: Halo
    flux: float
    """The light near the star and its known companions."""


def pixels_of(instrument: Instrument, frame: Frame) -> Pixels:
    """The whole frame with any injection, corrected for its dark and flat.

    Raises UnusableFrameError if too little of it is left.
    """
    raw, camera = frame.science, instrument.config.camera
    top = camera.saturation_adu or (np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else math.inf)
    saturated, zero = raw >= top, raw == 0
    clipped = saturated if (raw < 0).any() else saturated | zero
    if instrument.config.detection.inject:
        frame = plant(instrument, frame)
    detector, everything = instrument.detector(raw.shape), np.s_[0 : len(raw), 0 : raw.shape[1]]
    light, _, valid = detector.correct(frame.science, everything, instrument.resolution_px)
    # One colour of a mosaic has a quarter of the pixels.
    if valid.mean() < 0.125:
        raise UnusableFrameError(SATURATED)
    if saturated.any():
        # A saturated speckle was brighter than any valid pixel, so the highest valid value is a
        # better guess for it than its neighbours' mean. An isolated saturated pixel is a defect.
        level = light.max()
        saturated &= ndimage.maximum_filter(light, 5) > level / 2
        light[saturated] = level
    return Pixels(light, (valid > 0) | saturated, clipped, saturated)


def find_halo(pixels: Pixels, halo_px: float, companions: Sequence[Companion] = ()) -> Halo:
    """Locate the brightest seeing halo in a frame, and measure the background.

    Args:
        pixels: The corrected frame, from `pixels_of`.
        halo_px: The halo's expected half-light radius.
        companions: Known companions, on the detector, which must not pull the centre.

    Raises:
        UnusableFrameError: No halo stands above the noise.
    """
    step = min(max(round(halo_px / 2), 2), min(pixels.light.shape) // 8)
    sums, counts = (_binned(each, step) for each in (pixels.light, pixels.known))
    known = counts > 0
    means = sums / np.maximum(counts, 1)
    level = np.median(means[known])
    means = np.where(known, means - level, 0)
    width = 0.7 * halo_px / step
    smooth = ndimage.gaussian_filter(means, width, mode="constant", truncate=3)
    differences = np.diff(means, axis=1)[known[:, 1:] & known[:, :-1]]
    noise = 1.05 * np.median(np.abs(differences)) / max(2 * math.sqrt(math.pi) * width, 1)
    if not smooth.max() > STAR_SIGMA * noise:
        raise UnusableFrameError(NO_STAR)
    sigma = float(smooth.max() / max(noise, 1e-9))
    smooth = primary_of(smooth, companions, step)
    y, x = np.indices(smooth.shape)
    top, left = divmod(int(np.argmax(smooth)), smooth.shape[1])
    distance = np.hypot(x - left, y - top)
    weights = (smooth - smooth.max() / 4).clip(0) * (distance * step < CENTRING_RADII * halo_px)
    centre = np.array([np.vdot(weights, x), np.vdot(weights, y)]) / weights.sum()
    far = means[known][np.argsort(distance[known])[-max(round(SKY_SHARE * known.sum()), 1) :]]
    return Halo((centre + 0.5) * step - 0.5, float(level + np.median(far)), sigma)


def near_star(
    pixels: Pixels, centre_px: Array, halo_px: float, radius_px: int
) -> tuple[Pixels, Array]:
    """Crop a frame to what maps of `radius_px` need, about the star at (x, y) = `centre_px`.

    `halo_px` is the half-light radius. Returns a copy, and the (x, y) of its first pixel.
    """
    side = 2 * math.ceil(max(NEAR_PX, 2 * radius_px + NEAR_HALOS * halo_px))
    last = np.array(pixels.light.shape[::-1]) - side
    left, top = origin = np.minimum(np.rint(centre_px).astype(int) - side // 2, last).clip(0)
    parts = (each[top : top + side, left : left + side].copy() for each in vars(pixels).values())
    return Pixels(*parts), origin


def _binned(image: Array, step: int) -> Array:
    rows, columns = (side // step for side in image.shape)
    lines = image[: rows * step, : columns * step].reshape(rows, step, -1).sum(1, dtype=np.float32)
    return lines.reshape(rows, columns, step).sum(axis=2)


def cut_out(
    pixels: Pixels,
    halo: Halo,
    window_px: int,
    resolution_px: float,
    halo_px: float,
    companions: Sequence[Companion] = (),
) -> Cutout:
    """Cut a square about the star, without the background and the known companions.

    Args:
        pixels: The corrected frame, from `pixels_of`.
        halo: The star's position and the background, from `find_halo`.
        window_px: The square's side. The star falls on the pixel `window_px` // 2.
        resolution_px: lambda/D.
        halo_px: The half-light radius.
        companions: On the detector. They are removed, and their light is given to the star.
    """
    origin = np.rint(halo.centre_px).astype(int) - window_px // 2
    first, end = np.maximum(origin, 0), np.minimum(origin + window_px, pixels.light.shape[::-1])
    in_frame = np.s_[first[1] : end[1], first[0] : end[0]]
    in_window = np.s_[tuple(map(slice, (first - origin)[::-1], (end - origin)[::-1]))]
    part = replace(pixels, light=pixels.light[in_frame], known=pixels.known[in_frame])
    seen, covered = without_gaps(part)
    light, cover = np.zeros((2, window_px, window_px), np.float32)
    light[in_window] = seen - halo.background
    cover[in_window] = covered * fade_out(seen.shape, EDGE * resolution_px)
    light = without_companions(light, cover > 0, companions)
    reach = round(FLUX_RADII * halo_px)
    near = slice(max(window_px // 2 - reach, 0), window_px // 2 + reach + 1)
    return Cutout(light, cover, halo, float(light[near, near].sum(dtype=float)))


def without_companions(light: Array, inside: Array, companions: Sequence[Companion]) -> Array:
    """Solve light(x) = (1 - sum of e) s(x) + sum of e s(x - q) for the star's image s.

    e and q are each companion's flux ratio and offset, and `inside` masks the measured pixels. Each
    iteration subtracts shifted copies of the last estimate, which converges if the companions
    together are fainter than the star.
    """
    if not companions:
        return light
    share = sum(each.flux_ratio for each in companions)
    star = light = light / np.float32(1 - share)
    rounds = math.log(LEFT_OVER * share) / math.log(share / (1 - share))
    for _ in range(min(math.ceil(rounds - 1), 16)):
        star = (light - shifted_copies(star, list(companions)) / np.float32(1 - share)) * inside
    return star
