"""The cameras' noise and faults, and the weather."""

import numpy as np
import pytest
from astropy.io import fits

from bench_sim import Bench
from bench_sim.detectors import ScienceDetector
from rtspeckle.errors import InputError

SHAPE = (96, 96)


@pytest.fixture
def detector(small_config):
    return lambda *overrides: ScienceDetector(small_config(*overrides))


def frames(detector, photons, count=10):
    return np.array([detector.expose(np.full(SHAPE, photons), index) for index in range(count)])


@pytest.mark.parametrize("photons", [0.0, 3.0, 900.0])
@pytest.mark.parametrize("excess", [1.0, 1.41])
def test_mean_and_variance_follow_the_photon_transfer_curve(detector, photons, excess):
    settings = ["simulation.background_e=1.5", "simulation.dark_e=0.5"]
    raw = frames(detector(f"camera.excess_noise_factor={excess}", *settings), photons)
    assert raw.dtype == np.uint16
    electrons = (raw - 100.0) * 2
    variance = (photons + 2) * excess**2 + 2**2 + 2**2 / 12
    assert electrons.mean() == pytest.approx(photons + 2, abs=4 * np.sqrt(variance / raw.size))
    assert electrons.var() == pytest.approx(variance, rel=0.025)
    assert abs(np.corrcoef(raw[0].ravel(), raw[1].ravel())[0, 1]) < 0.04


def test_read_noise_is_not_cut_off_without_an_offset(detector):
    raw = frames(detector("camera.offset_adu=0"), 0.0)
    assert raw.dtype == np.float32
    assert raw.mean() == pytest.approx(0, abs=0.015)


def test_pixels_saturate(detector):
    assert np.all(frames(detector(), 1e6, 1) == 65535)
    assert np.all(frames(detector("camera.saturation_adu=4095"), 1e4, 1) == 4095)


def test_dark_and_flat_undo_all_faults_but_the_unknown_hot_pixels(detector):
    faults = ["flat_rms=0.05", "hot_pixels=20", "unknown_hot_pixels=3", "dead_pixels=5"]
    camera = detector(*(f"simulation.{text}" for text in faults))
    assert np.sum(camera.flat == 0) == 5
    assert camera.flat[camera.flat > 0].std() == pytest.approx(0.05, rel=0.05)
    assert np.sum(camera.dark_adu > 100) == 20
    left_e = (frames(camera, 2000.0, 30).mean(axis=0) - camera.dark_adu) * 2 - 2000 * camera.flat
    assert np.sum(np.abs(left_e) > 100) == 3
    assert detector().flat is None
    assert detector().dark_adu is None


def test_stated_calibration_images_are_the_truth(detector, tmp_path):
    rows, columns = np.indices(SHAPE, float)
    images = {"dark": 200 + rows, "flat": 50 + 0.1 * (columns - 47.5), "bad_pixels": rows == 5}
    for key, image in images.items():
        fits.writeto(tmp_path / f"{key}.fits", image.astype(float))
    stated = [f"camera.{key}={tmp_path / key}.fits" for key in images]
    expected = images["dark"] + 500 * images["flat"] / 50 * (rows != 5)
    assert np.abs(frames(detector(*stated), 1000.0).mean(axis=0) - expected).max() < 26
    with pytest.raises(InputError, match=r"\(96, 96\).*\(64, 96\)"):
        detector(*stated, "simulation.shape_px=[64, 96]")


def test_cosmic_rays_and_nan_pixels_come_at_their_rates_and_move(detector):
    hit = frames(detector("simulation.cosmic_rays=4"), 0.0, 100) > 400
    assert hit.sum() == pytest.approx(100 * 4 * 2.35, rel=0.2)
    assert hit.sum(axis=0).max() <= 4
    lost = np.isnan(frames(detector("simulation.nan_pixels=7"), 10.0, 2))
    assert lost.sum(axis=(1, 2)).tolist() == [7, 7]
    assert not np.array_equal(*lost)


def test_clouds_and_drift_dim_both_cameras(small_config):
    weather = ["blank_share=0.1", "cloud_share=0.3", "cloud_transmission=0.05"]
    bench = Bench(small_config(*(f"simulation.{text}" for text in weather)))
    photons = np.array([bench.photons(index) for index in range(2000)])
    shares = [np.mean(photons == level) for level in (0, 5e4, 1e6)]
    assert shares == pytest.approx([0.1, 0.27, 0.63], abs=0.035)
    drift = ["simulation.photons_drift_to=4e5", "simulation.photons_drift_frames=30"]
    cases = [(bench, int(np.argmax(photons == level)), level) for level in (0, 5e4, 1e6)]
    for source, index, level in [*cases, (Bench(small_config(*drift)), 30, 4e5)]:
        frame = source.frame(index)
        assert (frame.science - 100.0).sum() * 2 == pytest.approx(0.985 * level, rel=0.02, abs=900)
        assert (frame.wfs - 100.0).sum() == pytest.approx(0.3 * level, rel=0.03, abs=500)
