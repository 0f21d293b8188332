"""wavefronts.fits and its journal, through restarts."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from rtspeckle.detection.result import Wavefront
from rtspeckle.errors import InputError
from rtspeckle.results.wavefront_file import WavefrontJournal

FIXTURE = Path(__file__).with_name("data") / "wavefronts-1.fits"
APERTURE = np.ones((4, 4), np.float32)


def made(*ids):
    ramp, x_m = np.arange(16.0).reshape(4, 4), np.arange(4) / 4 - 0.375
    return [Wavefront(i, i / 2, i != 1, ramp + i, np.arange(35) * i, APERTURE, x_m) for i in ids]


def assert_holds(folder, ids):
    with fits.open(folder / "wavefronts.fits") as hdus:
        hdus.verify("exception")
        rows = hdus["FRAMES"].data
        for row, phase, each in zip(rows, hdus["PHASE"].data, made(*ids), strict=True):
            assert (row["id"], row["time_s"], row["confirmed"]) == (
                each.id,
                each.time_s,
                each.confirmed,
            )
            np.testing.assert_array_equal(row["zernike_rad"], each.zernike_rad)
            np.testing.assert_array_equal(phase, each.phase_rad)
        assert WCS(hdus["APERTURE"].header).pixel_to_world_values(0, 3) == (-0.375, 0.375)
    assert not (folder / "wavefronts.journal").exists()


def test_a_restart_keeps_what_the_checkpoint_counted_and_the_file_is_in_order(
    small_config, tmp_path
):
    WavefrontJournal(tmp_path, lambda _: False).append(made(4, 5, 0, 1, 2, 3))
    with (tmp_path / "wavefronts.journal").open("ab") as file:
        file.write(b"half a record")
    journal = WavefrontJournal(tmp_path, {0, 1, 4, 5}.__contains__)
    journal.append(made(3, 2))
    journal.publish(lambda _: APERTURE, small_config())
    assert_holds(tmp_path, range(6))


def test_a_file_of_the_first_format_is_continued(small_config, tmp_path):
    shutil.copy(FIXTURE, tmp_path / "wavefronts.fits")
    journal = WavefrontJournal(tmp_path, lambda frame: frame < 3)
    journal.append(made(7))
    journal.publish(lambda _: APERTURE, small_config())
    assert_holds(tmp_path, [0, 1, 2, 7])


@pytest.mark.parametrize("name", ["wavefronts.fits", "wavefronts.journal"])
def test_a_damaged_file_is_named_and_kept(tmp_path, name):
    (tmp_path / name).write_bytes(b"something else entirely")
    with pytest.raises(InputError, match=f"{name} is damaged"):
        WavefrontJournal(tmp_path, lambda _: True)
    assert (tmp_path / name).read_bytes() == b"something else entirely"
