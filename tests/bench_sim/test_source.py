"""The bench as a source of frames, and the configurations that come with it."""

import itertools
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bench_sim.source
from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError
from rtspeckle.sources.registry import open_source

CONFIGS = Path(__file__).parents[2] / "configs"


def same(one, other):
    return np.array_equal(one.science, other.science) and np.array_equal(one.wfs, other.wfs)


class Clock:
    """Stands in for the module `time`; only sleeping moves it."""

    now = 0.0

    def monotonic(self):
        return self.now

    def time(self):
        return 1e9 + self.now

    def sleep(self, seconds):
        assert 0 < seconds <= 0.1
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(bench_sim.source, "time", Clock())
    return bench_sim.source.time


@settings(max_examples=4)
@given(seed=st.integers(0, 2**40), index=st.integers(0, 10**7), wind=st.sampled_from([-13, 0]))
def test_a_frame_depends_only_on_the_seed_and_its_number(small_config, seed, index, wind):
    effects = [f"simulation.wind_m_s={wind}", "simulation.cosmic_rays=3"]
    config = small_config(f"simulation.seed={seed}", *effects)
    used = Bench(config)
    assert not same(used.frame(index + 1), used.frame(index))
    assert same(used.frame(index), Bench(config).frame(index))
    other = Bench(small_config(f"simulation.seed={seed + 1}", *effects))
    assert not np.allclose(used.phase_rad(index), other.phase_rad(index), atol=0.5)


def test_the_source_waits_for_its_reader_seeks_and_ends(small_config):
    with open_source(small_config("simulation.frames=5")) as source:
        assert (source.live, source.length, source.shape) == (False, 5, (96, 96))
        whole, tail = list(source.frames()), list(source.frames(3))
        assert source.wfs_reference.shape == whole[0].wfs.shape
    assert [frame.id for frame in whole + tail] == [0, 1, 2, 3, 4, 3, 4]
    assert same(whole[4], tail[1])


def test_a_frame_rate_makes_the_source_live_and_paced(small_config, clock):
    with open_source(small_config("simulation.frames=4", "simulation.frame_rate_hz=4")) as source:
        offered = list(source.frames())
    assert source.live
    times_s = [frame.time_s - 1e9 for frame in offered if frame is not None]
    assert times_s == pytest.approx([0, 0.25, 0.5, 0.75], abs=1e-6)
    assert offered.count(None) >= 6
    assert not source.warnings


def test_a_source_that_falls_behind_says_so_once_and_sends_no_burst(small_config, clock):
    with open_source(small_config("simulation.frame_rate_hz=50")) as source:
        frames = filter(None, source.frames())
        for _ in range(3):
            next(frames)
            clock.now += 5
        assert -(next(frames).time_s - next(frames).time_s) == pytest.approx(0.02, abs=1e-6)
    assert len(source.warnings) == 1
    assert "fell behind its 50 frames" in source.warnings[0]


def test_a_pool_repeats_frames_under_new_ids_and_warns(small_config):
    with open_source(small_config("simulation.pool_frames=3")) as source:
        frames = list(itertools.islice(source.frames(), 7))
    assert [frame.id for frame in frames] == list(range(7))
    assert same(frames[0], frames[6])
    assert not same(frames[0], frames[1])
    assert not np.shares_memory(frames[0].science, frames[6].science)
    assert "mean nothing" in source.warnings[0]


@pytest.mark.parametrize("name", sorted(path.name for path in CONFIGS.glob("*.toml")))
def test_each_shipped_bench_puts_its_light_in_the_frame_unsaturated(name):
    config = load_config(CONFIGS / name)
    bench, camera = Bench(config), config.camera
    frame = bench.frame(0)
    dark_adu = camera.offset_adu if bench.dark_adu is None else bench.dark_adu
    electrons = (frame.science - dark_adu) * camera.gain_e_per_adu - config.simulation.background_e
    assert 0.96 < electrons.sum() / config.simulation.photons < 1.005
    assert not np.any(frame.science == 65535)
    assert (frame.wfs is None) == (config.wfs is None)


@pytest.mark.parametrize("name", ["demo", "paper", "rough", "small"])
def test_each_shipped_sensor_has_spots_two_pixels_wide(name):
    config = load_config(CONFIGS / f"{name}.toml")
    lenslet_m = config.telescope.diameter_m / config.simulation.lenslets
    spot_mas = np.degrees(config.camera.wavelength_nm * 1e-9 / lenslet_m) * 3600e3
    assert spot_mas / config.wfs.pixel_scale_mas == pytest.approx(2, rel=0.01)


def test_the_demo_ships_in_the_package():
    packaged = files("rtspeckle.config") / "demo.toml"
    assert packaged.read_bytes() == (CONFIGS / "demo.toml").read_bytes()


@pytest.mark.parametrize(
    "setting",
    [
        "companions=[[200, 0, 1e-3]]",
        "companions=[[5, 0, 0.5], [0, 5, 0.5]]",
        "star_offset_px=[90, 90]",
        "exposure_s=0.002",
        "hot_pixels=10000",
        "illumination_slope=[900, 0]",
        "outer_scale_m=1e30",
    ],
)
def test_an_impossible_scene_is_refused_by_its_key(small_config, setting):
    with pytest.raises(InputError, match=setting.partition("=")[0]):
        small_config(f"simulation.{setting}")
