import csv
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from rtspeckle.observing import tables
from rtspeckle.observing.matching import match
from rtspeckle.observing.measures import Observation, gather
from rtspeckle.observing.page import write_results
from rtspeckle.results.folder import read_run
from tests.cli.commands import call
from tests.observing.runs import bench, on_detector


@pytest.fixture(scope="module")
def seen(plain_run):
    """An observation of sources (arcsec, angle, mag), with errors of 1 mas and 0.05 mag, and 0.2
    degrees of north."""
    result = read_run(plain_run).result
    result = replace(result, pixel_scale_mas=80.0, limit=np.full(result.limit.shape, 1e-4))

    def seen(*sources, star="A", nm=600, year=2026.0, north_deg=20, flags=(), **changes):
        candidates = []
        for arcsec, angle_deg, mag in sources:
            place, ratio = on_detector(arcsec, angle_deg, north_deg), 1 / (1 + 10 ** (0.4 * mag))
            fields = {
                "dx_px": place.real,
                "dy_px": place.imag,
                "position_error_px": 1 / 80,
                "separation_mas": 1000 * arcsec,
                "separation_error_mas": 1.0,
                "position_angle_deg": angle_deg,
                "position_angle_error_deg": math.hypot(math.degrees(1e-3 / arcsec), 0.2),
                "flux_ratio": ratio,
                "flux_ratio_error": 0.05 * ratio * (1 - ratio) / 1.0857,
            }
            candidates.append(replace(result.candidates[0], **fields | changes))
        own = replace(
            result, candidates=tuple(candidates), observed_s=(946728e3 + (year - 2000) * 31557600,)
        )
        config = bench(f"sky.north_angle_deg={north_deg}", f"camera.wavelength_nm={nm}")
        return Observation(
            star, f"{nm} nm", nm, year, None, flags, None, config, own, 16, 1.0, 1 + 0j
        )

    return seen


def test_companions_are_followed_through_filters_and_nights(seen):
    b, c = match(
        [
            seen((1.2, 300, 5.0), (0.7, 90, 3.0)),
            seen((0.7, 90, 2.6), nm=800),
            seen((0.74, 90, 3.0), (1.2, 301, 5.0), year=2028.0, north_deg=75),
        ]
    )
    assert [(each.component, len(each.detections)) for each in (b, c)] == [("B", 3), ("C", 2)]
    colour, error, bands = b.colour()
    assert (colour, error) == pytest.approx((0.39, 0.05 * 1.5**0.5), abs=0.003)
    assert bands == "600 nm - 800 nm" and c.colour() is None
    motion, errors = b.motion()
    assert motion == pytest.approx(20j) and errors.imag == pytest.approx(1.5**0.5 / 2)
    assert (b.nature, c.nature) == ("star", "star")


def test_in_a_triple_each_magnitude_is_against_the_primary_alone(seen):
    # The shares of the light are 0.25 and 0.125, so the primary has 0.625.
    b, c = match([seen((0.7, 90, 2.5 * math.log10(3)), (1.2, 10, 2.5 * math.log10(7)))])
    ratios = [10 ** (0.4 * each.detections[0].candidate.delta_mag) for each in (b, c)]
    assert ratios == pytest.approx([2.5, 5])


@pytest.mark.parametrize("order", [1, -1])
def test_a_run_that_cannot_tell_the_side_takes_that_of_another(seen, order):
    runs = seen((0.7, 270, 0.2), ambiguous=True), seen((0.7, 90, 0.2), year=2026 + order / 100)
    (pair,) = match(runs)
    assert [each.angle_deg for each in pair.detections] == [90, 90]


def test_ghosts_are_told_from_stars(seen):
    def natures(*observations):
        return [each.nature for each in match(observations)]

    spot = (1.0, 50, 5.0)
    stars = [seen(spot, star=name) for name in "ABC"]
    assert natures(*stars) == ["ghost"] * 3
    assert natures(*stars[:2]) == ["", ""]
    assert natures(*stars, *(seen(star=name) for name in "DEFG")) == [""] * 3
    remounted = seen((1.0, 0, 5.0), north_deg=70, year=2026.01)
    assert natures(stars[0], remounted, seen(star="B")) == ["ghost"] * 2
    assert natures(stars[0], seen(spot, north_deg=70, year=2026.01)) == ["star"]
    assert natures(stars[0], seen(spot, nm=800)) == [""]
    assert natures(stars[0], seen((1.1, 50, 5.0), nm=660)) == ["ghost"]
    assert natures(stars[0], seen((1.333, 50, 5.0), nm=800)) == ["ghost"] * 2
    assert natures(seen(spot, turns_with_sky=False)) == ["ghost"]
    for sigma, nature in (1, "star"), (9, ""):
        assert natures(seen(spot, turns_with_sky=True, halves_difference_sigma=sigma)) == [nature]


def test_the_exports_hold_only_true_measures(seen, tmp_path):
    observations = [
        seen((0.7, 359.9, 3.0), (0.4, 10, 4.0), star="=A/<b>"),
        seen((0.702, 0.1, 2.6), nm=800, star="=A/<b>"),
        seen((0.7, 90, 3.0), star="B", flags=("calibrator",)),
        seen((0.8, 90, 3.0), star="C", flags=("no-north",)),
        seen((0.9, 90, 3.0), star="D", turns_with_sky=False),
        seen((1.0, 90, 3.0), star="E", injected=True),
    ]
    companions = match(observations)
    tables.write_tables(
        tmp_path, tables.measure_rows(observations, companions, tmp_path), companions
    )
    (path,) = (tmp_path / "orbitize").iterdir()
    inner, outer = Table.read(path)
    assert path.name == "A-b.csv" and inner.colnames == [
        "epoch",
        "object",
        "sep",
        "sep_err",
        "pa",
        "pa_err",
    ]
    assert (inner["object"], inner["sep"], outer["object"], outer["epoch"]) == (1, 400, 2, 61041)
    assert (outer["sep"], math.remainder(outer["pa"], 360)) == pytest.approx((701, 0), abs=0.01)
    assert 0.2 < outer["pa_err"] < 0.23  # Two filters share the error of north.
    with (tmp_path / "double-stars.csv").open() as file:
        rows = [(r["target"], r["components"], r["position_angle"]) for r in csv.DictReader(file)]
    assert rows == [
        ("'=A/<b>", *each) for each in (("AB", "359.90"), ("AB", "0.10"), ("AC", "10.00"))
    ]


def test_the_page_and_the_table_of_a_star_with_no_companion(seen, tmp_path):
    lost = Observation("<i>B", "R", 0, math.nan, (15.0, -3.0), ("no-result",), None, fault="<u>")
    write_results(tmp_path, [seen(star="<script>$A^$"), lost], "<em>")
    page, table = (tmp_path / "night.html").read_text(), Table.read(tmp_path / "measures.ecsv")
    assert not any(tag in page for tag in ("<script", "<i>", "<u>", "<em>"))
    assert "No companion found" in page and "data:image/png" in page
    assert table["separation"].mask.all() and table["ambiguous"].mask.all()
    assert list(table["frames"]) == [16, 0] and list(table["limit_mag_1"].mask) == [False, True]
    assert table["limit_mag_0.1"].mask.all() and table["limit_mag_2"].mask.all()
    assert (table["ra"][1], table["flags"][1]) == (15, "no-result")


def test_runs_are_joined_once(plain_run, tmp_path, capsys):
    command = "merge", plain_run, "--measures", "--out", tmp_path / "all"
    assert call(capsys, *command)[0] == 0
    (row,), (own,) = (
        Table.read(p) for p in (tmp_path / "all/measures.ecsv", plain_run / "candidates.ecsv")
    )
    for name in own.colnames[1:]:
        assert row[name] == pytest.approx(own[name]), name
    assert row["flags"] == "no-north,uncalibrated,simulated" and row["frames"] == 16
    assert row["seeing"] == pytest.approx(0.81, rel=0.35)  # 0.98 lambda / r0
    assert "--overwrite" in call(capsys, *command)[2]
    assert "count twice" in call(capsys, *command, tmp_path / "all", "--overwrite")[2]


def test_the_first_format_of_the_measures_is_read(tmp_path):
    tests = Path(__file__).parents[1]
    shutil.copy(tests / "observing" / "fixtures" / "measures.ecsv", tmp_path)
    shutil.copytree(tests / "results" / "fixtures" / "format-1-0.2.0", tmp_path / "runs" / "old")
    (observation,) = gather([tmp_path])
    assert observation.frames == 24 and "cut-file" in observation.flags
