"""A source that moves along an arc, in made-up blocks."""

import numpy as np
import pytest

from rtspeckle.detection.drift import find_drift
from rtspeckle.detection.grid import offset_grid

GRID, BLOCKS = offset_grid(30, 2.5), 16


def drift_of(turn_deg, heights):
    angles = np.radians(turn_deg * ((np.arange(BLOCKS) + 0.5) / BLOCKS - 0.5))
    places = (20 + 12j) * np.exp(1j * angles)[:, None, None]
    peaks = np.exp(-(np.abs(GRID.x + 1j * GRID.y - places) ** 2) / 2)
    blocks = np.reshape(heights, (-1, 1, 1)) * peaks
    blocks += np.random.default_rng(1).normal(size=blocks.shape)
    return find_drift(GRID, blocks, np.ones_like(blocks), np.full(BLOCKS, 8))


@pytest.mark.parametrize("turn_deg", [-40, 16, 70])
def test_the_turn_is_measured(turn_deg):
    found = drift_of(turn_deg, 6)
    assert found.turn_deg == pytest.approx(turn_deg, abs=4)
    assert (found.dx_px, found.dy_px) == pytest.approx((20, 12), abs=1.2)


@pytest.mark.parametrize("heights", [0, 2, 50, [90, 90] + [0] * 12 + [-90, -90]])
def test_noise_a_still_source_and_an_error_that_comes_and_goes_do_not_drift(heights):
    assert drift_of(0, heights) is None
