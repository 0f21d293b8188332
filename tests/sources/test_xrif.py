"""xrif archives, encoded by the xrif library itself."""

import ctypes
import os
import sys

import numpy as np
import pytest

from rtspeckle.errors import InputError
from tests.sources.test_formats import read
from tests.sources.test_recording import replay, stamped

CUBE = np.random.default_rng(1).poisson(300, (6, 20, 28)).astype(np.uint16)
NANOSECONDS = 125_000_000 * np.arange(6)


def section(cube, methods):
    fixr = pytest.importorskip("fixr")
    xrif, handle = fixr.xrif, fixr.xrif.xrif_t()
    code = next(code for code, kind in fixr.XRIF2NUMPY_DTYPE.items() if kind == cube.dtype)
    xrif.xrif_new(handle)
    xrif.xrif_set_size(handle, cube.shape[2], cube.shape[1], 1, len(cube), code)
    xrif.xrif_configure(handle, *methods)
    assert xrif.xrif_allocate(handle) == 0
    ctypes.memmove(handle.contents.raw_buffer, cube.tobytes(), cube.nbytes)
    assert xrif.xrif_encode(handle) == 0
    xrif.xrif_write_header(header := ctypes.create_string_buffer(48), handle)
    data = ctypes.string_at(handle.contents.raw_buffer, handle.contents.compressed_size)
    xrif.xrif_delete(handle)
    return header.raw + data


def archive(cube, second=1_700_000_000, methods=(100, 100, 100), acquired=True):
    rows = [[70 + n, second * acquired, ns, second + 1, ns] for n, ns in enumerate(NANOSECONDS)]
    return section(cube, methods) + section(np.array(rows, np.uint64)[:, None], (-1, -1, -1))


@pytest.mark.parametrize("methods", [(100, 100, 100), (300, 200, 100), (-1, -1, -1)])
def test_a_folder_of_archives_gives_frames_times_and_counters(tmp_path, methods):
    (tmp_path / "cam_2.xrif").write_bytes(archive(CUBE, methods=methods))
    (tmp_path / "cam_10.xrif").write_bytes(archive(CUBE[::-1].copy(), acquired=False))
    pixels, frames = read(tmp_path)
    np.testing.assert_array_equal(pixels, [*CUBE, *CUBE[::-1]])
    np.testing.assert_array_equal(frames.times_s - 1.7e9, np.r_[0:6, 8:14] / 8)
    assert frames.counters[:2].tolist() == [70, 71] and frames.warnings == []


def test_a_damaged_archive_gives_no_wrong_frame(tmp_path):
    data, path = archive(CUBE), tmp_path / "a.xrif"
    path.write_bytes(data[:-9])
    pixels, frames = read(path)
    assert len(pixels) == 6 and frames.times_s is None and "times" in frames.warnings[0]
    path.write_bytes(data[:48] + b"\xff" * 500 + data[548:])
    frames, source = replay(path)
    assert not np.any([frame.science for frame in frames]) and "decode" in source.warnings[0]
    for broken, cause in (
        (data[:500], "cut off"),
        (data[:4] + b"\7" + data[5:], "format 7"),
        (data[:24] + b"\xff" * 4 + data[28:], "the limit"),
    ):
        path.write_bytes(broken)
        with pytest.raises(InputError, match=cause):
            read(path)


def test_without_fixr_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fixr", None)
    (tmp_path / "a.xrif").write_bytes(b"xrif".ljust(100, b"\0"))
    with pytest.raises(InputError, match="pip install fixr"):
        read(tmp_path / "a.xrif")


@pytest.mark.parametrize("witness", ["time of writing", "file"])
def test_times_in_tai_are_doubted_until_their_scale_is_given(tmp_path, witness):
    utc, written = 1_700_000_000, 0 if witness == "time of writing" else 37
    rows = [[n, utc + 37, ns, utc + written, ns] for n, ns in enumerate(NANOSECONDS)]
    timing = section(np.array(rows, np.uint64)[:, None], (-1, -1, -1))
    (path := tmp_path / "a.xrif").write_bytes(section(CUBE, (-1, -1, -1)) + timing)
    if witness == "file":
        os.utime(path, (utc + 1, utc + 1))
    assert f"younger than its {witness}, as in TAI" in read(path)[1].warnings[0]
    for scale, start_s in ("tai", utc), ("utc", utc + 37):
        frames = read(path, time_scale=scale)[1]
        np.testing.assert_array_equal(frames.times_s - start_s, np.arange(6) / 8)
        assert frames.warnings == []


@pytest.mark.parametrize(("offset_s", "is_doubted"), [(37, True), (-37, True), (20, False)])
def test_two_cameras_as_far_apart_as_tai_and_utc_are_doubted(tmp_path, offset_s, is_doubted):
    science = stamped(tmp_path / "a.ser", range(0, 6000, 100))
    sensor = stamped(tmp_path / "b.ser", range(0, 6000, 100), offset_s)
    assert ("as if they were TAI" in " ".join(replay(science, sensor)[1].warnings)) == is_doubted
