"""`inspect` and `init`."""

import json
import re

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.cli import main
from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError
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
    assert (config.sky.target, config.sky.ra_deg, config.sky.dec_deg) == (
        cards["OBJECT"],
        268.8875,
        -0.5,
    )
    assert command("init", tmp_path / "a.fits", "--out", out)[0] == 2 and out.read_text() == text
