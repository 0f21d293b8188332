"""The air above the telescope: phase, scintillation, and how they change."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from bench_sim.draws import Stream, generator
from bench_sim.layers import Layers
from bench_sim.screens import Screens
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

# The phase spectrum is this x r0^(-5/3) f^(-11/3), with f in cycles per metre.
KOLMOGOROV = (
    (24 / 5 * math.gamma(6 / 5)) ** (5 / 6) * math.gamma(11 / 6) ** 2 / (2 * math.pi ** (11 / 3))
)
DEFAULT_RATE_HZ = 100.0
MAX_INSTANTS = 200
# Speckles renew themselves as the wind moves by r0. This many instants for each r0, beyond the
# first two, keep an exposure within the photon noise of its integral.
INSTANTS_PER_R0 = 3

Instant = tuple[float, Array, Array | None]
"""A share of a frame's light, with its phase and amplitude."""


def swing(start: float, other: float | None, frames: int, index: int) -> float:
    """A value that goes smoothly from `start` to `other` in `frames` frames, and back, for ever."""
    if other is None:
        return start
    return start + (other - start) * math.sin(0.5 * math.pi * index / frames) ** 2


def worst_r0_m(config: Config) -> float:
    """The smallest Fried parameter of the run; infinite without turbulence."""
    settings = config.simulation
    if settings.turbulence == "none":
        return math.inf
    return min(settings.r0_m, settings.r0_drift_to_m or math.inf)


class Atmosphere:
    """Phase and amplitude [y, x] on the grid whose rows and columns lie at `x_m`."""

    def __init__(self, config: Config, x_m: Array) -> None:
        self._settings = settings = config.simulation
        self._diameter_m = diameter_m = config.telescope.diameter_m
        self._wavelength_m = config.camera.wavelength_nm * 1e-9
        self._interval_s = settings.interval_s or 1 / (settings.frame_rate_hz or DEFAULT_RATE_HZ)

        # Kolmogorov tilt converges only as the cube root of the lowest frequency.
        endless = settings.turbulence == "kolmogorov"
        lowest = 1e-8 / diameter_m if endless else 0.03 / settings.outer_scale_m
        self._outer_per_m = 0.0 if endless else 1 / settings.outer_scale_m
        self._phase = Screens(x_m, self._phase_spectrum, lowest, settings.seed, Stream.PHASE)
        self._scintillation = Screens(
            x_m, self._scintillation_spectrum, 0.1 / diameter_m, settings.seed, Stream.SCINTILLATION
        )

        self._layers = None
        if settings.layers:
            spectra = self._phase_spectrum, self._uncorrected_spectrum
            self._layers = Layers(x_m, spectra, lowest, self._wavelength_m, settings)
            travel_m = max(abs(speed) for _, _, speed, _ in settings.layers) * settings.exposure_s
            more = math.ceil(INSTANTS_PER_R0 * travel_m / worst_r0_m(config))
        else:
            travel_m = abs(settings.wind_m_s) * settings.exposure_s
            more = math.ceil(travel_m / (x_m[1] - x_m[0]))
        count = 2 + more if settings.exposure_s else 1
        if count > MAX_INSTANTS:
            raise InputError(
                f"simulation.exposure_s = {settings.exposure_s} lets the wind move {travel_m:.3g} "
                "m within a frame, which is no speckle exposure; give it in seconds"
            )
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self._instants = list(zip(nodes * settings.exposure_s / 2, weights / 2, strict=True))

    def r0_m(self, index: int) -> float:
        """The Fried parameter of a frame."""
        settings = self._settings
        if settings.turbulence == "none":
            return math.inf
        return swing(settings.r0_m, settings.r0_drift_to_m, settings.r0_drift_frames, index)

    def transmission(self, index: int) -> float:
        """The share of the light that the weather lets through in a frame."""
        settings = self._settings
        blank, cloud = generator(settings.seed, Stream.WEATHER, index).random(2)
        if blank < settings.blank_share:
            return 0.0
        return settings.cloud_transmission if cloud < settings.cloud_share else 1.0

    def dispersion_mas(self, index: int) -> complex:
        """How far the image moves from the band's blue edge to its red, as x + iy."""
        settings = self._settings
        drift_to, frames = settings.dispersion_drift_to_mas, settings.dispersion_drift_frames
        angle_deg = settings.dispersion_angle_deg + settings.dispersion_turn_deg_per_frame * index
        size_mas = swing(settings.dispersion_mas, drift_to, frames, index)
        return cmath.rect(size_mas, math.radians(angle_deg))

    def phase_rad(self, index: int, delay_s: float = 0.0) -> Array:
        """The phase at the central wavelength, `delay_s` after the middle of an exposure."""
        return self._wavefront(index, delay_s)[0]

    def amplitude(self, index: int, delay_s: float = 0.0) -> Array | None:
        """The log-normal amplitude, whose mean square is 1; None without scintillation."""
        return self._wavefront(index, delay_s)[1]

    def exposure(self, index: int) -> Iterator[Instant]:
        """The instants that make up a frame."""
        for delay_s, share in self._instants:
            yield share, *self._wavefront(index, delay_s)

    def _wavefront(self, index: int, delay_s: float) -> tuple[Array, Array | None]:
        strength, amplitude = self.r0_m(index) ** (-5 / 6), None
        if self._layers is not None:
            phase, screen = self._layers.at(index * self._interval_s + delay_s)
            if screen is not None:
                variance = self._layers.log_amplitude_variance * strength**2
                amplitude = np.exp(screen * strength - variance)
        else:
            phase = self._view(self._phase, index, delay_s)
            if self._settings.scintillation_index:
                variance = math.log1p(self._settings.scintillation_index) / 4
                screen = self._view(self._scintillation, index, delay_s)
                scale = math.sqrt(variance / self._scintillation.variance)
                amplitude = np.exp(screen * scale - variance)
        return (phase - phase.mean()) * strength, amplitude

    def _view(self, screens: Screens, index: int, delay_s: float) -> Array:
        if not self._settings.wind_m_s:
            return screens.independent(index)
        return screens.frozen(self._settings.wind_m_s * (index * self._interval_s + delay_s))

    def _phase_spectrum(self, frequency_squared: Array) -> Array:
        """For r0 = 1 m. Adaptive optics flatten it below the actuators' Nyquist frequency."""
        controlled = (self._settings.ao_actuators or 0.0) / (2 * self._diameter_m)
        return self._uncorrected_spectrum(np.maximum(frequency_squared, controlled**2))

    def _uncorrected_spectrum(self, frequency_squared: Array) -> Array:
        return KOLMOGOROV * (frequency_squared + self._outer_per_m**2) ** (-11 / 6)

    def _scintillation_spectrum(self, frequency_squared: Array) -> Array:
        """The log-amplitude behind one weak layer, up to a factor."""
        fresnel_m2 = self._wavelength_m * self._settings.scintillation_height_m
        return frequency_squared ** (-11 / 6) * np.sin(np.pi * fresnel_m2 * frequency_squared) ** 2
