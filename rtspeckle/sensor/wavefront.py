"""The Shack-Hartmann sensor: an image in, a phase and the seeing out."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.errors import InputError, UnusableFrameError
from rtspeckle.frames import Array
from rtspeckle.sensor import kernels
from rtspeckle.sensor.geometry import SPACING, lay_out
from rtspeckle.sensor.lenslets import find_lenslets
from rtspeckle.sensor.reconstruction import Reconstructor
from rtspeckle.sensor.seeing import SeeingMonitor
from rtspeckle.sensor.spots import HOT_SHARPNESS, Spots, SpotTracker

_RADIANS_PER_MAS = np.pi / 180 / 3600e3
_LARGEST_R0 = 10.0
"""In pupil diameters: what a wavefront without measurable turbulence reports."""


@dataclass(frozen=True)
class Measurement:
    """What the sensor saw in one frame."""

    phase_rad: Array
    """(size, size) float32 [y, x] in the science camera's axes, with tilt and without piston. The
    pupil's centre is at (size - 1) / 2, and the phase runs on smoothly beyond the pupil."""
    r0_m: float
    """The Fried parameter at the science wavelength."""
    flux_e: float
    """The light in the spots."""


class WavefrontSensor:
    """Built once from the image of a flat wavefront. `measure` remembers no earlier frame."""

    def __init__(
        self,
        reference_adu: Array,
        settings: Sensor,
        telescope: Telescope,
        wavelength_nm: float,
        dark_adu: Array | None = None,
        design_matrix: None = None,
    ) -> None:
        self._shape = reference_adu.shape
        if dark_adu is not None and dark_adu.shape != self._shape:
            raise InputError(
                f"wfs.dark has shape {dark_adu.shape}, but wfs.reference has {self._shape}"
            )
        self._dark = np.asarray(settings.offset_adu if dark_adu is None else dark_adu, np.float32)
        self._gain = settings.gain_e_per_adu
        self._noise_adu = settings.read_noise_e / self._gain
        try:
            lenslets = find_lenslets(reference_adu - self._dark)
        except InputError as error:
            raise InputError(f"wfs.reference has {error}") from None
        geometry = lay_out(lenslets, settings, telescope)
        self.size = geometry.size
        self.lenslet_pitch_m = telescope.diameter_m / (2 * geometry.radius)
        self.spacing_m = SPACING * self.lenslet_pitch_m
        self.lenslets_px = lenslets.positions_px[geometry.used]
        """(n, 2) the reference's spots (x, y) that lie in the pupil."""

        # A reference from a lamp can light lenslets that the telescope's pupil shades.
        self._brightness = np.minimum(lenslets.brightness[geometry.used], 2 * geometry.lit)
        self._bright = self._brightness > 0.5
        self._resolved = lenslets.resolved
        self._tracker = SpotTracker(self.lenslets_px, lenslets.pitch_px, self._brightness)
        self._floor = np.full(
            len(geometry.used), 3 * self._noise_adu * self._tracker.read_noise_gain
        )
        tilt_rad = settings.pixel_scale_mas * _RADIANS_PER_MAS
        self._slope_per_px = 2 * np.pi * tilt_rad * self.lenslet_pitch_m / (wavelength_nm * 1e-9)
        self._to_slopes = geometry.to_camera * self._slope_per_px
        self._reconstruct = Reconstructor(geometry, self._brightness)
        cell_area = abs(np.linalg.det(lenslets.basis_px)) / lenslets.pitch_px**2
        self._seeing = SeeingMonitor(geometry.centres, self._brightness, cell_area)
        self._weakest = (2 * geometry.radius * _LARGEST_R0) ** (-5 / 3)

    def measure(self, image_adu: Array) -> Measurement:
        """The wavefront of one image. Raises UnusableFrameError if it has too few spots."""
        spots = self._spots(image_adu)
        found = spots.strength > 0
        slopes = spots.shift_px @ self._to_slopes
        variance = self._slope_variance(spots)
        strength = self._seeing.strength(slopes, variance, found)
        if np.isnan(strength):
            raise UnusableFrameError("too few spots on the sensor")
        strength = max(strength, self._weakest)
        noise = float(variance[found & self._bright].mean())
        lost = np.flatnonzero(self._bright & ~found)
        return Measurement(
            self._reconstruct(slopes, noise / strength, lost),
            self.lenslet_pitch_m * strength ** (-3 / 5),
            float(spots.strength.sum() * self._gain),
        )

    def _spots(self, image_adu: Array) -> Spots:
        if image_adu.shape != self._shape:
            raise InputError(
                f"a sensor frame has shape {image_adu.shape}, but wfs.reference has {self._shape}"
            )
        image = np.subtract(image_adu, self._dark, dtype=np.float32, order="C")
        margin = 8 * self._noise_adu + 30 / self._gain if self._resolved else 3e38
        kernels.repair(image, HOT_SHARPNESS, margin)
        spots = self._tracker.track(image, self._floor)
        if (spots.strength[self._bright] > 0).mean() < 0.5:
            raise UnusableFrameError("no light on the sensor")
        return spots

    def _slope_variance(self, spots: Spots) -> Array:
        """(n,) what photon and read noise give each slope, in (radians per pitch)^2."""
        noise = spots.spread / self._gain + (self._noise_adu * self._tracker.read_noise_gain) ** 2
        per_radian = self._slope_per_px * self._tracker.width / (2 * np.pi)
        return noise * (per_radian / np.maximum(spots.strength, 1e-9)) ** 2
