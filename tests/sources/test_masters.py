"""Darks and pictures that went through a stacking program."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from rtspeckle.sources.images import read_calibration
from tests.sources.test_formats import read
from tests.sources.test_recording import configured, replay
from tests.sources.writers import ser_bytes

RANDOM = np.random.default_rng(3)
DARK = np.rint(RANDOM.normal(40, 4, (48, 64))).astype(np.uint16)
STAR = 150 * np.exp(-(np.hypot(*(np.indices(DARK.shape) - 25)) ** 2) / 50)
COLOURS = np.tile([[0.4, 1], [1, 0.6]], (24, 32))
MOSAICS = (DARK + RANDOM.poisson(1 + STAR * COLOURS, (8, 48, 64))).astype(np.uint16)
SIRIL = {"PROGRAM": "Siril 1.4.0", "ROWORDER": "TOP-DOWN"}


def save(path, pixels, cards=()):
    if path.suffix == ".ser":
        path.write_bytes(ser_bytes(pixels.reshape(-1, *pixels.shape[-2:])))
    else:
        fits.writeto(path, pixels, fits.Header(cards))
    return path


def dark_for(frames, dark):
    return read_calibration(dark, configured(frames, settings=[f"camera.dark={dark}"]))


@pytest.mark.parametrize(("kind", "scale"), [("u2", 65535), ("u1", 65535), ("u1", 255)])
def test_sirils_master_of_a_ser_file_is_flipped_and_scaled_back(tmp_path, kind, scale):
    frames = save(tmp_path / "a.ser", MOSAICS.astype(kind))
    master = save(tmp_path / "dark.fits", np.float32(DARK[::-1] / scale), SIRIL)
    np.testing.assert_allclose(dark_for(frames, master), DARK, rtol=1e-6)


def test_what_siril_took_from_fits_keeps_its_rows(tmp_path):
    frames = save(tmp_path / "a.fits", MOSAICS, {"ROWORDER": "TOP-DOWN"})
    master = save(tmp_path / "dark.fits", np.float32(DARK / 65535), SIRIL)
    np.testing.assert_allclose(dark_for(frames, master), DARK, rtol=1e-6)


def test_frames_that_siril_converted_get_their_ser_dark_flipped(tmp_path):
    frames = save(tmp_path / "a.fits", MOSAICS[:, ::-1], SIRIL)
    np.testing.assert_array_equal(dark_for(frames, save(tmp_path / "dark.ser", DARK)), DARK[::-1])


def test_a_dark_is_scaled_only_where_the_frames_ask_for_it(tmp_path):
    unit = np.float32(DARK / 65535)
    frames, dark = save(tmp_path / "a.fits", MOSAICS), save(tmp_path / "dark.fits", unit)
    np.testing.assert_allclose(dark_for(frames, dark), DARK, rtol=1e-6)
    np.testing.assert_array_equal(read_calibration(dark, configured(frames)), unit)  # As a flat.
    unbiased = save(tmp_path / "b.fits", MOSAICS - DARK)
    np.testing.assert_array_equal(dark_for(unbiased, dark), unit)
    scaled = save(tmp_path / "c.fits", np.float32(MOSAICS / 65535), SIRIL)
    np.testing.assert_array_equal(dark_for(scaled, save(tmp_path / "d.fits", unit, SIRIL)), unit)
    assert "65535 times" in replay(scaled)[1].warnings[0]


@pytest.mark.parametrize("flip", [None, "top to bottom", "left to right"])
def test_a_flipped_dark_is_noticed_under_a_mosaic(tmp_path, flip):
    frames = save(tmp_path / "a.fits", MOSAICS, {"BAYERPAT": "RGGB"})
    pixels = {None: DARK, "top to bottom": DARK[::-1], "left to right": DARK[:, ::-1]}[flip]
    dark = save(tmp_path / "dark.fits", pixels, {"BAYERPAT": "RGGB"})
    settings = [f"camera.dark={dark}", "source.science.channel=green", "source.crop_px=32"]
    warnings = replay(frames, settings=settings)[1].warnings
    assert [f"only when it is flipped {flip}" in text for text in warnings] == [True] * bool(flip)


@pytest.mark.parametrize("is_interpolated", [True, False])
def test_three_planes_that_keep_bayerpat_are_one_colour_frame(tmp_path, is_interpolated):
    planes = 40.0 + RANDOM.poisson(1 + STAR * np.reshape([0.4, 1, 0.6], (3, 1, 1)))
    planes = ndimage.uniform_filter(planes, (1, 2, 2)) if is_interpolated else planes
    path = save(tmp_path / "a.fits", planes, {"BAYERPAT": "RGGB"})
    np.testing.assert_array_equal(read(path)[0], planes[1:2])
    np.testing.assert_array_equal(read(path, channel="blue")[0], planes[2:])


def test_three_raw_mosaics_stay_three_frames(tmp_path):
    bright = np.uint16(DARK + RANDOM.poisson(30 * STAR * COLOURS, (3, 48, 64)))
    pixels = read(save(tmp_path / "bright.fits", bright, {"BAYERPAT": "RGGB"}))[0]
    np.testing.assert_array_equal(pixels[:, ::2, 1::2], bright[:, ::2, 1::2])
    first = save(tmp_path / "a.fits", MOSAICS, {"BAYERPAT": "RGGB"})
    last = save(tmp_path / "b.fits", np.array([DARK] * 3), {"BAYERPAT": "RGGB"})
    pixels = read(first, last)[0]
    assert len(pixels) == 11 and np.isnan(pixels[:, ::2, ::2]).all()
