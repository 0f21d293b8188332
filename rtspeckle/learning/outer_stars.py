"""Stars that lie in the frame but beyond the maps, where no search would mention them."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.grid import subpixel_peak
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.cutout import Cutout, find_halo, pixels_of
from rtspeckle.interferometry.weighted import WeightedStatistic, correlate_images, smoothed
from rtspeckle.learning.first_look import Look
from rtspeckle.optics.scene import Companion

WIDEST_PX = 512
"""The side of the square about the star in which speckles are compared."""
FRAMES = 8
PEAK_SIGMA = 9.0
"""How far a copy of the speckles, or a halo, must stand above the scatter at its separation."""
ISOLATION = (2.0, 5.0, 0.5)
"""From the first to the second distance in lambda/D, nothing may reach this share of a copy's peak.
A camera's smear is a ridge."""
ABOVE_HALO = 2.0
"""Another star's halo must be this many times brighter than the star's own at that distance."""
SEPARATE_HALOS = 4.0
"""In half-light radii. Nearer than this, a lump of the star's own halo can pass for another."""
COPY_SHARE = 0.7
"""A star enters the model if this share of its light is a copy of the first star's."""
MOST_STARS = 3


@dataclass(frozen=True)
class OuterStar:
    """At its offset on the detector in the first frames."""

    dx_px: float
    dy_px: float
    flux_ratio: float
    """Its share of the two stars' light, roughly."""
    copied_ratio: float = 0.0
    """The same for the part whose speckles are a copy of the star's. Far out, that is none."""

    @property
    def is_copy(self) -> bool:
        return self.copied_ratio > COPY_SHARE * self.flux_ratio

    def as_companion(self, angle_deg: float) -> Companion:
        return Companion(self.dx_px, self.dy_px, self.copied_ratio).turned(-angle_deg)

    def sentence(self, pixel_scale_mas: float) -> str:
        arcsec = math.hypot(self.dx_px, self.dy_px) * pixel_scale_mas / 1000
        return (
            f"Another star, or a ghost, lies beyond the maps at ({self.dx_px:.0f}, "
            f"{self.dy_px:.0f}) px, {arcsec:.2g} arcsec away, with a flux ratio of about "
            f"{self.flux_ratio:.1g}. Maps that reach it (detection.radius_px) would measure it."
        )


def find_outer_stars(look: Look) -> list[OuterStar]:
    """By their halos in the mean frame and, where those merge, by their speckles."""
    shape = look.speckles.frame_shape
    grid = look.instrument.grid(shape)
    few = slice(None, None, max(len(look.frames) // FRAMES, 1))
    look = Look(look.instrument, look.frames[few], look.pixels[few], look.speckles)
    if not (cutouts := look.cutouts(min(2 * max(shape) // 8 * 8, WIDEST_PX))):
        return []
    stars = _by_halos(look)
    if copy := _by_speckles(look, cutouts, grid.radius_px):
        place, reach_px = complex(copy.dx_px, copy.dy_px), look.speckles.halo_px
        same = [each for each in stars if abs(complex(each.dx_px, each.dy_px) - place) < reach_px]
        ratio = same[0].flux_ratio if same else copy.flux_ratio
        copy = OuterStar(copy.dx_px, copy.dy_px, ratio, copy.copied_ratio)
        stars = [copy, *(each for each in stars if each not in same)]
    turn = -look.frames[0].angle_deg
    on_sky = (Companion(each.dx_px, each.dy_px, 0).turned(turn) for each in stars)
    outside = (not grid.holds(each.dx_px, each.dy_px) for each in on_sky)
    return [each for each, is_outside in zip(stars, outside, strict=True) if is_outside]


def _by_halos(look: Look) -> list[OuterStar]:
    """In the mean of the whole frames, which are moved so that their stars coincide."""
    halo_px, shape = look.speckles.halo_px, look.speckles.frame_shape
    middle, total = None, np.zeros(shape, np.float32)
    for frame in look.frames:
        with contextlib.suppress(UnusableFrameError):
            pixels = pixels_of(look.instrument, frame)
            companions = [each.turned(frame.angle_deg) for each in look.speckles.companions]
            halo = find_halo(pixels, halo_px, companions)
            middle = np.rint(halo.centre_px) if middle is None else middle
            light = np.where(pixels.known, pixels.light - np.float32(halo.background), 0)
            total += ndimage.shift(light, np.rint(middle - halo.centre_px)[::-1], order=0)
    if middle is None:
        return []
    step = max(round(halo_px / 2), 1)
    small = ndimage.uniform_filter(total, step)[step // 2 :: step, step // 2 :: step]
    # A median keeps a hot pixel or a cosmic ray from passing for a halo.
    small = ndimage.gaussian_filter(ndimage.median_filter(small, 3), 0.5 * halo_px / step)
    y, x = np.indices(small.shape) * step + step // 2 - middle[::-1, None, None]
    distance = np.hypot(x, y)
    peak, far = small[distance <= halo_px].max(initial=0), distance > SEPARATE_HALOS * halo_px
    if not (peak > 0 and far.any()):
        return []
    noise = 1.48 * np.median(np.abs(small[far] - np.median(small[far])))
    stars = []
    crests = far & (small == ndimage.maximum_filter(small, 9)) & (small > PEAK_SIGMA * noise)
    for at in sorted(map(tuple, np.argwhere(crests)), key=lambda at: -small[at])[: 4 * MOST_STARS]:
        away = np.hypot(x - x[at], y - y[at])
        around = small[(away > 2.5 * halo_px) & (away < 3.5 * halo_px) & far]
        under = np.median(small[np.abs(distance - distance[at]) < step])
        if small[at] > ABOVE_HALO * max(under, np.percentile(around, 95) if around.size else 0):
            height = small[at] - max(under, 0)
            stars.append(OuterStar(float(x[at]), float(y[at]), float(height / (peak + height))))
    return stars[:MOST_STARS]


def _by_speckles(look: Look, cutouts: list[Cutout], radius_px: int) -> OuterStar | None:
    """The clearest copy of the star's speckles, if it lies beyond this offset."""
    speckles, size = look.speckles, len(cutouts[0].light)
    statistic, reach_px = WeightedStatistic(speckles.filter, size), size // 2 - 1
    scale_px = max(speckles.filter.resolution_px, 1.5)
    from_star = np.hypot(*(np.indices((size, size)) - size // 2))
    own = np.exp(-((from_star / (3 * speckles.halo_px)) ** 4)).astype(np.float32)
    sums = np.zeros((3, 2 * reach_px + 1, 2 * reach_px + 1), np.float32)
    for each in cutouts:
        terms, plain = (
            statistic.terms(each.light, each.cover),
            statistic.filtered(each.light * each.cover)[0],
        )
        sums[0] += correlate_images(terms.template * own, terms.weighted, reach_px)
        sums[1] += correlate_images((terms.template * own) ** 2, terms.weights, reach_px)
        sums[2] += correlate_images(plain * own, plain, reach_px)
    score = (sums[0] - smoothed(sums[0], 2 * scale_px)) / np.sqrt(
        sums[1].clip(1e-3 * sums[1].max()) + 1e-30
    )
    y, x = np.indices(score.shape) - reach_px
    beyond = np.maximum(np.abs(x), np.abs(y)) > radius_px
    if not beyond.any():
        return None
    at = np.unravel_index(np.argmax(np.where(beyond, score, -np.inf)), score.shape)
    distance, away = np.hypot(x, y), np.hypot(x - x[at], y - y[at]) / scale_px
    ring = (np.abs(distance - distance[at]) < 2 * scale_px) & (sums[1] > 0.1 * sums[1][at])
    near = score[(away > ISOLATION[0]) & (away < ISOLATION[1])]
    is_clear = score[at] > PEAK_SIGMA * 1.48 * np.median(np.abs(score[ring])) > 0
    is_first = score[at] >= max(score[::-1, ::-1][at], score[away <= ISOLATION[0]].max())
    if not (is_clear and is_first and near.max() < ISOLATION[2] * score[at]):
        return None
    ratio = float(np.clip(sums[2][at] / sums[2][reach_px, reach_px], 1e-4, 1))
    place = subpixel_peak(score, int(at[0]), int(at[1])) - reach_px * (1 + 1j)
    return OuterStar(place.real, place.imag, ratio / (1 + ratio), ratio / (1 + ratio))
