"""What the first frames show without a fit."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from rtspeckle.frames import Frame
from rtspeckle.learning.appearance import appearance_of
from rtspeckle.learning.first_look import first_look, with_bright_companions
from rtspeckle.learning.outer_stars import find_outer_stars
from rtspeckle.learning.pixel_checks import check_pixels
from rtspeckle.learning.start import LIKELY_CORE
from rtspeckle.pipeline.setup import load_setup
from tests.interferometry.speckles import RESOLUTION_PX, SIZE, config, frames


def look_at(cube, **camera):
    instrument = load_setup(config(camera=camera)).instrument()
    return first_look(instrument, [Frame(*each) for each in enumerate(cube[:16])], None)


def appearance(cube, **camera):
    return appearance_of(look_at(cube, **camera))


def disc(cube, diameter_px):
    kernel = (diameter_px / 2 + 0.5 - np.hypot(*np.mgrid[-5:6, -5:6])).clip(0, 1)
    return np.random.default_rng(0).poisson(
        ndimage.convolve(cube, kernel[None] / kernel.sum()).clip(0)
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_bright_frozen_speckles_show_no_obstacle_and_no_other_star(seed):
    look = look_at(frames(seed=seed))
    seen = appearance_of(look)
    assert not [*seen.obstacles(), *seen.on_width(), *seen.on_elongation(0)]
    assert seen.measured_px is None
    assert not find_outer_stars(look)
    assert not with_bright_companions(look).speckles.companions


@pytest.mark.parametrize("photons", [500, 2000, 2e5])
def test_seeing_is_no_steady_core_however_faint(photons):
    assert appearance(frames(photons=photons)).core_share < LIKELY_CORE


@pytest.mark.parametrize("photons", [700, 5e3, 2e5])
@pytest.mark.parametrize("gain", [1, 0.3])
def test_the_noise_is_measured_whatever_the_gain_and_the_light(photons, gain):
    law = look_at(gain * frames(photons=photons)).speckles.filter
    assert law.noise_slope == pytest.approx(gain, rel=0.3)
    assert law.variance(photons * gain / 2000) == pytest.approx(
        gain**2 * (4 + photons / 2000), rel=0.2
    )


@pytest.mark.parametrize("factor", [0.7, 0.93, 1.07, 1.5])
def test_the_spectrum_gives_lambda_over_d(factor):
    seen = appearance(frames(), pixel_scale_mas=50 * factor)
    assert seen.measured_px == pytest.approx(RESOLUTION_PX, rel=0.035)


def masked():
    return frames() * (np.hypot(*(np.indices((SIZE, SIZE)) - SIZE / 2)) > 6)


@pytest.mark.parametrize(
    ("cube", "camera", "cause"),
    [
        (lambda: frames(photons=1e3), {}, "photons a speckle"),
        (lambda: disc(frames(), 5), {}, "low contrast"),
        (frames, {"pixel_scale_mas": 75}, "camera.pixel_scale_mas is about"),
        (masked, {}, "coronagraph"),
    ],
)
def test_each_obstacle_to_a_lock_is_named_alone(cube, camera, cause):
    (sentence,) = appearance(cube(), **camera).obstacles()
    assert cause in sentence


def test_a_resolved_star_is_named_and_is_no_pair():
    seen = appearance(disc(frames(photons=2e6), 4))
    assert "resolved star" in seen.on_width()[0]
    assert not seen.on_elongation(0)


@pytest.mark.parametrize(("place", "ratio"), [(1.5 + 0.8j, 0.45), (-0.8 + 1.9j, 0.35)])
def test_a_pair_inside_the_search_is_named(place, ratio):
    seen = appearance(frames((place, ratio), photons=2e4))
    assert "may be double" in seen.on_elongation(0)[0]
    assert abs(seen.elongation.pair_px) == pytest.approx(abs(place), rel=0.25)


def test_a_smear_that_the_air_explains_is_no_pair():
    seen = appearance(frames(smear_px=3 + 2j))
    assert seen.on_elongation(air_mas=100)
    assert not seen.on_elongation(air_mas=250)


def test_sixteen_frames_give_a_bright_pair_to_start_a_fit():
    (found,) = with_bright_companions(look_at(frames((9.3 - 5.6j, 0.35)))).speckles.companions
    assert (found.dx_px, found.dy_px) == pytest.approx((9.3, -5.6), abs=0.2)
    assert found.flux_ratio == pytest.approx(0.35, rel=0.1)


def in_a_field(side, *stars):
    cube = np.random.default_rng(0).normal(0, 2, (16, side, side)).astype(np.float32)
    for x, y, images in stars:
        cube[:, y : y + SIZE, x : x + SIZE] += images[:16]
    return cube


@pytest.mark.parametrize(("seed", "is_copy"), [(1, True), (2, False)])
def test_a_star_beyond_the_maps_is_found_whether_or_not_it_sees_the_same_air(seed, is_copy):
    cube = in_a_field(160, (20, 30, frames()), (80, 70, frames(seed=seed, photons=5e4)))
    (star,) = find_outer_stars(look_at(cube))
    assert (star.dx_px, star.dy_px) == pytest.approx((60, 40), abs=4)
    assert star.flux_ratio == pytest.approx(0.2, abs=0.06)
    assert star.is_copy == is_copy


def test_of_large_frames_only_the_part_about_the_star_is_kept():
    cube = in_a_field(1400, (1100, 200, frames()))
    tracemalloc.start()
    look = look_at(cube)
    assert not list(check_pixels(look.instrument, list(cube)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * cube.nbytes
    assert look.speckles.flux_e == pytest.approx(2e5, rel=0.2)
