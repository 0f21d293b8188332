"""Broad static patterns about the star, which the filter leaves in the sharp part.

Wind and dispersion leave one or two lobes on each side of the star, and the model's square grids
four, eight or more. Each order that a map shows is projected out of it.
"""

from dataclasses import dataclass

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.levels import sigmas_above_one
from rtspeckle.frames import Array

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
"""Cycles around the star."""
SHORTEST_CYCLE = 2.0
"""In lambda/D along a ring. A pattern begins where its cycle is this long, so it is no peak."""
RING_RATIO = 1.5
"""Between the radii at which a pattern's profile is free."""
PATTERN_SIGMA = 4.0
"""An order costs a near companion 1 to 2 % of its S/N, so it must be seen beyond doubt."""


@dataclass(frozen=True)
class Patterns:
    """A projection for maps of the statistic's sharp part."""

    orders: tuple[int, ...]
    basis: Array
    """(pixel, shape), orthonormal, for maps that are divided by `root_variance`."""
    root_variance: Array

    def of(self, maps: Array) -> Array:
        """What the patterns explain of a map, or of a stack of them."""
        rows = (maps / self.root_variance).reshape(-1, len(self.basis))
        return (rows @ self.basis @ self.basis.T).reshape(maps.shape) * self.root_variance


def find_patterns(
    grid: OffsetGrid, rest: Array, departures: Array, variance: Array, levels: Array
) -> Patterns | None:
    """The orders in which `rest`, the sharp sum without its companions, varies more than by chance.

    `departures` are the blocks', and `levels` the map's random variance and its whole one.
    """
    root = np.sqrt(np.where(variance > 0, variance, np.inf))
    random, whole = root * np.sqrt(levels)
    seen, chance = (rest / whole).ravel(), (departures / random).reshape(len(departures), -1)
    found, shapes = [], []
    for order in ORDERS:
        rows = _shapes(grid, order)
        if not len(rows) or not chance.any():
            continue
        basis = _orthonormal(rows)
        level = np.mean((seen @ basis) ** 2 / (np.sum((chance @ basis) ** 2, axis=0) + 1e-300))
        # The variance of each shape rests on the blocks, and neighbouring shapes share noise.
        samples = 1 / (1.5 / len(rows) + 1 / len(departures))
        if sigmas_above_one(level, samples) > PATTERN_SIGMA:
            found.append(order)
            shapes += list(rows * (variance > 0).ravel())
    if not found:
        return None
    return Patterns(tuple(found), _orthonormal(np.array(shapes)), np.sqrt(variance + 1e-300))


def _shapes(grid: OffsetGrid, order: int) -> Array:
    """(shape, pixel): the cosine and the sine, each times triangles in log separation."""
    first_px = max(SHORTEST_CYCLE * order / (2 * np.pi), 1) * max(grid.resolution_px, 2)
    steps = np.log(np.maximum(grid.separation.ravel(), 1e-9) / first_px) / np.log(RING_RATIO)
    knots = np.arange(1, np.log(1.4 * grid.radius_px / first_px) / np.log(RING_RATIO) + 0.5)
    if not len(knots):
        return np.zeros((0, steps.size))
    profiles = np.maximum(1 - np.abs(np.minimum(steps, knots[-1]) - knots[:, None]), 0)
    angle = order * np.arctan2(grid.y, grid.x).ravel()
    return np.concatenate([profiles * np.cos(angle), profiles * np.sin(angle)])


def _orthonormal(rows: Array) -> Array:
    """(pixel, shape): the orthonormal shapes that are nearest to these."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-9 * values.max()
    return rows.T @ (vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T)
