"""How often the result so far is computed."""

import pytest

from rtspeckle.stream.accumulator.writer import result_interval_s


@pytest.mark.parametrize(
    ("cost_s", "before", "frames", "wait_s"),
    [
        (0.0, -1, 1, 1.0),
        (0.8, 40, 100, 3.5),
        (0.8, 1000, 1100, 15.0),
        (0.15, 1000, 1100, 5.0),
        (0.01, 1000, 1100, 1.0),
    ],
)
def test_a_costly_result_is_rare_unless_the_run_has_grown(cost_s, before, frames, wait_s):
    assert result_interval_s(cost_s, before, frames) == pytest.approx(wait_s)


def test_a_young_replay_is_not_searched_every_few_seconds():
    assert result_interval_s(0.8, 40, 100, is_urgent=False) == 15.0
