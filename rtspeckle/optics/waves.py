"""Plane waves across the pupil: the basis in which a wind only turns each amplitude's phase.

A map is the sum of sqrt(2) / period x Re(amplitude exp(2 pi i f . x)) over half of the frequency
plane, so the real and the imaginary part of an amplitude each have the map's power density as their
variance. Amplitudes are complex64 [sign of fx, fy, fx], and reach 0.4 cycles a sample.
"""

from typing import NamedTuple

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.planes import as_grid, as_planes, join, mix, planes, product, split
from rtspeckle.optics.turbulence import kolmogorov_spectrum

PERIOD = 1.25
"""The waves' period over the grid's side. It exceeds 1 so that air which leaves the pupil on one
side does not enter it on the other."""


class Transform(NamedTuple):
    """The transform's cosines and sines, with work arrays."""

    analysis: Array
    """[cosine or sine, frequency, place]"""
    synthesis: Array
    """[cosine or sine, place, frequency]"""
    blocks: Array
    halfway: Array
    quarters: Array


class PlaneWaves:
    """The plane waves of a (size, size) grid, whose size must be even. It holds work arrays."""

    def __init__(self, size: int) -> None:
        half, period = size // 2, PERIOD * size
        self.size, self.shape = size, (2, half, half)
        self.fy = (np.arange(half) + 0.5) / period
        self.fx = np.array([self.fy, -self.fy])
        """In cycles a sample, along the axes of the amplitudes."""
        self.frequency = np.hypot(self.fx[:, None], self.fy[:, None]).astype(np.float32)
        self.kolmogorov = kolmogorov_spectrum(self.frequency, 1.0).astype(np.float32)
        """Each wave's variance in turbulence whose r0 is one sample."""
        angle = 2 * np.pi * np.outer(self.fy, np.arange(half) + 0.5)
        matrices = np.array([np.cos(angle), np.sin(angle)]) * 2**0.25 / period**0.5
        work = planes(4, half, half), planes(half, half), planes(4, half, half)
        self.transform = Transform(as_planes(matrices), as_planes(matrices.swapaxes(1, 2)), *work)

    def to_grids(self, amplitudes: Array) -> Array:
        """The new float32 maps (..., size, size) of complex amplitudes (..., *shape)."""
        grids = np.empty((*amplitudes.shape[:-3], self.size, self.size), np.float32)
        flat = np.ascontiguousarray(amplitudes, np.complex64).reshape(-1, *self.shape)
        _to_grids(self.transform, flat, grids.reshape(-1, self.size, self.size))
        return grids

    def from_grids(self, grids: Array) -> Array:
        """The adjoint of `to_grids`. It inverts that for a smooth map that fades at its edge."""
        amplitudes = np.empty((*grids.shape[:-2], *self.shape), np.complex64)
        flat = as_grid(grids).reshape(-1, self.size, self.size)
        _from_grids(self.transform, flat, amplitudes.reshape(-1, *self.shape))
        return amplitudes


@kernel
def synthesise(transform: Transform, amplitudes: Array, quarters: Array) -> None:
    """Overwrite `quarters` with those of the map."""
    half, blocks, halfway = amplitudes.shape[1], transform.blocks, transform.halfway
    for y in range(half):
        right, left = amplitudes[0, y], amplitudes[1, y]
        even, odd_y, odd_x, odd = blocks[0, y], blocks[1, y], blocks[2, y], blocks[3, y]
        for x in range(half):
            even[x], odd[x] = left[x].real + right[x].real, left[x].real - right[x].real
            odd_y[x], odd_x[x] = -left[x].imag - right[x].imag, left[x].imag - right[x].imag
    for part in range(4):
        product(blocks[part], transform.analysis[part >> 1], half, halfway)
        product(transform.synthesis[part & 1], halfway, half, quarters[part])
    mix(quarters)


@kernel
def analyse(transform: Transform, quarters: Array, amplitudes: Array) -> None:
    """The adjoint of `synthesise`. It overwrites both arrays."""
    half, blocks, halfway = amplitudes.shape[1], transform.blocks, transform.halfway
    mix(quarters)
    for part in range(4):
        product(transform.analysis[part & 1], quarters[part], half, halfway)
        product(halfway, transform.synthesis[part >> 1], half, blocks[part])
    for y in range(half):
        right, left = amplitudes[0, y], amplitudes[1, y]
        even, odd_y, odd_x, odd = blocks[0, y], blocks[1, y], blocks[2, y], blocks[3, y]
        for x in range(half):
            right[x] = complex(even[x] - odd[x], -odd_y[x] - odd_x[x])
            left[x] = complex(even[x] + odd[x], odd_x[x] - odd_y[x])


@kernel
def _to_grids(transform: Transform, amplitudes: Array, grids: Array) -> None:
    for index in range(len(grids)):
        synthesise(transform, amplitudes[index], transform.quarters)
        join(transform.quarters, grids[index])


@kernel
def _from_grids(transform: Transform, grids: Array, amplitudes: Array) -> None:
    for index in range(len(grids)):
        split(grids[index], transform.quarters)
        analyse(transform, transform.quarters, amplitudes[index])
