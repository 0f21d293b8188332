"""The whole analysis on frames from the simulator, whose optics share no code with the fit."""

from dataclasses import replace

import numpy as np
import pytest

from bench_sim import Bench
from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.plain import to_plain
from tests.pipeline.runs import COMPANION, analyse, assert_finds

VANES = ("telescope.obscuration=0.25", "telescope.spiders=3", "telescope.spider_width_m=0.05")


def test_empty_sky_is_standard_normal_and_the_bootstrap_finds_the_bias():
    accumulation, records = analyse(
        "detection.bootstrap_share=1", "simulation.photons=1e5", frames=250
    )
    result = accumulation.result()
    assert {record.outcome for record in records} == {"used"}
    assert not result.candidates
    assert not result.warnings
    assert result.snr[result.empty_sky].std() == pytest.approx(1, abs=0.1)
    y, x = np.indices(result.snr.shape) - len(result.snr) // 2
    near = (np.hypot(x, y) > 5) & (np.hypot(x, y) < 15)
    before, after = (
        np.mean(sums[near] / np.sqrt(result.variance[near]))
        for sums in (result.statistic, result.statistic - result.bias)
    )
    assert abs(before) > 4
    assert abs(after) < 0.35 * abs(before)


@pytest.mark.parametrize(
    "bench",
    [
        ("simulation.shape_px=[87, 104]",),
        ("camera.pixel_scale_mas=40", "simulation.shape_px=[64, 64]"),
        ("camera.excess_noise_factor=1.41", "simulation.photons=2e6"),
        ("simulation.cosmic_rays=3", "simulation.unknown_hot_pixels=5", "simulation.nan_pixels=9"),
    ],
    ids=["odd frames", "coarse pixels", "EMCCD", "bad pixels"],
)
def test_a_companion_comes_out_right(bench):
    accumulation, records = analyse(COMPANION, *bench)
    assert sum(record.outcome == "used" for record in records) >= 39
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


def test_a_companion_comes_out_right_in_a_wide_band():
    """A band of 20 % blurs the speckles, so the flux needs more frames to settle."""
    accumulation, records = analyse(COMPANION, "camera.bandwidth_nm=120", frames=128)
    assert sum(record.outcome == "used" for record in records) >= 125
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


def test_a_rough_bench_is_learned_from_its_frames():
    accumulation, records = analyse(
        COMPANION,
        *VANES,
        "simulation.obscuration=0.31",
        "simulation.spider_angle_deg=7",
        "simulation.scale_error=0.03",
        "simulation.blur_px=0.35",
        "simulation.static_phase_rad=0.7",
        "simulation.star_offset_px=[4.3, -2.6]",
        "simulation.wfs_gain_error=0.06",
    )
    assert {record.outcome for record in records} == {"used"}
    assert_finds(accumulation, (9.4, -6.3, 2e-3))
    learned = accumulation.state.learned
    assert learned.star_px == pytest.approx((48 + 4.3, 48 - 2.6), abs=0.3)
    assert learned.optics.obscuration == pytest.approx(0.31, abs=0.005)
    assert learned.optics.spider_angle_deg == pytest.approx(7, abs=0.3)
    assert learned.optics.blur_variance_px2 == pytest.approx(0.35**2, abs=0.015)
    assert learned.alignment.gain == pytest.approx(1 / 1.06, abs=0.03)


def test_a_star_that_drifts_is_followed():
    def drift(frame):
        return replace(frame, science=np.roll(frame.science, frame.id // 8, axis=1))

    accumulation, records = analyse(COMPANION, frames=100, change=drift)
    assert {record.outcome for record in records} == {"used"}
    assert accumulation.state.learned.star_px[0] > 48 + 6
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


def test_a_bright_companion_is_modelled_and_a_faint_one_beside_it_found():
    accumulation, _ = analyse(
        "simulation.companions=[[-8.6, 7.2, 0.4], [-14.5, -1.4, 3e-3]]", frames=60
    )
    assert_finds(accumulation, (-8.6, 7.2, 0.4), (-14.5, -1.4, 3e-3))


def test_a_companion_turns_with_the_sky_and_a_ghost_does_not():
    accumulation, _ = analyse(COMPANION, "simulation.sky_turn_deg_per_frame=1.3")
    assert_finds(accumulation, (9.4, -6.3, 2e-3))
    assert accumulation.result().candidates[0].turns_with_sky is True
    accumulation, _ = analyse(COMPANION, change=lambda f: replace(f, angle_deg=0.7 * f.id))
    assert accumulation.result().candidates[0].turns_with_sky is False


@pytest.mark.parametrize("ratio", [0.1, 0.5])
def test_a_bright_companion_is_learned_while_the_sky_rotates(ratio):
    rotating = "simulation.sky_angle_deg=20", "simulation.sky_turn_deg_per_frame=2.5"
    accumulation, _ = analyse(f"simulation.companions=[[14, 5, {ratio}]]", *rotating, frames=20)
    assert not accumulation.warnings()
    assert_finds(accumulation, (14, 5, ratio))


@pytest.mark.parametrize(
    ("factor", "says"), [(-1, "source.angles_sign"), (np.pi / 180, "in degrees")]
)
def test_wrong_angles_are_named_and_the_limit_excludes_nothing_real(factor, says):
    accumulation, _ = analyse(
        "simulation.companions=[[16, 5, 2e-3]]",
        "simulation.sky_turn_deg_per_frame=1.5",
        change=lambda frame: replace(frame, angle_deg=factor * frame.angle_deg),
    )
    result = accumulation.result()
    assert says in result.warnings[0]
    assert not result.candidates
    assert np.interp(16.8, result.contrast.separation_px, result.contrast.limit) > 2e-3


def test_a_planted_companion_comes_back():
    assert_finds(analyse("detection.inject=[[-12.5, 3.2, 1.5e-3]]")[0], (-12.5, 3.2, 1.5e-3))


def test_blank_clouded_and_mispaired_frames_are_rejected_with_their_reasons():
    held = {}

    def spoil(frame):
        held[frame.id] = frame
        dark = np.full_like(frame.science, frame.science.min())
        if frame.id < 16 or frame.id == 40:
            return replace(frame, science=dark)
        if frame.id == 41:
            return replace(frame, science=dark + (frame.science - dark) // 80)
        return replace(frame, wfs=held[3].wfs) if frame.id == 42 else frame

    accumulation, records = analyse(COMPANION, frames=60, change=spoil)
    reasons = {record.id: record.reason for record in records if record.reason}
    assert reasons.pop(42) in ("poor fit", "speckles unlike the sensor's prediction")
    assert reasons.pop(41) == "too faint (clouds?)"
    assert reasons == dict.fromkeys([*range(16), 40], "no star in the frame")
    assert "17 of 60 frames were rejected. No star" in accumulation.warnings()[0]
    assert_finds(accumulation, (9.4, -6.3, 2e-3))


def test_frames_that_never_fit_give_advice_and_no_map(small_config):
    other = Bench(small_config("simulation.seed=99"))
    accumulation, _ = analyse(frames=16, change=lambda f: replace(f, wfs=other.frame(f.id).wfs))
    assert accumulation.result() is None
    assert "frames are paired" in accumulation.warnings()[0]


def test_frames_smaller_than_a_few_speckles_are_refused(small_config):
    bench = Bench(small_config())
    processor = Processor(load_setup(bench.config, bench.wfs_reference))
    with pytest.raises(InputError, match="smaller than 16"):
        processor.learn([replace(bench.frame(0), science=bench.frame(0).science[:8])])


def test_a_fresh_worker_and_a_restored_accumulation_go_on_to_the_bit(small_config):
    config = small_config(COMPANION, "detection.bootstrap='three-term'")
    bench = Bench(config)
    setup, frames = load_setup(config, bench.wfs_reference), [bench.frame(i) for i in range(70)]
    whole, broken = Accumulation(setup), Accumulation(setup)
    list(accumulate(Processor(setup), whole, frames))
    for part in (frames[:21], frames[21:50], frames[50:]):
        copy = Setup.from_plain(setup.to_plain())
        broken = Accumulation.from_plain(copy, broken.to_plain())
        list(accumulate(Processor(copy), broken, part))
    np.testing.assert_equal(to_plain(broken.result()), to_plain(whole.result()))


def test_a_candidate_that_needs_its_pedestal_is_called_marginal(small_config):
    wide = ("simulation.r0_m=0.12", "simulation.companions=[[14.2, -9.3, 6e-4]]")
    accumulation, _ = analyse(*wide)
    (found,) = accumulation.result().candidates
    assert not accumulation.result().warnings
    strict = small_config(*wide, f"detection.threshold_snr={0.9 * found.snr}")
    setup = load_setup(strict, Bench(strict).wfs_reference)
    result = Accumulation(setup, accumulation.state).result()
    assert len(result.candidates) == 1
    assert "is marginal" in result.warnings[0]
