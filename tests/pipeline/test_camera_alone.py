"""Wavefronts that no sensor gives: found from the speckles, and followed."""

from dataclasses import replace

import pytest

from tests.pipeline.runs import COMPANION, analyse, assert_finds

SMALL = (
    "simulation.r0_m=0.13",
    "simulation.shape_px=[80, 80]",
    "camera.bandwidth_nm=20",
    "simulation.dispersion_mas=0",
)


@pytest.mark.parametrize("ratio", [1e-2, 0.3])
def test_frames_lock_and_a_companion_comes_out_on_its_own_side(ratio):
    planted = f"simulation.companions=[[7.5, 4.6, {ratio}]]"
    accumulation, _ = analyse(*SMALL, planted, base="camera-alone", frames=48)
    result = accumulation.result()
    assert result.method == "wavefront fit"
    assert "from the speckles alone" in result.method_reason
    assert result.locked_share > 0.95
    assert result.frames_used >= 46
    assert_finds(accumulation, (7.5, 4.6, ratio))


def test_frames_too_faint_to_lock_go_to_speckle_interferometry_with_the_reason():
    faint = "simulation.photons=1.5e4", "simulation.r0_m=0.06", "simulation.companions=[]"
    result = analyse(*faint, base="camera-alone", frames=16)[0].result()
    assert (result.method, result.candidates) == ("speckle interferometry", ())
    assert "photons a speckle" in result.method_reason


def test_faint_frames_in_seeing_teach_no_pixel_scale():
    faint = "simulation.photons=1700", "simulation.companions=[[20, 12, 0.1]]"
    accumulation, _ = analyse(*faint, base="camera-alone", frames=48)
    assert accumulation.state.learned is None
    (found,) = accumulation.result().candidates
    # A peak of S/N 5 is placed to a quarter of a pixel, and a pixel is 75 mas.
    assert abs(found.separation_mas - 1749.3) < min(3 * found.separation_error_mas, 0.75 * 75)


def test_a_gap_in_the_sensor_s_frames_is_bridged_and_said():
    accumulation, records = analyse(
        COMPANION,
        "simulation.wind_m_s=3",
        change=lambda frame: replace(frame, wfs=None) if 20 <= frame.id < 28 else frame,
    )
    assert [each.id for each in records if each.tracked] == list(range(20, 28))
    assert {record.outcome for record in records} == {"used"}
    assert "8 of 40 frames had no sensor image" in accumulation.warnings()[0]
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


@pytest.mark.slow
def test_a_sensor_at_a_third_of_the_camera_s_rate_serves_every_frame():
    held = {}

    def slow(frame):
        return replace(frame, wfs=held.setdefault(frame.id // 3, frame.wfs))

    accumulation, records = analyse(COMPANION, "simulation.wind_m_s=2", frames=48, change=slow)
    assert sum(record.outcome == "used" for record in records) >= 47
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


def test_behind_adaptive_optics_a_half_hidden_companion_lists_nothing_false():
    planted = "simulation.companions=[[4.4, 3.0, 8.5e-3]]"
    result = analyse(planted, "simulation.seed=6002", base="adaptive", frames=32)[0].result()
    assert all(abs(complex(each.dx_px - 4.4, each.dy_px - 3)) < 1 for each in result.candidates)
    middle = len(result.limit) // 2
    assert result.candidates or result.limit[middle + 3, middle + 4] > 8.5e-3


@pytest.mark.slow
def test_faint_frames_lock_together_and_teach_no_optics():
    """They have 170 photons a speckle, with which no single frame locks."""
    faint = "simulation.photons=6000", "simulation.seed=103"
    planted = "simulation.companions=[[8, 5, 0.025]]"
    accumulation, _ = analyse(*faint, planted, base="camera-alone", frames=96)
    result = accumulation.result()
    assert accumulation.state.learned.is_faint_lock
    assert result.pixel_scale_mas == 75
    assert result.locked_share > 0.9
    assert result.method == "wavefront fit"
    # So few photons give S/N 15, and 3.5 sigma of that is 23 %.
    assert_finds(accumulation, (8, 5, 0.025), tolerance=0.23)
