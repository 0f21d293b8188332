"""HDF5's links, virtual datasets and filters."""

import h5py
import numpy as np
import pytest

from rtspeckle.errors import InputError
from tests.sources.test_formats import CUBE, read
from tests.sources.test_recording import replay


def master(folder, parts=(5, 4, 3), links=3):
    """As an Eiger detector writes it."""
    for number, part in enumerate(np.split(CUBE, np.cumsum(parts)[:-1]), 1):
        with h5py.File(folder / f"data_{number}.h5", "w") as file:
            file.create_dataset("entry/data/data", data=part, compression="gzip")
    with h5py.File(folder / "master.h5", "w") as file:
        file["entry/instrument/detector/pixel_mask"] = CUBE[0]
        file["entry/data/time"] = 1.7e9 + np.arange(12) / 8
        for number in range(1, links + 1):
            link = h5py.ExternalLink(f"data_{number}.h5", "/entry/data/data")
            file[f"entry/data/data_{number:06d}"] = link
    return folder / "master.h5"


def test_a_master_files_parts_are_one_recording(tmp_path):
    pixels, frames = read(path := master(tmp_path))
    np.testing.assert_array_equal(pixels, CUBE)
    assert frames.warnings == [] and frames.times_s[8] == 1.7e9 + 1
    before = replay(path)[1].fingerprint()
    with h5py.File(tmp_path / "data_2.h5", "r+") as file:
        file["entry/data/data"][0, 0, 0] += 1
    assert replay(path)[1].fingerprint() != before


def test_missing_parts_are_named(tmp_path):
    pixels, frames = read(path := master(tmp_path, links=4))
    assert len(pixels) == 12 and "data_4.h5" in frames.warnings[0]
    for number in 2, 1, 3:
        (tmp_path / f"data_{number}.h5").unlink()
        with pytest.raises(InputError, match=r"data_[12]\.h5', which is missing"):
            read(path)


def test_soft_links_name_the_same_frames_and_may_loop(tmp_path):
    with h5py.File(path := tmp_path / "a.nxs", "w") as file:
        file["entry/instrument/detector/data"] = CUBE
        file["entry/plot/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/camera"] = h5py.SoftLink("/entry/instrument/detector")
        file["entry/up"], file["entry/self"] = h5py.SoftLink("/"), h5py.SoftLink("/entry/self")
    for name in None, "entry/plot/data", "/entry/camera", "entry/instrument":
        np.testing.assert_array_equal(read(path, dataset=name)[0], CUBE)


def test_nexus_names_its_signal_and_another_cameras_times_are_not_taken(tmp_path):
    with h5py.File(path := tmp_path / "a.nxs", "w") as file:
        file["entry/cam1/data"], file["entry/cam2/data"] = CUBE[::-1], CUBE
        file["entry/cam1/time"] = np.arange(12) / 8
    with pytest.raises(InputError, match="several datasets"):
        read(path)
    with h5py.File(path, "r+") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "cam2"
        file["entry/cam2"].attrs["signal"] = "data"
    pixels, frames = read(path)
    np.testing.assert_array_equal(pixels, CUBE)
    assert frames.times_s is None


def test_a_virtual_dataset_without_its_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["data"] = CUBE
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "data", CUBE.shape)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(read(path)[0], CUBE)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        read(path)


def test_a_missing_filter_is_not_called_damage(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {"chunks": CUBE.shape, "compression": 300, "allow_unknown_filter": True}
        dataset = file.create_dataset("data", CUBE.shape, CUBE.dtype, **options)
        dataset.id.write_direct_chunk((0, 0, 0), b"packed by a filter of that number")
    with pytest.raises(InputError, match=r"filter 300.*not installed.*hdf5plugin"):
        read(path)
