"""Simulated frames through the whole analysis."""

from pathlib import Path

import numpy as np
import pytest

from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup

CONFIGS = Path(__file__).parents[2] / "configs"
COMPANION = "simulation.companions=[[9.4, -6.3, 2e-3]]"
FLUX_TOLERANCE = 0.12
"""The tests' companions are planted at S/N 30 or more, so noise moves a flux by 3 %, and a short
run measures its throughput about as well. This is three times the two together."""
PEAK_WIDTH_PX = 1.5
"""Noise that changes a peak's height by some share moves it by that share of its Gaussian sigma,
which is a little over half of lambda/D."""


def analyse(*overrides, frames=40, change=lambda frame: frame, base="small", stated=()):
    """The accumulation and the frames' records. Only the analysis gets the `stated` changes."""
    bench = Bench(load_config(CONFIGS / f"{base}.toml", overrides))
    config = load_config(CONFIGS / f"{base}.toml", (*overrides, *stated))
    setup = load_setup(config, bench.wfs_reference)
    accumulation = Accumulation(setup)
    stream = (change(bench.frame(index)) for index in range(frames))
    records = [each.record for each in accumulate(Processor(setup), accumulation, stream)]
    return accumulation, records


def assert_finds(accumulation, *companions, tolerance=FLUX_TOLERANCE):
    """Each (dx, dy, flux ratio) is found within `tolerance`, and its error bars cover the truth."""
    found = accumulation.result().candidates
    assert len(found) == len(companions)
    for candidate, (dx, dy, ratio) in zip(found, companions, strict=True):
        distance_px = np.hypot(candidate.dx_px - dx, candidate.dy_px - dy)
        # The simulator's companions see the star's own air.
        flux_ratio = candidate.uncorrected_flux_ratio or candidate.flux_ratio
        assert flux_ratio == pytest.approx(ratio, rel=tolerance)
        assert distance_px < PEAK_WIDTH_PX * tolerance
        assert flux_ratio == pytest.approx(ratio, abs=3.5 * candidate.flux_ratio_error)
        assert distance_px < 4 * candidate.position_error_px
        assert candidate.snr > 7
