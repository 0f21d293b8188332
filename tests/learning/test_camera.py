"""What the calibration learns of the camera, from frames with a known noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.learning.frame_noise import checkerboards, fit_noise_law
from rtspeckle.learning.pixel_checks import check_flips, check_pixels
from rtspeckle.learning.raw_noise import measure_camera
from tests.frame.plain_optics import (
    GAIN,
    OFFSET,
    PHOTONS,
    SHAPE,
    STAR_PX,
    gaussian,
    image_of,
    instrument_with,
    read_out,
    ripples,
)

INSTRUMENT = instrument_with()
SPECKLES = [PHOTONS * image_of(ripples(seed, 2.5)) for seed in range(6)]


@settings(max_examples=10)
@given(st.floats(4, 40), st.floats(0.5, 2.5), st.floats(0.03, 0.08), st.integers(0, 1000))
def test_the_noise_law_is_found_beside_a_smooth_error_of_the_model(floor, slope, unevenness, seed):
    """Each term rules in over 10,000 pixels. The pattern's overlaps leave a quarter of them
    independent, so a variance has an error of about 3 %."""
    light, rng = 5e6 * gaussian(STAR_PX, 7.0), np.random.default_rng(seed)
    sigma = np.sqrt(floor + slope * light + (unevenness * light) ** 2)
    residuals = 0.1 * light + sigma * rng.standard_normal((24, *SHAPE))
    law = fit_noise_law([checkerboards(each, light, np.ones(SHAPE)) for each in residuals], 0.0)
    assert (law.floor_e2, law.slope) == pytest.approx((floor, slope), rel=0.12)
    assert law.unevenness == pytest.approx(unevenness, rel=0.06)


def test_a_masked_pixel_spoils_none_of_the_noise_s_samples():
    residual, weight = np.zeros((2, 9, 12))
    weight += 1
    residual[4, 5], weight[4, 5] = 1e6, 0
    samples = checkerboards(residual, np.full((9, 12), 7.0), weight)
    assert samples.shape == (3, 7 * 10 - 9)
    np.testing.assert_allclose(samples.T, [[0, 7, 49]] * 61, rtol=1e-5)


@settings(max_examples=8)
@given(st.one_of(st.floats(0.3, 0.5), st.floats(2, 8)), st.integers(0, 1000))
def test_a_gain_that_is_far_off_is_measured_in_the_speckles_photon_noise(factor, seed):
    """About 1000 independent bright samples give a variance to 4.5 %."""
    frames = [read_out(each, [seed, n], factor * GAIN) for n, each in enumerate(SPECKLES)]
    measured = measure_camera(INSTRUMENT, frames).gain_e_per_adu
    assert measured == pytest.approx(factor * GAIN, rel=0.15)


@pytest.mark.parametrize("factor", [0.85, 1.0, 1.2])
def test_a_gain_that_is_nearly_right_stays_as_stated(factor):
    frames = [read_out(each, n, factor * GAIN) for n, each in enumerate(SPECKLES)]
    assert measure_camera(INSTRUMENT, frames).gain_e_per_adu is None


def test_twelve_bits_at_the_top_of_sixteen_give_exactly_a_sixteenth_of_the_gain():
    frames = [np.rint(read_out(each / 2, n)).astype(np.uint16) for n, each in enumerate(SPECKLES)]
    instrument = instrument_with({"offset_adu": 16 * OFFSET})
    levels = measure_camera(instrument, [each << 4 for each in frames])
    assert (levels.step_adu, levels.gain_e_per_adu) == (16, pytest.approx(GAIN / 16))


@pytest.mark.parametrize(
    ("axes", "words"), [((), ""), (0, "top to bottom"), (1, "left to right"), ((0, 1), "both ways")]
)
@pytest.mark.parametrize("key", ["dark", "flat"])
def test_a_flipped_dark_or_flat_is_named_with_its_flip(key, axes, words):
    rng = np.random.default_rng(4)
    true = {"dark": rng.normal(0, 6, SHAPE), "flat": rng.normal(1, 0.04, SHAPE)}
    mean = (100 + PHOTONS * gaussian(STAR_PX, 9.0)) * true["flat"] + true["dark"]
    stated = true | {key: np.flip(true[key], axes)}
    remarks = list(check_flips(mean, stated["dark"], stated["flat"], 1.3))
    wanted = f"camera.{key} matches the frames only when it is flipped {words}"
    assert [each.partition(":")[0] for each in remarks] == [wanted] * bool(words)


def test_unsigned_pixels_that_are_stored_as_signed_are_counted():
    frames = [np.rint(read_out(each, n, 0.2)).astype(np.uint16) for n, each in enumerate(SPECKLES)]
    count = sum(np.count_nonzero((each >= 2**15) & (each < 3 * 2**14)) for each in frames)
    assert count
    assert not list(check_pixels(INSTRUMENT, frames))
    (remark,) = check_pixels(INSTRUMENT, [each.view(np.int16) for each in frames])
    assert remark.startswith(f"{count} pixels") and "uint16" in remark


def test_frames_without_a_star_show_no_mosaic_in_their_fixed_pattern():
    rng, instrument = np.random.default_rng(5), instrument_with()
    for _ in range(60):
        frames = rng.normal(210, 2, (6, 64, 64)) + rng.normal(0, 3, (64, 64))
        assert list(check_pixels(instrument, list(np.rint(frames).astype(np.uint16)))) == []
