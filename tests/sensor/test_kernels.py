"""The fast kernels against plain twins and closed forms."""

import numpy as np
import pytest
from scipy import linalg, sparse

from rtspeckle.sensor import kernels
from rtspeckle.sensor.geometry import SPACING
from rtspeckle.sensor.reconstruction import banded_cholesky, kolmogorov_precision
from rtspeckle.sensor.seeing import differential_variance
from rtspeckle.sensor.spots import SpotTracker


def test_banded_solve_matches_a_dense_one():
    rng = np.random.default_rng(1)
    root = np.triu(np.tril(rng.normal(size=(90, 90))), -21) + 7 * np.eye(90)
    matrix, right = root @ root.T, rng.normal(size=90)
    factor = np.ascontiguousarray(banded_cholesky(sparse.csr_array(matrix)).T, np.float32)
    factor[:, 0] = 1 / factor[:, 0]
    values = np.pad(right, (0, factor.shape[1])).astype(np.float32)
    kernels.solve_banded(factor, values)
    np.testing.assert_allclose(values[:90], linalg.solve(matrix, right), atol=1e-6)


def test_repair_matches_its_definition():
    image = np.random.default_rng(2).uniform(10, 20, (9, 12)).astype(np.float32)
    expected = image.copy()
    for (y, x), value in {(0, 0): 900, (4, 5): np.nan, (6, 11): -np.inf, (8, 3): 300}.items():
        image[y, x] = value
        around = np.pad(expected, 1, mode="reflect")[y : y + 3, x : x + 3]
        expected[y, x] = around.flat[1::2].mean()
    kernels.repair(image, 1.5, 30.0)
    np.testing.assert_allclose(image, expected, rtol=1e-6)


@pytest.mark.parametrize("pitch", [8.0, 11.4])
def test_the_centroid_is_a_gaussians_centre_on_any_background(pitch):
    y, x = np.indices((40, 44))
    tracker = SpotTracker(np.array([[20.0, 18.0]]), pitch, np.ones(1))
    for dx, dy in np.random.default_rng(3).uniform(-3, 3, (20, 2)):
        image = 70 + 500 * np.exp(-((x - 20 - dx) ** 2 + (y - 18 - dy) ** 2) / 2)
        spots = tracker.track(image.astype(np.float32), np.ones(1))
        np.testing.assert_allclose(spots.shift_px[0], [dx, dy], atol=2e-3)


def test_the_sparse_prior_has_kolmogorovs_curvature():
    """Second differences, which no outer scale affects, have the variance 4 D(r) - D(2 r)."""
    size = 41
    precision = kolmogorov_precision(size).toarray() + 1e-9 * np.eye(size**2)
    factor = linalg.cho_factor(precision)
    for lag in (1, 2, 3):
        probe = np.zeros((size, size))
        probe[20, [20 - lag, 20, 20 + lag]] = 1, -2, 1
        variance = probe.ravel() @ linalg.cho_solve(factor, probe.ravel())
        expected = 6.88 * (lag * SPACING) ** (5 / 3) * (4 - 2 ** (5 / 3))
        assert variance == pytest.approx(expected, rel=0.15)


def test_differential_motion_matches_the_seeing_monitors_formula():
    """Tokovinin (2002), for the Zernike tilt of apertures of unit diameter b apart."""
    b = np.array([1.7, 2.0, 3.0])
    along = 0.364 * (1 - 0.532 * b ** (-1 / 3) - 0.024 * b ** (-7 / 3))
    across = 0.364 * (1 - 0.798 * b ** (-1 / 3) + 0.018 * b ** (-7 / 3))
    expected = (2 * np.pi) ** 2 * (along + across)
    np.testing.assert_allclose(differential_variance(b, np.pi / 4), expected, rtol=0.02)
