"""`inspect` and `init`."""

import json
import re
import tomllib

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from rtspeckle.cli import main
from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError
from rtspeckle.sources.header_hints import orientation
from tests.sources.writers import ser_bytes


@pytest.fixture
def command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return exit.value.code, *capsys.readouterr()

    return run


def test_inspect_gives_strict_json(command, tmp_path):
    cube = np.arange(60, dtype=np.float32).reshape(2, 5, 6) - 3
    cube[0, 0, :2] = np.nan, -np.inf
    fits.writeto(tmp_path / "a.fits", cube)
    facts = json.loads(
        command("inspect", tmp_path / "a.fits", "--json")[1], parse_constant=pytest.fail
    )
    expected = {"frames": 2, "shape": [5, 6], "dtype": "float32", "min": -1, "max": 56}
    assert {key: facts[key] for key in expected} == expected


def test_inspect_shows_the_rate_and_keeps_names_as_text(command, tmp_path):
    path = tmp_path / "é\x1b[31m.ser"
    path.write_bytes(ser_bytes(np.ones((5, 8, 8), np.uint8), times_s=1.7e9 + np.arange(5) / 40))
    status, out, _ = command("inspect", path)
    assert status == 0 and "40 frames a second" in out and "é" in out and "\x1b" not in out


def test_a_headerless_file_needs_its_layout(command, tmp_path):
    np.arange(48, dtype=">u2").tofile(path := tmp_path / "a.dat")
    status, _, error = command("inspect", path)
    assert status == 2 and "--raw-shape" in error and error.count("\n") == 1
    facts = json.loads(command("inspect", path, "--raw-shape=4x6", "--raw-dtype=>u2", "--json")[1])
    assert (facts["frames"], facts["shape"], facts["max"]) == (2, [4, 6], 47)


def test_inspect_finds_lenslets_or_says_that_there_are_none(command, tmp_path):
    y, x = np.indices((120, 120))
    spots = 900 * np.exp(-((x % 12 - 6) ** 2 + (y % 12 - 6) ** 2) / 4)
    np.save(tmp_path / "spots.npy", spots)
    np.save(tmp_path / "noise.npy", np.random.default_rng(8).normal(100, 3, (120, 120)))
    facts = json.loads(command("inspect", tmp_path / "spots.npy", "--lenslets", "--json")[1])
    assert facts["grid"] == "square" and facts["pitch_px"] == pytest.approx(12, abs=0.05)
    status, _, error = command("inspect", tmp_path / "noise.npy", "--lenslets")
    assert status == 2 and "no usable spots" in error


def test_init_writes_what_is_known_and_marks_the_rest(command, tmp_path):
    cards = {"OBJECT": 'A "b" \\ #c', "RDNOISE": "6,55", "RA": "17:55:33", "DEC": "-00:30:00"}
    cube = np.random.default_rng(9).normal(300, 2, (4, 64, 64))
    fits.writeto(tmp_path / "a.fits", cube, fits.Header(cards | {"PLATESCL": 0.025, "GAIN": 300}))
    out = tmp_path / "bench.toml"
    status, printed, _ = command("init", tmp_path / "a.fits", "--out", out)
    assert status == 0 and "telescope.diameter_m" in printed and "camera.gain_e_per_adu" in printed
    with pytest.raises(InputError, match=r"telescope\.diameter_m is missing"):
        load_config(out)
    values = {"diameter_m": 2, "wavelength_nm": 600, "bandwidth_nm": 0, "gain_e_per_adu": 1}
    text = re.sub(r"# (\w+) = +# FILL IN", lambda m: f"{m[1]} = {values[m[1]]} #", out.read_text())
    out.write_text(text)
    config = load_config(out)
    assert (config.camera.read_noise_e, config.camera.pixel_scale_mas) == (6.55, 25)
    assert config.camera.offset_adu == pytest.approx(300, abs=0.5)
    assert config.source.kind == "recording"
    assert (config.sky.target, config.sky.ra_deg, config.sky.dec_deg) == (
        cards["OBJECT"],
        268.8875,
        -0.5,
    )
    assert command("init", tmp_path / "a.fits", "--out", out)[0] == 2 and out.read_text() == text


def initialised(command, path, *flags):
    """What `init` prints, and its file with every gap filled."""
    status, printed, error = command("init", path, "--out", out := path.parent / "a.toml", *flags)
    assert status == 0, error
    text = re.sub(r"# (\w+) = +# FILL IN", r"\1 = 500 #", out.read_text(encoding="utf-8"))
    out.write_text(text.replace("bandwidth_nm = 500", "bandwidth_nm = 0"), encoding="utf-8")
    return printed, load_config(out)


@pytest.mark.parametrize(("step", "saturation_adu"), [(1, 4095), (16, 65520), (3, 4095)])
def test_init_gives_the_gain_over_the_step_and_the_saturation(
    command, tmp_path, step, saturation_adu
):
    cube = step * np.random.default_rng(1).poisson(200, (4, 32, 32)).astype(np.uint16)
    fits.writeto(path := tmp_path / "a.fits", cube, fits.Header({"EGAIN": 4.8, "BITDEPTH": 12}))
    printed, config = initialised(command, path)
    assert config.camera.gain_e_per_adu == pytest.approx(4.8 / step)
    assert config.camera.saturation_adu == saturation_adu
    for text in printed, command("inspect", path)[1]:
        assert (f"are multiples of {step}," in text) == (step > 1)


def test_init_drafts_an_emccds_gain_and_the_side_of_the_pier(command, tmp_path):
    cards = {"OUTPTAMP": "Electron Multiplying", "GAIN": 20, "SNTVTY": 4.5, "PIERSIDE": "WEST"}
    cube = np.random.default_rng(1).poisson(200, (4, 32, 32)).astype(np.uint16)
    fits.writeto(tmp_path / "a.fits", cube, fits.Header(cards))
    command("init", tmp_path / "a.fits", "--out", tmp_path / "a.toml")
    tables = tomllib.loads((tmp_path / "a.toml").read_text())
    assert tables["camera"]["gain_e_per_adu"] == 0.225
    assert tables["camera"]["excess_noise_factor"] == 1.41
    assert tables["source"]["science"]["pier_side"] == "west"


def test_init_leaves_nothing_to_a_silent_default(command, tmp_path):
    cube = np.random.default_rng(2).poisson(50, (4, 32, 32, 3)).astype(np.uint8)
    (path := tmp_path / "a.ser").write_bytes(ser_bytes(cube, colour=100))
    np.save(dark := tmp_path / "dark.npy", np.full((32, 32), 40.0))
    config = initialised(command, path, "--dark", dark)[1]
    assert (config.source.kind, config.source.science.channel) == ("recording", "green")
    assert config.camera.dark == dark and "offset_adu" not in config.camera.model_fields_set
    assert "north_angle_deg" not in config.sky.model_fields_set
    assert initialised(command, path, "--force", "--channel=2")[1].source.science.channel == 2
    np.save(dark, np.zeros((32, 30)))
    for flags, cause in (["--dark", dark], "32 x 30"), (["--channel=pink"], "pink"):
        status, _, error = command("init", path, "--out", tmp_path / "b.toml", *flags)
        assert status == 2 and cause in error


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_init_keeps_a_long_name_with_accents(command, tmp_path, encoding):
    name = "\u00e9toile d'\u00e0 c\u00f4t\u00e9, " * 6 + "and its companion"
    stand_in = re.sub(rb"[\x80-\xff]", b"~", name.encode(encoding)).decode()
    fits.writeto(path := tmp_path / "a.fits", np.ones((32, 32)), fits.Header({"OBJECT": stand_in}))
    high = (bytes([byte]) for byte in name.encode(encoding) if byte > 127)
    path.write_bytes(re.sub(rb"~", lambda _: next(high), path.read_bytes()))
    assert b"CONTINUE" in path.read_bytes()
    assert initialised(command, path)[1].sky.target == name


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": -1e-6, "CD1_2": 2e-6, "CD2_1": 2e-6, "CD2_2": 1e-6},
        {"CD1_1": 1e-6, "CD1_2": 2e-6, "CD2_1": -2e-6, "CD2_2": 1e-6},
        {"CDELT1": -3e-6, "CDELT2": 3e-6, "CROTA2": 25.0},
        {"CDELT1": 3e-6, "CDELT2": 3e-6, "PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
    ],
)
def test_north_comes_from_a_wcs_as_astropy_reads_it(cards):
    cards = cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 50.0, "CRVAL2": 20.0}
    x, y = WCS(fits.Header(cards)).all_world2pix([50, 50.0001], [20.0001, 20], 1)
    north_deg, east_deg = np.degrees(np.arctan2(y, x))
    found_deg, mirror = orientation({key: str(value) for key, value in cards.items()})
    assert found_deg == pytest.approx(north_deg % 360, abs=0.01)
    assert (east_deg - north_deg) % 360 == pytest.approx(270 if mirror else 90, abs=0.01)
