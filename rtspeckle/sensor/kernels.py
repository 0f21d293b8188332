"""The sensor's compiled loops."""

import math

import numpy as np

from rtspeckle.compiled import compiled
from rtspeckle.frames import Array

# Sums may be reordered, but NaN stays NaN.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_MOVES = 3
_HINT = 1e-30
"""The weight of a lost spot's guess: it counts only where no found spot does."""


@compiled()
def repair(image: Array, sharpness: float, margin: float) -> None:
    """Replace, in place, the pixels that light did not make by their finite neighbours' mean.

    Those are NaN or infinite, or exceed `margin` plus `sharpness` times the sum of their four
    neighbours.
    """
    rows, columns = image.shape
    for y in range(rows):
        above, below = image[abs(y - 1)], image[y + 1 if y + 1 < rows else y - 1]
        row = image[y]
        if _row_is_clean(above, row, below, np.float32(sharpness), np.float32(margin)):
            continue
        for x in range(columns):
            total, count = 0.0, 0
            right = row[x + 1 if x + 1 < columns else x - 1]
            for value in (above[x], below[x], row[abs(x - 1)], right):
                if math.isfinite(value):
                    total, count = total + value, count + 1
            mean = total / max(count, 1)
            if not math.isfinite(row[x]) or row[x] > margin + 4 * sharpness * max(mean, 0.0):
                row[x] = mean


@compiled(inline="always")
def _row_is_clean(
    above: Array, row: Array, below: Array, sharpness: np.float32, margin: np.float32
) -> bool:
    clean = (abs(row[0]) <= margin) & (abs(row[-1]) <= margin)
    for x in range(len(row) - 2):
        around = above[x + 1] + below[x + 1] + row[x] + row[x + 2]
        clean &= abs(row[x + 1]) <= margin + sharpness * max(around, np.float32(0))
    return bool(clean)


@compiled(fastmath=_REORDER, error_model="numpy")
def track(
    image: Array,
    sites: Array,
    order: Array,
    guides: Array,
    start: Array,
    floor: Array,
    window: Array,
    out: Array,
) -> None:
    """Find every spot, each starting from where its neighbours' spots went.

    `sites` (n, 2) are the spots' (x, y) at rest, visited in `order`. `guides` (n, k) lists each
    one's neighbours that come earlier, padded with -1; one without any starts at the shift `start`.
    `window` (3, width) holds the cosine and sine of one period, and the taper across them. The
    window moves by whole pixels until the phase of that Fourier coefficient puts the spot in its
    middle. A spot whose coefficient is not above `floor` (n,) is lost.

    `out` (n, 4) gets the shift x and y (the neighbours' for a lost spot), the coefficient's modulus
    (0 for a lost spot) and the sum of counts times sine squared, which sets the photon noise.
    """
    width = window.shape[1]
    half, pixels_per_radian = (width - 1) / 2, width / (2 * math.pi)
    last_x, last_y = image.shape[1] - width, image.shape[0] - width
    across = np.empty(width, np.float32)
    cosine, sine, taper = window[0], window[1], window[2]
    for spot in order:
        guess_x, guess_y, trust = _HINT**2 * start[0], _HINT**2 * start[1], _HINT**2
        for k in range(guides.shape[1]):
            guide = guides[spot, k]
            if guide < 0:
                break
            weight = out[guide, 2] + _HINT
            guess_x += weight * out[guide, 0]
            guess_y += weight * out[guide, 1]
            trust += weight
        guess_x, guess_y = guess_x / trust, guess_y / trust
        x, y = sites[spot, 0] + guess_x, sites[spot, 1] + guess_y
        modulus = spread = 0.0
        for _ in range(_MOVES):
            left = min(max(int(x - half + 0.5), 0), last_x)
            top = min(max(int(y - half + 0.5), 0), last_y)
            across[:] = 0
            real_x = imag_x = real_y = imag_y = squares = np.float32(0)
            for j in range(width):
                line, weight_y, row = np.float32(0), taper[j], np.uint64(top + j)
                for i in range(width):
                    value = image[row, np.uint64(left + i)]
                    across[i] += weight_y * value
                    line += taper[i] * value
                real_y += cosine[j] * line
                imag_y += sine[j] * line
                squares += sine[j] * sine[j] * line
            for i in range(width):
                real_x += cosine[i] * across[i]
                imag_x += sine[i] * across[i]
                squares += sine[i] * sine[i] * across[i]
            modulus = (math.sqrt(real_x**2 + imag_x**2) + math.sqrt(real_y**2 + imag_y**2)) / 2
            spread = float(squares) / 2
            off_x = pixels_per_radian * math.atan2(imag_x, real_x)
            off_y = pixels_per_radian * math.atan2(imag_y, real_y)
            x, y = left + half + off_x, top + half + off_y
            if not modulus > floor[spot] or max(abs(off_x), abs(off_y)) <= 0.6:
                break
        shift_x, shift_y = x - sites[spot, 0], y - sites[spot, 1]
        unguided = trust < 100 * _HINT
        near = unguided or max(abs(shift_x - guess_x), abs(shift_y - guess_y)) < 0.5 * width
        for k in range(guides.shape[1]):
            guide = guides[spot, k]
            if guide >= 0 and out[guide, 2] > 0:  # A dark lenslet must not take its neighbour's.
                apart_x = sites[guide, 0] + out[guide, 0] - x
                apart_y = sites[guide, 1] + out[guide, 1] - y
                near &= apart_x**2 + apart_y**2 > (0.5 * width) ** 2
        inside = -0.3 * width < min(x - half, y - half, last_x + half - x, last_y + half - y)
        if modulus > floor[spot] and near and inside:
            out[spot, 0], out[spot, 1], out[spot, 2] = shift_x, shift_y, modulus
            out[spot, 3] = max(spread, 0.0)
        else:
            out[spot, 0], out[spot, 1], out[spot, 2], out[spot, 3] = guess_x, guess_y, 0.0, 0.0


@compiled(fastmath=True)
def solve_banded(factor: Array, values: Array) -> None:
    """Solve L L^T x = b in place.

    Row j of `factor` (n, band) is column j of L from its diagonal down, with the diagonal element
    inverted. `values` is b followed by `band` zeros.
    """
    count, band = factor.shape
    for j in range(count):
        column, rest = factor[j, 1:], values[j + 1 : j + band]
        values[j] *= factor[j, 0]
        value = values[j]
        for k in range(band - 1):
            rest[k] -= value * column[k]
    for j in range(count - 1, -1, -1):
        column, rest = factor[j, 1:], values[j + 1 : j + band]
        total = np.float32(0)
        for k in range(band - 1):
            total += column[k] * rest[k]
        values[j] = (values[j] - total) * factor[j, 0]
