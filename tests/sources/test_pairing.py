"""No pair is wrong, whatever is lost."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.source import Feed, Pairing
from rtspeckle.errors import InputError
from rtspeckle.sources.pairing import Pairer
from rtspeckle.sources.recorded_pairs import pair_stamps
from rtspeckle.sources.stamps import read_times

TIMING = Path(__file__).parents[3] / "shared" / "data" / "timing"


def survivors(rng, count):
    return np.flatnonzero(rng.random(count) >= 0.02)


def pair_live(rng, pairer, science, sensor):
    """Each camera's (stamp, label) in order, with the two interleaved in random bursts."""
    queues, pairs = [list(science)[::-1], list(sensor)[::-1]], []
    while any(queues):
        camera = rng.integers(2)
        for _ in range(min(rng.integers(1, 20), len(queues[camera]))):
            (pairer.add_sensor if camera else pairer.add_science)(*queues[camera].pop())
            pairs += pairer.pairs()
    return [*pairs, *pairer.pairs(final=True)]


@pytest.mark.parametrize("ratio", [1, 3])
@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_two_per_cent_lost_from_each_stream_gives_no_wrong_pair(seed, by_time, ratio):
    rng = np.random.default_rng(seed)
    science, sensor = survivors(rng, 3000), survivors(rng, 3000 * ratio)
    if by_time:
        settings = Pairing(clock_offset_s=0.0371)
        stamps = [
            1.7e9 + 1e-3 * ticks + offset + rng.uniform(-1e-4, 1e-4, len(ticks))
            for ticks, offset in ((science * ratio, 0), (sensor, 0.0371))
        ]
    else:
        settings = Pairing(counter_ratio=ratio, counter_offset=-700, counter_bits=16)
        stamps = [(science + 64000) % 2**16, (sensor + 64000 * ratio - 700) % 2**16]
    expected = [(n, n * ratio) for n in np.intersect1d(science * ratio, sensor) // ratio]

    recorded = pair_stamps(*stamps, settings, by_time)
    assert list(zip(science[recorded.science], sensor[recorded.sensor], strict=True)) == expected

    pairer = Pairer(settings, by_time)
    streams = (
        zip(s.tolist(), n, strict=True) for s, n in zip(stamps, (science, sensor), strict=True)
    )
    assert pair_live(rng, pairer, *streams) == expected
    pairer.abandon()
    assert pairer.unpaired == len(science) - len(expected) > 20
    assert pairer.unused == len(sensor) - len(expected)


@pytest.mark.parametrize("bits", [8, 12, 16, 32])
def test_a_wrap_of_unstated_width_is_found_even_when_its_frames_are_lost(bits):
    science = np.setdiff1d(np.arange(-20, 60), [-1, 0, 30])
    sensor = np.setdiff1d(np.arange(-15, 60), [-2, 1, 2])
    pairs = pair_stamps(science % 2**bits, sensor % 2**bits, Pairing(), by_time=False)
    for labels, indices in (science, pairs.science), (sensor, pairs.sensor):
        np.testing.assert_array_equal(labels[indices], np.intersect1d(science, sensor))


def test_a_counter_that_starts_anew_is_not_taken_for_a_wrap():
    counters = np.r_[2900:3000, 0:50]
    with pytest.raises(InputError, match="falls from 2999 to 0"):
        pair_stamps(counters, counters, Pairing(), by_time=False)
    pairer, pairs = Pairer(Pairing(), by_time=False), []
    for index, counter in enumerate(counters.tolist()):
        pairer.add_science(counter, index)
        pairer.add_sensor(counter, index)
        pairs += pairer.pairs()
    assert all(a == b for a, b in pairs) and len(pairs) >= 149 and pairer.restarts == 2


def test_a_silent_sensor_holds_a_bounded_number_of_frames():
    pairer = Pairer(Pairing(), by_time=True, max_waiting=16)
    for index in range(100):
        pairer.add_science(index, index)
    assert pairer.unpaired == 84


stamp_lists = st.lists(st.integers(0, 300), min_size=1, max_size=40, unique=True).map(sorted)


@given(stamp_lists, stamp_lists, st.integers(1, 20))
def test_pairs_by_time_are_those_of_a_full_search(science, sensor, tolerance):
    science, sensor = np.array(science, float), np.array(sensor, float)
    gaps = np.abs(science[:, None] - sensor)
    near = np.flatnonzero(gaps.min(1) <= tolerance)
    pairs = pair_stamps(science, sensor, Pairing(tolerance_s=tolerance), by_time=True)
    np.testing.assert_array_equal([pairs.science, pairs.sensor], [near, gaps.argmin(1)[near]])


@pytest.mark.skipif(not TIMING.is_dir(), reason="the public data is absent")
def test_two_real_cameras_clocks():
    feed = Feed(time_column=5, counter_column=6)
    (science, counters), (sensor, _) = (
        read_times(TIMING / name, feed) for name in ("apapane.txt", "ocam2d.txt")
    )
    assert counters[0] == 7231847
    whole = pair_stamps(science, sensor, Pairing(tolerance_s=254e-6), by_time=True)
    assert len(whole.science) == len(science)
    close = Pairing(tolerance_s=100e-6)
    assert len(pair_stamps(science, sensor, close, by_time=True).science) == 2008

    rng = np.random.default_rng(4)
    kept = survivors(rng, len(science)), survivors(rng, len(sensor))
    pairs = pair_stamps(science[kept[0]], sensor[kept[1]], close, by_time=True)
    np.testing.assert_array_equal(kept[1][pairs.sensor], whole.sensor[kept[0][pairs.science]])
    assert 1880 < len(pairs.science) < 1970


@pytest.mark.parametrize("restarted", [0, 1])
@pytest.mark.parametrize("ahead", [0, 1, 30])
def test_frames_that_came_before_the_other_cameras_restart_was_seen_are_paired(restarted, ahead):
    """Frames 100 to 104 are missed. The other camera's arrive `ahead` of their partners."""
    pairer = Pairer(Pairing(), by_time=False, max_waiting=64, time_of=lambda number: number / 100)
    adders, pairs = (pairer.add_science, pairer.add_sensor), []
    for step in range(200):
        if step < 160:
            adders[1 - restarted](step, step)
        if 0 <= (number := step - ahead) < 160 and not 100 <= number < 105:
            adders[restarted](number % 105, number)
        pairs += pairer.pairs()
    assert pairs == [(number, number) for number in (*range(100), *range(105, 160))]
