"""Layers of turbulence at their distances, which blow past the pupil and boil."""

import math
from functools import lru_cache

import numpy as np

from bench_sim.draws import Stream, generator
from bench_sim.kernels import normal
from bench_sim.screens import Spectrum, frequency_grid
from rtspeckle.config.simulation import Simulation
from rtspeckle.frames import Array


class Layers:
    """Phase and log-amplitude [y, x] on the square grid whose rows and columns lie at `x_m`.

    Over a distance z, a weak wave of phase with frequency f keeps cos(pi lambda z f^2) of itself,
    and turns sin(pi lambda z f^2) into log-amplitude (Rytov's approximation). That is linear, so
    the layers are added as waves, and any number of them takes one transform for each screen.

    Arrays of waves are [sign of fx, |fx|, fy], with fy > 0.
    """

    def __init__(
        self,
        x_m: Array,
        spectra: tuple[Spectrum, Spectrum],
        lowest_per_m: float,
        wavelength_m: float,
        settings: Simulation,
    ) -> None:
        """`spectra` are those of the phase after and before any adaptive optics."""
        self._seed, self._boiling_s = settings.seed, settings.boiling_s
        distance_m, share, speed_m_s, direction_deg = np.array(settings.layers).T
        self._wind_m_s = speed_m_s * np.exp(1j * np.radians(direction_deg))
        self._frequency, width = frequency_grid(x_m, lowest_per_m)
        width[0] = self._frequency[0] + width[0] / 2  # The lowest stands in for all below it.
        squared = self._frequency[:, None] ** 2 + self._frequency**2
        # Each wave also stands for the one of opposite frequency.
        cell = 2 * np.outer(width, width) * (share / share.sum())[:, None, None]
        fresnel_rad = np.pi * wavelength_m * distance_m[:, None, None] * squared
        self._to_phase = np.sqrt(spectra[0](squared) * cell) * np.cos(fresnel_rad)
        self._to_log_amplitude = np.sqrt(spectra[1](squared) * cell) * np.sin(fresnel_rad)
        self.log_amplitude_variance = 2 * float(np.sum(self._to_log_amplitude**2))

        waves = np.exp(2j * np.pi * np.outer(x_m, self._frequency))
        self._modes_x = np.hstack([waves.real, waves.imag])
        self._modes_y = waves.conj().view(np.float64)
        self._weights = lru_cache(3 * len(share))(self._draw_weights)

    def at(self, time_s: float) -> tuple[Array, Array | None]:
        """Phase and log-amplitude. The second is None when all layers lie in the pupil."""
        phase = np.zeros((2, *self._to_phase.shape[1:]), np.complex128)
        log_amplitude = np.zeros_like(phase)
        for layer in range(len(self._wind_m_s)):
            waves = self._waves(layer, time_s)
            phase += waves * self._to_phase[layer]
            if self._to_log_amplitude[layer, -1, -1]:
                log_amplitude += waves * self._to_log_amplitude[layer]
        if not self.log_amplitude_variance:
            return self._screen(phase), None
        return self._screen(phase), self._screen(log_amplitude)

    def _waves(self, layer: int, time_s: float) -> Array:
        """A layer's weights, blown along. One draw fades into the next at constant power."""
        # The layers take turns at starting a new draw, so that no moment is special.
        draw, part = divmod(time_s / self._boiling_s + layer / len(self._wind_m_s), 1)
        waves = math.cos(0.5 * math.pi * part) * self._weights(layer, int(draw))
        waves += math.sin(0.5 * math.pi * part) * self._weights(layer, int(draw) + 1)
        moved_m = self._wind_m_s[layer] * time_s
        along_x = np.exp(-2j * np.pi * self._frequency * moved_m.real)
        waves *= np.array([along_x, along_x.conj()])[:, :, None]
        waves *= np.exp(-2j * np.pi * self._frequency * moved_m.imag)
        return waves

    def _draw_weights(self, layer: int, draw: int) -> Array:
        size, rng = self._frequency.size, generator(self._seed, Stream.LAYERS, layer, draw)
        return normal((2, size, 2 * size), rng).astype(np.float64).view(np.complex128)

    def _screen(self, waves: Array) -> Array:
        """The real part of the waves' sum, from real products alone."""
        cosines_and_sines = np.vstack([waves[0] + waves[1], 1j * (waves[0] - waves[1])])
        return self._modes_y @ (self._modes_x @ cosines_and_sines.view(np.float64)).T
