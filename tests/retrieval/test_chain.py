"""The banded algebra, against dense float64 matrices."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.air.flow import Flow, Wind
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.chain import Chain, multiply
from rtspeckle.retrieval.movie_prior import MoviePrior

WAVES = PlaneWaves(8)
FLOW = Flow((Wind(0.02, 0.01, 0.005, 0.6, 0.1), Wind(-0.03, 0.04, 0.01, 0.4, 0.9)), 0.05, 0.8)


def dense(banded):
    """[wave, row, column]"""
    matrix = np.zeros((banded.shape[2], len(banded), len(banded)), complex)
    for row, lag in np.ndindex(banded.shape[:2]):
        if lag <= row:
            matrix[:, row - lag, row] = banded[row, lag].conj()
            matrix[:, row, row - lag] = banded[row, lag]
    return matrix


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 99))
def test_the_factor_whitens_the_precision_with_the_frames_curvature(frames, moments, seed):
    rng = np.random.default_rng(seed)
    precision = MoviePrior(FLOW, moments, 0.02, 5.0).precision(WAVES, frames)
    shares = rng.dirichlet(np.ones(moments)).astype(np.float32)
    of_mean, of_each = rng.uniform(1, 300, (2, frames, precision.shape[2])).astype(np.float32)
    matrix = dense(precision)
    values = (
        rng.normal(size=(*precision[:, 0].shape, 2)).astype(np.float32).view(np.complex64)[..., 0]
    )
    product = np.einsum("wij,jw->iw", matrix, values)
    np.testing.assert_allclose(multiply(precision, values), product, atol=1e-5 * abs(product).max())
    for frame in range(frames):
        block = slice(frame * moments, (frame + 1) * moments)
        matrix[:, block, block] += np.multiply.outer(of_mean[frame], np.outer(shares, shares))
        matrix[:, block, block] += np.multiply.outer(of_each[frame], np.diag(shares))

    chain, white, solved = Chain(precision, shares, of_mean, of_each), values.copy(), 0 * values
    chain.colour_adjoint(white)
    chain.colour(white, solved)
    wanted = np.linalg.solve(matrix, values.T[..., None])[..., 0].T
    np.testing.assert_allclose(solved, wanted, atol=2e-3 * abs(wanted).max())
    chain.whiten(solved, again := np.empty_like(white))
    np.testing.assert_allclose(again, white, atol=2e-3 * abs(white).max())


@given(st.integers(1, 3), st.integers(3, 6))
def test_the_prior_has_the_flows_covariance_between_nearby_moments(moments, frames):
    prior = MoviePrior(FLOW, moments, 0.02, 5.0)
    covariance = np.linalg.inv(dense(prior.precision(WAVES, frames)))
    covariance /= prior.variance(WAVES).reshape(-1, 1, 1)
    wanted = prior.correlation(WAVES, frames * moments)[: len(covariance)]
    for lag in range(3):
        np.testing.assert_allclose(
            covariance.diagonal(lag, 1, 2), wanted.diagonal(lag, 1, 2), atol=0.03
        )
