"""Frames that get the weighted statistic in place of the fit, and searches beside the sums."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from bench_sim import Bench
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT
from rtspeckle.detection.sums import Maps, Sums
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.gate import POOR_FIT
from rtspeckle.frame.score import to_sky
from rtspeckle.instrument.readout import Copy
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.repeats import REPEATED
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.pipeline.spikes import spike_ratios
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.surplus import surplus_model, unless_marginal
from rtspeckle.results.ledger import Ledger
from rtspeckle.stream.accumulator.surplus import SurplusOrders, on_more_workers
from tests.monitor.samples import candidate
from tests.pipeline.runs import assert_finds

COMPANION = 14.0, -9.0, 4e-3
GHOST = Copy("ghost", 1, share=1e-3)


class Run:
    def __init__(self, config, frames):
        bench = Bench(config)
        self.setup, self.frames = load_setup(config, bench.wfs_reference), frames
        self.processor, self.frames = Processor(self.setup), list(map(bench.frame, range(frames)))
        self.look = self.processor.look(self.frames[:16])


@pytest.fixture(scope="module")
def run(small_config):
    run = Run(small_config(f"simulation.companions=[{list(COMPANION)}]"), 112)
    run.model = run.processor.learn(run.frames[:16])
    run.fitted = run.processor.process(run.frames[:16], run.model)
    return run


def started(run, searches=None):
    accumulation = Accumulation(run.setup, searches=searches)
    accumulation.steering.adopt(0, run.model)
    return accumulation


def test_the_surplus_joins_the_fit_and_each_frame_counts_once(run, tmp_path):
    accumulation, instrument = started(run), run.processor.instrument
    orders = SurplusOrders(instrument, accumulation.state, is_used=True)
    assert orders.take().look == 0
    orders.adopt(0, run.look)
    notice = orders.take()
    assert notice.look is orders.take() is None
    for each in run.fitted:
        accumulation.add(each)
    again = replace(run.frames[3], id=112)
    scored = run.processor.process([*run.frames[16:], again], notice.model)
    assert [accumulation.add_surplus(each).reason for each in scored] == [""] * 96 + [REPEATED]

    accumulation = Accumulation.from_plain(run.setup, accumulation.to_plain())
    result = accumulation.result()
    assert (result.frames_used, result.method) == (112, WAVEFRONT_FIT)
    assert result.frames_by_method == {WAVEFRONT_FIT: 16, INTERFEROMETRY: 96}
    assert result.photons == pytest.approx(112e6, rel=0.15)
    assert result.snr[result.empty_sky].std() == pytest.approx(1, abs=0.12)
    assert_finds(accumulation, COMPANION)
    assert min(result.candidates[0].snr_by_method.values()) > 5
    assert run.look.result.frames_used == 16
    assert np.all(result.contrast.limit <= run.look.result.contrast.limit)

    facts = result, run.setup.config, Ledger(tmp_path), accumulation.state
    (sentence,) = on_more_workers(*facts, 2, 13.2)
    assert sentence.startswith("The fit had time for 14 % of the frames. About 14 workers")
    assert on_more_workers(*facts, 2, 1.5) == []


def test_a_camera_that_copies_the_light_has_no_surplus(run):
    accumulation, instrument = started(run), run.processor.instrument
    state = accumulation.state
    state.surplus_speckles = run.look.model.speckles
    for each in run.processor.process(run.frames[16:24], surplus_model(instrument, state)):
        accumulation.add_surplus(each)
    for each in run.fitted[:6]:
        accumulation.add(each)
    readout = replace(state.learned.readout, copies=(GHOST,))
    state.learned = replace(state.learned, readout=readout)
    result = accumulation.result()
    assert surplus_model(instrument, state) is None
    assert result.frames_by_method == {WAVEFRONT_FIT: 6}
    assert any(each.startswith("8 of the used frames are left out") for each in result.warnings)


def test_a_surplus_does_not_hide_that_the_frames_do_not_fit(run):
    accumulation = Accumulation(run.setup, State(surplus_speckles=run.look.model.speckles))
    model = surplus_model(run.processor.instrument, accumulation.state)
    for each in run.processor.process(run.frames[16:32], model):
        accumulation.add_surplus(each)
    assert accumulation.result().doubt == ""
    for frame_id in range(16):
        accumulation.add(Contribution.rejected(frame_id, None, POOR_FIT))
    assert "do not fit" in accumulation.result().doubt


def test_a_surplus_allows_for_its_heavy_tail(run):
    accumulation = Accumulation(run.setup, State(surplus_speckles=run.look.model.speckles))
    model = surplus_model(run.processor.instrument, accumulation.state)
    for each in run.processor.process(run.frames[16:48], model):
        accumulation.add_surplus(each)
    state, allowing = accumulation.state, accumulation.result()
    state.speckle_totals.used = {"another reason": 32}
    plain = accumulation.result()
    assert allowing.candidates[0].snr == pytest.approx(plain.candidates[0].snr / 1.2, rel=0.03)
    assert allowing.candidates[0].flux_ratio == pytest.approx(plain.candidates[0].flux_ratio, 0.02)
    assert np.median(allowing.contrast.limit[5:] / plain.contrast.limit[5:]) == pytest.approx(
        1.2, 0.03
    )


def test_the_vanes_spikes_are_expected_where_they_lie_on_the_sky(small_config):
    vanes = "telescope.spiders=3", "telescope.spider_width_m=0.03", "telescope.spider_angle_deg=12"
    config = small_config(*vanes, "simulation.turbulence=none")
    instrument, image = load_setup(config, np.ones((112, 112))).instrument(), Bench(config).image(0)
    grid, sums = instrument.grid((96, 96)), Sums()
    blank = np.zeros((3, 3))
    sums.add(Maps(blank, blank, [], 20.0, blank))
    ratios, on_sky = spike_ratios(config.telescope, grid, sums), to_sky(grid, image[1:, 1:], 20.0)
    ring, light = np.abs(grid.separation - 33) < 5, grid.crop(on_sky)
    assert light[ring & (ratios > 0)].mean() > 3 * light[ring & (ratios == 0)].mean()
    assert 0.3 < ratios[ring].max() / (light[ring].max() / light.max()) < 3


def test_a_first_limit_is_withheld_beside_a_peak_that_may_be_a_speckle(run):
    results = [replace(run.look.result, candidates=(candidate(snr=snr),)) for snr in (6, 11)]
    assert [unless_marginal(each, 5.0) is None for each in results] == [True, False]


def test_a_steady_image_has_no_first_look(small_config):
    look = Run(small_config("simulation.ao_actuators=12"), 16).look
    assert look.model.speckles is look.result is None


def test_a_search_in_another_thread_gives_the_same_epoch(run):
    later = run.processor.process(run.frames[16:32], run.model)
    with ThreadPoolExecutor(1) as pool:
        direct, beside = started(run), started(run, pool)
        for each in *run.fitted, *later:
            direct.add(each)
            beside.add(each)
        assert beside.steering.is_searching and beside.epochs[-1].end == 32
        beside.steering.collect(wait=True)
    first, second = direct.epochs[-1], beside.epochs[-1]
    assert (first.first, first.end) == (second.first, second.end) == (32, 64)
    assert first.model.learned.companions == second.model.learned.companions != ()
    assert first.model.frames_used == second.model.frames_used
