"""A response that falls behind the flux, from recoveries that are made to order."""

import numpy as np
import pytest

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.halo import SHAPES
from rtspeckle.detection.response import Response
from rtspeckle.detection.throughput import Recovery, Throughput, ThroughputSums

GRID = OffsetGrid(40, 2.9)


def throughput_of(saturation, seed):
    rng, sums = np.random.default_rng(seed), ThroughputSums()
    for _ in range(8):
        separation, sigma = np.geomspace(3, 40, 15), rng.choice([-4.0, 4.0], 15)
        u = saturation * sigma
        ratio = 0.2 * (u + np.sqrt(1 + u * u)) ** -0.5 * rng.normal(1, 0.1, 15)
        peaks = np.transpose([separation, np.full(15, 3e7), 3e7 * ratio, 2e7 * ratio])
        sums.add(GRID, Recovery(peaks, np.zeros((SHAPES + 1, SHAPES)), 1.0, planted_sigma=sigma))
    return sums.result(GRID, 100, sensed=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("saturation", [0.0, 0.12])
def test_it_is_measured_apart_from_the_faint_response(saturation, seed):
    throughput = throughput_of(saturation, seed)
    assert throughput.saturation == pytest.approx(saturation, abs=0.02)
    assert np.median(throughput.sharp) == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_a_flux_is_read_back_through_it(share):
    throughput, true = throughput_of(0.12, 0), np.array([1e-5, 1e-3, 2e-3])
    u = throughput.saturation * true * 5000
    linear = true * (1 - share + share * (u + np.sqrt(1 + u * u)) ** -0.5)
    np.testing.assert_allclose(throughput.unsaturated(linear, 5000**2, share), true, rtol=1e-3)


def test_the_noise_shows_the_throughputs_direction_and_not_a_companions_scatter():
    along = 1 + 0.12 * np.cos(2 * (np.arctan2(GRID.y, GRID.x) - np.radians(35)))
    power = 0.3 * along * np.random.default_rng(0).gamma(15, 1 / 15, along.shape)
    power[np.hypot(GRID.x + 10, GRID.y - 14) < 2] *= 20
    plain = throughput_of(0.0, 0)
    places = 17 * np.exp(1j * np.radians([35, 80, 125, 215]))
    peaks = [
        each.sharp_at(places.real, places.imag) for each in (plain.detailed(GRID, power), plain)
    ]
    np.testing.assert_allclose(peaks[0] / peaks[1], [1.12, 1, 0.88, 1.12], atol=0.04)


@pytest.mark.parametrize(("copied_noise", "expected"), [(None, 0), (0.02, 0.02), (0.2, 0.06)])
def test_a_companion_modelled_by_a_noisy_copy_keeps_the_throughputs_error(copied_noise, expected):
    ones = np.ones(2)
    copied = None if copied_noise is None else copied_noise * ones
    throughput = Throughput(
        np.array([3.0, 40.0]), 0.5 * ones, 0.03 * ones, 1.2, np.zeros(SHAPES), copied_noise=copied
    )
    response = Response(GRID, np.ones(GRID.x.shape), throughput, None)
    assert response.relative_error(10.0, unmodelled_share=0.0) == pytest.approx(expected)
    assert response.relative_error(10.0, unmodelled_share=1.0) == pytest.approx(0.06)
