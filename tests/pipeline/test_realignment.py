"""Events on the bench's alignment."""

from dataclasses import replace

import numpy as np

from rtspeckle.instrument.learned import Alignment, Conditions, Learned
from rtspeckle.optics.sampling import Sampling
from rtspeckle.pipeline.realignment import Realignment
from rtspeckle.pipeline.setup import load_setup


def test_a_creeping_shift_and_a_new_focus_are_each_told_once(small_config):
    instrument = load_setup(small_config(), np.ones((112, 112))).instrument()
    sampling = Sampling(96, 48, 40 * instrument.resolution_px, 1, 1)
    x = (np.arange(48) - 23.5) / 20
    focus = np.float32(np.sqrt(3) * (2 * (x**2 + x[:, None] ** 2) - 1))
    facts = instrument.stated_optics, Alignment(), Conditions(0.2, 1e6, 4.0)
    first = Learned((96, 96), sampling, (48.0, 48.0), 0.1 * focus, *facts)
    shifted = [
        replace(first, alignment=Alignment(offset_x_m=x_m)) for x_m in (-0.01, -0.02, -0.025)
    ]
    refocused = replace(shifted[-1], static_phase_rad=0.6 * focus)
    realignment, told, said = Realignment(instrument), [], []
    for learned in first, *shifted, refocused, refocused:
        sentences, told = realignment.changes(learned, told)
        said.append(sentences)
    assert list(map(len, said)) == [0, 0, 1, 0, 1, 0]
    assert "by (+2.0, " in said[2][0] and "focus: from +0.10 to +0.60 rad" in said[4][0]
