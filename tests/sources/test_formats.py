"""Every format gives back the pixels that went in, also when it is damaged."""

import contextlib
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.sources.images import read_image
from rtspeckle.sources.sequence import FrameSequence
from tests.sources.writers import WRITERS, ser_bytes

DATA = Path(__file__).parents[3] / "shared" / "data"
CUBE = np.random.default_rng(1).integers(0, 65536, (12, 40, 56), dtype=np.uint16)
RAW = {"raw_shape": CUBE.shape[1:], "raw_dtype": "uint16"}
SINGLE_FILES = [name for name in WRITERS if "folder" not in name]
real_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data is absent")


def read(*paths, **settings):
    with FrameSequence(Feed(files=paths, **settings)) as frames:
        return np.array([frames.read(index) for index in range(frames.count)]), frames


def set_card(path, key, value):
    data = bytearray(path.read_bytes())
    start = data.index(f"{key:8}=".encode())
    data[start : start + 80] = f"{key:8}= {value:>20}".ljust(80).encode("latin-1")
    path.write_bytes(data)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    paths = {name: tmp_path_factory.mktemp("é [1]") / name for name in WRITERS}
    for name, path in paths.items():
        WRITERS[name](path, CUBE)
    return paths


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_cube(saved, name):
    pixels, frames = read(saved[name], **RAW)
    np.testing.assert_array_equal(pixels, CUBE)
    assert frames.warnings == []
    with frames:
        backwards = [frames.read(index) for index in (11, 3, 3)]
    backwards[2][:] = 0
    np.testing.assert_array_equal(backwards[:2], CUBE[[11, 3]])
    assert backwards[0].dtype == frames.dtype and frames.dtype.isnative
    assert backwards[0].flags.c_contiguous


@pytest.mark.parametrize(
    "name",
    sorted(
        {name for name in SINGLE_FILES if not name.endswith(".npz")}
        - {"cube.fits.bz2", "fortran.npy", "frames.h5"}
    ),
)
def test_a_cut_file_gives_its_whole_frames_and_a_warning(saved, tmp_path, name):
    data = saved[name].read_bytes()
    (tmp_path / name).write_bytes(data[: int(0.71 * len(data))])
    pixels, frames = read(tmp_path / name, **RAW)
    assert 5 <= len(pixels) <= 9
    np.testing.assert_array_equal(pixels, CUBE[: len(pixels)])
    assert "cut off" in frames.warnings[0]


@pytest.mark.parametrize("name", SINGLE_FILES)
def test_a_file_cut_anywhere_never_gives_a_wrong_frame(saved, tmp_path, name):
    data = saved[name].read_bytes()
    for size in (0, 5, 100, 2900, 6000, len(data) // 3 + 1, len(data) - 3000, len(data) - 1):
        (tmp_path / name).write_bytes(data[:size])
        try:
            pixels, frames = read(tmp_path / name, **RAW)
        except InputError as error:
            assert name in str(error) and "\n" not in str(error)
        else:
            np.testing.assert_array_equal(pixels, CUBE[: len(pixels)])
            assert frames.warnings or len(pixels) == len(CUBE)


@pytest.mark.parametrize("claimed", [0, 1, 5, 5000, 10**15])
def test_the_size_of_a_fits_cube_overrules_its_count(tmp_path, claimed):
    fits.writeto(path := tmp_path / "a.fits", CUBE)
    set_card(path, "NAXIS3", claimed)
    pixels, frames = read(path)
    np.testing.assert_array_equal(pixels, CUBE)
    assert f"12 whole frames, where its header says {claimed}" in frames.warnings[0]


def test_blank_scaling_and_malformed_cards(tmp_path):
    unit = fits.PrimaryHDU(np.array([[1, -7], [3, 4]], np.int16))
    unit.header.update(BLANK=-7, OBJECT="x", BZERO=5, BSCALE=2)
    unit.writeto(path := tmp_path / "a.fits")
    set_card(path, "OBJECT", "'never closed \xe9")
    set_card(path, "BSCALE", "'0,5'")
    set_card(path, "BZERO", "1.00000001D9")
    np.testing.assert_array_equal(read_image(path) - 1000000010, [[0.5, np.nan], [1.5, 2]])


def test_dithered_float_tiles_equal_astropys(tmp_path):
    cube = np.random.default_rng(2).normal(50, 3, (4, 20, 30)).astype(np.float32)
    cube[2, 3, 4], cube[1, 5] = np.nan, 7
    unit = fits.CompImageHDU(cube, quantize_method=1, dither_seed=9970)
    unit.writeto(path := tmp_path / "a.fits")
    np.testing.assert_array_equal(read(path)[0], fits.getdata(path))


def test_error_and_mask_extensions_are_not_frames(tmp_path):
    units = [fits.ImageHDU(CUBE[n], name=("ERR", "SCI")[n % 2]) for n in range(6)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path := tmp_path / "a.fits")
    pixels, frames = read(path)
    np.testing.assert_array_equal(pixels, CUBE[1:6:2])
    assert "3 images of another name" in frames.warnings[0]
    np.testing.assert_array_equal(read(path, dataset="err")[0], CUBE[0:6:2])


def test_hdf5_with_two_cubes_needs_a_name_and_gives_times(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["cam/data"], file["wfs/data"] = CUBE, CUBE[::-1]
        file["cam/timestamps"], file["wfs/timestamps"] = np.arange(12), 1.7e18 + 1e6 * np.arange(12)
    with pytest.raises(InputError, match=r"cam/data.*wfs/data.*dataset"):
        read(path)
    pixels, frames = read(path, dataset="wfs")
    np.testing.assert_array_equal(pixels, CUBE[::-1])
    np.testing.assert_allclose(frames.times_s - 1.7e9, 1e-3 * np.arange(12), atol=1e-6)


def test_huge_claims_are_refused_before_any_allocation(tmp_path):
    fits.writeto(tmp_path / "a.fits", CUBE)
    set_card(tmp_path / "a.fits", "NAXIS1", 10**9)
    data = bytearray(ser_bytes(CUBE))
    data[26:34] = np.array([60000, 60000], "<i4").tobytes()
    (tmp_path / "a.ser").write_bytes(data)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2, 10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (2, 10**6, 10**6), "f4", chunks=(1, 64, 64))
    tifffile.imwrite(tmp_path / "a.tif", CUBE[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="the limit is 134,217,728 pixels"):
            read(path)


@pytest.mark.parametrize("name", ["cube.fits", "cube.fits.gz", "stack.tif", "cube.npy", "plain.h5"])
def test_memory_does_not_grow_with_the_file(tmp_path, name):
    cube = np.zeros((64, 256, 256), np.uint16)
    WRITERS[name](tmp_path / name, cube)
    tracemalloc.start()
    with FrameSequence(Feed(files=tmp_path / name)) as frames:
        total = sum(frames.read(index).size for index in range(frames.count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == cube.size and peak < cube.nbytes / 8


def test_lists_and_patterns_keep_one_file_open(saved):
    folder = saved["fits-folder"]
    np.testing.assert_array_equal(
        read(folder / "f1*.fits", folder / "f0.fits")[0], CUBE[[1, 10, 11, 0]]
    )
    before = psutil.Process().num_fds()
    with FrameSequence(Feed(files=folder)) as frames:
        frames.mean()
        assert psutil.Process().num_fds() <= before + 1
    with pytest.raises(InputError, match="named twice"):
        read(folder, folder / "f3.fits")


def test_what_holds_no_frames_is_refused_by_name(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])]).writeto(tmp_path / "t.fits")
    np.save(tmp_path / "objects.npy", np.array([[{}]], object))
    (tmp_path / "a.avi").write_bytes(b"RIFF....AVI LIST")
    CUBE.tofile(tmp_path / "a.dat")
    for name, cause in (
        ("t.fits", "holds no image"), ("objects.npy", "not real numbers"), ("a.avi", "a video"),
        ("a.dat", "--raw-shape"), ("gone.fits", "does not exist"), ("x*", "no file matches"),
    ):  # fmt: skip
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@given(
    cube=arrays(
        st.sampled_from([np.uint8, np.uint16]),
        st.tuples(st.integers(1, 4), st.integers(3, 9), st.integers(3, 9)),
    ),
    flag=st.integers(0, 1),
    stamped=st.booleans(),
    crashed=st.booleans(),
)
def test_ser_round_trip(scratch, cube, flag, stamped, crashed):
    times_s = 1.7e9 + 0.0125 * np.arange(len(cube)) if stamped and not crashed else None
    data = ser_bytes(cube, flag, "<>"[flag], count=0 if crashed else None, times_s=times_s)
    (scratch / "a.ser").write_bytes(data + b"\1" * crashed)
    pixels, frames = read(scratch / "a.ser")
    np.testing.assert_array_equal(pixels, cube)
    assert bool(frames.warnings) == crashed
    if times_s is None:
        assert frames.times_s is None
    else:
        np.testing.assert_allclose(frames.times_s, times_s, rtol=0, atol=1e-6)


@given(
    fields=st.lists(st.integers(-2, 17) | st.integers(-(2**31), 2**31 - 1), min_size=7, max_size=7),
    body=st.binary(max_size=600),
)
def test_any_ser_header_is_read_within_the_file_or_refused(scratch, fields, body):
    header = (b"LUCAM-RECORDER" + np.array(fields, "<i4").tobytes()).ljust(178, b"\0")
    (scratch / "b.ser").write_bytes(header + body)
    try:
        assert 0 < read(scratch / "b.ser")[0].nbytes <= len(body)
    except InputError as error:
        assert "cannot read" not in str(error)  # Each refusal is a deliberate one.


@pytest.mark.parametrize("changes", [{"flag": 1}, {"order": ">"}, {"bits": 8}, {"bits": 0}])
def test_ser_pixels_overrule_a_wrong_header(tmp_path, changes):
    cube = np.random.default_rng(3).poisson(250, (3, 32, 32)).astype(np.uint16)
    (tmp_path / "a.ser").write_bytes(ser_bytes(cube, **changes))
    pixels, frames = read(tmp_path / "a.ser")
    np.testing.assert_array_equal(pixels, cube)
    assert len(frames.warnings) == 1


@real_data
def test_real_fits_files_equal_astropys_reading():
    paths = sorted(DATA.glob("*/*.fits"))
    assert len(paths) >= 27
    for path in paths:
        if path.stem in ("table", "random_groups", "history_header"):
            with pytest.raises(InputError, match=f"{path.name} holds no image$"):
                read(path)
            continue
        with contextlib.closing(fits.open(path)) as units:
            expected = [unit.data for unit in units if unit.is_image and unit.data is not None]
            pixels = read(path)[0]
            np.testing.assert_allclose(pixels, np.reshape(expected, pixels.shape), rtol=2e-7)


@real_data
def test_real_camera_files_equal_their_known_frames():
    for name in ("stuck.tif", "spestack_test.spe"):
        pixels = read(DATA / "cameras" / name)[0]
        assert len(pixels) == 5
        first = np.load(DATA / "cameras" / f"{Path(name).stem}_frame0.npy")
        np.testing.assert_array_equal(pixels[0], first)
    for path in DATA.glob("*/*.npy"):
        np.testing.assert_array_equal(read_image(path), np.load(path))
    pixels = read(DATA / "bta", raw_shape=(512, 512), raw_dtype="uint16")[0]
    np.testing.assert_array_equal(pixels.ravel(), np.fromfile(next(DATA.glob("bta/*.dat")), "<u2"))
