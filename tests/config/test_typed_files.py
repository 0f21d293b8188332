"""Configurations, angles and spectra, as people type them."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.load import config_from_dict, config_to_toml, load_config
from rtspeckle.config.typed import read_angles, read_spectrum
from rtspeckle.errors import InputError

CONFIG = """[telescope]
diameter_m = 2.5  # outer
[camera]
wavelength_nm = 600
pixel_scale_mas = 20.25
dark = "données/dark 1.fits"
[detection]
inject = [[1.5, -2, 0.001]]
"""
SAVED_AS = {
    "utf-8": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: f"Nuit du 3 février\n\n{text}".encode(),
    "dated title": lambda text: f"2024-02-03 first night\n{text}".encode(),
    "legacy comment": lambda text: "# réglé\n".encode("cp1252") + text.encode(),
    "empty rows": lambda text: text.replace("\n", "\n \n;\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace("\n", ";\n").encode(),
    "decimal commas": lambda text: re.sub(r"\.(?=\d)", ",", text.replace(",", ";")).encode(),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("mes données") / "à lire.txt"

    def save(data):
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_result(saved, form):
    path = saved(SAVED_AS[form](CONFIG))
    config = load_config(path)
    assert config == config_from_dict(tomllib.loads(CONFIG), path.parent)
    assert config.camera.dark == path.parent / "données" / "dark 1.fits"
    assert read_angles(saved(SAVED_AS[form]("0\n-1.250\n3.5e1\n"))).tolist() == [0, -1.25, 35]
    spectrum = read_spectrum(saved(SAVED_AS[form]("600.125,2\n500.5,0.25\n")))
    np.testing.assert_array_equal(spectrum, [[500.5, 600.125], [0.25, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "nm photons\n500,5 0,25\n600 1250,5\n",
        'nm,photons\n"500,5","0,25"\n600,"1,250.5"\n',
        "nm\tphotons\n-\t-\n500,5\t0,25\n600\t1.250,5\n",
        "photons,wavelength\n0.25,500.5\n1250.5,600\n",
        "500.5,0.25,checked twice\n600,1250.5,\n",
    ],
)
def test_spectra_from_spreadsheets(saved, text):
    np.testing.assert_array_equal(read_spectrum(saved(text)), [[500.5, 600], [0.25, 1250.5]])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_angles, "NaN\n1\n", "line 1: expected one angle"),
        (read_angles, "angle\n#DIV/0!\n1\n", "line 2: expected one angle"),
        (read_angles, "1\n2\n3 4\n", "line 3: .* 2 cells"),
        (read_angles, "1\n1e999\n", "line 2: expected one angle"),
        (read_angles, "angle_rad\n0.1\n", "in degrees"),
        (read_spectrum, "500;1,250\n600;2\n", "line 1: 1,250 is ambiguous"),
        (read_spectrum, "500,5,0,25\n600,5,1,5\n", "line 1: .* 4 cells"),
        (read_spectrum, "about 500,1\n600,2\n700,2\n", "line 1: expected"),
        (read_spectrum, "0.5 1\n0.6 2\n", "line 1: 0.5 is not a wavelength in nm"),
        (read_spectrum, "500 1\n600 2\n500 3\n", "line 3: 500 nm is given twice"),
        (load_config, CONFIG.replace("600", "1,650"), "line 4: 1,650 is ambiguous"),
        (load_config, CONFIG.replace("600", "600 nm"), "line 4: expected a number without a unit"),
        (load_config, CONFIG.encode("cp1252"), "line 6: .* save the file as UTF-8"),
        (load_config, CONFIG + "[camera]\n", "line 9: this section is given twice"),
    ],
)
def test_what_is_ambiguous_names_the_file_the_line_and_the_cause(saved, read, text, message):
    with pytest.raises(InputError, match=f"à lire.txt.*{message}"):
        read(saved(text))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("camera.wavelength=600", "did you mean camera.wavelength_nm"),
        ("camera.pixel_scale_arcsec=1", "did you mean camera.pixel_scale_mas"),
        ("camera.diameter_m=2", "did you mean telescope.diameter_m"),
        ("camra.blur_px=1", "did you mean camera"),
        ("source.science.exposur_ms=1", "did you mean source.science.exposure_ms"),
        ("telescope.obscuration=25", "telescope.obscuration = 25 must be less than"),
        ("telescope.diameter_m=nan", "telescope.diameter_m = nan must be a finite"),
        ("telescope.diameter_m=true", "must be a number"),
        ("wfs.rotation_deg=90", "wfs.pixel_scale_mas is missing"),
        ("sky.latitude_deg=30", "also need longitude_deg, ra_deg, dec_deg"),
        ("workers", "section.key=value"),
    ],
)
def test_a_wrong_key_or_value_is_named(saved, override, message):
    with pytest.raises(InputError, match=message):
        load_config(saved(CONFIG), [override])


def test_overrides_keep_text_as_text_and_the_result_round_trips(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    overrides = ["sky.target=51", "camera.flat=f=1.fits", "camera.blur_px=0,5", "source.wfs=b*.ser"]
    config = load_config(saved(CONFIG), overrides)
    assert (config.sky.target, config.camera.blur_px) == ("51", 0.5)
    assert (config.camera.flat, *config.source.wfs.files) == (
        tmp_path / "f=1.fits",
        tmp_path / "b*.ser",
    )
    assert load_config(saved(config_to_toml(config))) == config


@given(st.lists(st.floats(-720, 720), min_size=1, max_size=8), st.sampled_from(sorted(SAVED_AS)))
def test_any_angles_survive_any_form(saved, angles, form):
    text = "".join(f"{angle!r}\n" for angle in angles)
    assert read_angles(saved(SAVED_AS[form](text))).tolist() == angles


@given(st.binary(max_size=40) | st.text("[]=\"',;.#\\\n 01ae-", max_size=40))
def test_any_bytes_give_a_result_or_one_line(saved, data):
    for read in load_config, read_angles, read_spectrum:
        try:
            assert np.isfinite(read(saved(data))).all()
        except InputError as error:
            assert "à lire.txt" in str(error) and "\n" not in str(error)
