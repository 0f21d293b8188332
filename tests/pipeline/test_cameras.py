"""What ordinary cameras add, along either axis, and settings that are stated wrongly."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest

from bench_sim import Bench
from tests.pipeline.runs import COMPANION, analyse, assert_finds

OFFSET_ADU = 100
FAINT = "simulation.photons=2e5", "simulation.companions=[[9.4, -6.3, 8e-3]]"


def spoiled(add, axis):
    """`add(light, rng)` gives the ADU that the camera adds, with its rows along `axis`."""

    def change(frame):
        light = (frame.science - float(OFFSET_ADU)).swapaxes(0, axis)
        more = np.broadcast_to(add(light, np.random.default_rng(frame.id)), light.shape)
        adu = np.rint(frame.science + more.swapaxes(0, axis))
        return replace(frame, science=adu.astype(np.uint16))

    return change


def banding(light, rng):
    return 3 * rng.standard_normal((len(light), 1))


def smear(light, rng):
    """Without photon noise, so that the raw frames suggest a wrong gain."""
    return 1e-3 * light.sum(axis=0)


def fixed_lines(light, rng):
    return 3 * np.random.default_rng(0).standard_normal(len(light))


@functools.cache
def clean_snr(*settings):
    accumulation, _ = analyse(*settings)
    assert not accumulation.result().warnings
    return accumulation.result().candidates[0].snr


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    ("add", "settings", "ratio", "says"),
    [
        (banding, FAINT, 8e-3, r"banding of [56]"),
        (smear, (COMPANION,), 2e-3, r"smear of (9\.\de-04|1\.[01]e-03)"),
        (fixed_lines, FAINT, 8e-3, "a dark would hold"),
    ],
)
@pytest.mark.slow
def test_a_read_out_fault_is_named_and_taken_out(add, settings, ratio, says, axis):
    accumulation, _ = analyse(*settings, change=spoiled(add, axis))
    assert re.search(says, " ".join(accumulation.warnings()))
    assert "gain_e_per_adu" not in " ".join(accumulation.warnings())
    assert_finds(accumulation, (9.4, -6.3, ratio))
    assert accumulation.result().candidates[0].snr > 0.8 * clean_snr(*settings)


@pytest.mark.parametrize(
    ("stated", "says"),
    [
        ("camera.gain_e_per_adu=8", r"gain_e_per_adu = (1\.[89]|2(\.[01]|\. ))"),
        ("camera.offset_adu=112", r"offset is (99\.[5-9]|100\.[0-5])"),
    ],
)
def test_a_wrong_setting_is_measured_and_allowed_for(stated, says):
    accumulation, _ = analyse(*FAINT, stated=[stated])
    assert re.search(says, " ".join(accumulation.warnings()))
    assert_finds(accumulation, (9.4, -6.3, 8e-3))


@pytest.mark.slow
def test_a_late_sensor_is_named_with_its_shift(small_config):
    bench = Bench(small_config())

    def late(frame):
        return replace(frame, science=bench.frame(frame.id + 2).science)

    accumulation, _ = analyse(frames=16, change=late)
    (warning,) = accumulation.warnings()
    assert "counter_offset = 2" in warning


@pytest.mark.parametrize("factor", [0.92, 1.2])
@pytest.mark.slow
def test_a_scale_too_wrong_to_be_learned_is_named_and_gives_no_result(small_config, factor):
    true_mas = small_config().camera.pixel_scale_mas
    accumulation, _ = analyse(frames=16, stated=[f"camera.pixel_scale_mas={factor * true_mas}"])
    named = re.search(r"pixel_scale_mas is about ([\d.]+)", " ".join(accumulation.warnings()))
    assert float(named[1]) == pytest.approx(true_mas, rel=0.01)
    assert accumulation.result() is None


@pytest.mark.parametrize("seed", [1, 2])
def test_cosmic_rays_are_not_taken_for_an_effect_of_the_sky(seed):
    accumulation, _ = analyse("simulation.cosmic_rays=4", f"simulation.seed={seed}", frames=16)
    sky = accumulation.state.learned.sky
    assert sky.flow is None
    assert not sky.scintillation_share
