from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.errors import InputError
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.sensor.design_matrix import (
    DesignMatrix,
    load_design_matrix,
    measure_design_matrix,
    save_design_matrix,
)
from tests.sensor.scenes import DIAMETER_M, WAVELENGTH_NM, Bench, error_rad, warped

BENCH = Bench(rotation_deg=35, angle_deg=12)
STATED = {"rotation_deg": 20, "pixel_scale_mas": 400}


@pytest.fixture(scope="module")
def matrix():
    powers = [(i, j) for i in range(4) for j in range(4 - i) if i + j]
    modes = [lambda x, y, i=i, j=j: 25 * x**i * y**j + 3 for i, j in powers]
    x, y = np.meshgrid(*[((np.arange(40) + 0.5) / 40 - 0.5) * DIAMETER_M] * 2)
    wavefronts = np.array([mode(x, y) for mode in modes]) * WAVELENGTH_NM / (2 * np.pi)
    wavefronts[:, np.hypot(x, y) > DIAMETER_M / 2] = np.nan
    return measure_design_matrix(BENCH.image(), (BENCH.image(mode) for mode in modes), wavefronts)


def test_it_corrects_a_wrongly_stated_sensor(matrix, tmp_path):
    # The spots come in another order, and some are not listed.
    listed = DesignMatrix(matrix.wavefronts_nm, matrix.spots_px[:3:-1], matrix.shifts_px[:, :3:-1])
    save_design_matrix(listed, tmp_path / "design.fits")
    loaded = from_plain(DesignMatrix, to_plain(load_design_matrix(tmp_path / "design.fits")))
    image = BENCH.image(warped, seed=1)
    assert error_rad(BENCH.sensor(**STATED), image, warped) > 1
    assert error_rad(BENCH.sensor(design_matrix=loaded, **STATED), image, warped) < 0.1


def test_the_geometric_model_takes_over_beyond_its_modes(matrix):
    def ripple(x, y):
        return 1.5 * np.sin(9 * x + 4 * y)

    sensor = BENCH.sensor(design_matrix=matrix, pixel_scale_mas=400)
    assert error_rad(sensor, BENCH.image(ripple), ripple) < 0.15


def test_a_matrix_of_another_sensor_is_refused(matrix):
    with pytest.raises(InputError, match="do not follow its wavefronts"):
        BENCH.sensor(design_matrix=replace(matrix, shifts_px=-matrix.shifts_px))
    with pytest.raises(InputError, match="lists only"):
        BENCH.sensor(design_matrix=replace(matrix, spots_px=matrix.spots_px + 500))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file[0].header.set("FORMAT", 2), "format 2"),
        (lambda file: file.pop(2), "no extension SPOTS"),
        (lambda file: setattr(file[3], "data", np.ones((2, 5))), "must be"),
    ],
)
def test_a_wrong_file_is_refused(matrix, tmp_path, spoil, message):
    save_design_matrix(matrix, tmp_path / "good.fits")
    with fits.open(tmp_path / "good.fits") as file:
        spoil(file)
        file.writeto(tmp_path / "bad.fits")
    with pytest.raises(InputError, match=f"bad.fits: .*{message}"):
        load_design_matrix(tmp_path / "bad.fits")


def test_a_file_that_is_not_fits_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("not a matrix")
    for name in ("notes.txt", "absent.fits"):
        with pytest.raises(InputError, match=name):
            load_design_matrix(tmp_path / name)
