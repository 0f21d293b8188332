"""Grids as four planes, and the matrix product that transforms them.

Grids are even-sized and symmetric about their centres. Their *quarters* are mirrored onto one
another, in the order 2 (x < 0) + (y < 0). Sums and differences of those are the *parts* that are
even or odd in x and y, in the same order. A Fourier or cosine transform of the parts takes real
matrices of half the size: a quarter of the arithmetic of a complex matrix transform.

Planes are padded with zeros to whole tiles of the product.
"""

from typing import Any

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.lanes import (
    LANES,
    aligned_zeros,
    element,
    filled,
    load,
    mirrored,
    padded,
    store,
)

TILE_ROWS = 4


def planes(*shape: int) -> Array:
    """Zeros, with the last two axes padded."""
    return aligned_zeros(*shape[:-2], padded(shape[-2], TILE_ROWS), padded(shape[-1]))


def as_planes(values: Array) -> Array:
    copy = planes(*values.shape)
    copy[..., : values.shape[-2], : values.shape[-1]] = values
    return copy


def as_grid(values: Array) -> Array:
    """What `split` takes. It is copied only if it must be."""
    return np.ascontiguousarray(values, np.float32)


@kernel
def split(grid: Array, quarters: Array) -> None:
    """Overwrite `quarters` with those of a grid."""
    size, (_, rows, width) = len(grid), quarters.shape
    half = size // 2
    whole = half - half % LANES
    for y in range(half):
        for below in range(2):
            row = half - 1 - y if below else half + y
            centre, right = row * size + half, (below * rows + y) * width
            left = right + 2 * rows * width
            for x in range(0, whole, LANES):
                store(quarters, right + x, load(grid, centre + x))
                store(quarters, left + x, mirrored(load(grid, centre - LANES - x)))
            for x in range(whole, half):
                quarters[below, y, x] = grid[row, half + x]
                quarters[2 + below, y, x] = grid[row, half - 1 - x]


@kernel
def join(quarters: Array, grid: Array) -> None:
    """Overwrite `grid` with the inverse of `split`."""
    size, (_, rows, width) = len(grid), quarters.shape
    half = size // 2
    whole = half - half % LANES
    for y in range(half):
        for below in range(2):
            row = half - 1 - y if below else half + y
            centre, right = row * size + half, (below * rows + y) * width
            left = right + 2 * rows * width
            for x in range(0, whole, LANES):
                store(grid, centre + x, load(quarters, right + x))
                store(grid, centre - LANES - x, mirrored(load(quarters, left + x)))
            for x in range(whole, half):
                grid[row, half + x] = quarters[below, y, x]
                grid[row, half - 1 - x] = quarters[2 + below, y, x]


@kernel
def copy_corner(source: Array, size: int, target: Array) -> None:
    """target[:size, :size] = source[:size, :size]"""
    whole = size - size % LANES
    for y in range(size):
        for x in range(0, whole, LANES):
            store(target, y * target.shape[1] + x, load(source, y * source.shape[1] + x))
        for x in range(whole, size):
            target[y, x] = source[y, x]


@kernel
def load_four(array: Array, index: int, step: int) -> tuple[Any, Any, Any, Any]:
    first, second = load(array, index), load(array, index + step)
    return first, second, load(array, index + 2 * step), load(array, index + 3 * step)


@kernel
def store_four(array: Array, index: int, step: int, vectors: tuple[Any, Any, Any, Any]) -> None:
    store(array, index, vectors[0])
    store(array, index + step, vectors[1])
    store(array, index + 2 * step, vectors[2])
    store(array, index + 3 * step, vectors[3])


@kernel
def mixed(vectors: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
    """The parts from the quarters. It is its own adjoint."""
    a, b, c, d = vectors
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel
def mix(four: Array) -> None:
    """`mixed`, in place."""
    step = four.size // 4
    for i in range(0, step, LANES):
        store_four(four, i, step, mixed(load_four(four, i, step)))


@kernel
def _add_three(sums: tuple[Any, ...], factor: Any, vectors: tuple[Any, ...]) -> tuple[Any, ...]:
    (a, b, c), (p, q, r) = sums, vectors
    return a + factor * p, b + factor * q, c + factor * r


@kernel
def _add_two(sums: tuple[Any, ...], factor: Any, vectors: tuple[Any, ...]) -> tuple[Any, ...]:
    return sums[0] + factor * vectors[0], sums[1] + factor * vectors[1], sums[2]


@kernel
def product(left: Array, right: Array, depth: int, out: Array) -> None:
    """out = left[:, :depth] @ right[:depth], for planes.

    BLAS spends a third of its time on copying matrices this small.
    """
    (rows, step), width, x, zero = left.shape, right.shape[1], 0, filled(0)
    while x < width:
        # Four rows of three vectors fill the registers. One alone would wait for its own sums.
        count = 2 if width - x == 4 * LANES else min((width - x) // LANES, 3)
        second = min(count - 1, 1) * LANES
        for y in range(0, rows, TILE_ROWS):
            a = b = c = d = zero, zero, zero
            if count == 3:
                for k in range(depth):
                    i, j = y * step + k, k * width + x
                    row = load(right, j), load(right, j + LANES), load(right, j + 2 * LANES)
                    a = _add_three(a, element(left, i), row)
                    b = _add_three(b, element(left, i + step), row)
                    c = _add_three(c, element(left, i + 2 * step), row)
                    d = _add_three(d, element(left, i + 3 * step), row)
                store_four(out, y * width + x + 2 * LANES, width, (a[2], b[2], c[2], d[2]))
            else:
                for k in range(depth):
                    i, j = y * step + k, k * width + x
                    pair = load(right, j), load(right, j + second)
                    a = _add_two(a, element(left, i), pair)
                    b = _add_two(b, element(left, i + step), pair)
                    c = _add_two(c, element(left, i + 2 * step), pair)
                    d = _add_two(d, element(left, i + 3 * step), pair)
            store_four(out, y * width + x + second, width, (a[1], b[1], c[1], d[1]))
            store_four(out, y * width + x, width, (a[0], b[0], c[0], d[0]))
        x += count * LANES
