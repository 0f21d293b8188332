"""Classical results against the companions that were put in the frames."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.interferometry.answer import interferometry_result
from rtspeckle.interferometry.sums import MOST_BLOCKS, SpeckleSums
from rtspeckle.plain import from_plain, to_plain
from tests.interferometry.speckles import (
    CONFIG,
    RADIUS_PX,
    RESOLUTION_PX,
    SIZE,
    frames,
    result_of,
    sums_of,
)

PLACE = 9.3 - 5.6j


def assert_found(found, place, ratio):
    assert not found.ambiguous
    assert abs(complex(found.dx_px, found.dy_px) - place) < min(4 * found.position_error_px, 0.5)
    assert abs(found.flux_ratio - ratio) < min(3 * found.flux_ratio_error, 0.25 * ratio)
    assert found.flux_ratio_error < 0.25 * ratio


@settings(max_examples=4)
@given(st.floats(9, 14), st.floats(0, 6.28), st.floats(0.12, 0.4), st.integers(1, 3))
def test_a_companion_comes_back_on_its_side(separation_px, angle, ratio, seed):
    """These are at least twice the limit of 24 frames."""
    place = separation_px * np.exp(1j * angle)
    (found,) = result_of(frames((place, ratio), seed=seed)).candidates
    assert_found(found, place, ratio)
    assert found.method == "speckle interferometry"


def test_equal_stars_are_declared_ambiguous_even_when_they_nearly_touch():
    result = result_of(frames((3.6 + 2.2j, 0.5)))
    (found,) = result.candidates
    assert found.ambiguous and "opposite side" in result.warnings[0]
    assert (abs(found.dx_px), abs(found.dy_px)) == pytest.approx((3.6, 2.2), abs=0.2)
    assert found.flux_ratio == pytest.approx(0.5, abs=0.03)


def test_a_triple_has_two_candidates_and_not_their_echo():
    one, other = result_of(frames((PLACE, 0.25), (3 + 8j, 0.15))).candidates
    assert_found(one, PLACE, 0.25)
    assert_found(other, 3 + 8j, 0.15)


def test_a_companion_at_twice_the_limit_has_twice_the_threshold():
    empty = result_of(frames())
    assert not empty.candidates and 0.6 < empty.snr[empty.empty_sky].std() < 1.1
    ratio = 2 * empty.limit[RADIUS_PX - 6, RADIUS_PX + 9]
    (found,) = result_of(frames((9 - 6j, ratio))).candidates
    assert 8 < found.snr < 14


@pytest.mark.parametrize(("smear_px", "photons"), [(4 + 3j, 2e5), (-5 + 8j, 2e5), (7 + 5j, 5e3)])
def test_dispersion_is_no_companion(smear_px, photons):
    assert not result_of(frames(smear_px=smear_px, photons=photons)).candidates


def test_a_pair_too_close_to_list_is_a_warning_and_no_row_of_candidates():
    result = result_of(frames((2.3 + 0.6j, 0.4)))
    assert not result.candidates
    assert "may be double" in result.notices[0]


def test_the_noises_bias_is_removed_whatever_the_gain():
    cube = frames((PLACE, 0.25), photons=4e3, count=96)
    (found,), (same,) = (result_of(gain * cube + 70).candidates for gain in (1, 0.013))
    assert_found(found, PLACE, 0.25)
    assert same.snr == pytest.approx(found.snr, rel=1e-3)


def test_a_mosaic_dead_pixels_and_stripes_leave_the_companion_alone():
    known = np.indices((SIZE, SIZE)).sum(axis=0) % 2 == 0
    known[[30, 36, 28], [30, 26, 38]] = False
    stripes = np.random.default_rng(2).normal(0, 30, SIZE)
    (found,) = result_of(frames((PLACE, 0.15)) + stripes, known=known).candidates
    assert_found(found, PLACE, 0.15)


def test_a_sky_clipped_at_zero_raises_the_limit_that_it_spoils():
    def clipped(*companions):
        cube = np.rint(frames(*companions) / 20 - 2).clip(0, 255)
        return result_of(cube, clipped=cube == 0)

    whole, empty = result_of(frames()), clipped()
    ratio = 2 * empty.limit[RADIUS_PX + 11, RADIUS_PX + 12]
    assert not empty.candidates and ratio > 3 * whole.limit[RADIUS_PX + 11, RADIUS_PX + 12]
    assert clipped((12 + 11j, ratio)).candidates[0].snr > 7


def test_a_rotating_sky_is_rotated_back():
    angles_deg = np.linspace(20, 200, 24)
    cube = frames((PLACE, 0.15), angles_deg=angles_deg)
    (found,) = result_of(cube, angles_deg=angles_deg).candidates
    assert_found(found, PLACE, 0.15)


def test_a_flash_in_one_block_is_no_companion():
    cube = frames()
    cube[5] += np.roll(cube[5], (7, -12), (0, 1))
    assert not result_of(cube).candidates


def test_frames_without_speckles_give_no_limit_and_too_few_give_no_result():
    disc = 300 * np.exp(-np.sum((np.indices((SIZE, SIZE)) - 32) ** 2, axis=0) / 200)
    cube = np.random.default_rng(1).poisson(disc, (24, SIZE, SIZE)).astype(float)
    result = result_of(cube)
    assert not result.candidates and np.median(result.limit) > 0.3
    assert result_of(cube[:3]) is None


def test_sums_survive_a_checkpoint_and_merge_to_the_same_total():
    cube = frames((PLACE, 0.2), count=96)[:50]
    whole, first, later = sums_of(cube), sums_of(cube[:19]), sums_of(cube[19:])
    merged = from_plain(SpeckleSums, to_plain(first))
    merged.merge(later)
    assert merged.frames == 50 and MOST_BLOCKS / 2 <= len(merged.blocks) <= MOST_BLOCKS
    np.testing.assert_allclose(merged.total().power, whole.total().power, rtol=1e-9)
    assert_found(interferometry_result(merged, CONFIG, RESOLUTION_PX).candidates[0], PLACE, 0.2)
