"""Cubic resampling of a smooth image under an affine map."""

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel, uint64


def warp(source: Array, matrix: Array, shift: Array, size: int) -> Array:
    """Resample an image, so that the result at p = (x, y) is the source at matrix @ p + shift.

    Both positions count from the centre of their image. Beyond the source, its edge continues.

    Args:
        source: (rows, columns).
        matrix: (2, 2), acting on (x, y).
        shift: (x, y), in the source's pixels.
        size: The side of the result, which is square and float32.
    """
    target = np.empty((size, size), np.float32)
    _warp(source, np.asarray(matrix, float), np.asarray(shift, float), target)
    return target


def rotation(angle_deg: float) -> Array:
    """The matrix that turns (x, y) from +x towards +y."""
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cosine, -sine], [sine, cosine]])


@kernel
def _weights(t: float) -> tuple[float, float, float, float]:
    """Keys' cubic convolution, at a fraction t past the second of four samples."""
    half, one = float32(0.5), float32(1)
    u = one - t
    first, last = -half * t * u * u, -half * t * t * u
    return first, u - float32(2) * first + last, t - float32(2) * last + first, last


@kernel
def _warp(source: Array, matrix: Array, shift: Array, target: Array) -> None:
    rows, columns = source.shape
    centre = (target.shape[0] - 1) / 2
    for y in range(target.shape[0]):
        for x in range(target.shape[1]):
            u = matrix[0, 0] * (x - centre) + matrix[0, 1] * (y - centre) + shift[0]
            v = matrix[1, 0] * (x - centre) + matrix[1, 1] * (y - centre) + shift[1]
            u = min(max(u + (columns - 1) / 2, 1.0), columns - 2.000001)
            v = min(max(v + (rows - 1) / 2, 1.0), rows - 2.000001)
            left, top = int(u), int(v)
            a, b, c, d = _weights(float32(u - left))
            down = _weights(float32(v - top))
            total = float32(0)
            for j in range(4):
                row, i = uint64(top - 1 + j), uint64(left - 1)
                total += down[j] * (
                    a * source[row, i]
                    + b * source[row, i + uint64(1)]
                    + c * source[row, i + uint64(2)]
                    + d * source[row, i + uint64(3)]
                )
            target[y, x] = total
