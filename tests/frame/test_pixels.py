"""From a raw frame to the star's place, its window and its cutout, on Gaussian halos."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.cutout import cut_out, find_halo, pixels_of, without_companions
from rtspeckle.frame.planting import plant, shifted_copies
from rtspeckle.frame.survey import survey
from rtspeckle.frame.window import cut_window
from rtspeckle.frames import Frame
from rtspeckle.instrument.stated import Images
from rtspeckle.optics.scene import Companion
from tests.frame.plain_optics import (
    GAIN,
    PHOTONS,
    READ_NOISE,
    RESOLUTION_PX,
    SHAPE,
    STAR_PX,
    X,
    bench_with,
    gaussian,
    instrument_with,
    read_out,
)

INSTRUMENT = instrument_with()
SIGMA_PX, SKY = 4.0, 40.0
HALF_LIGHT_PX = SIGMA_PX * np.sqrt(2 * np.log(2))
places = st.tuples(st.floats(25, 55), st.floats(25, 45))
offsets = st.tuples(st.floats(-14, 14), st.floats(-14, 14))


@settings(max_examples=20)
@given(places, st.integers(0, 1000))
def test_a_survey_gives_the_star_s_place_and_flux(place, seed):
    """The sky is a low percentile of 9 x 9 means, so it is about 0.7 e too low in 5670 pixels."""
    seen = survey(INSTRUMENT, read_out(PHOTONS * gaussian(place, SIGMA_PX) + SKY, seed))
    assert seen.centre_px == pytest.approx(place, abs=0.05)
    assert seen.flux_e == pytest.approx(PHOTONS, rel=0.02)
    assert seen.noise_variance_e2 == pytest.approx(SKY + READ_NOISE**2, abs=1.5)


@pytest.mark.parametrize("seed", range(5))
def test_an_empty_sky_has_no_star(seed):
    raw = read_out(np.full(SHAPE, SKY), seed)
    with pytest.raises(UnusableFrameError, match="no star"):
        survey(INSTRUMENT, raw)
    with pytest.raises(UnusableFrameError, match="no star"):
        find_halo(pixels_of(INSTRUMENT, Frame(0, raw)), HALF_LIGHT_PX)


@settings(max_examples=20)
@given(places, st.integers(0, 1000))
def test_a_cutout_has_the_star_on_its_centre_pixel_and_no_sky(place, seed):
    raw = read_out(PHOTONS * gaussian(place, SIGMA_PX) + SKY, seed)
    pixels = pixels_of(INSTRUMENT, Frame(0, raw))
    halo = find_halo(pixels, HALF_LIGHT_PX)
    assert halo.centre_px == pytest.approx(place, abs=0.1)
    # The median of 850 pixels with a noise of 7 e has an error of 0.3 e.
    assert halo.background == pytest.approx(SKY, abs=1.2)
    cutout = cut_out(pixels, halo, 48, RESOLUTION_PX, HALF_LIGHT_PX)
    assert cutout.flux == pytest.approx(PHOTONS, rel=0.01)
    centroid = np.tensordot(np.indices((48, 48))[::-1], cutout.light) / cutout.light.sum()
    assert centroid == pytest.approx([24, 24], abs=0.6)


@pytest.mark.parametrize("excess", [1.0, 1.41])
def test_a_window_is_in_photon_counts_and_masks_what_the_frame_lacks(excess):
    electrons, flat = PHOTONS * gaussian((20, 30), 9.0), 1 + (X - 40) / 400
    raw = read_out(electrons * flat)
    raw[31, 22] = np.nan
    bench = bench_with({"excess_noise_factor": excess}, Images(flat=flat.astype(np.float32)))
    exposure = cut_window(bench, raw, np.array([-8, 5]), ())
    valid = np.zeros((56, 56), bool)
    valid[3:-3, 8:-3] = True  # Three pixels of rim, and eight columns beyond the frame.
    valid[31 - 5, 22 + 8] = False
    np.testing.assert_array_equal(exposure.valid, valid)
    expected, response = (np.pad(each[5:61, :48], ((0, 0), (8, 0))) for each in (electrons, flat))
    np.testing.assert_allclose(exposure.electrons, valid * expected / excess**2, atol=1e-3)
    # Read noise is magnified by the flat's division, as photon noise is.
    noise = exposure.variance[valid] / exposure.weight[valid]
    np.testing.assert_allclose(noise, (READ_NOISE / excess**2 / response[valid]) ** 2, rtol=1e-5)


def test_a_window_beyond_the_frame_is_refused():
    with pytest.raises(UnusableFrameError, match="off the frame"):
        cut_window(bench_with(), read_out(np.zeros(SHAPE)), np.array([76, 5]), ())


@given(offsets, st.floats(-0.3, 0.3))
def test_a_copy_is_shifted_by_a_fraction_of_a_pixel(offset, ratio):
    star = gaussian(STAR_PX, 2.5).astype(np.float32)
    copy = shifted_copies(star, [Companion(*offset, ratio)])
    np.testing.assert_allclose(copy, ratio * gaussian(STAR_PX + offset, 2.5), atol=1e-7)


@pytest.mark.parametrize("dx_px", [40, 81, 200])
def test_a_copy_that_leaves_the_frame_does_not_wrap_round(dx_px):
    star = gaussian((65, 30), 2.5).astype(np.float32)
    assert np.abs(shifted_copies(star, [Companion(dx_px, 0, 0.5)])).max() < 1e-7


@pytest.mark.parametrize(("angle_deg", "offset"), [(0, (11.4, -6.2)), (90, (6.2, 11.4))])
def test_a_planted_companion_turns_with_the_sky_and_takes_the_star_s_light(angle_deg, offset):
    star, copy = (PHOTONS * gaussian(at, 2.5) for at in (STAR_PX, STAR_PX + offset))
    instrument = instrument_with(inject=[[11.4, -6.2, 0.07]])
    planted = plant(instrument, Frame(0, read_out(star + SKY), angle_deg=angle_deg))
    expected = read_out(0.93 * star + 0.07 * copy + SKY)
    np.testing.assert_allclose(planted.science, expected, atol=0.01 / GAIN)


@given(offsets, st.floats(0.01, 0.3))
def test_taking_a_companion_out_leaves_the_star_with_all_the_light(offset, ratio):
    star = gaussian(STAR_PX, 2.5)
    pair = ((1 - ratio) * star + ratio * gaussian(STAR_PX + offset, 2.5)).astype(np.float32)
    alone = without_companions(pair, np.ones(SHAPE, bool), [Companion(*offset, ratio)])
    np.testing.assert_allclose(alone, star, atol=2e-3 * star.max())
