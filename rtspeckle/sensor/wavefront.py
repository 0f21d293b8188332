"""The Shack-Hartmann sensor: an image in, a phase and the seeing out."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.errors import InputError, UnusableFrameError
from rtspeckle.frames import Array
from rtspeckle.sensor import kernels
from rtspeckle.sensor.design_matrix import DesignMatrix
from rtspeckle.sensor.geometry import SPACING, lay_out
from rtspeckle.sensor.lenslets import find_lenslets
from rtspeckle.sensor.measured_modes import MeasuredModes
from rtspeckle.sensor.reconstruction import Reconstructor
from rtspeckle.sensor.seeing import SeeingMonitor
from rtspeckle.sensor.spots import HOT_SHARPNESS, Spots, SpotTracker

NO_LIGHT, FEW_SPOTS = "no light on the sensor", "too few spots on the sensor"
_RADIANS_PER_MAS = np.pi / 180 / 3600e3
_LOST_BELOW = 0.15
"""Of the strength that the other spots promise."""
_SCRAMBLED = 0.27
"""The rms step between nearby spots, in pitches, at which nobody can say which spot is whose."""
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
    """The light on the sensor."""


class WavefrontSensor:
    """Built once from the image of a flat wavefront. `measure` remembers no earlier frame."""

    def __init__(
        self,
        reference_adu: Array,
        settings: Sensor,
        telescope: Telescope,
        wavelength_nm: float,
        dark_adu: Array | None = None,
        design_matrix: DesignMatrix | None = None,
        pupil_centre_px: tuple[float, float] | None = None,
    ) -> None:
        """`pupil_centre_px` is (x, y) on the sensor image; by default, the middle of the spots."""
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
        if pupil_centre_px is not None:
            lenslets = replace(lenslets, pupil_centre_px=pupil_centre_px)
        geometry = lay_out(lenslets, settings, telescope)
        self.size = geometry.size
        self.lenslet_pitch_m = telescope.diameter_m / (2 * geometry.radius)
        self.spacing_m = SPACING * self.lenslet_pitch_m
        self.lenslets_px = lenslets.positions_px[geometry.used]
        """(n, 2) the reference's spots (x, y) that lie in the pupil."""

        # A reference from a lamp can light lenslets that the telescope's pupil shades.
        self._brightness = np.minimum(lenslets.brightness[geometry.used], 2 * geometry.lit)
        self._bright = self._brightness >= min(0.5, np.median(self._brightness))
        self._hot_margin_adu = 8 * self._noise_adu + 30 / self._gain if lenslets.resolved else 3e38
        self._basis_px = lenslets.basis_px
        self._tracker = SpotTracker(self.lenslets_px, lenslets.pitch_px, self._brightness)
        self._floor = np.full(
            len(geometry.used), 3 * self._noise_adu * self._tracker.read_noise_gain
        )
        tilt_rad = settings.pixel_scale_mas * _RADIANS_PER_MAS
        self._slope_per_px = 2 * np.pi * tilt_rad * self.lenslet_pitch_m / (wavelength_nm * 1e-9)
        self._reconstruct = Reconstructor(geometry, self._brightness)
        self._modes = None
        if design_matrix is not None:
            shifts_px = design_matrix.shifts_at(self.lenslets_px, lenslets.pitch_px)
            wavefronts_rad = design_matrix.wavefronts_nm * (2 * np.pi / wavelength_nm)
            self._modes = MeasuredModes(wavefronts_rad, shifts_px, geometry, self._reconstruct)
            self._slope_per_px = self._modes.slope_per_px
        self._to_slopes = geometry.to_camera * self._slope_per_px

        cell_area = abs(np.linalg.det(lenslets.basis_px)) / lenslets.pitch_px**2
        self._seeing = SeeingMonitor(geometry.centres, self._brightness, cell_area)
        self._weakest = (2 * geometry.radius * _LARGEST_R0) ** (-5 / 3)
        scrambled_slope = _SCRAMBLED * lenslets.pitch_px * self._slope_per_px
        self._strongest = scrambled_slope**2 / self._seeing.unit_variance

    def measure(self, image_adu: Array) -> Measurement:
        """The wavefront of one image. Raises UnusableFrameError if its spots cannot be followed."""
        image = self._light(image_adu)
        spots, lost = self._find_spots(image)
        found = (spots.strength > 0) & ~lost
        slopes = spots.shift_px @ self._to_slopes
        variance = self._slope_variance(spots)
        strength = self._seeing.strength(slopes, variance, found)
        if not strength < self._strongest:
            raise UnusableFrameError("scrambled spots on the sensor")
        strength = max(strength, self._weakest)
        noise = float(variance[found & self._bright].mean()) / strength
        if self._modes is None:
            phase = self._reconstruct(slopes, noise, np.flatnonzero(lost))
        else:
            phase, rest = self._modes.split(slopes)
            phase += self._reconstruct(rest, noise, np.flatnonzero(lost))
        r0_m = self.lenslet_pitch_m * strength ** (-3 / 5)
        return Measurement(phase, r0_m, float(image.sum()) * self._gain)

    def _light(self, image_adu: Array) -> Array:
        """The image as finite float32 ADU, without the dark and hot pixels."""
        if image_adu.shape != self._shape:
            raise InputError(
                f"a sensor frame has shape {image_adu.shape}, but wfs.reference has {self._shape}"
            )
        image = image_adu.astype(np.float32, order="C")
        image -= self._dark
        kernels.repair(image, HOT_SHARPNESS, self._hot_margin_adu)
        return image

    def _find_spots(self, image: Array) -> tuple[Spots, Array]:
        """The spots, and which of the well-lit lenslets have none."""
        spots = self._tracker.track(image, self._floor)
        lost = self._lost(spots)
        bright = np.count_nonzero(self._bright)
        # A pattern that is off by one lenslet loses about a diameter's worth of spots.
        if 0.3 * np.sqrt(bright) < np.count_nonzero(lost) < 0.9 * bright:
            spots = self._tracker.realign(image, self._floor, spots, self._basis_px)
            lost = self._lost(spots)
        if np.count_nonzero(lost) >= 0.9 * bright:
            raise UnusableFrameError(NO_LIGHT)
        if np.count_nonzero(lost) > 0.5 * bright:
            raise UnusableFrameError(FEW_SPOTS)
        return spots, lost

    def _lost(self, spots: Spots) -> Array:
        relative = spots.strength / self._brightness
        ranked = relative[self._bright]
        upper_quartile = len(ranked) * 3 // 4
        ranked.partition(upper_quartile)
        return self._bright & (relative <= _LOST_BELOW * ranked[upper_quartile])

    def _slope_variance(self, spots: Spots) -> Array:
        """(n,) what photon and read noise give each slope, in (radians per pitch)^2."""
        noise = spots.spread / self._gain + (self._noise_adu * self._tracker.read_noise_gain) ** 2
        per_radian = self._slope_per_px * self._tracker.width / (2 * np.pi)
        return noise * (per_radian / np.maximum(spots.strength, 1e-9)) ** 2
