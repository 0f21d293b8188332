"""Gaussian random screens of any isotropic spectrum, with their largest scales intact.

A screen is a sum of sines and cosines on a grid of frequencies that is even at the high end and
geometric towards zero. One matrix product then holds both the finest ripple that the samples can
carry and the tilt from waves a million pupils long, which a plain Fourier screen lacks.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import expit

from bench_sim.draws import Stream, generator
from bench_sim.kernels import normal, phasor
from rtspeckle.frames import Array

Spectrum = Callable[[Array], Array]
"""Power in m^2 against the squared frequency in m^-2."""

# The even part of the grid alone would repeat after this many widths of the screen.
PERIOD_WIDTHS = 1.5
STEPS_PER_E_FOLD = 2.0
# A screen meets at most this many of the overlapping stretches of one frequency.
STRETCHES = 3


def frequency_grid(x_m: Array, lowest_per_m: float) -> tuple[Array, Array]:
    """Frequencies from `lowest_per_m` to the samples' Nyquist limit, and the width of each."""
    spacing_m = x_m[1] - x_m[0]
    step = 1 / (PERIOD_WIDTHS * spacing_m * x_m.size)
    first = np.floor(STEPS_PER_E_FOLD * np.log(min(lowest_per_m / step, 0.01)))
    index = np.arange(first, 0.5 / spacing_m / step) / STEPS_PER_E_FOLD
    return step * STEPS_PER_E_FOLD * np.logaddexp(0, index), step * expit(index)


class Screens:
    """Screens [y, x] on the square grid whose rows and columns lie at `x_m`."""

    def __init__(
        self, x_m: Array, spectrum: Spectrum, lowest_per_m: float, seed: int, stream: Stream
    ) -> None:
        self._x_m, self._seed, self._stream = x_m, seed, stream
        frequency, width = frequency_grid(x_m, lowest_per_m)
        share = 2 * width
        # The lowest frequency stands in for all those below it.
        share[0] = 2 * frequency[0] + width[0]
        power = spectrum(frequency[:, None] ** 2 + frequency**2) * np.outer(share, share)
        self.variance = float(power.sum())
        # Axes of modes run over the frequencies, with a cosine and a sine for each.
        self._amplitude = np.sqrt(power).repeat(2, axis=0).repeat(2, axis=1)
        self._modes = np.exp(2j * np.pi * np.outer(x_m, frequency)).view(np.float64)

        self._stretch_m = 1 / (PERIOD_WIDTHS * width)
        # Fading in and out widens each line. Lowering the carrier keeps its mean square
        # frequency, and with it the variance of the tilt.
        self._carrier = np.sqrt(frequency**2 - (0.25 / self._stretch_m) ** 2)
        self._stretch = lru_cache(2 * STRETCHES * frequency.size)(self._draw_stretch)

    def independent(self, index: int) -> Array:
        """A screen that has nothing in common with those of other indices."""
        rng = generator(self._seed, self._stream, index)
        weights = self._amplitude * normal(self._amplitude.shape, rng)
        return self._modes @ weights @ self._modes.T

    def frozen(self, shift_m: float) -> Array:
        """The view of one endless screen that has moved by `shift_m` towards +x.

        Each frequency along x gets new weights for every stretch of the screen, the longer the
        lower the frequency. Neighbouring stretches fade into each other at constant power.
        """
        x_m = (self._x_m - shift_m)[:, None]
        place = x_m / self._stretch_m
        first = np.floor(place[0])
        distance = (place - first)[:, :, None] - np.arange(STRETCHES)
        fade = phasor(1.0 * (np.abs(distance) < 1), 0.5 * np.pi * distance).real
        waves = phasor(np.ones(place.shape), 2 * np.pi * self._carrier * x_m)
        modes_x = (fade * waves[:, :, None]).view(np.float64).reshape(x_m.size, -1)
        weights = np.concatenate(
            [
                self._stretch(line, int(start) + step)
                for line, start in enumerate(first)
                for step in range(STRETCHES)
            ]
        )
        return weights.T @ modes_x.T

    def _draw_stretch(self, line: int, stretch: int) -> Array:
        """The profiles along y, (2, rows), of one frequency's cosine and sine in one stretch."""
        rng = generator(self._seed, self._stream, line, stretch)
        amplitude = self._amplitude[2 * line]
        return (rng.standard_normal((2, amplitude.size)) * amplitude) @ self._modes.T
