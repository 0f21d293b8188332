import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.detection.bootstrap import BiasSums, draw_pair, model_bias, one_draw, three_term
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.statistic import Statistic
from rtspeckle.detection.sums import MAX_BLOCKS, Maps, Sums
from rtspeckle.retrieval.likelihood import Exposure


def test_the_maps_are_the_plain_sums():
    rng = np.random.default_rng(0)
    star = rng.exponential(50, (24, 24)).astype(np.float32)
    weights, residual = 1 / (star + 3), rng.standard_normal((24, 24), np.float32) * 7
    score, variance = Statistic(24, 9).score_and_variance(star, residual * weights, weights)
    for dx, dy in [(0, 0), (5, -2), (-9, 9), (1, 7)]:
        template = np.pad(star, 9)[9 - dy : 33 - dy, 9 - dx : 33 - dx] - star.astype(float)
        assert score[9 + dy, 9 + dx] == pytest.approx(
            np.sum(template * weights * residual), abs=0.01
        )
        assert variance[9 + dy, 9 + dx] == pytest.approx(np.sum(template**2 * weights), rel=1e-4)


def test_drawn_frames_have_photon_and_read_noise_of_opposite_signs():
    ones = np.ones((600, 600), np.float32)
    pair = draw_pair(Exposure(ones, 6 * ones, ones), 11 * ones, np.random.default_rng(1))
    for drawn in pair:
        assert drawn.electrons.mean() == pytest.approx(11, abs=0.03)
        assert drawn.electrons.var() == pytest.approx(17, abs=0.2)
        assert np.mean((drawn.electrons - 11) ** 3) == pytest.approx(11, abs=1)
    assert (pair[0].electrons + pair[1].electrons).std() < 0.5


def test_three_terms_cancel_the_second_order_that_one_draw_keeps():
    """The bias is phase^2, the true phase 2, and a fit's error 0.3 +- 0.5."""
    rng = np.random.default_rng(2)

    def draw(phase):
        return phase**2, phase + 0.3 + 0.5 * rng.standard_normal(phase.shape)

    fitted = draw(np.full(400_000, 2.0))[1]
    assert one_draw(draw, fitted).mean() == pytest.approx(2.3**2 + 0.5**2, abs=0.02)
    assert three_term(draw, fitted).mean() == pytest.approx(4, abs=0.03)


def bias_run(pattern):
    """600 frames of drifting conditions, a quarter of them drawn."""
    grid, sums, rng = OffsetGrid(20, 3.0), BiasSums(), np.random.default_rng(3)
    y, x = np.meshgrid(grid.wide_axis, grid.wide_axis, indexing="ij")
    shape, total = np.exp(-np.hypot(x, y) / 15), 0
    for index in range(600):
        r0_m, flux_e = 0.12 + index * 1e-4, 1e7 * (1 + 0.4 * np.sin(index / 40))
        bias = shape * (2 + 3 * np.log(r0_m / 0.15) - np.log(flux_e / 1e7)) + pattern(x, y)
        # Early frames are drawn more often, so the draws' plain mean would be wrong.
        drawn = index % (2 if index < 200 else 8) == 0
        sums.add(r0_m, flux_e, bias + 0.3 * rng.standard_normal(x.shape) if drawn else None)
        total = total + bias
    return model_bias(sums, grid, np.full(grid.x.shape, 600.0)), grid.crop(total)


def test_the_bias_follows_seeing_and_flux_and_noise_is_not_subtracted():
    bias, total = bias_run(lambda x, y: 0)
    assert np.abs(bias.radial - total).max() < 0.06 * total.max()
    assert not bias.parts[0].any()


def test_a_pattern_that_the_draws_show_is_kept():
    bias, total = bias_run(lambda x, y: 0.2 * np.cos(1.3 * x))
    left = total - bias.radial - bias.parts[0]
    assert left.std() < 0.25 * 600 * 0.2 / np.sqrt(2)


@given(st.integers(1, 700), st.integers(0, 300))
def test_blocks_keep_every_frame_once_in_any_split(first, second):
    def add(sums, values):
        for value in values:
            maps = np.full((1, 1), value, np.float32)
            sums.add(Maps(maps, 2 * maps, [[1.0, 4.0, -3.0]]))
        return sums

    sums = add(Sums(), range(first))
    sums.merge(add(Sums(), range(first, first + second)))
    count = first + second
    assert min(count, MAX_BLOCKS // 4) <= len(sums.blocks) <= MAX_BLOCKS
    assert sum(block.frames for block in sums.blocks) == sums.frames == count
    assert sum(block.statistic.item() for block in sums.blocks) == count * (count - 1) / 2
    assert all(
        block.modelled == [[block.frames, 4 * block.frames, -3 * block.frames]]
        for block in sums.blocks
    )
