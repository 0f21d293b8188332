"""A replay never sums two recordings, stars or filters as one."""

import os

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.config.load import config_from_dict
from rtspeckle.errors import InputError
from rtspeckle.frames import Frame
from rtspeckle.results.recorder import Recorder
from rtspeckle.sources.recording import RecordingSource, replay_config

BENCH = {"telescope": {"diameter_m": 2}, "camera": {"wavelength_nm": 600, "pixel_scale_mas": 20}}


def cube(seed, frames=4):
    return np.random.default_rng(seed).integers(100, 900, (frames, 64, 64), np.int16)


def opened(path, *settings, **flags):
    return RecordingSource(replay_config(config_from_dict(BENCH, None, settings), [path], **flags))


def write(path, pixels, **cards):
    """In place, as `cp` does, and later than the file's last change on any clock."""
    changed_ns = path.stat().st_mtime_ns + 10**10 if path.exists() else 10**18
    with path.open("wb") as file:
        fits.PrimaryHDU(pixels, fits.Header(cards)).writeto(file)
    os.utime(path, ns=(changed_ns, changed_ns))


@pytest.mark.parametrize("length", [2, 4, 9])
@pytest.mark.parametrize(("name", "sound_frames"), [("a.fits", 2), ("b.fits", 4)])
def test_a_file_that_is_written_anew_ends_its_replay(tmp_path, name, sound_frames, length):
    write(tmp_path / "a.fits", cube(1))
    write(tmp_path / "b.fits", cube(2))
    with opened(tmp_path) as source:
        frames = source.frames()
        taken = [next(frames), next(frames)]
        write(tmp_path / name, cube(3, length))
        with pytest.raises(InputError, match=f"{name} was changed during its replay"):
            taken.extend(frames)
    np.testing.assert_array_equal([each.science for each in taken], cube(1)[:sound_frames])


def test_a_file_may_grow_or_move_during_its_replay(tmp_path):
    recorder, pixels = Recorder(tmp_path), cube(1, 7)
    for index in range(4):
        recorder.write(Frame(index, pixels[index]))
    with opened(tmp_path) as source:
        taken = []
        for frame in source.frames():
            taken.append(frame.science)
            if frame.id < 2:
                recorder.write(Frame(4 + frame.id, pixels[4 + frame.id]))
            elif frame.id == 2:
                recorder.close()
                (tmp_path / "science_000000.fits").rename(tmp_path / "moved")
    np.testing.assert_array_equal(taken, pixels[:4])


@pytest.mark.parametrize("key", ["OBJECT", "FILTER"])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_two_stars_or_filters_are_replayed_only_apart(tmp_path, key, in_one_file):
    names = ["HD 1", "", "hd_1", "HD 2"]
    if in_one_file:
        units = [fits.ImageHDU(cube(1), fits.Header({key: name})) for name in names]
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "all.fits")
    for number, name in enumerate([] if in_one_file else names):
        write(tmp_path / f"{number}.fits", cube(number), **{key: name})
    with pytest.raises(InputError, match=f"{key} changes from 'HD 1' to 'HD 2' at frame 12"):
        opened(tmp_path)
    assert opened(tmp_path, frame_range=":12").fingerprint()[key] == "HD 1"
    assert opened(tmp_path, frame_range="12:").fingerprint()[key] == "HD 2"
    assert opened(tmp_path, "sky.trust_headers=false").length == 16


def test_a_target_that_is_not_the_headers_object_is_pointed_out(tmp_path):
    write(tmp_path / "a.fits", cube(1), OBJECT="HD 2")
    assert not opened(tmp_path, "sky.target=hd2").warnings
    (warning,) = opened(tmp_path, "sky.target=HD 1").warnings
    assert "'HD 1'" in warning and "'HD 2'" in warning
