"""A star's mean halo, and the power of its speckles and of their noise.

Angles are in lambda/D, frequencies in D/lambda, and light in photons for each (lambda/D)^2.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtspeckle.frames import Array
from rtspeckle.interferometry.spectrum import annular_transfer
from rtspeckle.optics.turbulence import kolmogorov_spectrum

FREQUENCIES = (np.arange(10) + 0.5) / 10
"""The middles of the rings in which the speckles' spectrum is summed."""
RING_AREAS = 2 * np.pi * FREQUENCIES / len(FREQUENCIES)
LIFETIME, OUTER_SPEED = 3.3, 9.6
"""The speckles at the centre last while the wind moves the first so many r0. Those further out are
made by finer ripples, and at lambda / r0 change sooner by the second. Both were fitted."""
_RADII = np.geomspace(0.1, 1000, 90)


@dataclass(frozen=True)
class Scene:
    """All that sets the depth of one frame."""

    photons: float
    d_over_r0: float
    obscuration: float
    resolution_px: float
    band: float
    """Its width over its wavelength."""
    blur_variance: float
    """Of the camera's blur and the dispersion along one axis, in (lambda/D)^2."""
    pixel_variance: float
    """Of the read noise and the sky, in electrons^2."""
    excess_noise: float
    """The factor by which the camera raises the photons' variance."""
    motion: float
    """How far the wind goes in an exposure, in r0."""
    step: float
    """The same from one frame to the next."""

    @property
    def speckle_photons(self) -> float:
        """For each (D/r0)^2, as a camera without excess noise would need them."""
        return self.photons / self.excess_noise / max(self.d_over_r0, 2) ** 2

    def light(self, radius: Array) -> Array:
        profile = _log_halo(self.d_over_r0, self.obscuration)
        return self.photons * np.exp(np.interp(np.log(radius + 1e-9), np.log(_RADII), profile))

    def noise(self, radius: Array) -> Array:
        """The power density of the photon and read noise, [..., 1]."""
        read = self.pixel_variance * self.resolution_px**2
        return (self.excess_noise * self.light(radius) + read)[..., None]

    def power(self, radius: Array) -> Array:
        """The power density of the speckles, [..., frequency].

        Frozen speckles of one wavelength have the variance light^2, and the spectrum of the pupil's
        autocorrelation. The exposure averages several patterns. The band draws each into a radial
        streak, and the pixels and the blur widen it.
        """
        streak = special.i0e((np.pi * self.band * radius[..., None] * FREQUENCIES) ** 2 / 6)
        patterns = np.hypot(1, self.motion / self._lifetime(radius))
        return (self.light(radius) ** 2 / patterns)[..., None] * streak * self._spectrum

    def alike_frames(self, radius: Array) -> Array:
        """How many consecutive frames have much the same speckles, [..., 1]."""
        return np.hypot(1, self._lifetime(radius) / self.step)[..., None]

    @functools.cached_property
    def _spectrum(self) -> Array:
        spectrum = annular_transfer(FREQUENCIES, self.obscuration)
        spectrum *= np.sinc(FREQUENCIES / self.resolution_px) ** 2 / (spectrum @ RING_AREAS)
        spectrum *= np.exp(-self.blur_variance * (2 * np.pi * FREQUENCIES) ** 2)
        # The pixels pass a square of frequencies, which is taken as a circle of the same area.
        spectrum *= np.less(FREQUENCIES, self.resolution_px / math.sqrt(math.pi))
        return spectrum

    def _lifetime(self, radius: Array) -> Array:
        return LIFETIME / np.hypot(1, OUTER_SPEED * radius / self.d_over_r0)


@functools.lru_cache(maxsize=16)
def _log_halo(d_over_r0: float, obscuration: float) -> Array:
    """At `_RADII`, for unit light: the transform of Fried's short-exposure transfer function."""
    frequency = (np.arange(600) + 0.5) / 600 * min(5 / d_over_r0, 1)
    turbulence = 3.44 * (frequency * d_over_r0) ** (5 / 3) * (1 - 0.8 * np.cbrt(frequency))
    transfer = np.exp(-turbulence) * annular_transfer(frequency, obscuration)
    rings = special.j0(2 * np.pi * np.outer(_RADII, frequency))
    halo = rings @ (transfer * frequency) * 4 * np.pi * frequency[0]
    # Far out there is only what the finest ripples and the pupil's edges scatter.
    wings = kolmogorov_spectrum(_RADII, 1 / d_over_r0) + _RADII**-3 / math.pi**3 / (1 - obscuration)
    return np.log(
        np.where(np.less(_RADII, 5 * d_over_r0 + 2), np.maximum(halo, 1e-3 * wings.min()), wings)
    )
