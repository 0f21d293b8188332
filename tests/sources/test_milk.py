"""milk's ImageStreamIO streams."""

import itertools

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.errors import InputError
from rtspeckle.sources.cameras import milk, milk_stream
from rtspeckle.sources.cameras.milk_relay import NOTE, RECORD, Relay
from rtspeckle.sources.cameras.milk_stream import Stream
from rtspeckle.sources.registry import open_source
from tests.sources.milk_writers import LIBRARY, LibraryWriter, Writer
from tests.sources.test_cameras import bench, take

SHAPE = (6, 10)
T0 = 1.7e9
LAYOUTS = [{}, {"slices": 1}, {"slices": 4}, {"slices": 4, "image_type": 2}, {"copies": 4}]


def image(number):
    return np.uint16(100 * number + np.arange(60).reshape(SHAPE))


def write(writer, count=1):
    for _ in range(count):
        writer.write(image(writer.counter + 1), T0 + (writer.counter + 1) / 8)


def assert_whole(copies):
    for copy in copies:
        assert copy.pixels == image(copy.counter).tobytes()
        assert copy.time_s == pytest.approx(T0 + copy.counter / 8, rel=0, abs=1e-5)
    return [copy.counter for copy in copies]


def records(relay):
    """(counter, frames missed before it) of the relay's new frames, and its new notes."""
    relay._next_look_s = 0
    relay.step()
    heads = [(RECORD.unpack_from(record), record[RECORD.size :]) for record in relay.queue]
    relay.queue.clear()
    frames = [head[3:5] for head, _ in heads if head[0] != NOTE]
    return frames, " ".join(body.decode() for head, body in heads if head[0] == NOTE)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("shm") / "cam.im.shm"


@pytest.mark.parametrize("version", [b"1.04", b"1.05", b"2.00"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stream_gives_the_frames_that_it_still_holds(path, layout, version):
    write(writer := Writer(path, SHAPE, version=version, **layout), 2)
    stream = Stream(path)
    assert stream.poll() == [] and (stream.shape, stream.dtype) == (SHAPE, "u2")
    held = max([1, layout.get("slices", 0), layout.get("copies", 0)])
    for count in 1, 3, 9:
        write(writer, count)
        expected = list(range(writer.counter + 1))[-min(count, held) :]
        assert assert_whole(stream.poll()) == expected
    stream.close()


@given(
    layout=st.sampled_from(LAYOUTS),
    moves=st.lists(st.sampled_from([0, 0, 0, 0, 0.5, 1, 3]), min_size=20, max_size=60),
)
def test_no_frame_is_torn_whenever_the_writer_moves(path, layout, moves):
    """Before each of the reader's reads, the writer rests, stops in mid-frame, or writes some."""
    write(writer := Writer(path, SHAPE, **layout))
    stream, script = Stream(path), iter(moves)
    read = stream._read

    def interleaved(offset, size):
        move = next(script, 0)
        if move == 0.5:
            writer.begin(image(writer.counter + 1), move)
        else:
            write(writer, move)
        return read(offset, size)

    stream._read = interleaved
    counters = [number for _ in moves for number in assert_whole(stream.poll())]
    write(writer)
    counters += assert_whole(stream.poll())
    assert counters == sorted(set(counters)) and counters[-1] == writer.counter
    stream.close()


def test_missed_frames_are_counted_across_a_stream_made_anew(path):
    path.unlink(missing_ok=True)
    relay = Relay(path, "", 0)
    assert "does not exist" in records(relay)[1]
    write(writer := Writer(path, SHAPE), 3)
    assert records(relay) == ([(3, 2)], "")
    write(writer, 5)
    write(new := Writer(path, SHAPE, slices=4), 2)
    assert records(relay)[0] == [(8, 4)]
    assert records(relay) == ([(1, 0), (2, 0)], f"{path} was made anew 1 times.")
    new.put(152, "q", 5)  # As version 1.04 does it: in the same file.
    new.counter = 0
    write(new)
    assert [records(relay)[0] for _ in range(2)] == [[], [(1, 0)]]
    Writer(path, SHAPE, version=b"3.10")
    assert "version '3.10'" in records(relay)[1] + records(relay)[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ((0, "5s", b"9.01"), "layout version '9.01'.*2.00"),
        ((240, "b", 0), "GPU 0"),
        ((136, "B", 11), "data type 11"),
        ((116, "I", 2**31), "claims frames"),
        ((290, "H", 5), "does not fit"),
    ],
)
def test_a_stream_that_cannot_be_read_is_refused_at_the_start(path, change, cause):
    Writer(path, SHAPE).put(*change)
    with pytest.raises(InputError, match=cause):
        open_source(bench("milk", science=path)).__enter__()


def test_a_cube_that_is_written_whole_is_no_circular_buffer(path):
    writer, stream = Writer(path, SHAPE, slices=4, image_type=2), Stream(path)
    with pytest.raises(InputError, match="not a circular buffer"):
        for counter in 1, 2:
            writer.put(264, "2Q", counter, 0)
            stream.poll()
    stream.close()


@pytest.mark.parametrize("ahead_s", [0, 37])
def test_times_in_tai_become_utc(path, monkeypatch, ahead_s):
    monkeypatch.setattr(milk_stream, "tai_offset_s", lambda: 37)
    writer, stream = Writer(path, SHAPE), Stream(path)
    writer.write(image(1), (now_s := milk_stream.time.time()) + ahead_s)
    assert stream.poll()[0].time_s == pytest.approx(now_s, rel=0, abs=1e-5)
    stream.close()


@pytest.mark.parametrize("uses_library", [False, True])
def test_two_streams_give_pairs_and_balanced_counts(tmp_path, monkeypatch, uses_library):
    if uses_library and not LIBRARY:
        pytest.skip("IMAGESTREAMIO_LIBRARY names no build of the library")
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    science, sensor = (
        LibraryWriter(name, SHAPE, 16)
        if uses_library
        else Writer(tmp_path / f"{name}.im.shm", SHAPE, copies=16)
        for name in ("cam", "wfs")
    )
    numbers, seen = itertools.count(1), []

    def play(count):
        for number in itertools.islice(numbers, count):
            sensor.write(image(number) + 7, T0 + number / 8)
            science.write(image(number), T0 + number / 8)

    pairing = {"tolerance_s": 0.01}
    config = bench("milk", science={"device": "cam"}, wfs=tmp_path / "wfs.im.shm", pairing=pairing)
    with open_source(config) as source:
        next(frames := source.frames())
        relays = [camera._relay for camera in source._cameras.values()]
        for count in 1, 12, 20:
            for relay in relays if count == 20 else ():
                psutil.Process(relay.pid).suspend()
            play(count)
            for relay in relays:
                psutil.Process(relay.pid).resume()
            seen += take(frames, min(count, 16))
    assert all(relay.returncode is not None for relay in relays)
    expected = [*range(1, 14), *range(18, 34)]
    np.testing.assert_array_equal([frame.science for frame in seen], list(map(image, expected)))
    np.testing.assert_array_equal([frame.wfs - 7 for frame in seen], list(map(image, expected)))
    assert "The science camera lost 4 frames" in " ".join(source.warnings)
    assert source.unpaired == 0


@pytest.mark.parametrize("layout", LAYOUTS[2:])
def test_a_ring_is_read_although_its_writer_is_always_at_the_next_frame(path, layout):
    write(writer := Writer(path, SHAPE, **layout), 2)
    writer.begin(image(3), 0.5)
    stream, counters = Stream(path), []
    for count in 1, 2, 3, 5:
        write(writer, count)
        writer.begin(image(writer.counter + 1), 0.5)
        counters += assert_whole(stream.poll())
    assert counters == [3, 4, 5, 6, 7, 8, 11, 12, 13]
    stream.close()


def test_a_busy_ring_is_followed_from_before_its_first_frame(path):
    (writer := Writer(path, SHAPE, slices=4)).put(272, "Q", 0)
    stream, counters = Stream(path), []
    for _ in range(3):
        write(writer)
        writer.begin(image(writer.counter + 1), 0.5)
        counters += assert_whole(stream.poll())
    assert counters == [1, 2, 3]
    stream.close()


def test_a_slice_is_not_taken_while_it_is_being_counted_or_stamped(path):
    write(writer := Writer(path, SHAPE, slices=4), 5)
    stream = Stream(path)
    write(writer)
    writer.begin(image(7))
    writer.put(272, "Q", 2)
    assert stream.poll() == []
    writer.put(264, "Q", 7)
    assert stream.poll() == []
    write(writer)
    assert assert_whole(stream.poll()) == [6, 7]
    stream.close()


@pytest.mark.parametrize(
    ("pairing", "shift", "warning"),
    [
        ({}, 0, "counter_offset, which seems to be 3"),
        ({"counter_offset": 2}, -1, "leads the science camera's by 3"),
        ({"by": "counter", "counter_offset": 3}, 0, None),
    ],
)
def test_streams_without_times_are_paired_by_what_comes_together(
    tmp_path, monkeypatch, pairing, shift, warning
):
    monkeypatch.setattr(milk, "_WATCH_S", (0.0, 0.01))
    paths = {name: tmp_path / f"{name}.im.shm" for name in ("science", "wfs")}
    science, sensor = (Writer(path, SHAPE, copies=16) for path in paths.values())

    def play(numbers):
        for number in numbers:
            sensor.write(image(number), 0)
            science.write(image(number), 0)

    with open_source(bench("milk", pairing=pairing, **paths)) as source:
        next(frames := source.frames())
        for number in 1, 2, 3:
            sensor.write(image(number), 0)
        play(range(4, 12))
        pairs = [(frame.science[0, 0], frame.wfs[0, 0]) for frame in take(frames, 8)]
        assert pairs == [(100 * number, 100 * (number + shift)) for number in range(4, 12)]
        assert warning in " ".join(source.warnings) if warning else source.warnings == []
        if not pairing:
            science = Writer(paths["science"], SHAPE, copies=16)
            play([12])
            while "counter went back" not in " ".join(source.warnings):
                next(frames)
            play(range(13, 20))
            for frame in take(frames, 4):
                np.testing.assert_array_equal(frame.science, frame.wfs)
