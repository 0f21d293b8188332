"""Frames that are faint, or whose sensor gives a poor start, are still used."""

from dataclasses import replace

import numpy as np
import pytest

from tests.pipeline.runs import analyse, assert_finds

PAIR = "simulation.companions=[[7.5, 4.6, 0.1]]"


@pytest.mark.slow
def test_a_star_too_faint_for_the_sensor_is_used_by_interferometry():
    faint = "simulation.photons=1e4", "simulation.wfs_photons=100"
    accumulation, _ = analyse(PAIR, *faint, frames=64, base="small-night")
    result = accumulation.result()
    assert (result.method, result.frames_used) == ("speckle interferometry", 64)
    assert "no light on the sensor" in result.method_reason
    assert_finds(accumulation, (7.5, 4.6, 0.1))


@pytest.mark.slow
def test_a_fit_that_follows_faint_frames_noise_learns_no_flat():
    faint = "simulation.photons=2000", "simulation.wfs_photons=2000"
    accumulation, _ = analyse(PAIR, *faint, frames=64, base="small-night")
    assert accumulation.state.sums.frames == 64
    assert not accumulation.state.is_flat_learned


@pytest.mark.parametrize("jump_px", [(0, 17), (-20, 0)])
def test_a_jump_of_over_half_the_core_loses_no_frame(jump_px):
    def jumped(frame):
        return (
            replace(frame, science=np.roll(frame.science, jump_px, (0, 1)))
            if frame.id >= 20
            else frame
        )

    _, records = analyse(frames=32, change=jumped)
    assert [each.reason for each in records] == [""] * 32


@pytest.mark.slow
def test_a_faint_stars_map_has_no_ridge_along_the_axes():
    settings = (
        "simulation.photons=500",
        "simulation.companions=[]",
        "detection.method=interferometry",
    )
    result = analyse(*settings, frames=400, base="camera-alone")[0].result()
    middle = len(result.snr) // 2
    on_axes = np.delete(
        [result.snr[middle], result.snr[:, middle]], np.s_[middle - 7 : middle + 8], 1
    )
    assert abs(on_axes.mean()) < 0.45  # Three sigma, for about 45 independent places.
    assert not any("artefact" in each for each in result.warnings)
