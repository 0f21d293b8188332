"""Whatever the pixels hold, a frame is used or rejected, and nothing false comes of it."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench_sim import Bench
from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup

Y, X = np.indices((96, 96))
SPOILERS = {
    "constant": lambda image: 0 * image + 5000,
    "noise": lambda image: np.random.default_rng(0).normal(3000, 900, image.shape),
    "stripes": lambda image: 3000 + 2000 * np.sin(X / 5),
    "one pixel": lambda image: 100 + 5e4 * ((X == 40) & (Y == 50)),
    "blob": lambda image: 100 + 4000 * np.exp(-((X - 48) ** 2 + (Y - 48) ** 2) / 200),
    "negative": lambda image: 200 - image,
    "huge": lambda image: image * 1e25,
    "nan": lambda image: image * np.nan,
    "infinite half": lambda image: np.where(X < 50, np.inf, image),
    "corner": lambda image: np.roll(image, (46, 46), (0, 1)),
    "transposed": lambda image: image.T,
    "torn": lambda image: np.where(Y < 48, image, image[::-1, ::-1]),
}


def spoiled(frame, name):
    return replace(frame, science=np.ascontiguousarray(SPOILERS[name](frame.science.astype(float))))


@pytest.fixture(scope="module")
def bench(small_config):
    config = small_config()
    simulated = Bench(config)
    return load_setup(config, simulated.wfs_reference), functools.cache(simulated.frame)


@settings(max_examples=3)
@given(st.permutations(list(SPOILERS)), st.integers(0, 16))
def test_odd_frames_among_good_ones_are_rejected(bench, names, first):
    setup, frame_of = bench
    odd = {first + 3 * index: name for index, name in enumerate(names)}
    frames = [spoiled(frame_of(i), odd[i]) if i in odd else frame_of(i) for i in range(52)]
    accumulation = Accumulation(setup)
    records = [each.record for each in accumulate(Processor(setup), accumulation, frames)]
    assert {record.id for record in records if record.outcome == "rejected"} <= set(odd)
    used = {odd[record.id] for record in records if record.id in odd and not record.reason}
    assert used <= {"infinite half", "corner"}
    result = accumulation.result()
    assert np.isfinite(result.snr).all()
    assert not result.candidates


def test_frames_of_another_size_among_the_first_cost_only_themselves(bench):
    setup, frame_of = bench
    frames = [frame_of(index) for index in range(20)]
    for index, camera, rows in (0, "science", 8), (3, "wfs", 8), (15, "science", 20):
        frames[index] = replace(frames[index], **{camera: getattr(frames[index], camera)[:rows]})
    accumulation = Accumulation(setup)
    records = [each.record for each in accumulate(Processor(setup), accumulation, frames)]
    assert {record.id for record in records if record.outcome == "rejected"} <= {0, 3, 15}
    assert accumulation.frame_shape == (96, 96)
    with pytest.raises(InputError, match=r"shape \(8, 112\), but wfs.reference has"):
        Processor(setup).learn([frames[3], frames[3]])


@pytest.mark.parametrize("sensor", [True, False])
@pytest.mark.parametrize("name", sorted(set(SPOILERS) - {"transposed", "infinite half", "corner"}))
@pytest.mark.slow
def test_nothing_is_learned_from_odd_frames_alone(bench, name, sensor):
    setup, frame_of = bench
    if not sensor:
        setup = load_setup(setup.config.model_copy(update={"wfs": None}))
    model = Processor(setup).learn([spoiled(frame_of(index), name) for index in range(4)])
    assert model.learned is None
    assert model.problem
    assert model.advice


@pytest.mark.slow
def test_a_bench_that_changes_in_mid_run_is_learned_afresh(bench, small_config):
    setup, frame_of = bench
    turned = Bench(small_config("simulation.wfs_rotation_error_deg=40"))
    frames = [frame_of(i) if i < 24 else turned.frame(i) for i in range(90)]
    records = [each.record for each in accumulate(Processor(setup), Accumulation(setup), frames)]
    assert [record.id for record in records if record.reason] == list(range(24, 64))
