"""The fast kernels against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bench_sim.kernels import normal, phasor, poisson

DRAWS = 400_001
# Kolmogorov and Smirnov's distance, which a true sample exceeds once in 10,000.
DISTANCE = 2.23 / np.sqrt(DRAWS)


@given(st.lists(st.floats(-300, 300), min_size=1, max_size=40))
def test_phasor_is_the_complex_exponential(phases):
    phase = np.array(phases)
    amplitude = np.linspace(0.3, 0.8, phase.size)
    assert np.abs(phasor(amplitude, phase) - amplitude * np.exp(1j * phase)).max() < 1e-12


def test_normal_draws_have_the_right_core_and_tails():
    rng = np.random.default_rng(1)
    assert stats.kstest(normal((DRAWS,), rng), "norm").statistic < DISTANCE
    draws = normal((2000, 4000), rng)
    for sigma in (3.0, 4.0, 4.4):
        expected = 2 * stats.norm.sf(sigma) * draws.size
        assert abs(np.sum(np.abs(draws) > sigma) - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("mean", [0.0, 0.02, 1.7, 5.99, 6.0, 11.0, 430.0, 3e8])
def test_photon_counts_follow_poisson(mean):
    counts = poisson(np.full(DRAWS, mean), np.random.default_rng(2))
    values, times = np.unique(counts, return_counts=True)
    assert np.array_equal(values, np.rint(values).clip(0))
    assert np.abs(times.cumsum() / DRAWS - stats.poisson.cdf(values, mean)).max() < DISTANCE
    assert abs(counts.mean() - mean) <= 4 * np.sqrt(mean / DRAWS)
    assert abs(counts.var() - mean) <= 4 * np.sqrt((mean + 2 * mean**2) / DRAWS)


def test_each_pixel_is_drawn_at_its_own_mean():
    mean = np.random.default_rng(3).uniform(0.5, 15, (301, 333))
    residual = (poisson(mean, np.random.default_rng(4)) - mean) / np.sqrt(mean)
    assert residual.mean() == pytest.approx(0, abs=0.013)
    assert residual.std() == pytest.approx(1, abs=0.01)
