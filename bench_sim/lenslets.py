"""A Shack-Hartmann sensor: thin lenslets, then Fresnel propagation to their focal plane."""

import math

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree

from bench_sim.draws import Stream, generator
from bench_sim.imager import MAS
from bench_sim.kernels import phasor
from bench_sim.pupil import Pupil
from rtspeckle.config.instrument import Sensor
from rtspeckle.config.schema import Config
from rtspeckle.config.simulation import Simulation
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

MAX_SAMPLES = 2048


class LensletArray:
    """Spot images at the central wavelength, as the share of the light in each pixel.

    The whole array is propagated at once, so spots interfere with their neighbours and may leave
    their cells. Places in a plane are complex numbers, x + iy.
    """

    def __init__(self, config: Config, sensor: Sensor, pupil: Pupil, x_m: Array) -> None:
        settings = config.simulation
        pitch_px = sensor.pupil_diameter_px / settings.lenslets
        pixel_m = config.telescope.diameter_m / sensor.pupil_diameter_px
        tilt_rad = sensor.pixel_scale_mas * MAS / (1 + settings.wfs_gain_error)
        # Wavelength x focal length: a slope of one wave a pixel moves a spot by this many pixels.
        focal_px2 = config.camera.wavelength_nm * 1e-9 / (pixel_m * tilt_rad)
        # The field needs two samples across a spot, or its intensity would alias.
        self._fine = fine = math.ceil(1.9 * pitch_px / focal_px2)
        spare_px = pitch_px + max(map(abs, settings.wfs_offset_px))
        self.size_px = fft.next_fast_len(math.ceil(sensor.pupil_diameter_px + 2 * spare_px))
        self._size = size = self.size_px * fine
        if size > MAX_SAMPLES or focal_px2 > pitch_px**2:
            raise InputError(
                f"the simulated sensor cannot have spots {focal_px2 / pitch_px:.3g} px wide at a "
                f"pitch of {pitch_px:.3g} px on {self.size_px} px; check wfs.pixel_scale_mas, "
                "wfs.pupil_diameter_px and simulation.lenslets"
            )

        line_px = (np.arange(size) - (size - 1) / 2) / fine
        place_px = (line_px + 1j * line_px[:, None]).ravel()
        place_m = _in_camera_axes(place_px, sensor, settings) * pixel_m
        amplitude = pupil.amplitude(place_m.real, place_m.imag, pixel_m / fine)
        self._lit = lit = np.flatnonzero(amplitude)
        amplitude = amplitude[lit] / np.linalg.norm(amplitude)

        centres_px = _lattice(settings, self.size_px / pitch_px) * pitch_px
        _, owner = KDTree(_pairs(centres_px)).query(_pairs(place_px[lit]))
        self._lens_rad = -np.pi * np.abs(place_px[lit] - centres_px[owner]) ** 2 / focal_px2
        self._amplitude = amplitude * ~np.isin(owner, _missing(settings, owner))
        seen_m = place_m[lit] + complex(*settings.wfs_misregistration_m)
        self._resample = _cubic_interpolation(x_m, seen_m)

        frequency = fft.fftfreq(size, 1 / fine)
        chirp = np.exp(-1j * np.pi * focal_px2 * frequency**2)
        self._propagator = np.outer(chirp, chirp)
        # Summing a pixel's samples does a part of the integration over it; this does the rest.
        self._sample_response = np.outer(np.sinc(fft.fftfreq(size)), np.sinc(fft.rfftfreq(size)))

    def image(self, phase_rad: Array, amplitude: Array | None = None) -> Array:
        """The spots [y, x] for a phase and an amplitude on the pupil's grid."""
        modulus = self._amplitude
        if amplitude is not None:
            modulus = modulus * (self._resample @ amplitude.ravel())
        field = np.zeros(self._size**2, np.complex128)
        field[self._lit] = phasor(modulus, self._resample @ phase_rad.ravel() + self._lens_rad)
        field = fft.fft2(field.reshape(self._size, -1), overwrite_x=True)
        field *= self._propagator
        field = fft.ifft2(field, overwrite_x=True)
        spectrum = fft.rfft2(field.real**2 + field.imag**2)
        spectrum *= self._sample_response
        samples = fft.irfft2(spectrum, field.shape, overwrite_x=True)
        if self._fine == 1:
            return samples
        return samples.reshape(self.size_px, self._fine, self.size_px, self._fine).sum(axis=(1, 3))


def _pairs(place: Array) -> Array:
    return np.column_stack([place.real, place.imag])


def _in_camera_axes(place_px: Array, sensor: Sensor, settings: Simulation) -> Array:
    """Places on the sensor image, from the pupil's centre and along the science camera's axes."""
    turn = math.radians(sensor.rotation_deg + settings.wfs_rotation_error_deg)
    place_px = (place_px - complex(*settings.wfs_offset_px)) * np.exp(-1j * turn)
    return place_px.conj() if sensor.mirror != settings.wfs_mirror_error else place_px


def _lattice(settings: Simulation, width: float) -> Array:
    """Lenslet centres, in pitches from the middle of a square image that is `width` across."""
    steps = np.arange(-math.ceil(width), math.ceil(width) + 1.0)
    if settings.lenslet_grid == "hexagonal":
        centres = steps + steps[:, None] * np.exp(1j * np.pi / 3)
    else:
        steps += (round(settings.lenslets) + 1) % 2 / 2
        centres = steps + 1j * steps[:, None]
    return centres.ravel() * np.exp(1j * math.radians(settings.lenslet_angle_deg))


def _missing(settings: Simulation, owner: Array) -> Array:
    """Choose the lenslets that pass no light, among those that are mostly in the pupil."""
    samples = np.bincount(owner)
    inside = np.flatnonzero(samples > 0.75 * samples.max())
    if settings.missing_lenslets > inside.size:
        raise InputError(
            f"simulation.missing_lenslets = {settings.missing_lenslets} is more than the "
            f"{inside.size} lenslets in the pupil"
        )
    rng = generator(settings.seed, Stream.MISSING_LENSLETS)
    return rng.choice(inside, settings.missing_lenslets, replace=False)


def _cubic_interpolation(x_m: Array, place_m: Array) -> sparse.csr_array:
    """The matrix from a flattened square grid at `x_m` to places, by Lagrange's four points."""

    def taps(at_m: Array) -> tuple[Array, Array]:
        at = np.clip((at_m - x_m[0]) / (x_m[1] - x_m[0]), 0, x_m.size - 1)
        first = np.clip(np.floor(at) - 1, 0, x_m.size - 4).astype(np.int32)
        a, b, c, d = (at - first - node for node in range(4))
        weights = np.column_stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
        return first[:, None] + np.arange(4, dtype=np.int32), weights

    (columns, along_x), (rows, along_y) = taps(place_m.real), taps(place_m.imag)
    index = (rows[:, :, None] * x_m.size + columns[:, None, :]).ravel()
    weights = (along_y[:, :, None] * along_x[:, None, :]).ravel()
    starts = np.arange(0, index.size + 1, 16, dtype=np.int32)
    return sparse.csr_array((weights, index, starts), shape=(place_m.size, x_m.size**2))
