"""What one frame adds to the sums. Nothing here depends on the camera's gain or noise."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from rtspeckle.frames import Array
from rtspeckle.interferometry.lags import LagGrid, centred
from rtspeckle.interferometry.weighted import without_stripes

EDGE = 3.0
"""In lambda/D: the frame fades out over this width, so that its edge makes no fringes."""
SEEING_RADII = 3.0
"""The window holds the search area and this many half widths of the seeing disc around it."""
LOW_PASS = 0.2
"""The Gaussian sigma, in lambda/D, that takes noise but little light from the third moment."""
_FILL_PX = (0.6, 1.5)
_LEAST_COVER = 0.02


@dataclass
class Correlations:
    """Sums over frames of h, the frame without its smooth part, rotated to sky angle 0."""

    power: Array
    """The spectrum of the autocorrelation's kept lags."""
    skew: Array
    """The sum of h(x)^2 h(x + lag), out to `LagGrid.whole_px`. Unlike the autocorrelation, it is
    higher on a companion's side of the star than on the other."""
    overlap: Array
    """A map of the speckles' energy that would fall on pixels that respond, if moved by a lag."""
    flux: float = 0.0
    saturated_flux: float = 0.0
    frames: int = 1
    halo: Array | None = None
    """The smooth part, centred on the star, out to `LagGrid.reach_px`. Sums of 0.2.0 have none."""

    def __add__(self, other: "Correlations") -> "Correlations":
        halos = [each.halo for each in (self, other) if each.halo is not None]
        return Correlations(
            np.add(self.power, other.power, dtype=float),
            np.add(self.skew, other.skew, dtype=float),
            np.add(self.overlap, other.overlap, dtype=float),
            self.flux + other.flux,
            self.saturated_flux + other.saturated_flux,
            self.frames + other.frames,
            np.sum(halos, axis=0, dtype=float) if halos else None,
        )


@dataclass(frozen=True)
class Pixels:
    """A frame, corrected for dark and flat, in any linear unit."""

    light: Array
    known: Array
    """False where `light` is to be taken from the neighbours."""
    clipped: Array
    """True where a little more light would not have shown: below the zero, or saturated."""
    saturated: Array


def correlate(grid: LagGrid, pixels: Pixels, centre_px: Array, angle_deg: float) -> Correlations:
    """The correlations of a frame with its star near (x, y) = `centre_px`."""
    light, covered = without_gaps(pixels)
    light = light.astype(float)
    smooth = ndimage.gaussian_filter(light, grid.blur_px)
    disc = (smooth - np.percentile(smooth[::4, ::4], 10)).clip(0)
    half_width_px = math.sqrt(np.count_nonzero(disc > disc.max() / 2) / math.pi)
    reach = grid.whole_px + SEEING_RADII * half_width_px
    x, y = centre_px
    window = np.s_[
        max(round(y - reach), 0) : round(y + reach), max(round(x - reach), 0) : round(x + reach)
    ]
    sharp, disc = (light - smooth)[window], disc[window]
    fade = fade_out(sharp.shape, EDGE * grid.resolution_px) * covered[window]
    sharp = _levelled(sharp, covered[window], grid.blur_px)
    images = np.array([sharp * fade, disc**2 * fade, fade * ~pixels.clipped[window]])
    images = _rotated(_padded(images, grid, bool(angle_deg)), -angle_deg)

    shape = images.shape[1:]
    speckles, energy, responding = fft.rfft2(images)
    autocorrelation = centred(fft.irfft2(np.abs(speckles) ** 2, shape), grid.reach_px)
    power = fft.rfft2(fft.ifftshift(autocorrelation * grid.taper)).real
    overlap = centred(fft.irfft2(energy.conj() * responding, shape), grid.radius_px)
    return Correlations(
        power.astype(np.float32),
        _skew(grid, images[0], speckles).astype(np.float32),
        overlap.astype(np.float32),
        float(disc.sum()),
        float(light[window][pixels.saturated[window]].sum()),
        halo=_centred_halo(grid, smooth, centre_px, angle_deg),
    )


def _centred_halo(grid: LagGrid, smooth: Array, centre_px: Array, angle_deg: float) -> Array:
    """At sky angle 0. It is NaN beyond the frame."""
    axis = np.arange(-grid.reach_px, grid.reach_px + 1)
    at = complex(*centre_px) + (axis + 1j * axis[:, None]) * np.exp(1j * math.radians(angle_deg))
    return ndimage.map_coordinates(smooth, [at.imag, at.real], np.float32, 1, cval=np.nan)


def without_gaps(pixels: Pixels) -> tuple[Array, Array]:
    """The light with its gaps filled, and where that is more than a guess.

    A pair of empty pixels among the speckles would be a peak of the autocorrelation.
    """
    if pixels.known.all():
        return pixels.light, np.ones(pixels.light.shape, np.float32)
    light, known = pixels.light.copy(), pixels.known.copy()
    for width_px in _FILL_PX:
        cover = ndimage.gaussian_filter(pixels.known.astype(np.float32), width_px)
        around = ndimage.gaussian_filter(np.where(pixels.known, light, 0), width_px)
        reached = ~known & (cover > _LEAST_COVER)
        light[reached] = around[reached] / cover[reached]
        known |= reached
        if known.all():
            return light, np.ones(light.shape, np.float32)
    light[~known] = np.percentile(light[known], 20)
    return light, (2 * ndimage.gaussian_filter(known.astype(float), 2.0) - 1).clip(0) * known


def _levelled(sharp: Array, covered: Array, blur_px: float) -> Array:
    """Without the offsets of the rows and the columns, as the frame's quiet parts show them."""
    variance = ndimage.uniform_filter(sharp**2, 2 * round(blur_px) + 1).clip(0)
    weights = covered / (variance + variance[::4, ::4].mean() * 1e-6 + 1e-30)
    weights = np.minimum(weights, np.percentile(weights[::4, ::4], 75)) + 1e-300
    return without_stripes(sharp, weights)


@functools.lru_cache(maxsize=16)
def fade_out(shape: tuple[int, ...], width_px: float) -> Array:
    """1 in an image of this shape, falling to 0 at its edges. It must not be changed."""

    def along(side: int) -> Array:
        inside = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
        return np.sin(0.5 * np.pi * (inside / min(width_px, side / 8)).clip(0, 1)) ** 2

    return np.outer(along(shape[0]), along(shape[1]))


def _padded(images: Array, grid: LagGrid, to_rotate: bool) -> Array:
    """The images in the middle of a square in which no kept lag wraps round."""
    rows, columns = images.shape[1:]
    width = 1.1 * math.hypot(rows, columns) if to_rotate else max(rows, columns)
    size = fft.next_fast_len(max(math.ceil(width) + grid.reach_px, grid.size), real=True)
    top, left = (size - rows) // 2, (size - columns) // 2
    return np.pad(images, ((0, 0), (top, size - rows - top), (left, size - columns - left)))


def _rotated(images: Array, angle_deg: float) -> Array:
    """Square images rotated from +x towards +y, by three shears.

    Unlike interpolation, they leave the noise white and the speckles as sharp as they were.
    """
    quarters = round(angle_deg / 90)
    images = np.rot90(images, -quarters, axes=(1, 2))
    angle = math.radians(angle_deg - 90 * quarters)
    if not angle:
        return images
    size = images.shape[-1]
    turns = -2j * np.pi * np.outer(np.arange(size) - (size - 1) / 2, fft.rfftfreq(size))
    along_x, along_y = np.exp(turns * -math.tan(angle / 2)), np.exp(turns * math.sin(angle)).T
    for ramp, axis in ((along_x, 2), (along_y, 1), (along_x, 2)):
        images = fft.irfft(fft.rfft(images, axis=axis) * ramp, size, axis=axis)
    return images


def _skew(grid: LagGrid, sharp: Array, spectrum: Array) -> Array:
    """The square of the noise follows the light, and would add the autocorrelation to this sum.

    The frame times a chequerboard has the same noise and none of the light in the band that is
    passed, so its square takes that away.
    """
    size = len(sharp)
    squared = fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2
    band = np.exp(-2 * (np.pi * max(LOW_PASS * grid.resolution_px, 0.6)) ** 2 * squared)
    high = -np.expm1(-2 * (np.pi * grid.blur_px) ** 2 * squared)
    signs = 1 - 2 * (np.indices(sharp.shape).sum(axis=0) % 2)
    spectrum = spectrum * band
    light = fft.irfft2(spectrum, sharp.shape)
    noise = fft.irfft2(fft.rfft2(sharp * signs) * band * high, sharp.shape)
    square = fft.rfft2(light**2 - noise**2) * high
    return centred(fft.irfft2(square.conj() * spectrum, sharp.shape), grid.whole_px)
