"""The wavefronts that users get, against the simulator's truth and against Noll's table."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.interpolate import RectBivariateSpline

import rtspeckle
from bench_sim import Bench
from rtspeckle.frame.contribution import Contribution, FrameRecord
from rtspeckle.frame.wavefront import FittedPhase, PupilGrid, zernike
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.pipeline.wavefronts import WavefrontSeries
from rtspeckle.pipeline.winds import frame_interval_s
from tests.pipeline.runs import CONFIGS

ALONE = CONFIGS / "camera-alone.toml"


def true_phase(bench, index, x_m):
    return RectBivariateSpline(bench.x_m, bench.x_m, bench.phase_rad(index))(x_m, x_m)


def errors_rad(wavefronts, truths):
    """The rms error of each, from the truth and from its twin."""
    inside = wavefronts[0].aperture > 0.5
    return np.array(
        [
            [(each.phase_rad - phase)[inside].std() for phase in (truth, -truth[::-1, ::-1])]
            for each, truth in zip(wavefronts, truths, strict=True)
        ]
    ).T


def test_the_polynomials_are_nolls():
    r, angle = 0.7, 0.4
    table = {
        2: 2 * r * np.cos(angle),
        3: 2 * r * np.sin(angle),
        4: 3**0.5 * (2 * r**2 - 1),
        5: 6**0.5 * r**2 * np.sin(2 * angle),
        6: 6**0.5 * r**2 * np.cos(2 * angle),
        7: 8**0.5 * (3 * r**3 - 2 * r) * np.sin(angle),
        10: 8**0.5 * r**3 * np.cos(3 * angle),
        11: 5**0.5 * (6 * r**4 - 6 * r**2 + 1),
        13: 10**0.5 * (4 * r**4 - 3 * r**2) * np.sin(2 * angle),
        16: 12**0.5 * (10 * r**5 - 12 * r**3 + 3 * r) * np.cos(angle),
        22: 7**0.5 * (20 * r**6 - 30 * r**4 + 12 * r**2 - 1),
        36: 4 * r**7 * np.cos(7 * angle),
    }
    for mode, value in table.items():
        assert zernike(mode, r * np.cos(angle), r * np.sin(angle)) == pytest.approx(value)


def test_coefficients_come_back_through_an_obscured_pupil():
    grid = PupilGrid(load_setup(rtspeckle.load_config(ALONE)).instrument(), 64)
    amounts = np.random.default_rng(2).normal(size=35)
    x, y = np.meshgrid(grid.x_m / 0.3, grid.x_m / 0.3)
    phase = 3.0 + sum(amount * zernike(mode, x, y) for mode, amount in enumerate(amounts, 2))
    np.testing.assert_allclose(grid.zernikes(grid.levelled(phase)), amounts, atol=1e-3)
    assert np.mean(grid.aperture) == pytest.approx(np.pi / 4 * (1 - 0.33**2), rel=0.02)


def test_analyse_returns_and_saves_the_true_wavefronts(small_config, tmp_path):
    config = small_config("simulation.static_phase_rad=0.3", "simulation.star_offset_px=[3, -2]")
    bench = Bench(config)
    science, wfs = zip(
        *((each.science, each.wfs) for each in map(bench.frame, range(16))), strict=True
    )
    result = rtspeckle.analyse(
        science, config, wfs=wfs, wfs_reference=bench.wfs_reference, wavefronts=True
    )
    assert [(each.id, each.confirmed) for each in result.wavefronts] == [
        (i, True) for i in range(16)
    ]
    x_m = result.wavefronts[0].pupil_x_m
    per_px = 2 * np.pi * np.radians(48e-3 / 3600) / 600e-9
    offset = per_px * (3 * x_m - 2 * x_m[:, None])
    truths = [true_phase(bench, index, x_m) + offset for index in range(16)]
    assert errors_rad(result.wavefronts, truths)[0].max() < 0.2

    with fits.open(result.save(tmp_path / "saved") / "wavefronts.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus["PHASE"].data[5], result.wavefronts[5].phase_rad)
        assert np.isnan(hdus["FRAMES"].data["time_s"]).all()


@pytest.mark.parametrize("spiders", [0, 3])
def test_frames_and_stretches_on_the_other_twin_are_turned_back(spiders):
    vanes = [f"telescope.spiders={spiders}", "telescope.spider_width_m=0.02"][: 2 * bool(spiders)]
    config, rng = rtspeckle.load_config(ALONE, vanes), np.random.default_rng(1)
    bench, series = Bench(config), WavefrontSeries(load_setup(config).instrument())
    wavefronts, truths = [], []
    for first in 0, 12, 400, 800, 200, 1000:
        run = []
        for index in range(first, first + 12):
            truths.append(phase := true_phase(bench, index, series.grid(64).x_m))
            phase = -phase[::-1, ::-1] if index and rng.random() < 0.5 else phase
            fitted = FittedPhase(phase.astype(np.float32), True)
            run.append(Contribution(FrameRecord(index, np.nan, "used"), wavefront=fitted))
        wavefronts += series.add(run)
    assert errors_rad(wavefronts, truths)[0].max() < 0.1


def test_a_phase_of_another_size_joins_the_first_ones_grid(small_config):
    series = WavefrontSeries(load_setup(small_config(), np.ones((112, 112))).instrument())
    tilts = [np.tile((np.arange(n, dtype="f4") + 0.5) * 4 / n, (n, 1)) for n in (64, 96)]
    record = FrameRecord(0, np.nan, "used")
    first, second = series.add(
        [Contribution(record, wavefront=FittedPhase(t, True)) for t in tilts]
    )
    np.testing.assert_allclose(second.phase_rad, first.phase_rad, atol=1e-2)
    assert first.zernike_rad[0] == pytest.approx(1)


def test_the_frame_interval_outlasts_gaps_jitter_and_a_pause():
    ids, rng = [*range(30), *range(200, 230)], np.random.default_rng(0)
    times_s = [0.004 * i + 5 * (i > 210) + rng.normal(0, 5e-4) for i in ids]
    records = [FrameRecord(i, time_s, "used") for i, time_s in zip(ids, times_s, strict=True)]
    assert frame_interval_s(records) == pytest.approx(0.004, rel=0.03)
    for unknown_s in np.nan, 7.0:
        assert frame_interval_s([replace(each, time_s=unknown_s) for each in records]) is None
    assert frame_interval_s([]) is frame_interval_s(records[:1]) is None


@pytest.mark.slow
def test_a_camera_alone_gives_one_twin_the_winds_and_the_coherence_time():
    config = rtspeckle.load_config(ALONE, ["simulation.companions=[]", "simulation.seed=4"])
    bench, setup, wavefronts = Bench(config), load_setup(config), []
    accumulation, series = Accumulation(setup), WavefrontSeries(setup.instrument())
    frames = (replace(bench.frame(index), time_s=0.002 * index) for index in range(96))

    def take(run):
        wavefronts.extend(each for each in series.add(run) if each.confirmed)

    list(accumulate(Processor(setup), accumulation, frames, None, take))
    truths = [true_phase(bench, each.id, each.pupil_x_m) for each in wavefronts]
    assert len(wavefronts) > 90
    assert np.sqrt(np.mean(errors_rad(wavefronts, truths) ** 2, axis=1)).min() < 0.3

    _, shares, speeds, _ = np.transpose(config.simulation.layers)
    sky = accumulation.result().sky
    assert sky.coherence_time_ms == pytest.approx(31.4 / (shares @ speeds ** (5 / 3)) ** 0.6, 0.25)
    assert sky.winds[0].speed_m_s == pytest.approx(6, rel=0.2)
    assert sky.winds[0].direction_deg % 180 == pytest.approx(20, abs=15)
