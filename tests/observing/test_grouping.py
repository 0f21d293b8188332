from pathlib import PurePath

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.errors import InputError
from rtspeckle.observing import run_config
from rtspeckle.observing.grouping import Band, group_night
from rtspeckle.observing.names import read_name
from rtspeckle.observing.night_table import NightTable, read_night_table
from rtspeckle.pipeline.setup import load_setup
from tests.cli.commands import call
from tests.observing.runs import bench

SHAPE = (16, 20)


@pytest.fixture
def write(tmp_path):
    def write(name, frames=None, **cards):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        frames = np.zeros((5, *SHAPE)) if frames is None else frames
        fits.writeto(path, np.asarray(frames, np.float32), fits.Header(cards))
        return path

    return write


def table_of(tmp_path, text):
    (tmp_path / "night.csv").write_bytes(text.encode())
    return read_night_table(tmp_path / "night.csv")


def grouped(folder, *settings, table=None):
    grouping = group_night(folder, bench(*settings), table or NightTable())
    return {group.name: group for group in grouping.groups}


@pytest.mark.parametrize(
    ("name", "kind", "target", "band"),
    [
        ("HD_1234.fits", "", "HD 1234", ""),
        ("HD_1234_2.fits.gz", "", "HD 1234", ""),
        ("HD1234_R_003.ser", "", "HD1234", "R"),
        ("eps_Lyr_562nm_2026-03-01T21-03-55.fits", "", "eps Lyr", "562nm"),
        ("STF_1234_B.fits", "", "STF 1234 B", ""),
        ("V_1234.fits", "", "V 1234", ""),
        ("star_02.fits", "", "star 02", ""),
        ("BD+20_12.fits", "", "BD+20 12", ""),
        ("TIC_20260301.fits", "", "TIC 20260301", ""),
        ("Vega/I/capture_0001.fits", "", "Vega", "I"),
        ("Vega/21_03_55.ser", "", "Vega", ""),
        ("darks/cube_001.fits", "dark", "", ""),
        ("MasterFlat_V.fit", "flat", "", "V"),
        ("Vega_drift.ser", "drift", "Vega", ""),
        ("Vega/wfs.fits", "wfs", "Vega", ""),
        ("wfs_reference.fits", "skip", "", ""),
        ("Flatland.fits", "", "Flatland", ""),
    ],
)
def test_what_a_name_says(name, kind, target, band):
    named = read_name(PurePath(name))
    assert (named.kind, named.target, named.filter) == (kind, target, band)


@given(
    st.sampled_from(
        ["HD", "HIP_", "hd ", "STF-", "star", "star_", "TYC_12-345-", "BD+20_", "TOI-"]
    ),
    st.lists(st.integers(1, 10**6), min_size=2, max_size=2, unique=True),
    st.sampled_from(["", "_001", "_R", "_R_2", "_20260301"]),
)
def test_two_stars_never_get_one_name(prefix, numbers, ending):
    assert len({read_name(PurePath(f"{prefix}{n}{ending}.fits")).target for n in numbers}) == 2


def test_headers_group_the_files_and_find_their_darks_and_flats(write, tmp_path):
    star = {"EXPTIME": 0.002, "RA": "01:00:00", "DEC": "-00:30:00"}
    write("a10.fits", OBJECT="HD 1", FILTER="600/40", **star)
    write("a9.fits", OBJECT="hd1", FILTER="600/40", **star)
    write("b.fits", OBJECT="HD 1", FILTER="832/40", **star)
    write("stale.fits", OBJECT="HD 1", FILTER="832/40", **star | {"RA": "03:00:00"})
    write("c.fits", OBJECT="HD 2", FILTER="832/40", EXPTIME=0.01)
    write("x1.fits", OBJECT="HD 2", IMAGETYP="Dark Frame", EXPTIME=0.002)
    write("dark_long.fits", OBJECT="HD 2", EXPTIME=5)
    write("bias.fits", EXPTIME=0)
    write("x2.fits", OBJECT="flat", FILTER="832/40", EXPTIME=5)
    write("finder.fits", np.zeros((32, 32)), OBJECT="HD 2", FILTER="832/40")
    write("results/result.fits")
    (tmp_path / "results" / ".night").touch()
    cut = write("d.fits", OBJECT="HD 3", FILTER="832/40")
    cut.write_bytes(cut.read_bytes()[:3000])
    (tmp_path / "junk.fits").write_text("no frames")
    groups = grouped(tmp_path)

    def names(files):
        return " ".join(file.path.stem for file in files)

    assert {
        name: (names(g.files), names(g.darks), names(g.flats), names(g.flat_darks), names(g.lost))
        for name, g in groups.items()
    } == {
        "hd1-600-40": ("a9 a10", "x1", "", "", ""),
        "HD-1-832-40": ("b", "x1", "x2", "dark_long", ""),
        "HD-1-832-40-2": ("stale", "x1", "x2", "dark_long", ""),
        "HD-2-832-40": ("c", "bias", "x2", "dark_long", "finder"),
        "HD-3-832-40": ("", "", "", "", "d"),
    }
    config = run_config.config_of(groups["HD-1-832-40"], bench("sky.target=Vega"), None)
    assert (config.sky.target, config.sky.ra_deg, config.sky.dec_deg) == ("HD 1", 15, -0.5)
    assert (config.camera.wavelength_nm, config.camera.bandwidth_nm) == (832, 40)
    other = bench("sky.target=Vega", "sky.ra_deg=279", "sky.dec_deg=38")
    assert run_config.config_of(groups["HD-2-832-40"], other, None).sky.ra_deg is None


def test_files_with_no_header_go_by_their_names_and_folders(write, tmp_path):
    for name in (
        "A/star.fits",
        "C/star.fits",
        "Vega/science.fits",
        "Vega/wfs.fits",
        "1.fits",
        "2.fits",
    ):
        write(name)
    for number in range(998, 1003):
        write(f"Deneb_{number}.fits", np.zeros(SHAPE))
    sensor = "wfs.pixel_scale_mas=700", "wfs.pupil_diameter_px=90"
    groups = grouped(tmp_path, *sensor)
    assert {name: each.frames for name, each in groups.items()} == dict.fromkeys(
        ("A-star", "C-star", "Vega", "1", "2", "Deneb"), 5
    )
    config = run_config.config_of(groups["Vega"], bench(*sensor), None)
    assert config.source.wfs.files == (tmp_path / "Vega" / "wfs.fits",)


def test_each_filter_gets_its_own_band_or_none_is_made_up(write, tmp_path):
    write("a.fits", OBJECT="A", FILTER="Bessell R")
    assert grouped(tmp_path)["A-Bessell-R"].band == Band(600, 0)
    write("b.fits", OBJECT="A", FILTER="I")
    write("c.fits", OBJECT="A", WAVELEN=716, BANDWID=52)
    bands = [each.band for each in grouped(tmp_path).values()]
    assert bands == [Band(600, 0), Band(806, 149, True), Band(716, 52)]
    write("d.fits", OBJECT="A", FILTER="Slot 4")
    with pytest.raises(InputError, match=r"'Slot 4', as in d\.fits"):
        grouped(tmp_path)
    table = table_of(tmp_path, "filter,wavelength_nm,bandwidth_nm\nslot4,880,50")
    assert grouped(tmp_path, table=table)["A-Slot-4"].band == Band(880, 50)


def test_the_table_wins_and_may_be_saved_by_a_spreadsheet(write, tmp_path):
    write("a.fits", OBJECT="wrong")
    write("b.fits", OBJECT="B")
    write("c.fits", OBJECT="C")
    table = table_of(
        tmp_path,
        "\ufeffMy night;;;\r\n;;;\r\nFile;Target;Rho [arcsec];PA (deg);RA;Dec;Kind;Notes\r\n"
        "B*;STF 1;1,25;251,5;12:30:00;\u221205 30;;fine\r\nc.fits;;;;;;skip\r\n;HD 9;1;2\r\n",
    )
    grouping = group_night(tmp_path, bench(), table)
    pair, other = grouping.groups
    assert (pair.name, pair.place, other.name) == ("STF-1", (187.5, -5.5), "wrong")
    assert (pair.stated["separation"], pair.stated["position_angle"]) == (1.25, 251.5)
    assert "line 6: no file is of 'HD 9'" in grouping.remarks[-1]
    assert not run_config.config_of(pair, bench(), None).sky.trust_headers


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("target,separation,position_angle\nA,1,25,251", "line 2: 4 cells under a header of 3"),
        ("target,separation,position_angle\nA,1250,251", "must be a number from 0.001 to 100"),
        ("target,separation,position_angle\nA,1.2,", "separation needs position_angle"),
        ("target,separation mas,position_angle", "unknown column 'separation mas'"),
        ("target,separation,position_angle\n,1.2,3", "needs a target"),
        ("file,kind\na.fits,comet", "must be one of star"),
        ('target,sep,pa\n"A\n1",1.2,251', "line 2: a quote is not closed"),
        ("A,1.2,251", "no row of column names"),
    ],
)
def test_a_wrong_table_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        table_of(tmp_path, text)


def test_the_masters_are_the_true_dark_and_flat(write, tmp_path):
    rng = np.random.default_rng(1)
    dark, flat = rng.normal(200, 5, SHAPE), rng.normal(1, 0.03, SHAPE)
    write("night/A.fits")
    write("night/dark_1.fits", [dark + 1] * 3)
    write("night/dark_2.fits", dark - 3)
    path = write("night/flat.fits", dark + rng.poisson(2000 * flat, (50, *SHAPE)))

    def masters():
        (group,) = grouped(tmp_path / "night").values()
        config = run_config.config_of(group, bench("source.science.flip_y=true"), None)
        config, remarks = run_config.with_masters(config, group, tmp_path)
        return load_setup(config).images, remarks

    images, remarks = masters()
    assert images.dark == pytest.approx(dark[::-1], abs=1e-3) and not remarks
    assert images.flat / 2000 == pytest.approx(flat[::-1], abs=0.015)
    path.unlink()
    write("night/flat.fits", dark + rng.poisson(100 * flat, (2, *SHAPE)))
    images, (remark,) = masters()
    assert images.flat is None and "above the pixels' true differences" in remark


def test_the_grouping_is_shown_and_nothing_is_written(write, tmp_path, capsys):
    write("night/HD1\x1b[31m.fits")
    (tmp_path / "scope.toml").write_text(
        "[telescope]\ndiameter_m = 1\n[camera]\nwavelength_nm = 600\npixel_scale_mas = 50"
    )
    command = "night", tmp_path / "night", "--config", tmp_path / "scope.toml", "--out"
    status, output, _ = call(capsys, *command, tmp_path / "out", "--dry-run")
    assert status == 0 and "HD1\\x1b[31m  -       600 nm  5" in output
    assert not (tmp_path / "out").exists()
    assert "holds other files" in call(capsys, *command, tmp_path)[2]
    angles = "--set", "source.angles=a.txt"
    assert "one recording" in call(capsys, *command, tmp_path / "out", *angles)[2]
