"""The true pupil, and the grid that samples it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bench_sim.draws import Stream, generator
from bench_sim.files import read_map
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

SUBSAMPLES = 8
STATIC_DEGREE = 6


class Pupil:
    """The pupil's amplitude as a function of place: the stated one, with the truth's departures."""

    def __init__(self, config: Config) -> None:
        settings = config.simulation
        keys = {"obscuration", "spiders", "spider_width_m", "spider_angle_deg", "pupil"}
        departures = settings.model_dump(include=keys, exclude_none=True)
        self.telescope = config.telescope.model_copy(update=departures)
        self._slope, self._rim = settings.illumination_slope, settings.illumination_rim
        self._image = None
        if self.telescope.pupil is not None:
            self._image = np.sqrt(read_map(self.telescope.pupil).clip(0))

    def amplitude(self, x_m: Array, y_m: Array, edge_m: float) -> Array:
        """The amplitude at points of the pupil plane, with edges that are `edge_m` wide."""
        radius_m = self.telescope.diameter_m / 2
        x, y = x_m / radius_m, y_m / radius_m
        light = self._slope[0] * x + self._slope[1] * y + math.log(self._rim) * (x * x + y * y)
        if self._image is None:
            return np.exp(light / 2) * self._shape(x_m, y_m, edge_m)
        rows, columns = self._image.shape
        at = np.broadcast_arrays((y * columns + rows - 1) / 2, (x * columns + columns - 1) / 2)
        shape = ndimage.map_coordinates(self._image, at, order=1, mode="grid-constant")
        return np.exp(light / 2) * shape

    def _shape(self, x_m: Array, y_m: Array, edge_m: float) -> Array:
        def beyond(distance_m: Array) -> Array:
            return np.clip(0.5 + distance_m / edge_m, 0, 1)

        telescope = self.telescope
        radius_m = np.hypot(x_m, y_m)
        shape = beyond(telescope.diameter_m / 2 - radius_m)
        if telescope.obscuration:
            shape *= beyond(radius_m - telescope.obscuration * telescope.diameter_m / 2)
        half_m = telescope.spider_width_m / 2
        for vane in range(telescope.spiders):
            angle = math.radians(telescope.spider_angle_deg + 360 * vane / telescope.spiders)
            along = x_m * math.cos(angle) + y_m * math.sin(angle)
            across = y_m * math.cos(angle) - x_m * math.sin(angle)
            shape *= 1 - beyond(along) * (beyond(across + half_m) - beyond(across - half_m))
        return shape


@dataclass(frozen=True)
class SampledPupil:
    """The pupil on a square grid, [y, x], with its centre in the grid's middle."""

    x_m: Array
    """The places of the columns, and of the rows."""
    aperture: Array
    """The mean amplitude in each sample's square."""
    smooth: Array
    """The amplitude with what the samples cannot carry filtered out. Unlike `aperture`, whose
    squares dim the diffraction rings, it gives the continuous pupil's field within the frame."""
    power: float
    """The integral of the squared amplitude, in units of a sample's area."""


def sample_pupil(pupil: Pupil, size: int, spacing_m: float, passband: float) -> SampledPupil:
    """Sample a pupil. `smooth` is exact up to `passband` cycles a sample, which is below 0.5."""
    fine_size, fine_m = size * SUBSAMPLES, spacing_m / SUBSAMPLES
    x_m = (np.arange(size) - (size - 1) / 2) * spacing_m
    fine_x_m = (np.arange(fine_size) - (fine_size - 1) / 2) * fine_m
    fine = pupil.amplitude(fine_x_m[None, :], fine_x_m[:, None], fine_m)
    if not fine.any():
        raise InputError(
            "the simulated pupil passes no light; check its image, or simulation.spider_width_m"
        )
    # Squaring a soft edge loses light in proportion to its width, so take the limit of none.
    softer = pupil.amplitude(fine_x_m[None, :], fine_x_m[:, None], 2 * fine_m)
    power = float(2 * np.sum(fine**2) - np.sum(softer**2)) / SUBSAMPLES**2

    # The filter falls to 0 where it would fold back into the passband.
    frequency = np.arange(-size, size + 1) / size
    fall = np.clip((np.abs(frequency) - passband) / (1 - 2 * passband), 0, 1)
    response = np.cos(0.5 * np.pi * fall) ** 2 / np.sinc(frequency / SUBSAMPLES)
    to_spectrum = np.exp(-2j * np.pi * np.outer(frequency, fine_x_m / spacing_m))
    to_samples = np.exp(2j * np.pi * np.outer(x_m / spacing_m, frequency)) * response
    resample = (to_samples @ to_spectrum).real / fine_size
    aperture = fine.reshape(size, SUBSAMPLES, size, SUBSAMPLES).mean(axis=(1, 3))
    return SampledPupil(x_m, aperture, resample @ fine @ resample.T, power)


def static_phase_rad(pupil: SampledPupil, rms_rad: float, seed: int) -> Array:
    """A random polynomial without piston or tilt over the pupil, weaker in its higher orders."""
    x = pupil.x_m / pupil.x_m[-1]
    terms = np.array(
        [
            np.outer(x**power, x ** (degree - power)).ravel()
            for degree in range(STATIC_DEGREE + 1)
            for power in range(degree + 1)
        ]
    ).T
    weight = pupil.aperture.reshape(-1, 1) / np.linalg.norm(pupil.aperture)
    # terms @ inverse(triangle) are orthonormal over the pupil, as Zernike's are over a disc.
    triangle = np.linalg.qr(terms * weight, mode="r")
    order = np.arange(1, len(triangle) + 1)
    mix = generator(seed, Stream.STATIC_PHASE).standard_normal(order.size) / order * (order > 3)
    mix *= rms_rad / np.linalg.norm(mix)
    return (terms @ np.linalg.lstsq(triangle, mix)[0]).reshape(pupil.aperture.shape)
