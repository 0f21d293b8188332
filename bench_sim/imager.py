"""From the field in the pupil to the light in each pixel of the science camera."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bench_sim.atmosphere import Instant, worst_r0_m
from bench_sim.band import gauss_rule, photon_spectrum
from bench_sim.kernels import add_intensity, phasor
from bench_sim.pupil import Pupil, sample_pupil
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

MAS = math.pi / 180 / 3600e3
# Samples around the pupil, for the ringing of its filtered edge and for interpolation.
MARGIN = 4
MAX_SAMPLES = 768
SAMPLES_PER_LENSLET = 4


@dataclass(frozen=True)
class _Colour:
    """One of the wavelengths that stand for the band."""

    phase_factor: float
    redness: float
    """Its distance from the central wavelength, in widths of the band."""
    period_px: float
    to_rows: Array
    to_columns: Array


class Imager:
    """Fraunhofer images, as the share of the star's light that falls in each pixel.

    The intensity of a sampled pupil is periodic and band-limited, so twice as many samples as the
    pupil has describe it exactly. A matrix along each axis integrates it over the pixels, whatever
    their size and place.
    """

    def __init__(self, config: Config, pupil: Pupil) -> None:
        settings, camera = config.simulation, config.camera
        self._companions = settings.companions
        self._integrate = camera.integrate_pixels
        self.blur_px = camera.blur_px if settings.blur_px is None else settings.blur_px
        self.pixel_scale_mas = camera.pixel_scale_mas / (1 + settings.scale_error)
        rows, columns = settings.shape_px
        dx, dy = settings.star_offset_px
        self.star_px = (columns // 2 + dx, rows // 2 + dy)
        x_px, y_px = np.arange(columns) - self.star_px[0], np.arange(rows) - self.star_px[1]

        # Angles in this block are in lambda/D at the band's blue end, where they are largest.
        diameter_m = config.telescope.diameter_m
        wavelength_nm, share = photon_spectrum(camera)
        pixel = self.pixel_scale_mas * MAS * diameter_m / (wavelength_nm[0] * 1e-9)
        bright_px = [math.hypot(x, y) for x, y, ratio in self._companions if ratio > 0.01]
        reach = pixel * (max(np.abs(x_px).max(), np.abs(y_px).max()) + max(bright_px, default=0))
        seeing = diameter_m / worst_r0_m(config) * camera.wavelength_nm / wavelength_nm[0]
        size, spacing_m = _pupil_grid(config, reach, seeing)
        self.pupil = sample_pupil(pupil, size, spacing_m, reach * spacing_m / diameter_m)
        self._size = fft.next_fast_len(2 * size - 1, real=True)

        # A speckle sweeps over reach x width of its own sizes across the band.
        width = np.ptp(wavelength_nm) / wavelength_nm.mean()
        dispersion_mas = max(settings.dispersion_mas, settings.dispersion_drift_to_mas or 0)
        _check_dispersion(config, dispersion_mas / self.pixel_scale_mas, width)
        dispersion = pixel * dispersion_mas / self.pixel_scale_mas
        count = 3 + math.ceil(1.3 * width * max(reach, 2 * seeing) + 1.3 * dispersion)
        self._colours = []
        for colour_nm, weight in zip(*gauss_rule(wavelength_nm, share, count), strict=True):
            period_px = colour_nm * 1e-9 / spacing_m / (self.pixel_scale_mas * MAS)
            colour = _Colour(
                phase_factor=camera.wavelength_nm / colour_nm,
                redness=(colour_nm - camera.wavelength_nm) / (np.ptp(wavelength_nm) or 1),
                period_px=period_px,
                to_rows=self._to_pixels(y_px, period_px) * weight / self.pupil.power,
                to_columns=self._to_pixels(x_px, period_px).T,
            )
            self._colours.append(colour)

    def image(self, instants: list[Instant], angle_deg: float, dispersion_mas: complex) -> Array:
        """The image [y, x] of the star and its companions, with the sky turned by `angle_deg`."""
        smooth = self.pupil.smooth
        fields = [
            (math.sqrt(share) * (smooth if amplitude is None else smooth * amplitude), phase_rad)
            for share, phase_rad, amplitude in instants
        ]
        images = []
        for colour in self._colours:
            intensity = np.zeros((self._size, self._size))
            for modulus, phase_rad in fields:
                field = phasor(modulus, phase_rad * colour.phase_factor)
                field = fft.fft(fft.fft(field, self._size, axis=0), self._size, axis=1)
                add_intensity(intensity, field)
            if self._companions or dispersion_mas:
                shift_px = colour.redness * dispersion_mas / self.pixel_scale_mas
                spectrum = fft.rfft2(intensity)
                spectrum *= self._scene(colour.period_px, angle_deg, shift_px)
                intensity = fft.irfft2(spectrum, intensity.shape, overwrite_x=True)
            images.append(colour.to_rows @ intensity @ colour.to_columns)
        return sum(images[1:], images[0])

    def _to_pixels(self, place_px: Array, period_px: float) -> Array:
        """The matrix (pixels, samples) from one period of the intensity to pixels at `place_px`."""
        lag = np.arange(self.pupil.x_m.size)
        frequency = lag / period_px
        response = np.exp(-2 * (np.pi * self.blur_px * frequency) ** 2)
        if self._integrate:
            response *= np.sinc(frequency)
        waves = response * np.exp(-2j * np.pi * np.outer(place_px, frequency))
        return fft.irfft(waves, self._size) / period_px

    def _scene(self, period_px: float, angle_deg: float, shift_px: complex) -> Array:
        """The real Fourier transform of the sky. Companions take their light from the star."""
        dx, dy, ratio = np.array([(0, 0, 0), *self._companions]).T
        ratio[0] = 1 - ratio.sum()
        at_px = (dx + 1j * dy) * np.exp(1j * math.radians(angle_deg)) + shift_px
        at = at_px * self._size / period_px
        along_y = np.exp(-2j * np.pi * np.outer(fft.fftfreq(self._size), at.imag))
        along_x = np.exp(-2j * np.pi * np.outer(at.real, fft.rfftfreq(self._size)))
        return (along_y * ratio) @ along_x


def _check_dispersion(config: Config, dispersion_px: float, band_width: float) -> None:
    if dispersion_px and not band_width:
        raise InputError(
            "simulation.dispersion_mas has no effect at one wavelength; set camera.bandwidth_nm too"
        )
    if dispersion_px > min(config.simulation.shape_px) / 4:
        raise InputError(
            f"simulation.dispersion_mas draws the star out over {dispersion_px:.0f} pixels, more "
            "than a quarter of the frame; give it in milliarcseconds"
        )


def _pupil_grid(config: Config, reach: float, seeing: float) -> tuple[int, float]:
    """The size and spacing of a grid whose image repeats only well beyond the frame.

    With n samples across the pupil the image repeats after n lambda/D. `reach` is the frame's
    furthest edge and `seeing` the halo's width, in the same unit.
    """
    settings, diameter_m = config.simulation, config.telescope.diameter_m
    across = max(2 * reach + max(2.5 * seeing, 0.7 * reach, 16), 6 * seeing, 40)
    spare_m = 0.0
    if config.wfs is not None:
        across = max(across, SAMPLES_PER_LENSLET * settings.lenslets)
        spare_m = max(map(abs, settings.wfs_misregistration_m))
    width_m = diameter_m + 2 * spare_m
    samples = math.ceil(across * width_m / diameter_m)
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the simulated pupil would need {samples} samples across, more than {MAX_SAMPLES}: "
            f"the frame spans {2 * reach:.0f} lambda/D and D/r0 is {seeing:.0f}; check "
            "camera.pixel_scale_mas, simulation.shape_px, .r0_m and .wfs_misregistration_m"
        )
    size = fft.next_fast_len(samples + 2 * MARGIN, real=True)
    return size, width_m / (size - 2 * MARGIN)
