"""A frame as its own template, weighted by the speckle noise at each place. It needs no optics.

    S[q] = sum over x of t(x - q) s(x) / v(x)        V[q] = sum over x of t(x - q)^2 / v(x)

s is the frame through a filter that whitens its speckles, v the variance of s at each place, and t
is s without the outskirts that hold only noise. Speckle noise follows the square of the light, so a
companion's speckles count most where the star's halo is faint, and between the star's own speckles.
A power spectrum weights all places alike, and cannot tell the companion's side either.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from rtspeckle.frames import Array
from rtspeckle.interferometry.spectrum import RadialSpectrum

# These were tuned together on real and simulated frames, from 1,700 to 1e6 photons. A factor of 3
# in any of the last five costs under 0.1 mag.
LOCAL_WIDTH, HALO_WIDTH, HIGH_PASS = 0.25, 1.5, 1.0
"""Gaussian sigmas in lambda/D: of the light that sets a pixel's variance, of the halo, and of what
the filter takes out."""
NOISE_WEIGHT = 2.0
"""The filter is made for this multiple of the mean noise, as the weights favour faint places."""
WHITENING_FLOOR = 0.04
"""The filter raises no frequency whose power is below this share of that at 0.4 of the cut-off."""
OWN_SHARE = 0.1
"""Of a pixel's own square in its variance, which bounds what a wild pixel can add."""
LEAST_VARIANCE = 3e-5
"""As a share of the variance at the halo's peak."""
LEAST_PHOTONS, WILD_PHOTONS = 0.3, 2.0
"""No pixel has more weight than one with the first so many photons, and none is wild with less than
the second."""
TEMPLATE_NOISE = 0.5
"""The template is halved where the speckles' variance is this multiple of the noise's."""
LEAST_KEPT = 0.05
"""The template ends where it would have less than this share of the speckles."""
TEMPLATE_SHARE = 1e-3
"""The weight of the template's pixels in a stripe's measure, for a halo that fills the window."""


@dataclass(frozen=True)
class SpeckleFilter:
    """What the statistic knows of a run's speckles. Light is in the frames' own unit."""

    resolution_px: float
    frequency: Array
    """In cycles a pixel."""
    gain: Array
    """The filter at those frequencies."""
    contrast: float
    """The variance of the filtered speckles, over the square of the light."""
    noise_floor: float
    noise_slope: float
    """A pixel with the light L has noise of variance `noise_floor` + `noise_slope` x L."""

    def variance(self, light: Array) -> Array:
        """Of the noise of pixels with this light."""
        return np.maximum(np.float32(self.noise_floor) + np.float32(self.noise_slope) * light, 0)

    @property
    def least_light(self) -> float:
        """What weights add to a pixel's light, so that one photon hardly changes them."""
        return LEAST_PHOTONS * self.noise_slope


@dataclass(frozen=True)
class Terms:
    """The images whose correlations are a statistic and its variance."""

    template: Array
    weighted: Array
    """The residual times the weights."""
    weights: Array
    noise_variance: Array
    """Of each pixel of the frame. It follows the speckles, as the template does."""
    template_of: Callable[[Array], Array]
    """What the template would be made of another image, such as pure noise."""


def design_filter(
    images: Array, resolution_px: float, noise_floor: float, noise_slope: float
) -> SpeckleFilter:
    """From (frame, y, x) images of the star that have no background and fade to 0 at their edges.

    The best filter for speckles of power P in noise of power N is sqrt(P) / (P + N).
    """
    spectrum, size = RadialSpectrum.of(images), images.shape[-1]
    flux = np.sum(images, axis=(1, 2), dtype=float)
    noise = (noise_floor * size**2 + noise_slope * flux.mean()) / np.mean(flux**2)
    frequency = np.linspace(0, min(1.1 / resolution_px, 0.71), 23)
    near = np.exp(-0.5 * ((frequency[:, None] - spectrum.frequency) / (0.04 / resolution_px)) ** 2)
    near = (near + 1e-12) / np.sum(near + 1e-12, axis=1, keepdims=True)
    power = np.exp(near @ np.log(spectrum.power + 1e-30))
    power = np.maximum(power - noise, 0.02 * power)
    middle = np.interp(0.4 / resolution_px, frequency, power)
    gain = np.sqrt(power) / (power + NOISE_WEIGHT * noise + WHITENING_FLOOR * middle)
    gain *= ((1.1 - frequency * resolution_px) / 0.15).clip(0, 1) / gain.max()
    blank = SpeckleFilter(resolution_px, frequency, gain, 1.0, noise_floor, noise_slope)
    statistic = WeightedStatistic(blank, size)
    speckles, light = np.swapaxes([statistic.filtered(each) for each in images], 0, 1)
    lit = light > 0.1 * light.max()
    variance = np.sum(speckles[lit] ** 2)
    variance = max(variance - np.sum(statistic.noise(light[lit])), 0.05 * variance)
    contrast = float(variance / np.sum(light[lit] ** 2))
    return SpeckleFilter(resolution_px, frequency, gain, contrast, noise_floor, noise_slope)


class WeightedStatistic:
    """The `Terms` of square float32 images of one size."""

    def __init__(self, speckles: SpeckleFilter, window_px: int) -> None:
        self._speckles, self._scale_px = speckles, max(speckles.resolution_px, 1.5)
        frequency = np.hypot(fft.fftfreq(window_px)[:, None], fft.rfftfreq(window_px))
        gain = np.interp(frequency, speckles.frequency, speckles.gain, right=0)
        gain *= -np.expm1(-2 * (np.pi * HIGH_PASS * self._scale_px * frequency) ** 2)
        local = np.exp(-2 * (np.pi * LOCAL_WIDTH * self._scale_px * frequency) ** 2)
        self._filters = np.array([gain, local], np.float32)
        self._noise_gain = float(np.sum(fft.irfft2(gain, (window_px,) * 2) ** 2))

    def filtered(self, light: Array) -> Array:
        """(2, y, x): the whitened speckles, and the light about each pixel."""
        return fft.irfft2(fft.rfft2(light) * self._filters, light.shape)

    def noise(self, light: Array) -> Array:
        """The variance of the whitened speckles' noise, where there is this much light."""
        law = self._speckles
        return self._noise_gain * law.noise_slope * light + self._noise_gain * law.noise_floor

    def terms(self, light: Array, cover: Array) -> Terms:
        """`light` has no background. `cover` is 1 where it is measured, and fades to 0."""
        speckles, local = self.filtered(light * cover)
        law, contrast = self._speckles, self._speckles.contrast
        halo = np.maximum(smoothed(local, HALO_WIDTH * self._scale_px), 0)
        halo_noise, halo_speckles = self.noise(halo), contrast * halo * halo
        least = LEAST_VARIANCE * float(halo_speckles.max()) + 1e-12
        kept, outside = template_mask(halo_speckles, halo_noise)
        template = speckles * kept
        speckles = without_stripes(speckles, cover * outside / (halo_speckles + halo_noise + least))
        noise_variance = law.variance(local)
        # A photon must not lower its own weight, or a companion would respond less than the faint
        # copies that measure the throughput. So only speckles well above the noise shape the light.
        local = np.maximum(halo + kept * kept * kept * (local - halo), 0)
        wild = speckles * speckles - self._noise_gain * (WILD_PHOTONS * law.noise_slope) ** 2
        variance = contrast * local * local + self.noise(local + law.least_light)
        weights = cover / (variance + OWN_SHARE * np.maximum(wild, 0) + least)
        return Terms(
            template,
            speckles * weights,
            weights,
            noise_variance,
            lambda image: self.filtered(image * cover)[0] * kept,
        )


def template_mask(speckle_variance: Array, noise_variance: Array) -> tuple[Array, Array]:
    """The share of each pixel that a template keeps, and its weight in the measure of stripes.

    Stripes are measured outside the template, which keeps its own. Any noise that the two shared
    would correlate along the rows and the columns, and leave a ridge on each axis of the map.
    """
    kept = speckle_variance / (speckle_variance + TEMPLATE_NOISE * noise_variance + 1e-12)
    kept = np.maximum(kept - LEAST_KEPT, 0) / (1 - LEAST_KEPT)
    return kept, np.maximum(kept == 0, np.float32(TEMPLATE_SHARE))


def without_stripes(image: Array, weights: Array) -> Array:
    """Cameras add an offset to each row and each column, which would be a ridge of false peaks.

    They are measured where the `weights` are high, away from the speckles.
    """
    for axis in (0, 1):
        total = weights.sum(axis, keepdims=True)
        image = image - np.sum(image * weights, axis, keepdims=True) / (total + 1e-30)
    return image


def smoothed(image: Array, sigma_px: float) -> Array:
    """A square float32 image through a Gaussian."""
    matrix = _gaussian(len(image), sigma_px)
    return matrix @ image @ matrix.T


@functools.lru_cache(maxsize=8)
def _gaussian(size: int, sigma_px: float) -> Array:
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma_px, axis=0, truncate=3)


def correlate_images(first: Array, second: Array, reach_px: int) -> Array:
    """The sum over x of first(x - q) second(x) for square images, with q = 0 on the centre pixel.

    The images fade to 0 at their edges, so a little padding keeps the kept lags from wrapping.
    """
    size = fft.next_fast_len(max(len(first) + reach_px // 2, 2 * reach_px + 1), real=True)
    spectra = fft.rfft2(np.array([first, second]), (size, size))
    lags = np.arange(-reach_px, reach_px + 1)
    rows = fft.ifft(spectra[0].conj() * spectra[1], axis=0, overwrite_x=True)[lags]
    return fft.irfft(rows, size, axis=1)[:, lags]
