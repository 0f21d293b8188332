"""The fit of a frame whose wavefront cannot be confirmed.

A wrong wavefront that reproduces the speckles still removes most of them, and a companion shows in
the residual. Such a fit has a fixed, small number of steps, and is not used for calibration. Its
residual is mostly the model's error, so the weights are estimated from the residual itself.
"""

import numpy as np
from scipy import fft

from rtspeckle.frame.lock import Locker
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment, Conditions, Learned, Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.weighted import Terms, smoothed, template_mask, without_stripes
from rtspeckle.optics.sampling import coarse_sampling
from rtspeckle.retrieval.likelihood import Exposure

RESIDUAL_WIDTH, VARIANCE_WIDTH, HIGH_PASS = 0.22, 1.0, 2.0
"""Three Gaussian sigmas in lambda/D. The first smooths the residual, which removes noise but little
light. The second sets the area whose residuals give a pixel's variance. The third sets the smooth
part that is subtracted from the template."""


class UnconfirmedFit:
    """The `Terms` of cutouts. It holds work arrays, and belongs to one caller."""

    def __init__(self, instrument: Instrument, speckles: Speckles) -> None:
        self._speckles, resolution_px = speckles, instrument.resolution_px
        d_over_r0 = speckles.d_over_r0
        sampling = coarse_sampling(resolution_px, d_over_r0, instrument.band, 0, 0)
        blur_px2 = max(speckles.blur_variance_px2, instrument.stated_optics.blur_variance_px2)
        learned = Learned(
            speckles.frame_shape,
            sampling,
            (0.0, 0.0),
            np.zeros((sampling.pupil_size,) * 2, np.float32),
            instrument.stated_optics.blurred(blur_px2),
            Alignment(),
            Conditions(instrument.config.telescope.diameter_m / d_over_r0, speckles.flux_e, 1.0),
        )
        self._locker, self._size = Locker(Bench(instrument, learned)), sampling.window_px
        self._photon = np.float32(speckles.filter.noise_slope or 1)
        """The light of one photon as measured from the noise, so a wrong stated gain does no
        harm."""
        self._scale_px = max(resolution_px, 1.5)
        size = speckles.window_px
        square = fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2
        low, broad = (
            np.exp(-2 * (np.pi * width * self._scale_px) ** 2 * square)
            for width in (RESIDUAL_WIDTH, HIGH_PASS)
        )
        self._filters = np.array([low - broad, low], np.float32)
        self._noise_gains = np.sum(fft.irfft2(self._filters, (size, size)) ** 2, axis=(1, 2))

    def start(self, light: Array, cover: Array, seed: int) -> Array:
        """The phase from which a cutout is fitted, by a search from a random one."""
        return self._locker.approximate_phase(
            self._exposure(light, cover), np.random.default_rng(seed)
        )

    def _exposure(self, light: Array, cover: Array) -> Exposure:
        valid, law = _resized((cover > 0).astype(np.float32), self._size), self._speckles.filter
        variance = np.full_like(valid, max(law.noise_floor / self._photon**2, 0.25))
        return Exposure(_resized(light / self._photon, self._size) * valid, variance, valid)

    def terms(self, light: Array, cover: Array, start: Array) -> Terms:
        """The statistic's template, weighted residual and weights, as in `WeightedStatistic.terms`.

        `light` and `cover` are a `Cutout`'s, and `start` is the phase from the method of that name.
        """
        law, exposure = self._speckles.filter, self._exposure(light, cover)
        expected = self._locker.expected(exposure, start) * self._photon
        fitted = _resized(exposure.valid, len(light)) * cover
        residual = (light - _resized(expected, len(light))) * fitted
        spectra = fft.rfft2(np.array([light * cover, residual]))
        template, residual = fft.irfft2(spectra * self._filters, light.shape)
        halo = np.maximum(smoothed(light * cover, HIGH_PASS * self._scale_px), 0)
        noise = law.variance(halo)
        least = self._noise_gains[1] * (noise + np.float32(law.noise_slope * law.least_light))
        least += np.float32(1e-9 * halo.max() ** 2 + 1e-12)
        kept, outside = template_mask(law.contrast * halo * halo, self._noise_gains[0] * noise)
        residual = without_stripes(residual, fitted * outside / (least + halo * halo))
        spread = smoothed(residual * residual, VARIANCE_WIDTH * self._scale_px)
        weights = fitted / np.maximum(spread, least)

        def template_of(image: Array) -> Array:
            return fft.irfft2(fft.rfft2(image * cover) * self._filters[0], light.shape) * kept

        local = smoothed(light * cover, RESIDUAL_WIDTH * self._scale_px)
        return Terms(template * kept, residual * weights, weights, law.variance(local), template_of)


def _resized(image: Array, size: int) -> Array:
    """Cut or padded with zeros, so that the pixel len // 2 stays in the middle."""
    if (margin := len(image) // 2 - size // 2) >= 0:
        return np.ascontiguousarray(image[margin : margin + size, margin : margin + size])
    return np.pad(image, (-margin, size - len(image) + margin))
