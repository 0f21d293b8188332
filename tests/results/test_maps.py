"""result.fits and the tables, as astropy reads them."""

import dataclasses
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.config.sky import Sky
from rtspeckle.results.contrast_csv import write_contrast_csv
from rtspeckle.results.folder import read_run, write_result
from rtspeckle.results.maps import write_maps
from rtspeckle.results.summary import make_summary
from rtspeckle.results.tables import write_candidates, write_contrast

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


def test_the_header_gives_the_date_and_marks_what_is_made_up(tmp_path):
    detection = RUN.config.detection.model_copy(update={"inject": ((3.0, -4.5, 2e-3),)})
    config = RUN.config.model_copy(update={"detection": detection})
    result = dataclasses.replace(RUN.result, observed_s=(1.7e9, 1.7e9 + 90.5))
    write_maps(tmp_path / "result.fits", result, config)
    for extension in ("PRIMARY", "SNR"):
        header = fits.getheader(tmp_path / "result.fits", extension)
        assert header["DATE-OBS"] == "2023-11-14T22:13:20.000000"
        assert extension == "PRIMARY" or WCS(header).wcs.dateend.startswith("2023-11-14T22:14:50.5")
        assert header["MJD-END"] == pytest.approx(Time(1.7e9 + 90.5, format="unix").mjd, abs=1e-9)
        assert (header["SIMULATD"], header["NORTHSET"]) == (True, False)
        assert (header["NINJECT"], header["INJ1"]) == (1, "3 -4.5 0.002")
    assert "DATE-OBS" not in written(tmp_path)["PRIMARY"]


def test_frames_without_times_take_their_recordings_date(tmp_path, small_config):
    path, header = tmp_path / "cube.fits", fits.Header({"DATE-OBS": "2024-03-05T21:30:00"})
    fits.writeto(path, np.zeros((2, 16, 16), np.int16), header)
    config = small_config("source.kind=recording", f"source.science.files=['{path}']")
    write_result(tmp_path, RUN.result, config)
    header = fits.getheader(tmp_path / "result.fits")
    assert (header["DATE-OBS"], header["SIMULATD"]) == ("2024-03-05T21:30:00.000000", False)
    assert "DATE-END" not in header


@pytest.mark.parametrize(
    ("frames", "days"), [("[0]", [5, 8]), ("[2, 4]", [6]), ("[3, 5]", [6, 7]), ("[5, 99]", [7, 8])]
)
def test_cubes_without_times_take_the_dates_of_those_read(tmp_path, small_config, frames, days):
    for day in 5, 6, 7, 8:
        header = fits.Header({"DATE-OBS": f"2024-03-0{day}T21:30:00"})
        fits.writeto(tmp_path / f"cube{day}.fits", np.zeros((2, 16, 16), np.int16), header)
    files = f"source.science.files=['{tmp_path}/cube*.fits']"
    config = small_config("source.kind=recording", files, f"source.range={frames}")
    write_result(tmp_path, RUN.result, config)
    middle = Time([f"2024-03-0{day}T21:30:00" for day in days]).jyear.mean()
    assert Table.read(tmp_path / "candidates.ecsv")["epoch"][0] == pytest.approx(middle, abs=1e-6)


def test_the_csv_has_arcseconds_and_magnitudes_and_nothing_else(tmp_path):
    contrast = dataclasses.replace(
        RUN.result.contrast,
        separation_mas=np.array([20.0, 40, 150, 300]),
        limit=np.array([np.inf, 0.7, 1 / 101, 1 / 10_001]),
    )
    result, path = dataclasses.replace(RUN.result, contrast=contrast), tmp_path / "contrast.csv"
    write_contrast_csv(path, result)
    assert np.loadtxt(path, delimiter=",").tolist() == [[0.15, 5.0], [0.3, 10.0]]
    write_contrast_csv(path, dataclasses.replace(result, doubt="Few frames fit."))
    assert not path.exists()


def with_limits(arcsec, mag):
    limit = 1 / (1 + 10 ** (0.4 * np.array(mag)))
    curve = dataclasses.replace(
        RUN.result.contrast, separation_mas=1e3 * np.array(arcsec), limit=limit
    )
    return dataclasses.replace(RUN.result, contrast=curve)


@pytest.mark.parametrize(
    ("measured", "written"),
    [([4, 7, 6, 8, 7.5], [4, 6, 6, 7.5, 7.5]), ([np.nan, 5, np.nan, 6, np.nan], [0, 0, 6])],
)
def test_the_csv_never_falls_nor_claims_more_than_was_measured(tmp_path, measured, written):
    write_contrast_csv(tmp_path / "c.csv", with_limits([0.1, 0.2, 0.3, 0.4, 0.5], measured))
    assert np.loadtxt(tmp_path / "c.csv", delimiter=",")[:, 1].tolist() == written


@pytest.mark.parametrize(("last_mag", "count"), [(7, 0), (np.nan, 1)])
def test_a_csv_that_ends_inside_2_2_arcseconds_is_warned_of_once(last_mag, count):
    result, warnings = with_limits([0.5, 2.1, 2.3], [5, 6, last_mag]), []
    for _ in range(2):  # As when a result is loaded and saved again.
        warnings = make_summary(RUN.config, None, result, warnings, "finished", 0, 0)["warnings"]
    assert ["2.10 arcsec. TRICERATOPS" in text for text in warnings] == [True] * count


def candidates_of(folder, **sky):
    result = dataclasses.replace(RUN.result, candidates=RUN.result.candidates * 2)
    config = RUN.config.model_copy(update={"sky": Sky(**sky)})
    write_candidates(folder / "c.ecsv", result, config, False)
    return Table.read(folder / "c.ecsv")


@pytest.mark.parametrize("name", ["#12", "# 12", '#"a', "BD+45 1", "=1+1", "+45 1", "-3", "@A1"])
def test_a_name_is_neither_a_comment_nor_a_formula(tmp_path, name):
    table = candidates_of(tmp_path, target=name)
    assert list(table["target"]) == ["'" * (name[0] in "=+-@") + name] * 2
    assert table["target"].description == "The star"


@pytest.mark.parametrize(
    ("sky", "words"),
    [
        ({}, "+y axis"),
        ({"north_angle_deg": 90.0}, "ICRS"),
        ({"north_angle_deg": 12.0, "parallactic_key": "PARANG"}, "that of PARANG"),
    ],
)
def test_the_candidates_table_says_which_north_it_uses(tmp_path, sky, words):
    meta = candidates_of(tmp_path, **sky).meta
    assert words in meta["north"] and meta["north_angle_deg"] == sky.get("north_angle_deg", 90)


@pytest.mark.parametrize("length", [68, 69])
def test_a_header_declares_its_long_strings(tmp_path, length):
    for header in written(tmp_path, target="n" * length).values():
        assert header["OBJECT"] == "n" * length
        assert ("LONGSTRN" in header) == ("CONTINUE  " in header.tostring()) == (length > 68)


@pytest.mark.parametrize("count", [0, 1])
def test_the_candidates_table_reads_back(tmp_path, count):
    found = dataclasses.replace(RUN.result.candidates[0], flux_ratio=1 / 101, separation_mas=250.0)
    result = dataclasses.replace(RUN.result, candidates=(found,) * count, observed_s=(1.7e9, 1.7e9))
    sky = Sky(target='a "b"\n# c')
    write_candidates(tmp_path / "c.ecsv", result, RUN.config.model_copy(update={"sky": sky}), True)
    table = Table.read(tmp_path / "c.ecsv")
    assert (len(table), table.meta["simulated"], table["separation"].unit) == (
        count,
        True,
        "arcsec",
    )
    for row in table:
        assert row["epoch"] == pytest.approx(Time(1.7e9, format="unix").jyear, abs=1e-5)
        assert (row["separation"], row["delta_mag"]) == pytest.approx((0.25, 5.0))
        assert row["target"] == 'a "b"\\n# c'


@given(st.floats(1e-9, 0.5), st.floats(1e-4, 1e-3))
def test_a_magnitudes_error_is_that_of_its_flux_ratio(ratio, share):
    def candidate(flux_ratio):
        found = RUN.result.candidates[0]
        return dataclasses.replace(found, flux_ratio=flux_ratio, flux_ratio_error=share * ratio)

    step = candidate(ratio).delta_mag - candidate(ratio * (1 + share)).delta_mag
    assert candidate(ratio).delta_mag_error == pytest.approx(step, rel=2e-3)
