"""Which frames take on the extra work."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.config.analysis import Detection
from rtspeckle.frame.shares import jobs_for


@settings(max_examples=10)
@given(st.floats(0.1, 0.9), st.integers(1, 7), st.integers(0, 10**7))
def test_a_stated_share_holds_even_if_frames_are_dropped_in_a_rhythm(share, step, first):
    """Random draws would miss by up to 0.016 rms in 1000 frames. An even spread must do better."""
    stated = Detection(bootstrap_share=share, injection_share=share / 2)
    jobs = [jobs_for(first + step * index, 500, stated) for index in range(1000)]
    assert np.mean([each.bootstrap for each in jobs]) == pytest.approx(share, abs=0.016)
    assert np.mean([each.injection for each in jobs]) == pytest.approx(share / 2, abs=0.016)


@pytest.mark.parametrize("frames_used", [0, 100, 100_000])
def test_the_injections_weights_add_up_to_the_number_of_frames(frames_used):
    """The rarest injections are 1 in 128, so one more or less of them changes the sum by 3 %."""
    default = Detection()
    jobs = [jobs_for(index, frames_used, default) for index in range(4000)]
    total = sum(each.injection_weight for each in jobs if each.injection)
    assert total == pytest.approx(4000, rel=0.07)


def test_no_frame_is_drawn_again_when_the_bootstrap_is_off():
    off = Detection(bootstrap="off", bootstrap_share=1)
    assert not any(jobs_for(index, 0, off).bootstrap for index in range(20))
