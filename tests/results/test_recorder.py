"""Raw frames on disk."""

import os

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.frames import Frame
from rtspeckle.results.recorder import Recorder
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source


def make_frames(count):
    pixels = np.random.default_rng(3).integers(0, 65536, (count, 2, 21, 34), dtype=np.uint16)
    return [
        Frame(n, pair[0], pair[1, :17], 1.8e9 + 0.25 * n, 0.1 * n) for n, pair in enumerate(pixels)
    ]


def replayed(folder, config):
    with open_source(replay_config(config, [folder])) as source:
        return list(source.frames())


def assert_same(found, written):
    assert len(found) == len(written)
    for one, other in zip(found, written, strict=True):
        np.testing.assert_array_equal(one.science, other.science)
        np.testing.assert_array_equal(one.wfs, other.wfs)
        assert (one.time_s, one.angle_deg) == (other.time_s, other.angle_deg)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "f2", "f4", "f8"])
def test_astropy_reads_every_type_without_the_file_being_closed(tmp_path, dtype):
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    image = np.array([[limits.min, 0, 3], [limits.max, 1, 100]], dtype)
    recorder = Recorder(tmp_path)
    recorder.write(Frame(0, image))
    recorder.write(Frame(1, image[::-1]))
    cube = fits.getdata(tmp_path / "science_000000.fits", memmap=False)
    np.testing.assert_array_equal(cube, [image, image[::-1]])
    recorder.close()


def test_replay_reads_frames_times_and_angles_across_files_and_restarts(tmp_path, small_config):
    frames = make_frames(9)
    for part in (frames[:7], frames[7:]):
        recorder = Recorder(tmp_path, file_bytes=6000)
        for frame in part:
            recorder.write(frame)
        recorder.close()
    assert len(list(tmp_path.glob("science_*.fits"))) == 4
    assert_same(replayed(tmp_path, small_config()), frames)


@pytest.mark.parametrize("writes", range(0, 21, 2))
def test_a_kill_at_any_write_leaves_whole_pairs(tmp_path, small_config, monkeypatch, writes):
    """The kill comes in a file's first frame, and the run is then resumed."""
    frames, real, left = make_frames(5), os.pwrite, [writes]

    def dying(descriptor, content, offset):
        left[0] -= 1
        if left[0] < 0:
            real(descriptor, content[: len(content) // 2 if offset > 2880 else 0], offset)
            raise KeyboardInterrupt
        return real(descriptor, content, offset)

    Recorder(tmp_path).write(frames[0])
    recorder = Recorder(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "pwrite", dying)
        for frame in frames[1:4]:
            recorder.write(frame)
    Recorder(tmp_path).write(frames[4])
    found = replayed(tmp_path, small_config())
    assert len(found) == 2 + max(0, writes - 6) // 6  # Six writes to begin, and six for a pair.
    assert_same(found, [*frames[: len(found) - 1], frames[4]])
