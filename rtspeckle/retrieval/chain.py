"""Gaussian chains: each wave of the movie, from moment to moment.

A wave at one moment is predicted from the few before it (Vecchia 1988), so its precision matrix is
banded. So is a frame's curvature, which links only the frame's own moments. The Cholesky factor L
of their sum makes the unknowns z = L^H x white, at a cost that is linear in the number of frames.

Vectors are complex64 [moment, wave]. Banded matrices are [row, lag, wave], for column row - lag.
"""

from typing import Any

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.lanes import LANES, imaginary_parts, load, real_parts, store, swapped

_SIGNS = np.tile(np.array([-1, 1], np.float32), LANES // 2)


class Chain:
    """The factor of a prior's precision plus some frames' curvature."""

    def __init__(self, precision: Array, shares: Array, of_mean: Array, of_each: Array) -> None:
        """A frame whose moments have these `shares` adds the curvature
        of_mean x shares shares^T + of_each x diag(shares). Those two are float32 [frame, wave]."""
        self._factor = precision.copy()
        _add_curvature(self._factor, shares, of_mean.astype(np.float32, copy=False), of_each)
        self._parts = self._factor.view(np.float32)
        if self._parts.shape[-1] % LANES:
            raise ValueError("the waves do not fill whole vectors")
        _factorise(self._parts)

    def colour(self, white: Array, out: Array) -> None:
        """out = L^-H white"""
        _solve_backwards(self._parts, white.view(np.float32), out.view(np.float32))

    def colour_adjoint(self, values: Array) -> None:
        """values = L^-1 values"""
        _solve_forwards(self._parts, values.view(np.float32))

    def whiten(self, values: Array, out: Array) -> None:
        """out = L^H values"""
        _multiply_backwards(self._parts, values.view(np.float32), out.view(np.float32))


def multiply(matrix: Array, values: Array) -> Array:
    """A banded Hermitian matrix times a vector."""
    products = matrix[:, 0] * values
    for lag in range(1, min(matrix.shape[1], len(values))):
        products[lag:] += matrix[lag:, lag] * values[:-lag]
        products[:-lag] += matrix[lag:, lag].conj() * values[lag:]
    return products


@kernel
def _add_curvature(matrix: Array, shares: Array, of_mean: Array, of_each: Array) -> None:
    for row in range(len(matrix)):
        frame, moment = divmod(row, len(shares))
        mean, each = of_mean[frame], of_each[frame]
        for lag in range(moment + 1):
            entry, both = matrix[row, lag], shares[moment] * shares[moment - lag]
            own = float32(0) if lag else shares[moment]
            for i in range(len(entry)):
                entry[i] += both * mean[i] + own * each[i]


@kernel
def _factorise(matrix: Array) -> None:
    """In place, on the real view. The diagonal is left as its reciprocal, in both parts."""
    rows, band, width = matrix.shape
    signs = load(_SIGNS, 0)
    for row in range(rows):
        reach = min(band - 1, row)
        for lag in range(reach, -1, -1):
            ours, theirs = row * band * width, (row - lag) * band * width
            for i in range(0, width, LANES):
                entry = load(matrix, ours + lag * width + i)
                for far in range(lag + 1, reach + 1):
                    other = load(matrix, theirs + (far - lag) * width + i)
                    entry -= _times(other, load(matrix, ours + far * width + i), 0 - signs)
                entry = entry * load(matrix, theirs + i) if lag else real_parts(entry)
                store(matrix, ours + lag * width + i, entry)
        diagonal = matrix[row, 0]
        for i in range(width):
            diagonal[i] = float32(1) / np.sqrt(max(diagonal[i], float32(1e-12)))


@kernel
def _times(left: Any, right: Any, signs: Any) -> Any:
    """A complex product. With `_SIGNS` negated, that of the conjugate of `left`."""
    return real_parts(left) * right + signs * imaginary_parts(left) * swapped(right)


@kernel
def _solve_backwards(factor: Array, white: Array, out: Array) -> None:
    (rows, band, width), signs = factor.shape, 0 - load(_SIGNS, 0)
    for row in range(rows - 1, -1, -1):
        for i in range(0, width, LANES):
            value = load(white, row * width + i)
            for lag in range(1, min(band, rows - row)):
                entry = load(factor, ((row + lag) * band + lag) * width + i)
                value -= _times(entry, load(out, (row + lag) * width + i), signs)
            store(out, row * width + i, value * load(factor, row * band * width + i))


@kernel
def _multiply_backwards(factor: Array, values: Array, out: Array) -> None:
    (rows, band, width), signs = factor.shape, 0 - load(_SIGNS, 0)
    for row in range(rows):
        for i in range(width):
            out[row, i] = values[row, i] / factor[row, 0, i]
        for lag in range(1, min(band, rows - row)):
            for i in range(0, width, LANES):
                entry = load(factor, ((row + lag) * band + lag) * width + i)
                term = _times(entry, load(values, (row + lag) * width + i), signs)
                store(out, row * width + i, load(out, row * width + i) + term)


@kernel
def _solve_forwards(factor: Array, values: Array) -> None:
    (rows, band, width), signs = factor.shape, load(_SIGNS, 0)
    for row in range(rows):
        for i in range(0, width, LANES):
            value = load(values, row * width + i)
            for lag in range(1, min(band, row + 1)):
                entry = load(factor, (row * band + lag) * width + i)
                value -= _times(entry, load(values, (row - lag) * width + i), signs)
            store(values, row * width + i, value * load(factor, row * band * width + i))


@kernel
def less_curvature(
    shares: Array, of_mean: Array, of_each: Array, values: Array, offset: Array, gradient: Array
) -> float:
    """For one frame's moments x, with its curvature H: add offset - H x to `gradient`, and return
    Re(offset^H x) - x^H H x / 2. All are seen as float32, with each curvature twice."""
    mean, cost = np.zeros(values.shape[1], np.float32), 0.0
    for moment in range(len(values)):
        value, share = values[moment], shares[moment]
        for i in range(len(mean)):
            mean[i] += share * value[i]
    for moment in range(len(values)):
        value, share, slope, shift = (
            values[moment],
            shares[moment],
            gradient[moment],
            offset[moment],
        )
        part = float32(0)
        for i in range(len(mean)):
            pull = share * (of_mean[i] * mean[i] + of_each[i] * value[i])
            slope[i] += shift[i] - pull
            part += value[i] * (shift[i] - float32(0.5) * pull)
        cost += part
    return cost
