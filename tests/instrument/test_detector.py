import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, special

from rtspeckle.config.instrument import Camera
from rtspeckle.errors import InputError
from rtspeckle.instrument.detector import DetectorCorrection

SHAPE = (70, 83)
ALL = np.s_[:, :]


def camera(**keys):
    return Camera(wavelength_nm=600, pixel_scale_mas=20, **keys)


def speckles(rng, resolution_px, mean, side=128):
    frequency = fft.fftfreq(side)
    pupil = np.hypot(frequency, frequency[:, None]) < 0.5 / resolution_px
    image = abs(fft.ifft2(pupil * np.exp(2j * np.pi * rng.random(pupil.shape)))) ** 2
    return image * mean / image.mean()


def test_the_correction_matches_its_formula():
    rng = np.random.default_rng(1)
    dark, flat = rng.uniform(98, 102, SHAPE), rng.uniform(0.9, 1.1, SHAPE) * 7
    dark[20, 30] += 40
    raw = rng.integers(500, 600, SHAPE).astype(">u2")
    keys = camera(gain_e_per_adu=0.7, read_noise_e=2.2, excess_noise_factor=1.4, offset_adu=5)
    window = np.s_[11:61, 7:80]
    parts = DetectorCorrection(keys, SHAPE, dark, flat).correct(raw, window, 3.0)
    scale = 1.4**2 * flat / np.median(flat)
    variance = np.full(SHAPE, 2.2**2 + 0.7**2 / 12)
    variance[20, 30] += 1.4**2 * 0.7 * (dark[20, 30] - np.median(dark))
    expected = ((raw - dark) * 0.7 / scale, variance / (1.4**2 * scale), np.ones(SHAPE))
    for part, truth in zip(parts, expected, strict=True):
        assert part.dtype == np.float32 and part.flags.c_contiguous
        np.testing.assert_allclose(part, truth[window], rtol=1e-5)


def test_an_emccds_electrons_have_the_stated_variance():
    rng = np.random.default_rng(2)
    raw = rng.gamma(rng.poisson(12, (300, 300)), 50.0) + rng.normal(400, 90, (300, 300))
    keys = camera(gain_e_per_adu=0.02, read_noise_e=1.8, offset_adu=400, excess_noise_factor=2**0.5)
    electrons, variance, valid = DetectorCorrection(keys, raw.shape).correct(raw, ALL, 3.0)
    assert valid.all()
    assert electrons.mean() == pytest.approx(6, rel=0.01)
    assert electrons.var() == pytest.approx(6 + variance.mean(), rel=0.02)


def test_every_kind_of_bad_pixel_is_masked():
    raw, dark, flat = np.full(SHAPE, 300.0), np.full(SHAPE, 100.0), np.ones(SHAPE)
    bad = np.zeros(SHAPE, int)
    raw[0, :4] = np.nan, np.inf, -np.inf, 4000
    dark[9, 9], dark[9, 20] = 900, np.nan
    dark[40:, 40:] += 150  # A glow, which is only noisier.
    flat[20, 5:8] = 0.01, np.nan, 0
    bad[30, 30] = 2
    correction = DetectorCorrection(camera(saturation_adu=4000), SHAPE, dark, flat, bad)
    electrons, variance, valid = correction.correct(raw, ALL, 3.0)
    masked = [(0, 0), (0, 1), (0, 2), (0, 3), (9, 9), (9, 20), (20, 5), (20, 6), (20, 7), (30, 30)]
    assert list(zip(*np.nonzero(valid == 0), strict=True)) == masked
    assert not electrons[valid == 0].any()
    assert np.isfinite(electrons).all() and np.isfinite(variance).all()
    assert variance[50, 50] == pytest.approx(151)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.uint32])
def test_an_integer_types_largest_value_is_saturated(dtype):
    raw = np.full(SHAPE, 50, dtype)
    raw[5, 6] = np.iinfo(dtype).max
    valid = DetectorCorrection(camera(), SHAPE).correct(raw, ALL, 1.0)[2]
    assert np.argwhere(valid == 0).tolist() == [[5, 6]]


def test_cosmic_rays_are_masked_and_little_else():
    rng = np.random.default_rng(3)
    raw = rng.poisson(speckles(rng, 3.0, 30)).astype(float)
    struck = np.zeros(raw.shape, bool)
    struck[[20, 50, 50, 90], [30, 60, 61, 0]] = True
    struck[np.arange(70, 78), np.arange(40, 48)] = True
    raw[struck] += 6000
    valid = DetectorCorrection(camera(), raw.shape).correct(raw, ALL, 3.0)[2]
    assert not valid[struck].any()
    assert (valid == 0).sum() <= 2 * struck.sum()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    resolution=st.sampled_from([0.8, 1.2, 2.0, 3.0, 5.0]),
    mean=st.sampled_from([0.3, 30, 3e3, 1e6]),
    offset_error=st.sampled_from([0, 60]),
    seed=st.integers(0, 1000),
)
def test_speckles_are_never_masked(resolution, mean, offset_error, seed):
    rng = np.random.default_rng(seed)
    raw = rng.poisson(speckles(rng, resolution, mean)) + rng.normal(size=(128, 128))
    bad = rng.random(raw.shape) < 0.02
    keys = camera(offset_adu=offset_error, saturation_adu=8 * mean + 50)
    valid = DetectorCorrection(keys, raw.shape, bad_pixels=bad).correct(raw, ALL, resolution)[2]
    np.testing.assert_array_equal(valid == 0, bad | (raw >= keys.saturation_adu))


@pytest.mark.parametrize("resolution", [1.2, 1.5, 2.0, 3.0])
@pytest.mark.parametrize("hole", [1e-3, 0.3, 0.5])
def test_a_corrected_stars_core_and_rings_are_never_masked(resolution, hole):
    y, x = np.indices(SHAPE)
    correction = DetectorCorrection(camera(), SHAPE)
    for dx, dy in np.mgrid[0:0.6:0.125, 0:0.6:0.125].reshape(2, -1).T:
        reach = np.pi * np.hypot(x - 40 - dx, y - 30 - dy) / resolution + 1e-9
        airy = ((special.j1(reach) - hole * special.j1(hole * reach)) / reach) ** 2
        assert correction.correct(1e9 * airy, ALL, resolution)[2].all()


@pytest.mark.parametrize("key", ["dark", "flat", "bad_pixels"])
def test_wrong_images_name_their_key(key):
    for image in (np.ones((3, 4)), np.full(SHAPE, np.nan)):
        with pytest.raises(InputError, match=f"camera.{key}"):
            DetectorCorrection(camera(), SHAPE, **{key: image})


def test_a_frame_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"\(3, 4\)"):
        DetectorCorrection(camera(), SHAPE).correct(np.ones((3, 4)), ALL, 3.0)
