"""The image from the power spectrum and the third moment, beside the true object."""

import numpy as np
import pytest
from scipy import ndimage, special

from rtspeckle.interferometry.imaging import image_of
from rtspeckle.interferometry.lags import lag_grid
from tests.interferometry.speckles import (
    FX,
    FY,
    RADIUS_PX,
    RESOLUTION_PX,
    frames,
    result_of,
    star,
    sums_of,
)

GRID = lag_grid(RADIUS_PX, RESOLUTION_PX)


def disc_frames(diameter, seed=1, count=48):
    """Of a uniform disc, whose diameter is in lambda/D."""
    z = np.pi * diameter * RESOLUTION_PX * np.hypot(FX, FY) + 1e-9
    images = np.fft.ifft2(star(seed, count) * 2 * special.j1(z) / z).real.clip(0)
    rng = np.random.default_rng(seed)
    return rng.poisson(2e5 * images) + rng.normal(0, 2, images.shape)


def width(image):
    """The diameter in lambda/D of the part above half of the peak."""
    fine = ndimage.zoom(image, 6, grid_mode=True, mode="nearest")
    return 2 * np.sqrt(np.count_nonzero(fine > fine.max() / 2) / np.pi) / 6 / RESOLUTION_PX


def imaged(cube, candidates=(), **more):
    image = image_of(GRID, sums_of(cube, **more).total(), 0, 5, candidates)
    return image / image[RADIUS_PX, RADIUS_PX]


@pytest.mark.parametrize(("diameter", "seed"), [(0, 1), (2, 1), (3, 1), (3, 2), (4, 2)])
def test_a_disc_has_the_width_that_a_beam_of_lambda_over_d_gives_it(diameter, seed):
    y, x = np.mgrid[-100:101, -100:101] / 20
    true = ndimage.gaussian_filter(1.0 * (np.hypot(x, y) <= diameter / 2), 20 / 2.355)
    expected = 2 * np.sqrt(np.count_nonzero(true > true.max() / 2) / np.pi) / 20
    assert width(imaged(disc_frames(diameter, seed))) == pytest.approx(expected, rel=0.15)


def test_a_triple_has_each_star_on_its_own_side_though_the_sky_turns():
    angles = np.linspace(10, 70, 48)
    cube = frames((9 - 5j, 0.2), (-4 - 10j, 0.1), count=48, angles_deg=angles)
    image = imaged(cube, angles_deg=angles)
    for x, y, ratio in (9, -5, 0.2 / 0.7), (-4, -10, 0.1 / 0.7):
        assert image[RADIUS_PX + y, RADIUS_PX + x] == pytest.approx(ratio, rel=0.3)
        assert abs(image[RADIUS_PX - y, RADIUS_PX - x]) < 0.3 * ratio


def test_an_equal_pair_is_two_stars_and_not_three():
    cube = frames((8 + 6j, 0.48), count=48)
    (found,) = result_of(cube).candidates
    image, (x, y) = imaged(cube, [found]), np.rint([found.dx_px, found.dy_px]).astype(int)
    assert image[RADIUS_PX + y, RADIUS_PX + x] == pytest.approx(0.92, abs=0.15)
    assert abs(image[RADIUS_PX - y, RADIUS_PX - x]) < 0.15
