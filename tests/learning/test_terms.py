"""Calibration terms: each is found at its true size, and none where there is nothing."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import rtspeckle
from bench_sim import Bench as Simulator
from rtspeckle.config.load import load_config
from rtspeckle.frames import Frame
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.restoring import restored
from rtspeckle.instrument.stated import Images, Instrument
from rtspeckle.learning.terms import remark_on_departures
from rtspeckle.optics.band import Band
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tests.pipeline.runs import CONFIGS
from tools.recorders.odd_instruments import Oddities
from tools.studies import instrument as instrument_study

SETTINGS = ["camera.bandwidth_nm=20", "simulation.companions=[]"]


def config_of(*settings):
    return load_config(CONFIGS / "small.toml", [*SETTINGS, *settings])


def learned_from(*hidden, spoil=lambda cube: cube):
    """The departures, and the sentences on them."""
    simulator = Simulator(config_of(*hidden))
    frames = [simulator.frame(index) for index in range(16)]
    cube = spoil(np.array([each.science for each in frames], float))
    frames = [replace(each, science=image) for each, image in zip(frames, cube, strict=True)]
    processor = Processor(load_setup(config_of(), simulator.wfs_reference))
    learned = processor.learn(frames).learned
    return learned.departures, " ".join(remark_on_departures(processor.instrument, learned))


def with_gamma(cube):
    return np.rint(4095 * (cube / 4095) ** (1 / 1.25))


def with_lag(cube):
    return 0.98 * cube + 0.02 * np.roll(cube, 1, axis=0)


def pupil_file(tmp_path, clear):
    axis = (np.arange(256) + 0.5) / 128 - 1
    fits.writeto(tmp_path / "pupil.fits", clear(axis, axis[:, None]).astype(np.float32))
    return f"telescope.pupil='{tmp_path / 'pupil.fits'}'"


@given(st.floats(-0.4, 1), st.floats(0, 0.2), st.integers(0, 99))
def test_restoring_undoes_a_gamma_and_an_exponential_lag(gamma, lag, seed):
    instrument = Instrument(config_of("camera.offset_adu=150"), Images())
    light = np.random.default_rng(seed).uniform(0, 3000, (4, 12, 12))
    held = light.copy()
    for index in range(1, 4):
        held[index] = (1 - lag) * light[index] + lag * held[index - 1]
    raw = 150 * (1 + (1 + gamma) * held / 150) ** (1 / (1 + gamma))
    frames = [Frame(index, image) for index, image in enumerate(raw)]
    first, *others = restored(instrument, Departures(gamma=gamma, lag=lag), frames)
    assert (first is None) == bool(np.float32(lag))
    np.testing.assert_allclose([each.science - 150 for each in others], light[1:], atol=0.05)


def test_a_saturated_pixel_stays_saturated():
    instrument = Instrument(config_of("camera.saturation_adu=900"), Images())
    raw = np.arange(100, 1000, 25, dtype=np.uint16).reshape(6, 6)
    (frame,) = restored(instrument, Departures(gamma=-0.3), [Frame(0, raw)])
    np.testing.assert_array_equal(np.isinf(frame.science), raw >= 900)


def test_a_band_takes_a_width_and_a_leak():
    band = Departures(widening=0.1**2 - 0.04**2, leak=0.07).band(Band.flat(0.04))
    wavenumbers, weights = band.quadrature(3)
    assert band.width == pytest.approx(0.1, rel=0.01)
    assert weights.sum() == pytest.approx(1)
    assert weights @ (1 / wavenumbers) == pytest.approx(0.93 + 0.07 * 1.5, rel=1e-3)


def test_a_bench_that_is_as_stated_gets_no_term():
    assert learned_from() == (Departures(), "")


def test_lag_is_measured():
    found, remark = learned_from(spoil=with_lag)
    assert found.lag == pytest.approx(0.02, rel=0.15)
    assert remark.startswith("The camera has image lag")


@pytest.mark.slow
def test_a_wider_band_is_measured():
    found, remark = learned_from("camera.bandwidth_nm=70")
    assert 600 * np.sqrt(found.widening + (20 / 600) ** 2) == pytest.approx(70, rel=0.15)
    assert "set camera.bandwidth_nm" in remark


@pytest.mark.slow
def test_a_notch_in_the_pupil_is_mapped_where_it_is(tmp_path):
    def clear(x, y):
        return (np.hypot(x, y) < 1) & ~((y > 0.7) & (np.abs(x - 0.2) < 0.2))

    found, remark = learned_from(pupil_file(tmp_path, clear))
    amplitude = found.pupil_map()
    assert amplitude[84:90, 52:62].mean() < 0.25
    assert np.abs(amplitude[6:48, 30:66] - 1).max() < 0.15
    assert remark.startswith("The pupil is not the stated one")


@pytest.mark.slow
def test_a_flux_is_true_through_a_gamma():
    simulator = Simulator(config_of("simulation.companions=[[8, 5, 2e-2]]"))
    frames = [simulator.frame(index) for index in range(48)]
    science = with_gamma(np.array([each.science for each in frames], float))
    config = config_of(f"camera.offset_adu={with_gamma(simulator.config.camera.offset_adu)}")
    wfs = np.array([each.wfs for each in frames])
    result = rtspeckle.analyse(science, config, wfs=wfs, wfs_reference=simulator.wfs_reference)
    (found,) = result.candidates
    assert found.flux_ratio == pytest.approx(2e-2, rel=0.07)
    assert any(each.startswith("The camera is not linear") for each in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [1.036, 0.97])
def test_oblong_pixels_are_not_taken_for_a_pupil_and_keep_the_position_angle(stretch):
    result = instrument_study.run(Oddities(stretch=stretch), [(24.0, 18.0, 5e-3)], 32)
    (found,) = result.candidates
    assert found.position_angle_deg == pytest.approx(306.87, abs=0.15)
    assert not any(each.startswith("The pupil") for each in result.warnings)
