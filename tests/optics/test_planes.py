"""The loops that index by hand, against plain twins, at sizes that end within a vector or tile."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from rtspeckle.optics.pixels import Stencil
from rtspeckle.optics.planes import as_planes, join, planes, product, split
from rtspeckle.optics.turbulence import CosineModes

sizes = st.integers(1, 75)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@given(sizes, sizes, sizes)
def test_the_product_is_numpy_s_and_keeps_the_padding_at_zero(rows, depth, columns):
    left, right, out = noise(rows, depth), noise(depth, columns), planes(rows, columns) + np.nan
    product(as_planes(left), as_planes(right), depth, out)
    np.testing.assert_allclose(out, as_planes(left @ right), atol=1e-4)


@given(sizes)
def test_quarters_are_mirrored_onto_one_another_and_join_again(half):
    grid, quarters = noise(2 * half, 2 * half), planes(4, half, half)
    split(grid, quarters)
    wanted = [grid[::y, ::x][half:, half:] for x in (1, -1) for y in (1, -1)]
    np.testing.assert_array_equal(quarters, as_planes(np.array(wanted)))
    joined = np.empty_like(grid)
    join(quarters, joined)
    np.testing.assert_array_equal(joined, grid)


@given(st.integers(1, 40))
def test_cosine_modes_are_scipy_s(half):
    modes, grid = CosineModes(2 * half), noise(2 * half, 2 * half)
    wanted = fft.dctn(grid, norm="ortho")
    wanted = np.array([wanted[y::2, x::2] for x in (0, 1) for y in (0, 1)]).reshape(grid.shape)
    np.testing.assert_allclose(modes.to_modes(grid), wanted, atol=1e-4)
    np.testing.assert_allclose(modes.to_grid(wanted), grid, atol=1e-4)


def test_a_grid_of_another_size_is_refused():
    with pytest.raises(ValueError, match="shape"):
        CosineModes(16).to_modes(noise(18, 18))


@given(sizes, st.integers(1, 12), st.integers(-90, 90), st.integers(-20, 20), st.booleans())
def test_a_stencil_is_a_plain_sum_with_zeros_beyond_the_edges(size, count, top, left, overwrite):
    source, taps, target = noise(size, size), noise(2, count), np.ones((size, size), np.float32)
    along_y, along_x = (
        sum(tap * np.eye(size, k=start + index) for index, tap in enumerate(row))
        for row, start in zip(taps, (top, left), strict=True)
    )
    Stencil(taps, top, left).apply(source, target, overwrite)
    np.testing.assert_allclose(target, along_y @ source @ along_x.T + (not overwrite), atol=1e-4)
