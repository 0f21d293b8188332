"""Which frames are fitted together, and that a fit of them can be repeated."""

from dataclasses import replace

import numpy as np
import pytest

import rtspeckle
from bench_sim import Bench as Simulator
from rtspeckle.config.load import load_config
from rtspeckle.frame.movie import sequences_of
from rtspeckle.frame.predict import predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.solve import fit_sequence
from rtspeckle.frame.workspace import Workspace
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tests.pipeline.runs import CONFIGS

CONFIG = load_config(CONFIGS / "small-night.toml")


@pytest.fixture(scope="module")
def night():
    simulator = Simulator(CONFIG)
    frames = [simulator.frame(index) for index in (*range(16), *range(300, 306))]
    processor = Processor(load_setup(CONFIG, simulator.wfs_reference))
    bench = Bench(processor.instrument, processor.learn(frames[:16]).learned)
    work = Workspace(bench.learned.sampling, bench.instrument.band)

    def observed(frames):
        return [predict(bench, work, prepare(bench.instrument, f, (72, 72))) for f in frames]

    return bench, work, frames, observed


def test_a_sequence_ends_at_a_missing_frame_and_at_a_gap_that_the_ids_hide(night):
    bench, work, frames, observed = night
    assert bench.start is Start.SENSOR
    later = [replace(each, id=16 + index) for index, each in enumerate(frames[16:])]
    sequences = sequences_of(bench, work, observed(frames[:5] + frames[6:16] + later))
    assert [len(each) for each in sequences] == [5, 10, 6]


def test_a_movie_fits_better_than_stills_and_can_be_repeated_step_for_step(night):
    bench, work, frames, observed = night
    sequence = observed(frames[:8])
    movie = fit_sequence(bench, work, sequence)
    stills = fit_sequence(bench.changed(sky=replace(bench.learned.sky, flow=None)), work, sequence)
    goodness = [np.mean([each.goodness for each in fits]) for fits in (movie, stills)]
    assert 0.7 < goodness[0] < min(1.0, 0.95 * goodness[1])
    again = fit_sequence(bench, work, sequence, steps=movie[0].fit.steps)
    np.testing.assert_array_equal(again[3].fit.expected, movie[3].fit.expected)


@pytest.mark.slow
def test_a_nights_result_does_not_depend_on_the_workers():
    simulator = Simulator(CONFIG)
    frames = [simulator.frame(index) for index in range(96)]
    cubes = {name: np.array([getattr(f, name) for f in frames]) for name in ("science", "wfs")}
    one, two = (
        rtspeckle.analyse(
            **cubes, config=CONFIG, wfs_reference=simulator.wfs_reference, workers=workers
        )
        for workers in (1, 2)
    )
    np.testing.assert_array_equal(one.snr, two.snr)
