"""Colours, channels and mosaics are no further frames, and pixels keep their meaning."""

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rtspeckle.errors import InputError
from rtspeckle.sources.images import read_calibration
from rtspeckle.sources.pixel_values import common_step_adu, unwrapped
from tests.sources.test_formats import read
from tests.sources.test_recording import configured, replay
from tests.sources.writers import ser_bytes, write_png

RGB = np.random.default_rng(1).integers(0, 65536, (5, 12, 14, 3), dtype=np.uint16)
PLANES = np.moveaxis(RGB, -1, 1).copy()


def folder_of(suffix, write, frames):
    def write_all(path):
        path.mkdir()
        for index, frame in enumerate(frames):
            write(path / f"f{index}{suffix}", frame)

    return write_all


def hdf5(data, labels=()):
    def write(path):
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("data", data=data, chunks=True)
            for dimension, label in zip(dataset.dims, labels, strict=False):
                dimension.label = label

    return write


def hdf5_images(path):
    with h5py.File(path, "w") as file:
        for index, frame in enumerate(RGB):
            file[f"frame{index}"] = frame


def fits_with(**cards):
    return lambda path, data: fits.writeto(path, data, fits.Header(cards))


def tiff(data, **options):
    return lambda path: tifffile.imwrite(path, data, **options)


COLOURS = {
    "rgb.ser": lambda path: path.write_bytes(ser_bytes(RGB, colour=100)),
    "bgr.ser": lambda path: path.write_bytes(ser_bytes(RGB[..., ::-1], colour=101)),
    "named.fits": lambda path: fits_with(CTYPE3="RGB")(path, PLANES),
    "interleaved.fits": lambda path: fits.writeto(path, RGB),
    "siril": folder_of(".fit", fits_with(PROGRAM="Siril 1.2"), PLANES),
    "rgb.tif": tiff(RGB, photometric="rgb"),
    "planar.tif": tiff(PLANES, photometric="rgb", planarconfig="separate", metadata=None),
    "tiffs": folder_of(".tif", tifffile.imwrite, RGB),
    "pngs": folder_of(".png", write_png, RGB),
    "rgba": folder_of(".png", write_png, np.pad(RGB, [(0, 0)] * 3 + [(0, 1)])),
    "rgb.h5": hdf5(RGB),
    "labelled.h5": hdf5(PLANES, ["time", "colour", "y", "x"]),
    "images.h5": hdf5_images,
    "rgb.npy": lambda path: np.save(path, RGB),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(RGB)),
}
GREY = {"photometric": "minisblack"}
CHANNELS = {
    "unnamed.fits": lambda path: fits.writeto(path, PLANES),
    "wavelengths.fits": lambda path: fits_with(CTYPE4="WAVE")(path, PLANES.swapaxes(0, 1)),
    "fits": folder_of(".fits", fits.writeto, PLANES),
    "imagej.tif": tiff(PLANES, imagej=True, metadata={"axes": "TCYX"}),
    "large.tif": tiff(PLANES, imagej=True, truncate=True, metadata={"axes": "TCYX"}),
    "tcyx.ome.tif": tiff(PLANES, metadata={"axes": "TCYX"}, **GREY),
    "ctyx.ome.tif": tiff(PLANES.swapaxes(0, 1), metadata={"axes": "CTYX"}, **GREY),
    "shaped.tif": tiff(PLANES, metadata={"axes": "TCYX"}, **GREY),
    "planes.h5": hdf5(PLANES),
    "planes.npy": lambda path: np.save(path, PLANES),
}


@pytest.mark.parametrize("name", COLOURS)
def test_a_colour_recording_gives_one_colour(tmp_path, name):
    COLOURS[name](path := tmp_path / name)
    pixels, frames = read(path)
    np.testing.assert_array_equal(pixels, RGB[..., 1])
    assert len(frames.warnings) == 1 and "green is used" in frames.warnings[0]
    for index, colour in enumerate(("red", "green", "blue")):
        pixels, frames = read(path, channel=colour)
        np.testing.assert_array_equal(pixels, RGB[..., index])
        assert frames.warnings == [] and frames.shape == (12, 14)
    with pytest.raises(InputError, match="no channel 7"):
        read(path, channel=7)


@pytest.mark.parametrize("name", CHANNELS)
def test_unnamed_channels_need_a_choice(tmp_path, name):
    CHANNELS[name](path := tmp_path / name)
    with pytest.raises(InputError, match=r"source\.science\.channel"):
        read(path)
    np.testing.assert_array_equal(read(path, channel=2)[0], RGB[..., 2])
    assert len(read(path, channel="all")[0]) == 15


def test_three_planes_alone_are_frames_with_a_doubt(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", PLANES[0])
    pixels, frames = read(path)
    assert len(pixels) == 3 and "may be colours" in frames.warnings[0]
    np.testing.assert_array_equal(read(path, channel="blue")[0], PLANES[:1, 2])


def test_each_colour_frame_keeps_its_time(tmp_path):
    times = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=np.arange(5) / 8)])
    fits.HDUList([fits.PrimaryHDU(PLANES), times]).writeto(path := tmp_path / "a.fits")
    assert read(path, channel="red")[1].times_s.tolist() == [0, 0.125, 0.25, 0.375, 0.5]
    assert read(path, channel="all")[1].times_s is None


@pytest.mark.parametrize(
    ("cards", "red"),
    [
        ({"BAYERPAT": "RGGB"}, (0, 0)),
        ({"BAYERPAT": "GBRG", "ROWORDER": "TOP-DOWN"}, (1, 0)),
        ({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}, (1, 0)),
        ({"BAYERPAT": "RGGB", "XBAYROFF": 1}, (0, 1)),
        ({"BAYERPAT": "BGGR", "XBAYROFF": 2, "YBAYROFF": 1}, (0, 1)),
    ],
)
def test_a_mosaic_keeps_the_pixels_of_one_colour(tmp_path, cards, red):
    cube = RGB[..., 0]
    fits_with(**cards)(path := tmp_path / "a.fits", cube)
    expected = np.full(cube.shape, np.nan)
    expected[:, red[0] :: 2, red[1] :: 2] = cube[:, red[0] :: 2, red[1] :: 2]
    np.testing.assert_array_equal(read(path, channel="red")[0], expected)
    green, frames = read(path)
    assert "Bayer mosaic" in frames.warnings[0]
    y, x = np.indices(cube.shape[1:])
    assert (np.isfinite(green) == ((y + x + sum(red)) % 2 == 1)).all()
    np.testing.assert_array_equal(read(path, channel="all")[0], cube)


def test_a_sensors_mosaic_keeps_all_its_pixels(tmp_path):
    (path := tmp_path / "a.ser").write_bytes(ser_bytes(RGB[..., 0], colour=8))
    frames, source = replay(path, path)
    np.testing.assert_array_equal([frame.wfs for frame in frames], RGB[..., 0])
    assert "read as monochrome" in source.warnings[1]
    assert np.isfinite(read_calibration(path, configured(path, path), "wfs")).all()


def test_an_ome_file_with_one_channel_of_a_set_holds_frames(tmp_path):
    planes = "".join(
        f'<TiffData FirstC="{n}" PlaneCount="5"><UUID FileName="c{n}.ome.tif">u</UUID></TiffData>'
        for n in range(2)
    )
    xml = f'<OME><Pixels DimensionOrder="XYCZT" SizeC="2" SizeT="5" SizeX="14" SizeY="12">{planes}'
    path = tmp_path / "c1.ome.tif"
    tifffile.imwrite(path, RGB[..., 0], description=f"{xml}</Pixels></OME>", metadata=None)
    np.testing.assert_array_equal(read(path)[0], RGB[..., 0])


def test_an_eight_bit_mosaic_keeps_its_saturation(tmp_path):
    cube = np.full((2, 20, 20), 9, np.uint8)
    cube[0, 4, 4:7] = 255, 255, 254
    (path := tmp_path / "a.ser").write_bytes(ser_bytes(cube, colour=9))
    science = replay(path)[0][0].science
    np.testing.assert_array_equal(science[4, 2:7], [9, np.nan, np.inf, np.nan, 254])


def test_eight_bit_pngs_and_previews(tmp_path):
    cube = (RGB[..., 0] >> 8).astype(np.uint8)
    for index, (frame, mode) in enumerate(zip(cube, ("L", "LA", "P", "RGB", "RGBA"), strict=True)):
        Image.fromarray(frame).convert(mode).save(tmp_path / f"f{index + 8}.png")
    (tmp_path / "log.dat").write_text("no frame")
    pixels = read(tmp_path)[0]
    np.testing.assert_array_equal(pixels, cube)
    assert pixels.dtype == np.uint8
    (tmp_path / "f13.png").write_bytes((tmp_path / "f8.png").read_bytes()[:-20])
    assert "f13.png ends before" in read(tmp_path)[1].warnings[-1]
    fits.writeto(tmp_path / "frames.fits", RGB[..., 0])
    np.testing.assert_array_equal(read(tmp_path)[0], RGB[..., 0])


def test_a_tiff_in_which_zero_is_white_is_inverted(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", ~RGB[..., 0], photometric="miniswhite")
    np.testing.assert_array_equal(read(path)[0], RGB[..., 0])


@pytest.mark.parametrize(
    ("frames", "dark", "settings", "is_flipped"),
    [
        ("TOP-DOWN", "BOTTOM-UP", [], True),
        ("BOTTOM-UP", "TOP-DOWN", [], True),
        ("BOTTOM-UP", "BOTTOM-UP", [], False),
        ("", "BOTTOM-UP", [], False),
        ("TOP-DOWN", "", [], False),
        ("", "BOTTOM-UP", ["source.science.row_order=top-down"], True),
        ("TOP-DOWN", "BOTTOM-UP", ["source.science.flip_y=true"], False),
    ],
)
def test_a_dark_takes_the_frames_row_order(tmp_path, frames, dark, settings, is_flipped):
    fits_with(ROWORDER=frames)(tmp_path / "a.fits", RGB[..., 0])
    fits_with(ROWORDER=dark)(tmp_path / "dark.fits", image := RGB[0, ..., 1])
    config = configured(tmp_path / "a.fits", settings=settings)
    found = read_calibration(tmp_path / "dark.fits", config)
    np.testing.assert_array_equal(found, image[::-1] if is_flipped else image)


def star(peak_adu, sky_adu, width_px, seed):
    y, x = np.indices((24, 24)) - 11.8
    light = (peak_adu - sky_adu) * np.exp(-(x**2 + y**2) / (2 * width_px**2))
    return np.rint(light + np.random.default_rng(seed).normal(sky_adu, 5, x.shape))


@given(st.integers(1000, 90000), st.floats(0.7, 9), st.integers(0, 99))
def test_only_unsigned_pixels_are_unwrapped(peak_adu, width_px, seed):
    unsigned = star(peak_adu, 100, width_px, seed).clip(0, 65535).astype(np.uint16)
    np.testing.assert_array_equal(unwrapped(unsigned.view(np.int16)), unsigned)
    for sky_adu in 0, -3, -32000:
        signed = star(min(peak_adu + sky_adu, 30000), sky_adu, width_px, seed).astype(np.int16)
        np.testing.assert_array_equal(unwrapped(signed), signed)


def test_a_replay_names_the_unwrapping(tmp_path):
    cube = np.array([star(peak, 100, 2, 0) for peak in (2e4, 6e4)]).astype(np.uint16)
    fits.writeto(path := tmp_path / "a.fits", cube.view(np.int16))
    frames, source = replay(path)
    np.testing.assert_array_equal([frame.science for frame in frames], cube)
    assert len(source.warnings) == 1 and "unsigned pixels as signed" in source.warnings[0]


@pytest.mark.parametrize(
    ("peak_adu", "settings", "expected"),
    [
        (4095, [], 65535),
        (65520, [], 65535),
        (4094, [], 4094),
        (9000, [], 9000),  # The file misstates its depth.
        (4095, ["camera.saturation_adu=70000"], 4095),
    ],
)
def test_a_stated_bit_depth_marks_saturation(tmp_path, peak_adu, settings, expected):
    cube = np.full((2, 20, 20), 160, np.uint16)
    cube[:, 3, 4] = peak_adu
    (tmp_path / "a.ser").write_bytes(ser_bytes(cube, bits=12))
    fits_with(BITDEPTH=12)(tmp_path / "a.fits", cube)
    tifffile.imwrite(tmp_path / "a.tif", cube, extratags=[(281, "H", 1, 4095, False)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["detector/data"], file["detector/bit_depth_readout"] = cube, 12
    for path in tmp_path.iterdir():
        science = replay(path, settings=settings)[0][1].science
        assert np.unique(science).tolist() == [160, expected], path.name


@given(st.integers(1, 64), st.integers(0, 15), st.integers(0, 99))
def test_the_step_between_values_is_found(step, offset, seed):
    frames = offset + step * np.random.default_rng(seed).poisson(200, (2, 16, 16))
    frames[0, 0, 0] = 65535
    assert common_step_adu(frames.astype(np.uint16)) == step
    assert common_step_adu(frames + 0.25) == 1
