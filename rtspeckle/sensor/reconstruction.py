"""From slopes to the most probable phase under the Kolmogorov prior.

Lengths are in lenslet pitches and slopes in radians per pitch. Variances are in units of the
turbulence's strength, (pitch / r0)^(5/3), so that the prior is the same for every frame.
"""

import functools

import numpy as np
from scipy import linalg, sparse

from rtspeckle.frames import Array
from rtspeckle.sensor import kernels
from rtspeckle.sensor.geometry import SPACING, Geometry

KOLMOGOROV = 0.0229
"""The phase's spectrum is this times r0^(-5/3) f^(-11/3), with f in cycles per length."""
_MODEL_VARIANCE = 0.3
"""What the grid and the geometric model miss of a fully lit lenslet's slope."""
_NOISE_STEP = 2.0


class Reconstructor:
    """Minimises sum w (slopes - G phase)^2 + phase^T Q phase, with Q the prior's precision.

    Both terms couple only nearby samples, so the normal equations are banded. Their Cholesky factor
    is a tenth of the size of a dense reconstructor, and takes milliseconds to make anew for another
    level of noise or for a frame that lacks some spots.
    """

    def __init__(self, geometry: Geometry, brightness: Array) -> None:
        """`brightness` (n,) is each lenslet's light, 1 for a fully lit one."""
        self._geometry, self._brightness = geometry, brightness
        self.precision = kolmogorov_precision(geometry.size)
        axis = (np.arange(geometry.size) - (geometry.size - 1) / 2) * SPACING
        x, y = np.meshgrid(axis, axis)
        self._planes = np.array([x.ravel(), y.ravel()], np.float32)
        disc = np.hypot(x, y).ravel() <= geometry.radius
        self.piston = (disc / disc.sum()).astype(np.float32)
        """(size^2,) the weights of the mean over the pupil."""
        self._system = functools.lru_cache(maxsize=6)(self._factorise)

    def weights(self, noise: float, lost: Array) -> Array:
        """(n,) inverse variances, given a fully lit lenslet's `noise` variance. Zero at `lost`."""
        light = np.minimum(self._brightness, 1)
        weights = 1 / (_MODEL_VARIANCE / light**1.5 + noise / self._brightness**1.5)
        weights[lost] = 0
        return weights

    def __call__(self, slopes: Array, noise: float, lost: Array) -> Array:
        """The float32 phase (size, size), of zero mean over the pupil, from `slopes` (n, 2)."""
        level = round(np.log1p(noise / _MODEL_VARIANCE) / np.log(_NOISE_STEP))
        factor, adjoint, shares = self._system(level, tuple(lost.tolist()))
        # The prior has nothing to say on tilt, which goes around it with unit gain.
        tilt = shares @ slopes
        values = np.zeros(sum(factor.shape), np.float32)
        phase = values[: len(factor)]
        phase[:] = adjoint @ (slopes - tilt).ravel()
        kernels.solve_banded(factor, values)
        phase += tilt.astype(np.float32) @ self._planes
        phase -= self.piston @ phase
        return phase.reshape(self._geometry.size, -1)

    def _factorise(self, level: int, lost: tuple[int, ...]) -> tuple[Array, sparse.sparray, Array]:
        weights = self.weights(_MODEL_VARIANCE * (_NOISE_STEP**level - 1), np.array(lost, int))
        response = self._geometry.response
        adjoint = response.T @ sparse.diags_array(np.repeat(weights, 2))
        # Nothing measures the piston; holding one sample fixes it and leaves the shape alone.
        middle = self._geometry.size // 2 * (self._geometry.size + 1)
        anchor = sparse.coo_array(([1.0], ([middle], [middle])), self.precision.shape)
        factor = banded_cholesky(adjoint @ response + self.precision + anchor).T
        factor[:, 0] = 1 / factor[:, 0]
        factor[np.abs(factor) < 1e-12] = 0  # Denormal products are slow.
        return np.ascontiguousarray(factor, np.float32), adjoint, weights / weights.sum()


def banded_cholesky(matrix: sparse.sparray) -> Array:
    """The lower factor of a symmetric banded matrix, in LAPACK's layout.

    The band is filled up to a multiple of 16 below the diagonal, which suits vector instructions.
    """
    lower = sparse.tril(matrix, format="coo")
    depth = lower.row - lower.col
    band = np.zeros((-(-depth.max() // 16) * 16 + 1, lower.shape[0]), order="F")
    band[depth, lower.col] = lower.data
    return linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)


def kolmogorov_precision(size: int) -> sparse.csr_array:
    """The inverse covariance of turbulence of unit strength on the grid, as a sparse matrix.

    It is a times the squared gradient plus b times the squared curvature, whose spectrum
    a L + b L^2 (L is the discrete Laplacian's) is fitted to the inverse of Kolmogorov's over the
    frequencies where the prior matters. The edges are free, so the phase runs on smoothly.
    """
    frequency = (np.arange(24) + 0.5) / 48  # Cycles per sample.
    folds = (frequency[:, None] + np.arange(-2, 3)) / SPACING
    squares = folds[:, None, :, None] ** 2 + folds[None, :, None, :] ** 2
    spectrum = KOLMOGOROV * (squares ** (-11 / 6)).sum((2, 3)) / SPACING**2
    line = 4 * np.sin(np.pi * frequency) ** 2
    laplacian = line + line[:, None]
    terms = np.c_[(laplacian * spectrum).ravel(), (laplacian**2 * spectrum).ravel()]
    emphasis = laplacian.ravel() ** -0.5
    a, b = np.linalg.lstsq(terms * emphasis[:, None], emphasis)[0]

    same = sparse.eye_array(size, format="csr")
    step = same[1:] - same[:-1]
    bend = step[1:] - step[:-1]
    steps, bends = step.T @ step, bend.T @ bend
    line_energy = a * steps + b * bends
    energy = sparse.kron(same, line_energy) + sparse.kron(line_energy, same)
    return sparse.csr_array(energy + 2 * b * sparse.kron(steps, steps))
