"""The Kolmogorov spectrum, and the cosine modes in which it is nearly diagonal."""

import numpy as np
from scipy import fft

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import fold, unfold


def kolmogorov_spectrum(frequency: Array | float, r0: float) -> Array:
    """The phase's power density, 0.023 r0^(-5/3) f^(-11/3), in any one unit of length."""
    return 0.0229 * r0 ** (-5 / 3) * np.asarray(frequency) ** (-11 / 3)


class CosineModes:
    """The orthonormal two-dimensional cosine transform of an even-sized square float32 grid.

    Modes are kept in four blocks by their parity, which halves the arithmetic; `frequency` tells
    which is which.
    """

    def __init__(self, size: int) -> None:
        half = size // 2
        matrix = fft.dct(np.eye(size), norm="ortho", axis=0)[:, half:].astype(np.float32)
        self._analysis = np.array([matrix[0::2], matrix[1::2]])
        self._synthesis = np.ascontiguousarray(self._analysis.transpose(0, 2, 1))
        self._parts, self._scratch = np.empty((2, 2, 2, half, half), np.float32)
        self._scratch_rows = self._scratch.reshape(2, size, half)
        self._part_rows = self._parts.reshape(2, size, half)
        axis = np.arange(size).reshape(half, 2).T / (2 * size)
        frequency = np.hypot(axis[:, None, None, :], axis[None, :, :, None]).clip(1 / (4 * size))
        self.frequency = frequency.reshape(size, size).astype(np.float32)
        """Of each mode, in cycles a sample. A mode's variance is the power density there."""
        self.kolmogorov = kolmogorov_spectrum(self.frequency, 1.0).astype(np.float32)
        """Each mode's variance in turbulence whose r0 is one sample."""

    def to_grid(self, modes: Array, out: Array | None = None) -> Array:
        out = np.empty_like(modes) if out is None else out
        np.matmul(modes.reshape(self._part_rows.shape), self._analysis, out=self._scratch_rows)
        np.matmul(self._synthesis, self._scratch, out=self._parts)
        unfold(self._parts, out)
        return out

    def to_modes(self, grid: Array, out: Array | None = None) -> Array:
        out = np.empty_like(grid) if out is None else out
        fold(grid, self._parts)
        np.matmul(self._analysis, self._parts, out=self._scratch)
        np.matmul(self._scratch_rows, self._synthesis, out=out.reshape(self._part_rows.shape))
        return out
