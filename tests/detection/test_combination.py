"""The weights with which several statistics make one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.detection.combination import best_weights


@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_the_mixture_is_standard_normal_and_no_other_responds_more(seed, count):
    rng = np.random.default_rng(seed)
    correlation = np.atleast_2d(np.corrcoef(rng.normal(size=(count, 30)) + rng.normal(size=30)))
    response = rng.lognormal(0, 1, count)
    weights = best_weights(response, correlation)
    assert np.all(weights >= 0)
    assert weights @ correlation @ weights == pytest.approx(1)
    others = np.vstack([np.eye(count), rng.random((200, count))])
    others /= np.sqrt(np.einsum("ni,ij,nj->n", others, correlation, others))[:, None]
    assert weights @ response >= (others @ response).max() - 1e-9


@pytest.mark.parametrize(("correlation", "gain"), [(0, 2**0.5), (0.5, (4 / 3) ** 0.5)])
def test_two_equal_statistics_gain_what_their_correlation_allows(correlation, gain):
    matrix = np.array([[1, correlation], [correlation, 1]])
    assert best_weights(np.ones(2), matrix).sum() == pytest.approx(gain)


def test_a_blind_statistic_gets_no_weight():
    weights = best_weights(np.array([0.0, 3.0]), np.array([[1, 0.6], [0.6, 1]]))
    assert weights == pytest.approx([0, 1])
