"""Light that is no companion is not reported as one."""

from dataclasses import replace

import numpy as np
import pytest

from rtspeckle.interferometry.pairs import is_taken_out
from rtspeckle.optics.scene import Companion
from tests.monitor import samples
from tests.pipeline.runs import analyse
from tests.report import folders


@pytest.mark.slow
@pytest.mark.parametrize("turns", [False, True])
def test_a_meridian_flip_tells_a_ghost_from_a_companion(turns):
    def flipped(frame):
        science = np.rot90(frame.science, 2 * turns)
        return replace(frame, science=science, angle_deg=180.0) if frame.id >= 32 else frame

    settings = "simulation.companions=[[9, -6, 2e-2]]", "simulation.shape_px=[72, 72]"
    result = analyse(*settings, frames=64, change=flipped, base="camera-alone")[0].result()
    assert result.candidates
    assert [each.turns_with_sky for each in result.candidates] == [turns] * len(result.candidates)


def test_the_weighted_statistic_needs_a_bright_companion_out_of_the_frames():
    pairs = folders.result(samples.candidate(12, 5, flux_ratio=0.25, flux_ratio_error=0.01))
    assert is_taken_out(pairs, [Companion(-12.2, -5, 0.22)])
    assert not is_taken_out(pairs, [Companion(12, 5, 0.06), Companion(36, 15, 0.2)])
    assert is_taken_out(folders.result(samples.candidate(12, 5, flux_ratio=0.05)), [])
