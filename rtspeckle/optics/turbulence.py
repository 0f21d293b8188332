"""The Kolmogorov spectrum, and the cosine modes in which it is nearly diagonal."""

import numpy as np
from scipy import fft

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.planes import (
    as_grid,
    as_planes,
    copy_corner,
    join,
    mix,
    planes,
    product,
    split,
)


def kolmogorov_spectrum(frequency: Array | float, r0: float) -> Array:
    """The phase's power density, 0.023 r0^(-5/3) f^(-11/3), in rad^2 x length^2.

    `r0` may be in any unit of length, and `frequency` is in cycles for each such unit.
    """
    return 0.0229 * r0 ** (-5 / 3) * np.asarray(frequency) ** (-11 / 3)


def scintillation_share(frequency: Array, fresnel: float) -> Array:
    """The ratio of the log amplitude's power to the phase's, if all the turbulence is at altitude.

    One layer at distance z gives sin^2 u, with u = pi (f x fresnel)^2 and fresnel^2 = lambda z.
    Layers over a range of distances smooth that to a curve which rises as u^2 and levels at 1/2.
    `fresnel` may be in any unit of length, and `frequency` is in cycles for each such unit.
    """
    square = np.square(np.float32(np.pi * fresnel**2) * np.square(frequency))
    return square / (1 + 2 * square)


def scintillation_index(share: float, fresnel_over_r0: float) -> float:
    """The weak-turbulence scintillation index, 4 var(log amplitude).

    `share` is the part of the turbulence that is at altitude, and `fresnel_over_r0` is sqrt(lambda
    z) / r0 for its distance z.
    """
    # The integral of x^(-8/3) x^4 / (1 + x^4) over x > 0 is pi / (4 sin(7 pi / 12)).
    integral = np.pi / (4 * np.sin(7 * np.pi / 12)) / 2 * (2 * np.pi**2) ** (5 / 12)
    return float(8 * np.pi * share * integral * kolmogorov_spectrum(1.0, 1 / fresnel_over_r0))


class CosineModes:
    """The orthonormal two-dimensional cosine transform of a (size, size) float32 grid.

    The size must be even. The modes are stored in four blocks by their parity, which halves the
    arithmetic, so use `frequency` to identify them. It holds work arrays.
    """

    def __init__(self, size: int) -> None:
        half = size // 2
        matrix = fft.dct(np.eye(size), norm="ortho", axis=0)[:, half:].astype(np.float32)
        matrices = np.array([matrix[0::2], matrix[1::2]])
        self._analysis, self._synthesis = as_planes(matrices), as_planes(matrices.swapaxes(1, 2))
        self._work = planes(6, half, half)
        axis = np.arange(size).reshape(half, 2).T / (2 * size)
        frequency = np.hypot(axis[:, None, None, :], axis[None, :, :, None]).clip(1 / (4 * size))
        self.frequency = frequency.reshape(size, size).astype(np.float32)
        """Of each mode, in cycles a sample. A mode's variance is the power density there."""
        self.kolmogorov = kolmogorov_spectrum(self.frequency, 1.0).astype(np.float32)
        """Each mode's variance in turbulence whose r0 is one sample."""

    def to_grid(self, modes: Array, out: Array | None = None) -> Array:
        """The (size, size) map with these (size, size) coefficients, in `out` if given."""
        out = np.empty_like(self.frequency) if out is None else out
        _to_grid(self._checked(modes), self._analysis, self._synthesis, self._work, out)
        return out

    def to_modes(self, grid: Array, out: Array | None = None) -> Array:
        """The inverse of `to_grid`, which is also its adjoint."""
        out = np.empty_like(self.frequency) if out is None else out
        _to_modes(self._checked(grid), self._analysis, self._synthesis, self._work, out)
        return out

    def _checked(self, values: Array) -> Array:
        if values.shape != self.frequency.shape:
            raise ValueError(f"a grid of shape {values.shape} is not that of these modes")
        return as_grid(values)


@kernel
def _to_grid(modes: Array, analysis: Array, synthesis: Array, work: Array, grid: Array) -> None:
    half = len(grid) // 2
    blocks, parts, block, halfway = modes.reshape(4, half, half), work[:4], work[4], work[5]
    for part in range(4):
        copy_corner(blocks[part], half, block)
        product(block, analysis[part >> 1], half, halfway)
        product(synthesis[part & 1], halfway, half, parts[part])
    mix(parts)
    join(parts, grid)


@kernel
def _to_modes(grid: Array, analysis: Array, synthesis: Array, work: Array, modes: Array) -> None:
    half = len(grid) // 2
    blocks, parts, block, halfway = modes.reshape(4, half, half), work[:4], work[4], work[5]
    split(grid, parts)
    mix(parts)
    for part in range(4):
        product(analysis[part & 1], parts[part], half, halfway)
        product(halfway, synthesis[part >> 1], half, block)
        copy_corner(block, half, blocks[part])
