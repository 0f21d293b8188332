"""The two loops that NumPy runs too slowly: complex exponentials, and photon noise."""

import math

import numpy as np
from numba import njit

from rtspeckle.frames import Array

# From this mean on, the expansion of the Poisson quantile replaces its summation.
EXPANSION_FROM = 8.0
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(8)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(8)))


def phasor(amplitude: Array, phase_rad: Array) -> Array:
    """amplitude x exp(i phase), for float64 arrays of one shape, good to 1e-13."""
    field = np.empty(phase_rad.shape, np.complex128)
    _phasor(amplitude.ravel(), phase_rad.ravel(), field.reshape(-1).view(np.float64))
    return field


@njit(cache=True, fastmath={"contract"})
def _phasor(amplitude: Array, phase_rad: Array, parts: Array) -> None:
    # Taylor series at a quarter of the angle, doubled twice: unlike libm, this vectorises.
    for i in range(phase_rad.size):
        turns = phase_rad[i] * (0.5 / math.pi)
        angle = (turns - np.rint(turns)) * (0.5 * math.pi)
        square = angle * angle
        sine = cosine = 0.0
        for n in range(8):
            sine = sine * square + _SINE[n]
            cosine = cosine * square + _COSINE[n]
        sine *= angle
        sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        parts[2 * i] = amplitude[i] * (cosine * cosine - sine * sine)
        parts[2 * i + 1] = amplitude[i] * 2 * sine * cosine


def poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Poisson counts as float64.

    Small means are drawn exactly, by inversion. Larger ones take the Cornish-Fisher expansion of
    the quantile about a normal draw w, to the term in 1 / mean.
    """
    faint = np.count_nonzero(mean < EXPANSION_FROM)
    counts = np.empty(mean.shape)
    normals = rng.standard_normal(mean.size - faint)
    _poisson(mean.ravel(), rng.random(faint), normals, counts.reshape(-1))
    return counts


@njit(cache=True, error_model="numpy")
def _poisson(means: Array, uniforms: Array, normals: Array, counts: Array) -> None:
    faint = 0
    for i in range(means.size):
        mean = means[i]
        if mean < EXPANSION_FROM:
            term = math.exp(-mean)
            left = uniforms[faint] - term
            faint += 1
            count = 0.0
            while left > 0 and term > 0:
                count += 1
                term *= mean / count
                left -= term
            counts[i] = count
        else:
            w = normals[i - faint]
            square, root = w * w, math.sqrt(mean)
            second = (-8 / 405 + square * (7 / 810 + square * (1 / 270))) / root
            first = (second - w * (1 / 36 + square * (1 / 72))) / root
            counts[i] = max(np.floor(mean + root * w + 1 / 3 + square * (1 / 6) + first), 0.0)
