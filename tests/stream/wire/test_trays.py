"""Tasks in shared memory. Both sides are in this process."""

import errno
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rtspeckle.frames import Frame
from rtspeckle.stream.wire.messages import InTray, Ready, Task
from rtspeckle.stream.wire.trays import SourceTray, WorkerTray

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="trays need Linux")


def task(ticket, frames=3):
    rng = np.random.default_rng(ticket)
    science = rng.normal(size=(frames, 61, 47)).astype(np.float32)
    wfs = rng.integers(0, 65536, (frames, 45, 39), np.uint16)
    pairs = [Frame(id, science[id], wfs[id].T, 0.5 * id) for id in range(frames)]
    return Task("session", ticket, 2, pairs, runs=[frames])


def assert_same(got, sent):
    assert replace(got, frames=[]) == replace(sent, frames=[])
    for frame, original in zip(got.frames, sent.frames, strict=True):
        assert (frame.id, frame.time_s) == (original.id, original.time_s)
        np.testing.assert_array_equal(frame.science, original.science, strict=True)
        np.testing.assert_array_equal(frame.wfs, original.wfs, strict=True)


def ask(source, worker):
    source.note(Ready("run", "worker", 0, worker.name, worker.taken))


def held():
    """This process's descriptors and mappings of trays."""
    links = [str(path.readlink()) for path in Path("/proc/self/fd").iterdir() if path.exists()]
    lines = Path("/proc/self/maps").read_text().splitlines()
    return sum("memfd:rtspeckle" in text for text in (*links, *lines))


@pytest.fixture
def sides():
    source, worker = SourceTray(), WorkerTray()
    worker.open(source.offer)
    ask(source, worker)
    yield source, worker
    source.close()
    worker.close()


def test_tasks_of_any_size_arrive_whole_and_outlast_the_next(sides):
    source, worker = sides
    sent, got = [task(ticket, frames) for ticket, frames in enumerate((2, 9, 1, 5), 1)], []
    for each in sent:
        notice = source.put(each)
        assert isinstance(notice, InTray)
        got.append(worker.take(notice))
        ask(source, worker)
    for pair in zip(got, sent, strict=True):
        assert_same(*pair)


def test_a_task_that_has_not_been_taken_is_not_overwritten(sides):
    source, worker = sides
    notice = source.put(task(1))
    ask(source, worker)  # As a worker does that wakes after it was given up for hung.
    assert source.put(second := task(2)) is second
    assert_same(worker.take(notice), task(1))
    ask(source, worker)
    assert isinstance(source.put(task(3)), InTray)


def test_frames_to_learn_from_take_no_room_in_a_tray(sides):
    sent = replace(task(1, 16), learn=True)
    assert sides[0].put(sent) is sent


def test_a_new_connection_leaves_the_last_ones_task_alone(sides):
    old, worker = sides
    notice, new = old.put(task(1)), SourceTray()
    old.close()
    ask(new, worker)
    assert new.put(second := task(2)) is second
    assert_same(worker.take(notice), task(1))
    worker.open(new.offer)
    ask(new, worker)
    assert_same(worker.take(new.put(task(3))), task(3))
    new.close()


def test_a_worker_that_finds_another_file_or_none_is_served_by_its_socket(sides, tmp_path):
    source, worker = sides
    with (tmp_path / "other").open("wb") as other:
        for descriptor in (other.fileno(), 1 << 20):
            worker.open(replace(source.offer, descriptor=descriptor))
            ask(source, worker)
            assert source.put(sent := task(1)) is sent


def test_without_shared_memory_the_socket_serves(sides, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "no memory")

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    assert sides[0].put(sent := task(1)) is sent
    monkeypatch.delattr(os, "memfd_create")
    source = SourceTray()
    ask(source, WorkerTray())
    assert source.offer is None and source.put(sent) is sent


def test_closing_frees_all_of_a_tray_that_has_grown(sides):
    source, worker = sides
    for frames in (1, 4, 8):
        worker.take(source.put(task(frames, frames)))
        ask(source, worker)
    assert held()
    source.close()
    worker.close()
    assert not held()
