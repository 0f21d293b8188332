"""What NumPy does too slowly: complex exponentials, and random draws for every pixel."""

import math

import numpy as np
from scipy.special import ndtri

from rtspeckle.compiled import compiled
from rtspeckle.frames import Array

# From this mean on, the expansion of the Poisson quantile replaces its summation.
EXPANSION_FROM = 6.0
# Below that mean, larger counts are rarer than the step of a float32 uniform draw.
_LARGEST_INVERTED = 24
_BLOCK = 512
_QUANTILES = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
_TAILS_FROM = 3.5
_EXPONENTIAL = tuple(1 / math.factorial(n) for n in reversed(range(10)))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(8)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(8)))


def phasor(amplitude: Array, phase_rad: Array) -> Array:
    """amplitude x exp(i phase), for float64 arrays of one shape, good to 1e-13."""
    field = np.empty(phase_rad.shape, np.complex128)
    _phasor(amplitude.ravel(), phase_rad.ravel(), field.reshape(-1).view(np.float64))
    return field


@compiled(fastmath={"contract"})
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


@compiled()
def add_intensity(intensity: Array, field: Array) -> None:
    """Add a field's squared modulus to `intensity`, which has its shape."""
    for row in range(field.shape[0]):
        for column in range(field.shape[1]):
            value = field[row, column]
            intensity[row, column] += value.real * value.real + value.imag * value.imag


def normal(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Standard normal draws as float32: 16 random bits choose one of as many equally likely bins.

    A bin's middle stands for it, but for the wide bins of the tails, where the draw is exact.
    """
    size = math.prod(shape)
    bins = rng.bit_generator.random_raw(size // 4 + 1).view(np.uint16)[:size]
    draws = _QUANTILES.take(bins)
    tails = np.flatnonzero(np.abs(draws) > _TAILS_FROM)
    draws[tails] = ndtri((bins[tails] + rng.random(tails.size)) / _QUANTILES.size)
    return draws.reshape(shape)


def poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Poisson counts as float64, for float64 means that are not negative.

    Small means are drawn by inversion. Larger ones take the Cornish-Fisher expansion of the
    quantile about a normal draw w, to the term in 1 / mean.
    """
    counts = np.empty(mean.shape)
    uniforms = rng.random(mean.size, np.float32)
    _poisson(mean.ravel(), uniforms, normal((mean.size,), rng), counts.reshape(-1))
    return counts


@compiled(error_model="numpy", fastmath={"contract"})
def _poisson(means: Array, uniforms: Array, normals: Array, counts: Array) -> None:
    # Both draws are made for every pixel, since loops without branches vectorise.
    terms, lefts = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, means.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        mean, uniform, w, count = means[block], uniforms[block], normals[block], counts[block]
        for i in range(mean.size):
            term = 0.0
            for n in range(10):
                term = term * (mean[i] * (-1 / 16)) + _EXPONENTIAL[n]
            terms[i] = term**16
            lefts[i] = uniform[i] - terms[i]
            count[i] = 0.0
        for k in range(1, _LARGEST_INVERTED, 4):
            for i in range(mean.size):
                term, left, passed = terms[i], lefts[i], count[i]
                for step in range(4):
                    passed += 1.0 if left > 0 else 0.0
                    term *= mean[i] * (1 / (k + step))
                    left -= term
                terms[i], lefts[i], count[i] = term, left, passed
        for i in range(mean.size):
            root, square = math.sqrt(mean[i]), w[i] * w[i]
            inverse = 1 / root
            second = (-8 / 405 + square * (7 / 810 + square * (1 / 270))) * inverse
            first = (second - w[i] * (1 / 36 + square * (1 / 72))) * inverse
            expanded = np.floor(mean[i] + root * w[i] + 1 / 3 + square * (1 / 6) + first)
            count[i] = count[i] if mean[i] < EXPANSION_FROM else max(expanded, 0.0)
