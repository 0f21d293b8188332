"""The thread that reads a source."""

import select
from dataclasses import dataclass

import numpy as np
import pytest

from rtspeckle.errors import InputError
from rtspeckle.frames import Frame
from rtspeckle.stream.source.reader import FileReader, Reader


@dataclass
class Source:
    live: bool
    length: int = 50
    breaks: bool = False

    def frames(self, start=0):
        for number in range(start, self.length):
            yield None
            yield Frame(number, np.zeros(100, np.uint8), time_s=float(number))
        if self.breaks:
            raise InputError("the cable is out")


def take(reader, count=None):
    """The arrivals up to this count, or up to the source's end."""
    taken = []
    while not reader.finished and len(taken) != count:
        select.select([reader.descriptor], [], [], 0.05)
        taken += reader.take()
    return taken


def times(arrivals):
    return [time_s for _, time_s, _ in arrivals]


def test_a_recording_is_read_as_far_as_allowed_and_can_be_read_again():
    reader = Reader(Source(live=False), False, None, 1e9)
    reader.start(10, 20)
    reader.allow(14)
    assert times(take(reader, 4)) == [10, 11, 12, 13]
    reader.start(5, 8)
    reader.allow(100)
    assert times(take(reader)) == [5, 6, 7]
    reader.close()


def test_the_reader_without_a_thread_does_the_same():
    class Files(Source):
        def frames(self, start=0):
            return filter(None, super().frames(start))

    reader = FileReader(Files(live=False))
    reader.start(10, 20)
    reader.allow(14)
    assert (times(reader.take()), reader.finished) == ([10, 11, 12, 13], False)
    for first, end, expected in ((5, 8, [5, 6, 7]), (48, None, [48, 49])):
        reader.start(first, end)
        reader.allow(100)
        assert (times(reader.take()), reader.finished) == (expected, True)


def test_a_camera_that_is_not_served_loses_pixels_but_no_count():
    reader = Reader(Source(live=True), True, None, room_bytes=950)
    reader.start(0, None)
    reader._thread.join()
    arrivals = take(reader)
    assert times(arrivals) == list(range(50))
    assert [frame is not None for frame, *_ in arrivals] == [True] * 10 + [False] * 40
    reader.close()


def test_a_watched_folder_that_is_opened_again_repeats_no_frame():
    reader = Reader(Source(live=True), False, None, 1e9)
    reader.start(47, None, seen=47)
    reader.allow(100)
    assert times(take(reader)) == [47, 48, 49]
    reader.close()


def test_the_frames_before_an_error_come_first():
    reader = Reader(Source(live=True, length=3, breaks=True), True, None, 1e9)
    reader.start(0, None)
    reader._thread.join()
    arrivals = []
    with pytest.raises(InputError, match="cable"):
        arrivals.extend(reader.take())
    assert len(arrivals) == 3
    reader.close()
