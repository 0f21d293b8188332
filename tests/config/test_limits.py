"""Input beyond the stated limits is refused in one short line, and input within them is read."""

import bz2
import gzip
import re

import h5py
import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.config import limits
from rtspeckle.config.load import config_from_dict, load_config
from rtspeckle.config.typed import read_spectrum
from rtspeckle.errors import InputError
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.sources.images import read_image
from rtspeckle.stream.wire.security import read_key
from tests.sources.test_formats import read
from tests.sources.test_recording import BENCH, numbered, replay

BASE = "[telescope]\ndiameter_m = 2\n[camera]\nwavelength_nm = 600\npixel_scale_mas = 20\n"
CONFIGURATIONS = {
    "table": ("".join(f"{n},{n / 100}\n" for n in range(30_000)), "is no configuration"),
    "slips": ("[a]\n" + "".join(f"k{n} = 1,5\n" for n in range(30_000)), "too many such lines"),
    "dotted key": ("a." * 40_000 + "a = 1", "more than 16 deep"),
    "quoted key": ('"a" . ' * 40_000 + "a = 1", "more than 16 deep"),
    "mended key": ("\u201ca\u201d." * 100 + "a = 1", "more than 16 deep"),
    "lists": ("a = " + "[" * 5000 + "]" * 5000, "more than 16 deep"),
    "options": (BASE + "[source.options]\na = " + "[" * 99 + "]" * 99, "source.options.a.*16 deep"),
    "digits": ("a = " + "9" * 10_000, "more than 64 bits"),
    "hexadecimal": (BASE + "[detection]\nseed = 0x" + "f" * 10_000, "detection.seed.*64 bits"),
    "numeral": (BASE.replace("= 2\n", f'= "{"1" * 500_000}x"\n'), "must be a number"),
    "items": ("a = [" + "1," * 200_001 + "]", "200,000 lines and items"),
    "companions": (BASE + "[detection]\ninject = [" + "[1, 1, 0.1]," * 1001 + "]", "is 1,000"),
    "size": (("#" * 99 + "\n") * 90_000, "8,388,608 bytes"),
}


def refusal(call, *arguments, **named):
    with pytest.raises(InputError) as caught:
        call(*arguments, **named)
    assert len(str(caught.value)) < 500 and "\n" not in str(caught.value)
    return str(caught.value)


def header(*axes):
    lengths = [(f"NAXIS{number}", length) for number, length in enumerate(axes, 1)]
    cards = [("SIMPLE", True), ("BITPIX", 16), ("NAXIS", len(axes)), *lengths]
    return fits.Header(cards).tostring().encode()


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_an_oversized_configuration_is_refused(tmp_path, name):
    text, cause = CONFIGURATIONS[name]
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert re.search(cause, refusal(load_config, tmp_path / "a.toml"))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("source.options." + "a." * 9000 + "a=1", "16 deep"),
        ("detection.inject=" + "[" * 9000, "16 deep"),
        ("detection.seed=" + "9" * 9000, "64 bits"),
        (f"detection.seed={2**64}", "64 bits"),
    ],
    ids=range(4),
)
def test_an_oversized_override_is_refused(override, cause):
    assert cause in refusal(config_from_dict, BENCH, overrides=[override])


def test_dots_in_text_and_a_long_list_of_files_are_within_the_limits(tmp_path):
    dotted = "a." * 40 + "a"
    names = "".join(f'"night/frame.{number}.fits",\n' for number in range(3000))
    text = f"# {dotted}\n{BASE}[sky]\ntarget = '''\n{dotted}'''\n[source]\nscience = [{names}]"
    (tmp_path / "a.toml").write_text(text)
    config = load_config(tmp_path / "a.toml", [f"detection.seed={2**64 - 1}"])
    assert config.sky.target == dotted and len(config.source.science.files) == 3000
    assert config_from_dict(BENCH, overrides=[f"sky.target={dotted}"]).sky.target == dotted


@pytest.mark.parametrize("key", ["source.angles", "source.science.times"])
def test_a_table_far_longer_than_the_recording_is_refused(tmp_path, key):
    fits.writeto(cube := tmp_path / "a.fits", numbered(range(10)))
    settings = [f"{key}={tmp_path / 'table'}"]
    (tmp_path / "table").write_text("1.5\n" * 100_021)
    assert "100,020 lines" in refusal(replay, cube, settings=settings)
    (tmp_path / "table").write_text("1.5 " * 3000)
    assert "line 1: it is longer than 10,000" in refusal(replay, cube, settings=settings)


def test_other_files_that_are_read_whole_have_limits(tmp_path):
    fits.writeto(cube := tmp_path / "a.fits", numbered(range(10)))
    fits.writeto(tmp_path / "angles.fits", np.zeros(100_021))
    np.save(tmp_path / "angles.npy", np.zeros(100_021))
    for name in "angles.fits", "angles.npy":
        assert "100,021 rows" in refusal(replay, cube, angles=tmp_path / name)
    (text := tmp_path / "a.times.txt").write_text("1.5 " * 3000)
    assert "longer than 10,000" in refusal(replay, cube)
    text.write_text("1 1\n" * 2_000_001)
    assert "2,000,000 lines" in refusal(read_spectrum, text)
    text.write_text("[" * 100_000)
    assert "not a key" in refusal(read_key, text)
    for flags in {"frame_range": "9" * 5000 + ":"}, {"raw_shape": "9" * 5000 + "x1"}:
        assert "must be" in refusal(replay, cube, **flags)


@pytest.mark.parametrize("pack", [bz2.compress, gzip.compress])
@pytest.mark.parametrize("axes", [(512, 512, 2**21), (16, 16)])
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path, monkeypatch, pack, axes):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 2**20)
    (path := tmp_path / "a.fits.gz").write_bytes(pack(header(*axes)) + pack(bytes(2**21)) * 1000)
    assert "500 times its size" in refusal(read, path)
    config = config_from_dict(BENCH | {"calibration": {"file": path}})
    assert "500 times its size" in refusal(load_setup, config)


def test_sparse_photon_counts_may_unpack_beyond_the_free_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 0)
    cube = np.random.default_rng(1).poisson(0.01, (40, 128, 128)).astype(np.int16)
    fits.writeto(path := tmp_path / "a.fits.bz2", cube)
    np.testing.assert_array_equal(read(path)[0], cube)


def test_a_header_that_claims_terabytes_is_refused(tmp_path):
    (path := tmp_path / "a.fits").write_bytes(header(4096, 4096, 2**20) + bytes(2880))
    sensor = {"pixel_scale_mas": 800, "pupil_diameter_px": 20, "design_matrix": path}
    config = config_from_dict(BENCH | {"wfs": sensor})
    assert "the limit for such a file" in refusal(load_setup, config, np.ones((8, 8)))
    for frames, cause in (10**10, "100,000,000 in a file"), (10**7, "too many to average"):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            layout = h5py.VirtualLayout((frames, 8, 8), "u2")
            layout[0] = h5py.VirtualSource(".", "unwritten", (8, 8), "u2")
            file.create_virtual_dataset("frames", layout)
        assert cause in refusal(read_image, tmp_path / "a.h5")
