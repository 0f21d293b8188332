"""The inner part of a problem is the same physics on smaller grids."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.sampling import Sampling, inner_sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.inner import Inner
from rtspeckle.retrieval.likelihood import Exposure
from tests.optics.test_movie import some_waves

FULL = Sampling(window_px=120, pupil_size=64, period_px=174.0)


def inner_of(flux, pair_px=0.0):
    return inner_sampling(FULL, 2.9, 5.0, flux, 41, pair_px)


def test_the_grids_grow_with_the_photons_and_with_a_bright_pair():
    sizes = [inner_of(flux).pupil_size for flux in (1e3, 3e5, 3e6, 1e8)]
    assert sizes == sorted(sizes)
    assert (sizes[0], inner_of(1e8)) == (32, FULL)
    assert inner_of(1e3, pair_px=30).window_px > inner_of(1e3).window_px + 20


@given(st.sampled_from([1e3, 3e6, 1e8]), st.integers(0, 99))
def test_inner_waves_make_the_same_map_on_either_grid(flux, seed):
    inner, waves = Inner(FULL, inner_of(flux)), PlaneWaves(FULL.pupil_size)
    slow = some_waves(np.random.default_rng(seed), 2, *inner.waves.shape)
    slow *= inner.waves.frequency * inner.share < 0.08
    amplitudes = np.zeros((2, waves.frequency.size), np.complex64)
    inner.insert(slow, amplitudes)
    np.testing.assert_allclose(inner.narrowed(amplitudes), slow.reshape(2, -1), rtol=1e-5)
    wanted = inner.waves.to_grids(slow)
    maps = inner.maps(waves.to_grids(amplitudes.reshape(2, *waves.shape)))
    np.testing.assert_allclose(maps, wanted, atol=0.01 * wanted.std())


def test_the_inner_image_is_the_middle_of_the_full_one():
    inner, band = Inner(FULL, inner_of(1e3)), Band.flat(0)
    x, y = np.meshgrid(*[np.arange(64, dtype=np.float32) - 31.5] * 2)
    aperture = np.clip(30.5 - np.hypot(x, y), 0, 1) * np.clip(np.hypot(x - 3, y) - 8, 0, 1)
    scene = Scene.of_star(FULL, band, aperture, 2.9)
    phase = 0.1 * x - 0.002 * x * y + np.sin(0.2 * x + 0.15 * y)
    full = ImageModel(FULL, band).image(Wavefront(phase), scene)
    middle = inner.exposure(Exposure(full, 0 * full, 1 + 0 * full))
    image = ImageModel(inner.sampling, band).image(Wavefront(inner.maps(phase)), inner.scene(scene))
    assert image.sum() == pytest.approx(middle.electrons.sum(), rel=0.01)
    assert np.abs((image - middle.electrons) * middle.valid).max() < 0.005 * full.max()
