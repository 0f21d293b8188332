"""Scintillation, motion within the exposure and dispersion, from the simulator's own optics."""

from dataclasses import replace

import numpy as np
import pytest

from rtspeckle.detection.result import SkyState
from tests.pipeline.runs import COMPANION, analyse, assert_finds

PLANTED = "simulation.companions=[[8.3, 4.6, 6e-3]]"
RESOLUTION_MAS = 123.8


def test_a_night_is_learned_with_no_setting_and_its_companion_comes_out_right():
    accumulation, records = analyse(PLANTED, base="small-night", frames=64)
    assert {record.outcome for record in records} == {"used"}
    assert_finds(accumulation, (8.3, 4.6, 6e-3))
    sky, learned = accumulation.result().sky, accumulation.state.learned
    assert sky.scintillation_index == pytest.approx(0.1, abs=0.04)
    assert (sky.dispersion_mas, sky.dispersion_angle_deg) == pytest.approx((60, 70), abs=5)
    assert 0.2 < sky.motion_rad < 0.6
    assert learned.run_frames > 1
    assert 0.5 < learned.sky.persistence[1] < 0.95


@pytest.mark.slow
def test_a_night_with_every_third_frame_missing_still_gives_a_true_flux():
    accumulation, records = analyse(
        PLANTED,
        base="small-night",
        frames=48,
        change=lambda frame: frame if frame.id < 16 or frame.id % 3 else blank(frame),
    )
    assert [each.outcome == "used" for each in records] == [i < 16 or i % 3 > 0 for i in range(48)]
    assert_finds(accumulation, (8.3, 4.6, 6e-3))


def blank(frame):
    return replace(
        frame, science=np.random.default_rng(frame.id).integers(99, 102, (72, 72), np.uint16)
    )


def test_a_laboratory_bench_switches_no_effect_on():
    accumulation, _ = analyse(COMPANION, "simulation.wind_m_s=5", frames=16)
    assert accumulation.result().sky == SkyState()
    assert accumulation.state.learned.run_frames == 1


@pytest.mark.slow
def test_a_wide_dispersion_is_found_followed_as_it_rotates_and_said_to_cost_depth():
    accumulation, records = analyse(
        "simulation.companions=[[9.4, -6.3, 5e-3]]",
        "camera.bandwidth_nm=45",  # In a narrower band no air disperses so much.
        f"simulation.dispersion_mas={2 * RESOLUTION_MAS}",
        "simulation.dispersion_angle_deg=200",
        "simulation.dispersion_turn_deg_per_frame=0.2",
        frames=64,
    )
    assert {record.outcome for record in records} == {"used"}
    assert_finds(accumulation, (9.4, -6.3, 5e-3))
    sky = accumulation.result().sky
    assert sky.dispersion_mas == pytest.approx(2 * RESOLUTION_MAS, rel=0.03)
    assert 205 < sky.dispersion_angle_deg < 213
    assert any("narrower band" in warning for warning in accumulation.warnings())


@pytest.mark.slow
def test_motion_in_lone_frames_is_fitted_and_said_to_cost_depth():
    blurred = "simulation.wind_m_s=20", "simulation.exposure_s=0.005", "simulation.interval_s=0.5"
    accumulation, _ = analyse("simulation.companions=[[9.4, -6.3, 8e-3]]", *blurred)
    assert_finds(accumulation, (9.4, -6.3, 8e-3))
    assert any("shorter exposure" in warning for warning in accumulation.warnings())


@pytest.mark.slow
def test_long_exposures_keep_the_motion_that_their_neighbours_tell():
    slow = "simulation.exposure_s=0.005", "simulation.interval_s=0.005", "simulation.photons=1e6"
    sky = analyse(*slow, base="small-night", frames=16)[0].state.learned.sky
    assert sky.free_motion_rad2 > 0
    assert np.median(sky.motion_gains) == pytest.approx(12**-0.5, abs=0.1)
