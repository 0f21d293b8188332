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
    result = accumulation.result()
    # The image model holds this companion, so the map must not correct it for saturation.
    assert result.flux_ratio.max() == pytest.approx(result.candidates[0].flux_ratio, rel=0.15)
    sky, learned = accumulation.result().sky, accumulation.state.learned
    assert sky.scintillation_index == pytest.approx(0.1, abs=0.04)
    assert (sky.dispersion_mas, sky.dispersion_angle_deg) == pytest.approx((60, 70), abs=5)
    assert 0.2 < sky.motion_rad < 0.6
    flow = learned.sky.flow
    assert (learned.run_frames, flow.duty) == (32, 1)
    # The ground layer has 55 % of the turbulence, and the highest one most of the scintillation.
    assert share_near(flow, 6, 20, "phase_share") == pytest.approx(0.55, abs=0.2)
    assert share_near(flow, 25, 140, "amplitude_share") > 0.35


def share_near(flow, speed_m_s, direction_deg, name):
    true_m = 0.002 * speed_m_s * np.exp(1j * np.radians(direction_deg))
    near = [each for each in flow.winds if abs(complex(each.x_m, each.y_m) / true_m - 1) < 0.4]
    return sum(getattr(each, name) for each in near)


@pytest.mark.slow
@pytest.mark.parametrize(("exposure_s", "duty"), [(0.002, 0.6), (0.0, 0.0)])
def test_a_pause_between_exposures_is_learned(exposure_s, duty):
    timing = f"simulation.exposure_s={exposure_s}", "simulation.interval_s=0.004"
    flow = analyse(*timing, base="small-night", frames=16)[0].state.learned.sky.flow
    assert flow.duty == duty


@pytest.mark.slow
def test_fluxes_on_a_night_are_true_although_the_response_saturates():
    """Each is several sigma in one frame, and would read a third low by a straight line. They lie
    all round the star, since the response depends on the wind's direction."""
    shares = []
    for seed in range(8):
        settings = f"simulation.seed={seed}", "detection.anisoplanatism=false"
        place = 9.4 * np.exp(2j * np.pi * seed / 8)
        planted = f"simulation.companions=[[{place.real:.2f}, {place.imag:.2f}, 1.5e-3]]"
        (found,) = analyse(planted, *settings, base="small-night", frames=32)[0].result().candidates
        shares.append(found.flux_ratio / 1.5e-3)
    assert np.mean(shares) == pytest.approx(1, abs=0.15)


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
def test_long_exposures_get_the_fast_layers_that_their_mean_phases_hide():
    slow = "simulation.exposure_s=0.008", "simulation.interval_s=0.008", "simulation.photons=1e6"
    accumulation, _ = analyse(*slow, PLANTED, base="small-night", frames=32)
    learned = accumulation.state.learned
    assert learned.sky.flow.linked
    assert learned.sky.flow.winds[-1].phase_share > 0.2
    assert learned.conditions.goodness < 1.2
    (found,) = accumulation.result().candidates
    assert np.hypot(found.dx_px - 8.3, found.dy_px - 4.6) < 0.5
    assert found.uncorrected_flux_ratio == pytest.approx(6e-3, abs=3.5 * found.flux_ratio_error)


@pytest.mark.slow
def test_a_companion_that_long_exposures_absorb_is_modelled_early_and_gets_its_flux():
    """Outside the image model it reads 0.6 of the truth."""
    slow = "simulation.exposure_s=0.008", "simulation.interval_s=0.008", "simulation.photons=1e6"
    shares = []
    for seed in range(3):
        settings = *slow, PLANTED, f"simulation.seed={seed}", "detection.anisoplanatism=false"
        (found,) = analyse(*settings, base="small-night", frames=160)[0].result().candidates
        shares.append(found.flux_ratio / 6e-3)
    assert np.mean(shares) == pytest.approx(1, abs=0.15)
