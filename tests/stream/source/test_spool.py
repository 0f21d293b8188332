"""Frames that wait on disk."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.run import Run
from rtspeckle.errors import InputError
from rtspeckle.frames import Frame
from rtspeckle.stream.source.backlog import PAUSED, RESTART
from rtspeckle.stream.source.spool import Budget, Spool
from rtspeckle.stream.source.spooled import FULL, IS_FULL, SpooledBacklog
from rtspeckle.stream.wire.messages import Start

FIXTURE = Path(__file__).with_name("data") / "spool-1.frames"


def made(number):
    wfs = np.full((3, 2), number / 4, np.float32) if number % 2 else None
    return Frame(0, np.full((40, 30), number, np.uint16), wfs, 1.7e9 + number, number / 2)


def opened(folder, room_bytes=1e9, received=0, watermark=0, settled=()):
    backlog = SpooledBacklog(Run(queue_frames=16), Spool(folder, Budget(room_bytes)))
    backlog.rejoin(Start("s", received, watermark, list(settled), 4))
    return backlog


def take(backlog, count=10**6):
    ids = []
    while len(ids) < count and (first := backlog.first_waiting()) is not None:
        (entry,) = backlog.take(first + 1).entries
        np.testing.assert_equal(vars(entry.frame), vars(made(first)) | {"id": first})
        ids.append(first)
    return ids


@given(
    st.lists(st.tuples(st.sampled_from("ooottcsak"), st.integers(1, 30)), max_size=14),
    st.sampled_from([1e9, 1e5]),
)
def test_every_frame_is_counted_once_whatever_is_restarted(steps, room_bytes):
    with tempfile.TemporaryDirectory() as name:
        folder, fates, saved = Path(name), {}, {}
        backlog = opened(folder, room_bytes)

        def watermark(counted):
            return min(set(range(len(counted) + 1)) - set(counted))

        def count(most):
            ids = take(backlog, most)
            assert not fates.keys() & ids
            fates.update(dict.fromkeys(ids, "used"))
            fates.update({loss.id: loss.reason for loss in backlog.take_losses()})
            backlog.acknowledge(ids, watermark(saved))

        for action, number in steps:
            if action == "o":
                for _ in range(number):
                    backlog.offer(made(backlog.next_id), 0.0)
            elif action == "s":
                backlog.skip(None, PAUSED)
            elif action == "t":
                count(number)
            elif action == "c":
                saved = dict(fates)
            else:  # The accumulator starts again from its checkpoint, or everything does.
                fates, sent = dict(saved), backlog.next_id
                start = len(saved), watermark(saved), [i for i in saved if i > watermark(saved)]
                if action == "k":
                    backlog = opened(folder, room_bytes, *start)
                else:
                    backlog.rejoin(Start("s", *start, 4))
                assert backlog.next_id == sent
            assert len(backlog.fresh) <= 16
            assert sum(each.stat().st_size for each in folder.iterdir()) < 1.5 * room_bytes
        count(10**6)
        assert sorted(fates) == list(range(backlog.next_id)) and not backlog.waiting
        assert set(fates.values()) <= {"used", PAUSED, FULL * (room_bytes < 1e9)}
        backlog.acknowledge([], backlog.next_id)
        assert not any(folder.iterdir())


def test_a_full_spool_says_so_and_has_room_again_after_a_checkpoint(tmp_path):
    backlog = opened(tmp_path, 26_000)
    for number in range(12):
        backlog.offer(made(number), 0.0)
    backlog.acknowledge(ids := take(backlog), 12)
    backlog.offer(made(12), 0.0)
    assert (ids + take(backlog), backlog.warnings) == ([*range(10), 12], [IS_FULL])


def test_frames_that_are_left_are_not_counted_and_come_again(tmp_path):
    backlog = opened(tmp_path)
    for number in range(40):
        backlog.offer(made(number), 0.0)
        if number == 30:
            take(backlog, 5)
            backlog.leave()
    backlog.leave()
    assert (backlog.received, take(backlog)) == (5, [])
    assert take(opened(tmp_path, received=5, watermark=5)) == list(range(5, 40))


def test_a_file_of_the_first_format_is_read_up_to_a_broken_record(tmp_path):
    (tmp_path / "000000000000.frames").write_bytes(FIXTURE.read_bytes()[:-100])
    backlog = opened(tmp_path, received=3)
    backlog.offer(made(3), 0.0)
    assert [(loss.id, loss.reason) for loss in backlog.take_losses()] == [(2, RESTART)]
    assert take(backlog) == take(opened(tmp_path)) == [0, 1, 3]


def test_a_file_without_a_whole_record_does_not_cost_the_next_frames(tmp_path):
    (tmp_path / "000000000000.frames").write_bytes(FIXTURE.read_bytes()[:100])
    backlog = opened(tmp_path)
    backlog.offer(made(0), 0.0)
    backlog.acknowledge([], 0)
    assert take(opened(tmp_path)) == [0]


def test_a_newer_spool_is_refused(tmp_path):
    with Path(shutil.copy(FIXTURE, tmp_path)).open("r+b") as file:
        file.write(b"RTSP\x02")
    with pytest.raises(InputError, match="newer rtspeckle"):
        opened(tmp_path)
