"""Rates, latency and trends."""

import math

import numpy as np
import pytest

from rtspeckle.plain import from_plain, to_plain
from rtspeckle.stream.accumulator.gauges import Latency, Rate, Trends


def test_trends_stay_short_and_hold_the_means_across_a_checkpoint():
    trends = Trends()
    assert trends.history().frames == ()
    for number in range(1003):
        trends.add(0.1 + 1e-4 * number, math.nan, 1.5, used=number % 4 > 0)
        if number == 700:
            trends = from_plain(Trends, to_plain(trends))
    history = trends.history()
    assert history.frames == (*range(8, 1003, 8), 1003)
    np.testing.assert_allclose(history.r0_m[:-1], 0.1 + 1e-4 * (np.arange(125) * 8 + 4))
    assert np.isnan(history.flux_e).all()
    assert set(history.used_share[:-1]) == {0.75}


def test_a_rate_forgets_the_wait_before_it_and_falls_to_zero_after_it():
    rate = Rate()
    for tenth in range(41):
        rate.note(tenth / 10, max(0, 7 * (tenth - 30)))
    assert rate.hz == pytest.approx(70)
    for tenth in range(41, 100):
        rate.note(tenth / 10, 70)
    assert rate.hz == 0


def test_latency_is_that_of_the_last_frames():
    latency = Latency()
    assert latency.quantile_s(0.99) is None
    for delay in [9000.0] * 50 + list(range(1, 2001)):
        latency.add(delay)
    assert (latency.quantile_s(0.5), latency.quantile_s(0.99)) == (1000, 1980)
