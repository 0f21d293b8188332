import json
import math
import shutil

import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import rtspeckle
from rtspeckle.observing import search
from rtspeckle.results.folder import read_run
from tests.cli.commands import call
from tests.observing.runs import bench, simulated

NORTH = ("--set", "sky.north_angle_deg=20")


@pytest.fixture
def run(plain_run, tmp_path, monkeypatch):
    """A copy whose recording is gone. Its report is left out, as that takes seconds."""
    monkeypatch.setattr(search, "write_report", lambda folder: None)
    copy = shutil.copytree(plain_run, tmp_path / "run")
    text = (copy / "config.toml").read_text()
    (copy / "config.toml").write_text(text.replace("cube.fits", "gone.fits"))
    return copy


@pytest.mark.parametrize("key", ["sky.scale_mas", "camera.pixel_scale_mas"])
def test_scale_and_north_reach_every_file_with_their_errors(run, key, capsys):
    before = read_run(run).result
    errors = "--set", "sky.scale_error_mas=0.82", "--set", "sky.north_error_deg=2"
    status, output, _ = call(capsys, "search", run, *NORTH, "--set", f"{key}=82", *errors)
    assert status == 0 and "Candidate 1" in output
    (row,) = Table.read(run / "candidates.ecsv")
    assert row["separation"] == pytest.approx(0.7, abs=0.006)
    assert row["position_angle"] == pytest.approx(131, abs=0.5)
    (old,) = before.candidates
    own_mas, own_deg = old.position_error_px * 82, old.position_angle_error_deg
    assert 1000 * row["separation_error"] == pytest.approx(math.hypot(own_mas, 7), rel=0.01)
    assert row["position_angle_error"] == pytest.approx(math.hypot(own_deg, 2))
    assert row["separation_lambda_over_d"] == pytest.approx(700 / 206.3, rel=0.01)
    assert row["epoch"] == pytest.approx(2026.164, abs=0.001)
    after = read_run(run)
    assert after.summary["north_stated"] and after.summary["simulated"]
    assert after.summary["frames"]["used"] == 16 and (after.result.snr == before.snr).all()
    assert Table.read(run / "contrast.ecsv")["separation_mas"][-1] == 20 * 82
    header = fits.getheader(run / "result.fits", "SNR")
    east, north = WCS(header, key="A").all_pix2world(20 + old.dx_px, 20 + old.dy_px, 0)
    assert (east, north) == pytest.approx((528, -459), abs=8)


def test_a_second_search_keeps_the_first_and_a_copy_leaves_the_run(run, tmp_path, capsys):
    call(capsys, "search", run, *NORTH)
    high = "--set", "detection.threshold_snr=500"
    assert call(capsys, "search", run, *high, "--out", tmp_path / "copy")[0] == 0
    copy = read_run(tmp_path / "copy")
    assert copy.summary["candidates"] == [] and copy.config.sky.north_angle_deg == 20
    assert len(read_run(run).summary["candidates"]) == 1
    call(capsys, "search", tmp_path / "copy", "--set", "detection.threshold_snr=5")
    assert read_run(tmp_path / "copy").summary["candidates"] == read_run(run).summary["candidates"]
    assert "already holds a run" in call(capsys, "search", run, "--out", tmp_path / "copy")[2]


def test_the_flux_or_the_limit_at_a_place(run, capsys):
    call(capsys, "search", run, *NORTH, "--set", "sky.scale_mas=82")
    places = "--at", "0.7,131", "--at", "1.2,40"
    found, empty = json.loads(call(capsys, "search", run, *places, "--json")[1])["places"]
    assert found["candidate"] == 1 and found["flux_ratio"] == pytest.approx(0.04, rel=0.2)
    assert empty["candidate"] is None and empty["delta_mag"] is None and abs(empty["snr"]) < 3.5
    curve = read_run(run).result.contrast
    assert empty["limit_mag"] == pytest.approx(curve.limit_mag[curve.separation_px == 15], abs=0.4)
    call(capsys, "search", run, "--set", "detection.threshold_snr=500")
    (unlisted,) = json.loads(call(capsys, "search", run, *places[:2], "--json")[1])["places"]
    assert unlisted["candidate"] is None and unlisted["flux_ratio"] == pytest.approx(0.04, rel=0.3)
    assert "The 5 sigma limit is" in call(capsys, "search", run, *places[2:])[1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--set", "camera.wavelength_nm=700"], "camera.wavelength_nm bears on each frame"),
        (["--set", "sky.scale_mas=0.082"], "in milliarcseconds"),
        (["--at", "9,10"], "no limit at 9 arcsec"),
        (["--at", "0.01,10"], "no limit at 0.01 arcsec"),
        (["--at", "nan,10"], "--at takes"),
    ],
)
def test_what_the_sums_cannot_give_is_refused(run, words, cause, capsys):
    before = (run / "summary.json").read_bytes()
    status, _, errors = call(capsys, "search", run, *words)
    assert status == 2 and cause in errors
    assert (run / "summary.json").read_bytes() == before


def test_the_handedness_of_parallactic_angles_cannot_change():
    with pytest.raises(rtspeckle.InputError, match=r"sky\.mirror bears on"):
        search.with_settings(bench("sky.parallactic_key=PARANG"), ["sky.mirror=true"])


def test_a_run_may_be_given_its_scale_beforehand():
    frames = simulated([(8 - 6j, 0.04)], 2)
    (found,) = rtspeckle.analyse(frames, bench("sky.scale_mas=77")).candidates
    assert found.separation_mas == pytest.approx(770, abs=6)
