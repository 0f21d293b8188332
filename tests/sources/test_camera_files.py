"""The files of Andor's cameras and of capture programs, and NumPy's archives."""

import zipfile

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.config import limits
from rtspeckle.errors import InputError
from rtspeckle.results.summary import make_summary
from rtspeckle.sources.header_hints import hinted
from rtspeckle.sources.registry import open_source
from rtspeckle.sources.survey import stated_times_s
from tests.results.test_maps import RUN
from tests.sources.test_cameras import bench, take
from tests.sources.test_formats import CUBE, RAW, read
from tests.sources.test_recording import configured
from tests.sources.writers import WRITERS, avi_bytes, sif_bytes, write_spool

START_S = 1740873300
"""2025-03-01T23:55:00."""
BYTES = (CUBE[:5, :6, :7] >> 8).astype(np.uint8)


@pytest.mark.parametrize("encoding", ["Mono16", "Mono32", "Mono12Packed"])
@pytest.mark.parametrize("per_file", [1, 5])
def test_a_spool_gives_its_frames_in_the_order_of_time(tmp_path, encoding, per_file):
    write_spool(folder := tmp_path / "spool", CUBE >> 4, per_file, encoding)
    as_a_shell_sorts = sorted(folder.glob("*.dat"))
    for paths in [folder], [folder / "*.dat"], [folder / "Spooled files.sifx"], as_a_shell_sorts:
        for settings in {}, RAW:
            pixels, frames = read(*paths, **settings)
            np.testing.assert_array_equal(pixels, CUBE >> 4)
            assert frames.warnings == []
    assert stated_times_s(configured(folder))[0] == START_S


def test_a_watched_spool_is_read_in_the_order_of_time(tmp_path):
    write_spool(folder := tmp_path / "spool", CUBE, has_sifx=False)
    with open_source(bench("folder", science={"files": folder, "settle_s": 0})) as source:
        np.testing.assert_array_equal([f.science for f in take(source.frames(), 12)], CUBE)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Mono16", "RGB8Packed", "PixelEncoding 'RGB8Packed'"),
        ("AOIHeight", "Height", "aoiheight"),
        ("AOIStride = 120", "AOIStride = 100", "too small"),
        ("[data]", "", "no section"),
    ],
)
def test_a_spool_with_a_wrong_layout_is_refused(tmp_path, old, new, cause):
    write_spool(folder := tmp_path / "spool", CUBE)
    path = folder / "acquisitionmetadata.ini"
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=f"acquisitionmetadata.ini.*{cause}"):
        read(folder)


@pytest.mark.parametrize("flag", [b"", b"0\n", b"1\n"])
def test_each_version_of_sif_gives_its_frames_and_its_date(tmp_path, flag):
    (path := tmp_path / "a.sif").write_bytes(sif_bytes(CUBE, flag))
    np.testing.assert_array_equal(read(path)[0], CUBE)
    assert stated_times_s(configured(path))[0] == START_S


def test_andors_header_dates_the_series_and_gives_no_frame_a_time(tmp_path):
    cards = {"DATE": "2025-03-01T23:56:10", "FRAME": "2025-03-01T23:55:00.642"}
    fits.writeto(path := tmp_path / "a.fits", CUBE[0], fits.Header(cards))
    assert stated_times_s(configured(path))[0] == pytest.approx(START_S + 0.642, rel=0, abs=1e-5)
    assert read(path)[1].times_s is None
    summary = make_summary(configured(path), None, RUN.result, [], "finished", 0, 0)
    assert [each[:19] for each in summary["observed"]] == ["2025-03-01T23:55:00"]


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"OUTPTAMP": "Electron Multiplying", "GAIN": "20", "SNTVTY": "4.5"}, 0.225),
        ({"OUTPTAMP": "Electron Multiplying", "GAIN": "0", "SNTVTY": "4.5"}, 4.5),
        ({"OUTPTAMP": "Electron Multiplying", "GAIN": "20", "SNTVTY": "0."}, None),
        ({"OUTPTAMP": "Electron Multiplying", "GAIN": "4.5", "SNTVTY": "4.5"}, None),
        ({"OUTPTAMP": "Conventional", "GAIN": "20", "SNTVTY": "3,36"}, 3.36),
        ({"EMGAIN": "300", "GAIN": "12"}, 0.04),
        ({"SWCREATE": "SharpCap", "GAIN": "20"}, None),
        ({"SWCREATE": "N.I.N.A.", "GAIN": "20", "EGAIN": "0.8"}, 0.8),
        ({"GAIN": "2"}, 2),
    ],
)
def test_a_gain_control_is_not_taken_for_electrons_per_adu(cards, gain):
    found = hinted(cards, "gain_e_per_adu")
    assert (found and found[0]) == (gain and pytest.approx(gain))


def rows_of(cube, multiple=4):
    rows = cube.reshape(*cube.shape[:2], -1)
    padded = np.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % multiple)))
    return [frame.tobytes() for frame in padded]


def coloured(samples):
    return np.stack([BYTES // 2, BYTES // 3, BYTES, BYTES // 4][:samples], -1)


NEGATIVE = np.repeat(np.arange(255, -1, -1, dtype=np.uint8), 4).tobytes()
VIDEOS = {
    "grey": (rows_of(BYTES, 1), (7, 6), 8, b"Y800"),
    "padded grey": (rows_of(BYTES), (7, 6), 8, b"Y800"),
    "bitmap": (rows_of(BYTES[:, ::-1]), (7, 6), 8),
    "top-down bitmap": (rows_of(BYTES), (7, -6), 8),
    "palette": (rows_of(~BYTES[:, ::-1]), (7, 6), 8, bytes(4), NEGATIVE),
    "24 bits": (rows_of(coloured(3)[:, ::-1]), (7, 6), 24),
    "32 bits": (rows_of(coloured(4)[:, ::-1]), (7, 6), 32),
}


@pytest.mark.parametrize("name", VIDEOS)
@pytest.mark.parametrize("is_closed", [True, False])
def test_an_uncompressed_video_gives_its_picture_top_row_first(tmp_path, name, is_closed):
    (path := tmp_path / "a.avi").write_bytes(avi_bytes(*VIDEOS[name], is_closed=is_closed))
    pixels, frames = read(path, channel="red")
    np.testing.assert_array_equal(pixels, BYTES)
    assert frames.row_order == "top-down" and len(frames.warnings) == (not is_closed)


def test_dropped_frames_are_counted_and_a_lossy_video_is_refused(tmp_path):
    frames, path = rows_of(BYTES), tmp_path / "a.avi"
    path.write_bytes(avi_bytes([b"", *frames, b""], (7, 6), 8, b"Y800"))
    pixels, sequence = read(path)
    assert len(pixels) == 5 and sequence.warnings == ["a.avi marks 2 frames as dropped."]
    for arguments, cause in (
        ((frames, (7, 6), 24, b"MJPG"), "'MJPG', which does not keep"),
        ((frames, (7, 6), 24), "48 bytes for frame 0"),
        ((frames, (7, 6), 8, bytes(4), b"\1\2\3\0"), "palette of colours"),
    ):
        path.write_bytes(avi_bytes(*arguments))
        with pytest.raises(InputError, match=cause):
            read(path)


def test_an_archive_gives_the_named_array_with_its_times(tmp_path):
    times_s = START_S + np.arange(12) / 8
    np.savez(path := tmp_path / "a.npz", star=CUBE, sky=CUBE[::-1], time_s=times_s)
    with pytest.raises(InputError, match=r"several arrays.*'star'.*`dataset`"):
        read(path)
    pixels, frames = read(path, dataset="sky")
    np.testing.assert_array_equal(pixels, CUBE[::-1])
    np.testing.assert_array_equal(frames.times_s, times_s)


def test_an_archive_that_is_no_recording_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 2**20)
    np.savez(tmp_path / "objects.npz", np.full((3, 8, 8), None))
    np.savez_compressed(tmp_path / "zeros.npz", np.zeros((64, 256, 256), np.uint16))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "zeros.npz").read_bytes()[:-30])
    with zipfile.ZipFile(tmp_path / "night.zip", "w") as archive:
        archive.writestr("a.fits", "SIMPLE")
    for name, cause in (
        ("objects.npz", "not real numbers"),
        ("zeros.npz", "500 times its size"),
        ("cut.npz", "cut off"),
        ("night.zip", "unpack it"),
    ):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["cube.fits", "cube.raw", "cube.sif"])
def test_a_film_or_a_result_beside_the_frames_is_left_out(tmp_path, name):
    for other in "cube.avi", "cube.npz":
        WRITERS[other](tmp_path / other, CUBE[:2])
    WRITERS[name](tmp_path / name, CUBE)
    np.testing.assert_array_equal(read(tmp_path, **RAW)[0], CUBE)
