"""The flat is found where speckles move over one, and never from light that stands still."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rtspeckle.instrument.flat import DetectorMap
from rtspeckle.learning.flat import FlatSums
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results.report.instrument import learned_instrument
from tools.recorders.odd_instruments import Oddities
from tools.studies.instrument import run

Y, X = np.indices((48, 48))
HALO = 600 * np.exp(-((X - 24) ** 2 + (Y - 23) ** 2) / 300)
FRINGES = 0.04 * np.sin(0.7 * X + 0.3 * Y)


def sums_of(excess=0.0, still_light=0.0):
    rng, sums = np.random.default_rng(4), FlatSums()
    for _ in range(80):
        model = HALO * rng.gamma(2, 0.5, HALO.shape)
        residual = rng.poisson(model * (1 + excess) + still_light + 4) - 4 - model
        weights = 1 / (model + 4)
        parts = [1, model, model**2, residual, model * residual]
        sums.add(DetectorMap((10, 7), np.array([weights * each for each in parts], np.float32)))
    return sums


@given(*[st.integers(-14, 14)] * 2, st.integers(1, 12))
def test_a_map_keeps_its_place_on_the_detector(x, y, size):
    detector = np.zeros((60, 60))
    detector[23:28, 21:26] = values = np.arange(1.0, 26).reshape(5, 5)
    part = DetectorMap((21, 23), values).within((20 + x, 20 + y), size)
    np.testing.assert_array_equal(part, detector[20 + y :, 20 + x :][:size, :size])


def test_fringes_are_measured_also_after_a_checkpoint():
    flat = from_plain(FlatSums, to_plain(sums_of(FRINGES))).flat(2.5, is_known=False)
    assert flat.excess.origin_px == (10, 7)
    assert flat.rms == pytest.approx(0.04 / np.sqrt(2), rel=0.05)
    # A pixel of 300 photons, in 80 frames, gives its own response to 0.65 %.
    assert np.std((flat.excess.values - FRINGES)[HALO > 300]) < 0.0065


@pytest.mark.parametrize(
    "light",
    [0.0, 0.05 * ndimage.shift(HALO, (6, -9)), 20.0 * (X % 2)],
    ids=["nothing", "a companion's halo", "a fixed pattern"],
)
def test_light_that_does_not_follow_the_speckles_is_no_flat(light):
    assert sums_of(still_light=light).flat(2.5, is_known=False) is None


@pytest.mark.slow
def test_a_run_names_fringes_and_a_rolling_shutter_and_keeps_the_flux():
    result = run(Oddities(flat="fringes", row_delay_s=30e-6), [(-7.0, 6.0, 6e-3)], 160)
    (found,) = result.candidates
    assert found.flux_ratio == pytest.approx(6e-3, rel=0.1)
    (shutter,) = (each for each in result.warnings if "rolling shutter: each row" in each)
    assert float(shutter.split("about ")[1].split("%")[0]) == pytest.approx(1.5, rel=0.2)
    assert any(each.startswith("The pixels' response varies") for each in result.warnings)
    assert np.std(result.instrument_maps["flat"][35:55, 35:55]) == pytest.approx(0.042, rel=0.2)
    titles = {axes.get_title() for axes in learned_instrument(result.instrument_maps).axes}
    assert titles == {"Pupil: amplitude", "Flat about the star", ""}
