"""A checkpoint of a night as release 0.2.0 wrote it: with a motion, and without winds."""

import pytest

from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tests.pipeline.runs import CONFIGS, analyse, assert_finds

PLANTED = "simulation.companions=[[8.3, 4.6, 6e-3]]"


@pytest.mark.slow
def test_its_sums_are_kept_and_its_winds_are_learned():
    before = analyse(PLANTED, base="small-night", frames=32)[0]
    tree = before.to_plain()
    del tree["anisoplanatism"], tree["throughput"]["signed"]
    for learned in tree["learned"], *(each["model"]["learned"] for each in tree["epochs"]):
        learned["sky"] = {k: v for k, v in learned["sky"].items() if k != "flow"}
        learned["sky"]["motion_gains"] = [0.29] * 6
    config = load_config(CONFIGS / "small-night.toml", [PLANTED])
    bench = Bench(config)
    setup = load_setup(config, bench.wfs_reference)
    after = Accumulation.from_plain(setup, tree)
    loss = before.state.anisoplanatism.loss(1000)
    assert after.state.anisoplanatism.loss(1000) == pytest.approx(loss, rel=0.3)
    list(accumulate(Processor(setup), after, map(bench.frame, range(32, 64))))
    assert after.frames_used == 64
    assert after.state.learned.sky.flow.linked
    assert_finds(after, (8.3, 4.6, 6e-3))
