"""The compiled loops of the image model, each beside its adjoint.

Pupil and image grids are even-sized and symmetric about their centres. A field is held *folded*:
as its four parts that are even or odd in x and y, on one quadrant, indexed
[x parity, y parity, row, real or imaginary, column]. Its Fourier transform then takes real cosine
and sine matrices of half the size, a quarter of the arithmetic of a complex matrix transform.
"""

from typing import Any

import numba
import numpy as np

from rtspeckle.frames import Array

float32: Any = numba.float32
uint64: Any = numba.uint64
"""Casts. An unsigned index spares the test for a negative one, which would stop vectorising."""
kernel = numba.njit(cache=True, fastmath=True, error_model="numpy")
"""For loops whose input is known to be finite."""


@kernel
def fold(grid: Array, parts: Array) -> None:
    """Overwrite `parts` [x parity, y parity, row, column] with those of a real grid."""
    half = parts.shape[2]
    for y in range(half):
        upper, lower = grid[half + y], grid[half - 1 - y]
        for x in range(half):
            right, left = uint64(half + x), uint64(half - 1 - x)
            a, b, c, d = upper[right], upper[left], lower[right], lower[left]
            parts[0, 0, y, x], parts[0, 1, y, x] = (a + b) + (c + d), (a + b) - (c + d)
            parts[1, 0, y, x], parts[1, 1, y, x] = (a - b) + (c - d), (a - b) - (c - d)


@kernel
def unfold(parts: Array, grid: Array) -> None:
    """Overwrite `grid` with the adjoint of `fold`."""
    half = parts.shape[2]
    for y in range(half):
        upper, lower = grid[half + y], grid[half - 1 - y]
        for x in range(half):
            right, left = uint64(half + x), uint64(half - 1 - x)
            a, b, c, d = parts[0, 0, y, x], parts[1, 0, y, x], parts[0, 1, y, x], parts[1, 1, y, x]
            upper[right], upper[left] = (a + b) + (c + d), (a - b) + (c - d)
            lower[right], lower[left] = (a + b) - (c + d), (a - b) - (c - d)


@kernel
def fold_pupil(
    aperture: Array, phase: Array, ratio: float, tilt: Array, field: Array, folded: Array
) -> None:
    """Overwrite `field` (2, n, n) with aperture exp(i ratio (phase + tilt)), and `folded` to match.

    `tilt` is the (x, y) of a slope through the grid's centre, in radians a sample.
    """
    size = phase.shape[0]
    half = size // 2
    turns_per_rad = float32(ratio / (2 * np.pi))
    amplitude, angle = aperture.ravel(), phase.ravel()
    real, imaginary = field[0].ravel(), field[1].ravel()
    if tilt[0] != 0 or tilt[1] != 0:
        angle = folded.ravel()  # Free until the field is folded.
        along_x = (np.arange(size).astype(np.float32) - float32((size - 1) / 2)) * tilt[0]
        for y in range(size):
            level, row = tilt[1] * float32(y - (size - 1) / 2), angle[y * size : (y + 1) * size]
            for x in range(size):
                row[x] = phase[y, x] + along_x[x] + level
    for i in range(size * size):
        # Taylor series of the half angle, within +-pi/2, then doubled: libm does not vectorise.
        turns = angle[i] * turns_per_rad
        a = (turns - np.floor(turns + float32(0.5))) * float32(np.pi)
        s = a * a
        sine = float32(1 / 362880) - s * float32(1 / 39916800)
        sine = float32(1 / 120) + s * (float32(-1 / 5040) + s * sine)
        sine = a * (float32(1) + s * (float32(-1 / 6) + s * sine))
        cosine = float32(1 / 40320) - s * float32(1 / 3628800)
        cosine = float32(1 / 24) + s * (float32(-1 / 720) + s * cosine)
        cosine = float32(1) + s * (float32(-0.5) + s * cosine)
        real[i] = amplitude[i] * (float32(1) - float32(2) * sine * sine)
        imaginary[i] = amplitude[i] * float32(2) * sine * cosine
    for y in range(half):
        for part in range(2):
            upper, lower = field[part, half + y], field[part, half - 1 - y]
            for x in range(half):
                right, left = uint64(half + x), uint64(half - 1 - x)
                a, b, c, d = upper[right], upper[left], lower[right], lower[left]
                folded[0, 0, y, part, x] = (a + b) + (c + d)
                folded[0, 1, y, part, x] = (a + b) - (c + d)
                folded[1, 0, y, part, x] = (a - b) + (c - d)
                folded[1, 1, y, part, x] = (a - b) - (c - d)


@kernel
def unfold_pupil(folded: Array, field: Array) -> None:
    """Overwrite `field` (2, n, n) with the adjoint of folding."""
    half = folded.shape[2]
    for y in range(half):
        for part in range(2):
            upper, lower = field[part, half + y], field[part, half - 1 - y]
            for x in range(half):
                right, left = uint64(half + x), uint64(half - 1 - x)
                a, b = folded[0, 0, y, part, x], folded[1, 0, y, part, x]
                c, d = folded[0, 1, y, part, x], folded[1, 1, y, part, x]
                upper[right], upper[left] = (a + b) + (c + d), (a - b) + (c - d)
                lower[right], lower[left] = (a + b) - (c + d), (a - b) - (c - d)


@kernel
def add_pupil_gradient(
    field: Array, returned: Array, ratio: float, first: bool, gradient: Array
) -> tuple[float, float]:
    """With c = 2 conj(field) returned, add ratio Im c and Re c to `gradient` (2, n, n).

    Those are the derivatives in the phase and the log amplitude. `first` overwrites `gradient`.
    Returns the derivatives in the (x, y) of `fold_pupil`'s tilt.
    """
    size, scale, two = field.shape[1], float32(2 * ratio), float32(2)
    axis = np.arange(size).astype(np.float32) - float32((size - 1) / 2)
    columns, by_y = np.zeros(size, np.float32), float32(0)
    for y in range(size):
        by_phase, by_amplitude, row = gradient[0, y], gradient[1, y], float32(0)
        real, imaginary, back, back_imaginary = (
            field[0, y],
            field[1, y],
            returned[0, y],
            returned[1, y],
        )
        if first:
            by_phase[:], by_amplitude[:] = 0, 0
        for x in range(size):
            cross = scale * (real[x] * back_imaginary[x] - imaginary[x] * back[x])
            by_phase[x] += cross
            columns[x] += cross
            row += cross
        for x in range(size):
            by_amplitude[x] += two * (real[x] * back[x] + imaginary[x] * back_imaginary[x])
        by_y += row * axis[y]
    return np.sum(columns * axis), by_y


@kernel
def add_intensity(folded: Array, first: bool, intensity: Array) -> None:
    """Add |E|^2 to `intensity`, or overwrite it if `first`.

    In the quadrant of signs sx, sy: E = even - i sx (odd in x) - i sy (odd in y) - sx sy odd.
    """
    half = folded.shape[2]
    for y in range(half):
        for side in range(2):
            sy = float32(1 - 2 * side)
            row = intensity[half - 1 - y if side else half + y]
            if first:
                row[:] = 0
            for x in range(half):
                ar = folded[0, 0, y, 0, x] + sy * folded[0, 1, y, 1, x]
                ai = folded[0, 0, y, 1, x] - sy * folded[0, 1, y, 0, x]
                br = folded[1, 0, y, 1, x] - sy * folded[1, 1, y, 0, x]
                bi = -folded[1, 0, y, 0, x] - sy * folded[1, 1, y, 1, x]
                row[uint64(half + x)] += (ar + br) * (ar + br) + (ai + bi) * (ai + bi)
                row[uint64(half - 1 - x)] += (ar - br) * (ar - br) + (ai - bi) * (ai - bi)


@kernel
def weigh_field(weights: Array, folded: Array) -> None:
    """Overwrite `folded` with the folded adjoint of weights x E: half the adjoint of |E|^2."""
    half = folded.shape[2]
    parts = np.empty((4, half), np.float32)
    for y in range(half):
        upper, lower = weights[half + y], weights[half - 1 - y]
        for x in range(half):
            right, left = uint64(half + x), uint64(half - 1 - x)
            a, b, c, d = upper[right], upper[left], lower[right], lower[left]
            parts[0, x], parts[1, x] = (a + b) + (c + d), (a - b) + (c - d)
            parts[2, x], parts[3, x] = (a + b) - (c + d), (a - b) - (c - d)
        for part in range(2):
            # The factors of i pair a real part with the imaginary parts of its neighbours.
            sign = float32(1 - 2 * part)
            even, odd = folded[0, 0, y, part], folded[1, 1, y, part]
            odd_x, odd_y = folded[1, 0, y, 1 - part], folded[0, 1, y, 1 - part]
            for x in range(half):
                w, wx, wy, wxy = parts[0, x], parts[1, x], parts[2, x], parts[3, x]
                a, b, c, d = even[x], sign * odd_x[x], sign * odd_y[x], -odd[x]
                even[x] = w * a + wx * b + wy * c + wxy * d
                odd_x[x] = sign * (wx * a + w * b + wxy * c + wy * d)
                odd_y[x] = sign * (wy * a + wxy * b + w * c + wx * d)
                odd[x] = -(wxy * a + wy * b + wx * c + w * d)


@kernel
def correlate(
    source: Array, taps: Array, start_y: int, start_x: int, first: bool, target: Array
) -> None:
    """target[y, x] += sum of taps[0, j] taps[1, i] source[y + start_y + j, x + start_x + i].

    The source is 0 beyond its edges. `first` overwrites the target. The taps come in fours. The
    adjoint is the same call with reversed taps and starts of 1 - count - start.
    """
    size, count = source.shape[0], taps.shape[1]
    pad = abs(start_x) + count
    line = np.zeros(size + 2 * pad, np.float32)
    inner = line[pad : pad + size]
    empty = np.zeros(size, np.float32)
    for y in range(size):
        inner[:] = 0
        for j in range(0, count, 4):
            top = y + start_y + j
            a = source[top] if 0 <= top < size else empty
            b = source[top + 1] if 0 <= top + 1 < size else empty
            c = source[top + 2] if 0 <= top + 2 < size else empty
            d = source[top + 3] if 0 <= top + 3 < size else empty
            p, q, r, s = taps[0, j], taps[0, j + 1], taps[0, j + 2], taps[0, j + 3]
            for x in range(size):
                inner[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x]
        row = target[y]
        if first:
            row[:] = 0
        for i in range(0, count, 4):
            a = line[pad + start_x + i :]
            p, q, r, s = taps[1, i], taps[1, i + 1], taps[1, i + 2], taps[1, i + 3]
            for x in range(size):
                row[x] += p * a[x] + q * a[x + 1] + r * a[x + 2] + s * a[x + 3]
