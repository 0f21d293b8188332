"""The Kolmogorov spectrum, and the cosine modes in which it is nearly diagonal."""

import numpy as np
from scipy import fft

from rtspeckle.frames import Array


def kolmogorov_spectrum(frequency: Array | float, r0: float) -> Array:
    """The phase's power density, 0.023 r0^(-5/3) f^(-11/3), in any one unit of length."""
    return 0.0229 * r0 ** (-5 / 3) * np.asarray(frequency) ** (-11 / 3)


class CosineModes:
    """The orthonormal two-dimensional cosine transform of a square float32 grid."""

    def __init__(self, size: int) -> None:
        self._analysis = fft.dct(np.eye(size), norm="ortho", axis=0).astype(np.float32, order="C")
        self._synthesis = np.ascontiguousarray(self._analysis.T)
        self._scratch = np.empty((size, size), np.float32)
        axis = np.arange(size) / (2 * size)
        self.frequency = np.hypot(axis[:, None], axis).clip(axis[1] / 2).astype(np.float32)
        """Of each mode, in cycles a sample. A mode's variance is the power density there."""

    def to_grid(self, modes: Array, out: Array | None = None) -> Array:
        np.matmul(self._synthesis, modes, out=self._scratch)
        return np.matmul(self._scratch, self._analysis, out=out)

    def to_modes(self, grid: Array, out: Array | None = None) -> Array:
        np.matmul(self._analysis, grid, out=self._scratch)
        return np.matmul(self._scratch, self._synthesis, out=out)
