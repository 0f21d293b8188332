"""On sums made here, whose noise is correlated over the beam as a matched filter's is."""

import numpy as np
import pytest
from scipy import ndimage

from rtspeckle.config.sky import Sky
from rtspeckle.detection.bootstrap import BiasSums
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.significance import Labels, Significance
from rtspeckle.detection.sums import Maps, Sums
from rtspeckle.detection.throughput import Throughput, sharp_beam

GRID, BEAM_PX, VARIANCE, KEPT = OffsetGrid(30, 3.0), 1.35, 4e6, 0.6
Y, X = np.meshgrid(GRID.wide_axis, GRID.wide_axis, indexing="ij")
SHARP = KEPT * float(sharp_beam(0.0, BEAM_PX, GRID.smoothing_px))
THROUGHPUT = Throughput(np.array([1.0, 50]), np.full(2, SHARP), np.zeros(2), BEAM_PX, np.zeros(3))


def noise(rng):
    """Of unit variance."""
    white = rng.standard_normal(X.shape)
    return (
        ndimage.gaussian_filter(white, BEAM_PX / np.sqrt(2), mode="wrap")
        * np.sqrt(2 * np.pi)
        * BEAM_PX
    )


def peak(dx, dy, ratio):
    return ratio * KEPT * VARIANCE * np.exp(-((X - dx) ** 2 + (Y - dy) ** 2) / (2 * BEAM_PX**2))


def result_of(seed, signal=lambda index: 0, frames=40, sky=None, **maps):
    rng, sums = np.random.default_rng(seed), Sums()
    for index in range(frames):
        statistic = np.sqrt(KEPT * VARIANCE) * noise(rng) + signal(index)
        sums.add(Maps(statistic, np.full(X.shape, VARIANCE), maps.get("modelled", [])))
    significance = Significance(GRID, sums, BiasSums(), THROUGHPUT, None, 5.0)
    return significance.result(Labels(20.0, 3.0, 1e8, sky or Sky()))


def test_empty_sky_is_standard_normal_at_every_separation_under_a_radial_bias():
    bias = 3000 * np.exp(-np.hypot(X, Y) / 20)
    results = [result_of(seed, lambda index: bias) for seed in range(12)]
    assert not any(result.candidates or result.warnings for result in results)
    snr = np.array([result.snr for result in results])
    for near, far in [(6, 10), (10, 18), (18, 42)]:
        ring = snr[:, (GRID.separation >= near) & (GRID.separation < far)]
        assert ring.mean() == pytest.approx(0, abs=0.02)
        assert ring.std() == pytest.approx(1, abs=0.07)


def test_errors_cover_the_truth_and_the_limit_gives_five_sigma():
    rng, pulls, heights = np.random.default_rng(0), [], []
    for seed in range(25):
        at = (14 + 12 * rng.random(4)) * np.exp(0.5j * np.pi * (np.arange(4) + 0.5 * rng.random(4)))
        signal = sum(peak(each.real, each.imag, 1.2e-3) for each in at)
        result = result_of(seed, lambda index, signal=signal: signal)
        assert len(result.candidates) == 4
        for found in result.candidates:
            offset = min(complex(found.dx_px, found.dy_px) - at, key=abs)
            flux = (found.flux_ratio - 1.2e-3) / found.flux_ratio_error
            pulls.append([flux, *(np.array([offset.real, offset.imag]) / found.position_error_px)])
            limit = result.limit[30 + round(found.dy_px), 30 + round(found.dx_px)]
            heights.append(found.snr * limit / 1.2e-3)
    assert np.mean(pulls, axis=0) == pytest.approx(0, abs=0.3)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.2)
    assert np.mean(heights) == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(("sigma", "listed"), [(5.08, []), (5.4, [5.21]), (8, [7.87])])
def test_a_peak_s_snr_leaves_out_what_the_choice_of_its_place_adds(sigma, listed):
    rng = np.random.default_rng(0)
    draws = np.sqrt(KEPT * VARIANCE) * np.array([noise(rng) for _ in range(40)])

    def result_with(ratio):
        sums = Sums()
        for draw in draws - draws.mean(axis=0):
            sums.add(Maps(draw + peak(15, 9, ratio), np.full(X.shape, VARIANCE), []))
        significance = Significance(GRID, sums, BiasSums(), THROUGHPUT, None, 5.0)
        return significance.result(Labels(20.0, 3.0, 1e8, Sky()))

    found = result_with(sigma / 5 * result_with(0).limit[39, 45]).candidates
    assert [each.snr for each in found] == pytest.approx(listed, rel=0.02)


def test_a_static_error_raises_the_limit_is_said_and_lists_nothing():
    for seed in range(6):
        static = 1500 * noise(np.random.default_rng(100 + seed))
        clean, result = result_of(seed), result_of(seed, lambda index, static=static: static)
        assert not result.candidates
        assert "static error" in result.warnings[0]
        assert 0.75 < result.snr[result.empty_sky].std() < 1.05
        assert 5 < np.median(result.limit[result.empty_sky] / clean.limit[result.empty_sky]) < 8
        assert result.depth.limit[-1] > 0.8 * result.depth.limit[9]


def test_noise_that_persists_over_frames_is_measured_from_the_blocks():
    slow = [1500 * noise(np.random.default_rng(index)) for index in range(64)]
    result = result_of(0, lambda index: slow[index // 4], frames=256)
    assert not result.candidates
    assert not result.warnings
    assert result.snr[result.empty_sky].std() == pytest.approx(1, abs=0.1)
    result = result_of(0, lambda index: slow[index // 16], frames=256)
    assert not result.candidates
    assert any("share their errors" in warning for warning in result.warnings)


def test_a_cross_of_equal_peaks_near_the_star_is_no_set_of_candidates():
    cross = sum(peak(dx, dy, 2e-3) for dx, dy in [(5, 0), (0, 5), (-5, 0), (0, -5)])
    assert not result_of(0, lambda index: cross).candidates


def test_a_companion_grows_and_agrees_between_halves_and_a_passing_spot_does_not():
    result = result_of(1, lambda index: peak(12, -9, 1.5e-3) + peak(-15, 4, 3e-3) * (index >= 20))
    passing, steady = sorted(result.candidates, key=lambda found: found.dx_px)
    assert steady.growth_snr[9] == pytest.approx(steady.snr / 2, abs=2.5)
    assert steady.growth_snr[-1] == pytest.approx(steady.snr)
    assert steady.halves_difference_sigma < 2.5 < 6 < passing.halves_difference_sigma
    assert steady.false_alarm_probability < 1e-20


def test_the_light_that_the_image_model_took_is_put_back():
    amount = 0.2 * VARIANCE
    modelled = [[amount, amount * 11.3, amount * -6.2]]
    (found,) = result_of(2, lambda index: peak(11.3, -6.2, 4e-3), modelled=modelled).candidates
    assert found.flux_ratio == pytest.approx(0.204, abs=4e-4)
    assert (found.dx_px, found.dy_px) == pytest.approx((11.3, -6.2), abs=0.005)


@pytest.mark.parametrize(
    ("sky", "angle_deg"),
    [(Sky(), 36.87), (Sky(mirror=True), 323.13), (Sky(north_angle_deg=0), 126.87)],
)
def test_position_angles_run_east_of_north(sky, angle_deg):
    (found,) = result_of(3, lambda index: peak(-9, 12, 1e-2), frames=10, sky=sky).candidates
    assert found.position_angle_deg == pytest.approx(angle_deg, abs=0.5)
    assert found.separation_mas == pytest.approx(300, abs=3)


@pytest.mark.parametrize("frames", [1, 2])
def test_the_first_frames_give_finite_maps_and_nothing_false(frames):
    result = result_of(4, frames=frames)
    assert not result.candidates
    assert 0.6 < result.snr[result.empty_sky].std() < 1.1


def test_noise_that_neighbouring_blocks_share_is_counted_in_a_short_run():
    def deeper_without(seed):
        rng = np.random.default_rng(200 + seed)
        shared = [450 * noise(rng) for _ in range(48)]
        result = result_of(seed, lambda index: shared[index] + shared[index - 1], frames=48)
        alone = result_of(seed, frames=48)
        return np.median(result.limit[result.empty_sky] / alone.limit[result.empty_sky])

    # The scatter of single frames would give 1.08.
    wanted = np.sqrt(1 + 4 * 450**2 / (KEPT * VARIANCE))
    assert np.mean([deeper_without(seed) for seed in range(5)]) == pytest.approx(wanted, rel=0.025)


@pytest.mark.parametrize(("along", "name"), [((1, 0), "row"), ((0, 1), "column")])
def test_peaks_along_an_axis_are_an_artefact_and_a_lone_one_there_is_a_companion(along, name):
    def at(distance, ratio):
        return peak(distance * along[0], distance * along[1], ratio)

    row = sum(at(distance, 1e-3) for distance in (-24, -16, -9, 10, 19, 26))
    result, clean = result_of(5, lambda index: row), result_of(5)
    assert not result.candidates
    assert f"star's {name}" in result.warnings[0]
    place = 30 + 19 * along[1], 30 + 19 * along[0]
    assert result.limit[place] > 1e-3 > 1.5 * clean.limit[place]
    (found,) = result_of(5, lambda index: at(19, 1e-3)).candidates
    assert (found.dx_px, found.dy_px) == pytest.approx(19 * np.array(along), abs=0.5)


def test_a_streak_is_no_candidate():
    streak = sum(peak(8 + step, 22 - 0.6 * step, 4e-4) for step in range(16))
    result = result_of(6, lambda index: streak)
    assert not result.candidates
    assert any("streak" in warning for warning in result.warnings)


def test_a_broad_quadrupole_costs_a_companion_little():
    lobes = (
        2500
        * np.cos(2 * np.arctan2(Y, X))
        * np.exp(-((np.hypot(X, Y) / 14) ** 2))
        * (1 - np.exp(-((np.hypot(X, Y) / 5) ** 2)))
    )
    (plain,), (found,) = (
        result_of(7, lambda index, bias=bias: bias + peak(11, -7, 1.5e-3)).candidates
        for bias in (0, lobes)
    )
    assert found.snr > 0.85 * plain.snr
    # A matched filter's variance is the inverse of its response, here over 40 frames.
    assert found.flux_ratio == pytest.approx(1.5e-3, abs=3 / np.sqrt(40 * SHARP * VARIANCE))
