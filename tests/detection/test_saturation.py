"""A response that falls behind the flux, from recoveries that are made to order."""

import numpy as np
import pytest

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.halo import SHAPES
from rtspeckle.detection.response import Response
from rtspeckle.detection.throughput import Recovery, Throughput, ThroughputSums, choose_sites

GRID = OffsetGrid(40, 2.9)
VARIANCE = np.full(GRID.x.shape, 3e7)


def sums_of(saturation, seed, direction=0j, sequences=8, scatter=0.1):
    """`saturation` is a number, or a function of the separation."""
    rng, sums = np.random.default_rng(seed), ThroughputSums()
    for _ in range(sequences):
        dx, dy, planted = np.transpose(choose_sites(GRID, VARIANCE, rng, signed=True, count=15))
        separation, angle, sigma = np.hypot(dx, dy), np.arctan2(dy, dx), 4 * np.sign(planted)
        u = (saturation(separation) if callable(saturation) else saturation) * sigma
        ratio = 0.2 * (u + np.sqrt(1 + u * u)) ** -0.5 * rng.normal(1, scatter, len(u))
        ratio *= 1 + (direction * np.exp(-2j * angle)).real
        peaks = np.transpose([separation, np.full(len(u), 3e7), 3e7 * ratio, 2e7 * ratio])
        equations = np.zeros((SHAPES + 1, SHAPES))
        sums.add(GRID, Recovery(peaks, equations, 1.0, planted_sigma=sigma, angle_rad=angle))
    return sums


def throughput_of(*arguments, **keywords):
    return sums_of(*arguments, **keywords).result(GRID, 100, sensed=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("saturation", [0.0, 0.12])
def test_it_is_measured_apart_from_the_faint_response(saturation, seed):
    throughput = throughput_of(saturation, seed)
    assert np.median(throughput.saturation) == pytest.approx(saturation, abs=0.02)
    assert np.median(throughput.sharp) == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_a_flux_is_read_back_through_it(share):
    throughput, true = throughput_of(0.12, 0), np.array([1e-5, 1e-3, 2e-3])
    u = throughput.at(throughput.saturation, 12) * true * 5000
    linear = true * (1 - share + share * (u + np.sqrt(1 + u * u)) ** -0.5)
    np.testing.assert_allclose(throughput.unsaturated(linear, 12, 5000**2, share), true, rtol=1e-3)


def test_it_may_grow_with_the_separation():
    throughput = throughput_of(lambda px: np.interp(px, [8, 16], [0.02, 0.12]), 0, sequences=100)
    assert throughput.at(throughput.saturation, [5, 30]) == pytest.approx([0.02, 0.12], abs=0.02)


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("turn_deg", [0, 50])
def test_the_direction_is_measured_and_turns_with_the_sky(turn_deg, is_mirrored):
    sums = sums_of(0.1, 1, direction=0.2 * np.exp(2j * np.radians(35)), sequences=24)
    sums.turn(np.exp(1j * np.radians(turn_deg)), is_mirrored)
    highest_deg = turn_deg + (-35 if is_mirrored else 35)
    places = 17 * np.exp(1j * np.radians(highest_deg + np.array([0, 45, 90, 180])))
    peaks = sums.result(GRID, 100, sensed=True).sharp_at(places.real, places.imag)
    np.testing.assert_allclose(peaks / 0.2, [1.2, 1, 0.8, 1.2], atol=0.05)


def test_one_sequence_gives_the_mean_over_directions_and_signs():
    """With random directions and signs the scatter would be 6 %."""
    each = [throughput_of(0.1, seed, direction=0.25, sequences=1) for seed in range(40)]
    shares = [throughput.at(throughput.sharp, 20) / 0.2 for throughput in each]
    assert np.mean(shares) == pytest.approx(1, abs=0.025)
    assert np.std(shares) < 0.05


def test_responses_that_are_mostly_noise_give_no_direction():
    for seed in range(40):
        assert np.abs(throughput_of(0.0, seed, sequences=1, scatter=3).direction).max() < 0.2


def test_the_noise_shows_a_ring_of_low_throughput_and_not_a_companions_scatter():
    ring = 1 - 0.15 * (np.abs(GRID.separation - 10) < 3)
    power = 0.3 * ring * np.random.default_rng(0).gamma(15, 1 / 15, ring.shape)
    power[np.hypot(GRID.x + 15, GRID.y - 20) < 2] *= 20
    plain = throughput_of(0.0, 0)
    peaks = [each.at(each.sharp, [10, 25]) for each in (plain.detailed(GRID, power), plain)]
    np.testing.assert_allclose(peaks[0] / peaks[1], [0.93, 1], atol=0.03)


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
