"""The vanes' spikes in exposures that are too long for the fit to find the true wavefront."""

import numpy as np
import pytest

from tests.pipeline.runs import analyse

VANES = "telescope.spiders=4", "telescope.spider_width_m=0.015", "telescope.spider_angle_deg=12"
LONG = "simulation.exposure_s=0.02", "simulation.interval_s=0.02", "simulation.photons=1e6"
FIELD = "simulation.shape_px=[128, 128]", "simulation.companions=[[-14, 20, 4e-3]]"


@pytest.mark.slow
@pytest.mark.parametrize("stated", [(), ("telescope.spiders=0",)], ids=["stated", "unstated"])
def test_a_poor_fit_lists_its_companion_and_no_spike(stated):
    accumulation, _ = analyse(*VANES, *LONG, *FIELD, base="camera-alone", frames=160, stated=stated)
    result = accumulation.result()
    assert any("fit the model poorly" in each for each in result.warnings)
    places = [(each.dx_px, each.dy_px) for each in result.candidates]
    assert len(places) == 1
    assert np.allclose(places, [(-14, 20)], atol=0.5)
