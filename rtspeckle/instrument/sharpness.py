"""Cosmic rays and unknown hot pixels: whatever is sharper than light through the pupil can be."""

import functools
import itertools
import math

import numpy as np
from scipy import optimize, special

from rtspeckle.compiled import compiled
from rtspeckle.frames import Array

COARSEST_PX = 1.15
"""With fewer pixels per lambda/D, a star can fall into one pixel, and nothing is too sharp."""
_FALSE_ALARM = 1e-10
"""The chance that a pixel of a noiseless speckle pattern exceeds a limit."""
_NEVER = 1e12
_SIGMAS = 7.0
_ABOVE_SURROUNDINGS = 10.0
_TAIL_E = 15.0
"""Covers the tails of Poisson and multiplication noise at a few photons."""


def sharpness_limits(resolution_px: float) -> tuple[float, float]:
    """The largest ratios of a pixel to the sum of its eight neighbours, and of the faintest six.

    The first finds lone pixels, and the second tracks. `resolution_px` is lambda/D.
    """
    # A band's blue end is sharper than its centre, and the pixel scale may be stated wrong.
    lone, track = _limits(math.floor(0.9 * min(resolution_px, 10) * 20) / 20)
    # Below Nyquist sampling, a diffraction ring can be one pixel wide, just like a track.
    return lone, track if resolution_px >= 2 else _NEVER


@functools.lru_cache(maxsize=64)
def _limits(resolution_px: float) -> tuple[float, float]:
    y, x = np.array([[0, -1, -1, -1, 0, 1, 1, 1, 0], [0, -1, 0, 1, 1, 1, 0, -1, -1]])
    reach = np.pi * np.hypot(x - x[:, None], y - y[:, None]) / resolution_px + 1e-9
    # By symmetry, one of the two that are left out is the first corner or the first side.
    left_out = [pair for pair in itertools.combinations(range(1, 9), 2) if pair[0] <= 2]
    lone = track = 0.0
    for hole in (1e-3, 0.6):
        coherence = 2 * (special.j1(reach) - hole * special.j1(hole * reach)) / reach
        coherence = coherence / (1 - hole**2) + 1e-6 * np.eye(9)
        lone = max(lone, _speckle_limit(coherence))
        for pair in left_out:
            track = max(track, _speckle_limit(np.delete(np.delete(coherence, pair, 0), pair, 1)))
    return lone, track


def _speckle_limit(coherence: Array) -> float:
    """The ratio k at which |E0|^2 - k sum |Ei|^2 is positive with the chance `_FALSE_ALARM`.

    For a circular Gaussian field that form has one positive eigenvalue p, and the chance is the
    product of p / (p - n) over the negative ones.
    """
    root = np.linalg.cholesky(coherence)

    def log_excess(log_ratio: float) -> float:
        signs = np.where(np.arange(len(root)) == 0, 1, -math.exp(log_ratio))
        values = np.linalg.eigvalsh(root.T * signs @ root)
        return float(-np.log1p(-values[:-1] / values[-1]).sum() - math.log(_FALSE_ALARM))

    return math.exp(optimize.brentq(log_excess, -4, 6, xtol=1e-2))


@compiled()
def mask_defects(
    electrons: Array, variance: Array, valid: Array, saturated: Array, lone: float, track: float
) -> None:
    """Zero `electrons` and `valid` where a limit is exceeded, and where the charge spilled."""
    rows, columns = electrons.shape
    suspect = np.ones(columns, np.bool_)
    hits = []
    for y in range(rows):
        suspect[:] = True
        inner = 0 < y < rows - 1
        some = not inner or _screen(electrons, y, np.float32(lone), np.float32(track), suspect)
        for x in range(0, columns, 1 if some else max(columns - 1, 1)):
            if not (suspect[x] and electrons[y, x] > _TAIL_E):
                continue
            if _is_defect(electrons, variance[y, x], valid, saturated, lone, track, y, x):
                hits.append((y, x))
    spill = [pixel for y, x in hits for pixel in _spill(electrons, variance[y, x], valid, y, x)]
    for y, x in hits + spill:
        electrons[y, x] = valid[y, x] = 0


@compiled(fastmath=True)
def _screen(electrons: Array, y: int, lone: np.float32, track: np.float32, suspect: Array) -> bool:
    """A test of a row's inner pixels that vectorises, and passes all that `_is_defect` would."""
    above, row, below = electrons[y - 1], electrons[y], electrons[y + 1]
    found, zero = False, np.float32(0)
    for x in range(len(row) - 2):
        a, b, c, d = above[x], above[x + 1], above[x + 2], row[x]
        e, f, g, h = row[x + 2], below[x], below[x + 1], below[x + 2]
        total = a + b + c + d + e + f + g + h
        first = max(max(max(a, b), max(c, d)), max(max(e, f), max(g, h)))
        second = _second_highest(a, b, c, d, e, f, g, h)
        allowed = min(lone * total, track * (total - first - second))
        sharp = row[x + 1] > max(allowed, zero) + np.float32(_TAIL_E)
        suspect[x + 1] = sharp
        found |= sharp
    return found


@compiled(fastmath=True, inline="always")
def _second_highest(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
) -> float:
    ab, cd, ef, gh = max(a, b), max(c, d), max(e, f), max(g, h)
    losers = max(max(min(a, b), min(c, d)), max(min(e, f), min(g, h)))
    return max(max(losers, min(max(ab, cd), max(ef, gh))), max(min(ab, cd), min(ef, gh)))


@compiled(inline="always")
def _is_defect(
    electrons: Array,
    variance: float,
    valid: Array,
    saturated: Array,
    lone: float,
    track: float,
    y: int,
    x: int,
) -> bool:
    rows, columns = electrons.shape
    total, lowest, first, second, count = 0.0, 0.0, 0.0, 0.0, 0
    for j in range(max(y - 1, 0), min(y + 2, rows)):
        for i in range(max(x - 1, 0), min(x + 2, columns)):
            if saturated[j, i]:
                return False
            if valid[j, i] and (j != y or i != x):
                value = electrons[j, i]
                total, count, lowest = total + value, count + 1, min(lowest, value)
                first, second = max(first, value), max(second, min(first, value))
    if count < 3:
        return False
    # An unknown neighbour may be the brightest, and too high an offset must not sharpen anything.
    eight = total + (8 - count) * 2 * first - 8 * lowest
    six = eight - first - second + 2 * lowest
    value = electrons[y, x] - lowest
    if not (_exceeds(value, lone, eight, variance) or _exceeds(value, track, six, variance)):
        return False
    # A diffraction ring has the shape of a track, but more rings lie beside it.
    return bool(value > _ABOVE_SURROUNDINGS * (_surroundings(electrons, valid, y, x) - lowest))


@compiled(inline="always")
def _exceeds(value: float, limit: float, around: float, variance: float) -> bool:
    around = max(around, 0.0)
    noise = limit * around + variance + limit**2 * (around + 8 * variance)
    return value > limit * around + _SIGMAS * math.sqrt(noise) + _TAIL_E


@compiled()
def _surroundings(electrons: Array, valid: Array, y: int, x: int) -> float:
    """The 70th percentile of the valid pixels that are two steps away."""
    rows, columns = electrons.shape
    ring = [
        electrons[j, i]
        for j in range(max(y - 2, 0), min(y + 3, rows))
        for i in range(max(x - 2, 0), min(x + 3, columns))
        if valid[j, i] and max(abs(j - y), abs(i - x)) == 2
    ]
    return float(sorted(ring)[len(ring) * 7 // 10]) if ring else 0.0


@compiled()
def _spill(
    electrons: Array, variance: float, valid: Array, y: int, x: int
) -> list[tuple[int, int]]:
    """The neighbours of a hit that stand out from its surroundings."""
    rows, columns = electrons.shape
    level = max(_surroundings(electrons, valid, y, x), 0.0)
    highest = 3 * level + 5 * math.sqrt(level + variance + 1)
    return [
        (j, i)
        for j in range(max(y - 1, 0), min(y + 2, rows))
        for i in range(max(x - 1, 0), min(x + 2, columns))
        if electrons[j, i] > highest
    ]
