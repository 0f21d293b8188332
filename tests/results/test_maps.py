"""result.fits and contrast.ecsv, as astropy reads them."""

import dataclasses
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.config.sky import Sky
from rtspeckle.results.folder import read_run
from rtspeckle.results.maps import write_contrast, write_maps

RUN = read_run(Path(__file__).with_name("fixtures") / "format-1")
pytestmark = pytest.mark.filterwarnings("error")


def written(folder, **sky):
    result = dataclasses.replace(RUN.result, pixel_scale_mas=20.0)
    write_maps(folder / "result.fits", result, RUN.config.model_copy(update={"sky": Sky(**sky)}))
    with fits.open(folder / "result.fits") as hdus:
        hdus.verify("exception")
        return {hdu.name: hdu.header for hdu in hdus}


@pytest.mark.parametrize(
    ("sky", "angle_deg"),
    [
        ({}, 323.13),  # North is +y and east is -x.
        ({"mirror": True, "ra_deg": 101.3, "dec_deg": -16.7}, 36.87),
        ({"north_angle_deg": 20.0, "ra_deg": 0.0, "dec_deg": 89.3}, 33.13),
        ({"north_angle_deg": 200.0, "mirror": True}, 146.87),
    ],
)
def test_the_wcs_gives_a_pixels_separation_and_position_angle(tmp_path, sky, angle_deg):
    headers = written(tmp_path, **sky)
    assert list(headers)[1:] == ["SNR", "FLUX_RATIO", "LIMIT", "STATISTIC", "BIAS", "VARIANCE"]
    centre = len(RUN.result.snr) // 2
    header = headers["LIMIT"]
    assert header["CRPIX1"] == header["CRPIX2"] == centre + 1
    star, spot = WCS(header).pixel_to_world([centre, centre + 3], [centre, centre + 4])
    assert star.dec.deg == pytest.approx(sky.get("dec_deg", 0.0), abs=1e-9)
    assert star.separation(spot).to_value(u.mas) == pytest.approx(100.0, rel=1e-6)
    assert star.position_angle(spot).deg == pytest.approx(angle_deg, abs=0.01)
    east, north = WCS(header, key="A").pixel_to_world_values(centre + 3, centre + 4)
    assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(angle_deg, abs=0.01)
    assert np.hypot(east, north) == pytest.approx(100.0)


def test_a_target_with_markup_accents_and_escapes_is_text_in_the_header(tmp_path):
    header = written(tmp_path, target="\u03b1 Céti <b>'A'</b> [red]\x1b[2J\n")["PRIMARY"]
    assert header["OBJECT"] == r"alpha Ceti <b>'A'</b> [red]\x1b[2J\n"
    assert header["OBJEXACT"] == r"\u03b1 C\xe9ti <b>'A'</b> [red]\x1b[2J\n"


@settings(max_examples=15)
@given(st.text(max_size=150))
def test_any_target_makes_a_valid_file(tmp_path_factory, target):
    assert len(written(tmp_path_factory.mktemp("maps"), target=target)) == 7


def test_the_contrast_curve_has_units(tmp_path):
    write_contrast(tmp_path / "contrast.ecsv", RUN.result)
    table = Table.read(tmp_path / "contrast.ecsv")
    assert (table["separation_mas"].unit, table["separation_px"].unit) == (u.mas, u.pix)
    np.testing.assert_array_equal(table["limit"], RUN.result.contrast.limit)
