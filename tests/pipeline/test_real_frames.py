"""Real frames, which the manual's page on validation credits. They are not part of the project."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import rtspeckle
from rtspeckle.detection.result import WAVEFRONT_FIT

REAL = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not REAL.is_dir(), reason="the real frames are not here")


def analysed(name, *overrides, change=lambda cube: cube):
    path = REAL / name
    config = rtspeckle.load_config(path.parent / "instrument.toml", overrides)
    return rtspeckle.analyse(np.ascontiguousarray(change(fits.getdata(path))), config)


def test_epsilon_2_lyrae():
    (found,) = analysed("eps2_lyr/green.fits").candidates
    side = np.sign(found.dy_px) if found.ambiguous else 1
    assert (side * found.dx_px, side * found.dy_px) == pytest.approx((-34.9, 7.5), abs=0.4)
    assert 0.42 < found.flux_ratio < 0.52


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change", "place"),
    [
        ("open", lambda cube: cube, -23.7 + 9.7j),
        ("open", lambda cube: cube[:, :, ::-1], 23.7 + 9.7j),
        ("open", lambda cube: np.rot90(cube, axes=(1, 2)), 9.7 + 23.7j),
        ("closed", lambda cube: cube, -23.7 + 9.7j),
    ],
)
def test_the_binary_of_haute_provence(name, change, place):
    (found,) = analysed(f"ohp/{name}.fits", change=change).candidates
    assert abs(complex(found.dx_px, found.dy_px) - place) < 1
    assert 0.021 < found.flux_ratio < 0.039
    assert found.snr >= 13
    assert found.snr_by_method[WAVEFRONT_FIT] >= 9


@pytest.mark.slow
@pytest.mark.parametrize("scale_mas", [23.75, 25, 26.25])
def test_palomar_locks_and_gives_a_planted_copy_back(scale_mas):
    settings = f"camera.pixel_scale_mas={scale_mas}", "detection.inject=[[-28, 20, 0.01]]"
    result = analysed("palomar/open.fits", *settings, change=lambda cube: cube[-34:])
    assert (result.method, result.doubt) == (WAVEFRONT_FIT, "")
    (found,) = result.candidates
    assert found.flux_ratio == pytest.approx(0.01, rel=0.2)
