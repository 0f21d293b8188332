from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.errors import InputError
from rtspeckle.instrument.learned import Alignment, Optics
from rtspeckle.instrument.stored import MeasuredDetector, StoredCalibration
from rtspeckle.plain import to_plain

VERSION_1 = Path(__file__).with_name("data") / "calibration-1.fits"
"""Written by the first release from `example()`. It must never be written again."""


def example():
    ramp = np.arange(12, dtype=np.float32).reshape(3, 4)
    return StoredCalibration(
        stated={"telescope.diameter_m": 2.0, "camera.pixel_scale_mas": 22.22},
        optics=Optics(22.0, 0.09, 0.25, 0.03, 20.0, (0.01, -0.02, 0.03, 0.0, 0.0, 0.04)),
        alignment=Alignment(0.98, 37.5, 1.01, 0.002, -0.003, True),
        static_phase_rad=np.arange(16, dtype=np.float32).reshape(4, 4) / 32,
        spacing_m=0.025,
        goodness=0.93,
        detector=MeasuredDetector(0.8, 1.6, 100 + ramp, np.float32(ramp == 5), 1 + ramp / 64),
    )


def test_the_first_format_is_still_read():
    np.testing.assert_equal(to_plain(StoredCalibration.read(VERSION_1)), to_plain(example()))


def test_what_is_written_is_read(tmp_path):
    with (tmp_path / "c.fits").open("wb") as file:
        example().write(file)
    np.testing.assert_equal(to_plain(StoredCalibration.read(Path(file.name))), to_plain(example()))


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "c.fits"
    path.write_bytes(VERSION_1.read_bytes())
    fits.setval(path, "RTSCALIB", value=2)
    with pytest.raises(InputError, match=r"format 2.* upgrade"):
        StoredCalibration.read(path)


@given(st.data())
def test_a_cut_or_altered_file_is_refused(tmp_path_factory, data):
    content, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "bad.fits"
    with fits.open(VERSION_1) as file:
        part = data.draw(st.integers(1, len(file) - 1))
        place = file.fileinfo(part)["datLoc"] + data.draw(st.integers(0, file[part].size - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, place))])
    with pytest.raises(InputError, match="not a whole file"):
        StoredCalibration.read(path)
