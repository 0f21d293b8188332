"""A run's picture and its static aberration, from the frames to the files."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import rtspeckle
from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.results.folder import read_run
from tests.interferometry.speckles import RADIUS_PX, config, frames
from tests.interferometry.test_imaging import disc_frames, width
from tests.pipeline.runs import CONFIGS
from tests.report.test_page import Page

ABERRATION_RAD = {4: 0.3, 5: -0.15, 6: 0.1, 8: 0.2, 9: -0.12, 11: -0.1}


def aberration(pupil, rms_rad, seed):
    """From Noll's table, on the simulated telescope of 1 m."""
    x, y = np.meshgrid(2 * pupil.x_m, 2 * pupil.x_m)
    r, angle = np.hypot(x, y), np.arctan2(y, x)
    table = {
        4: 3**0.5 * (2 * r**2 - 1),
        5: 6**0.5 * r**2 * np.sin(2 * angle),
        6: 6**0.5 * r**2 * np.cos(2 * angle),
        8: 8**0.5 * (3 * r**3 - 2 * r) * np.cos(angle),
        9: 8**0.5 * r**3 * np.sin(3 * angle),
        11: 5**0.5 * (6 * r**4 - 6 * r**2 + 1),
    }
    return sum(amount * table[number] for number, amount in ABERRATION_RAD.items())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The folder of a triple, seen with a sensor through an obscured and aberrated pupil."""
    stars = "simulation.companions=[[10, -6, 0.15], [-7, -12, 0.01]]"
    settings = load_config(
        CONFIGS / "small.toml", [stars, "telescope.obscuration=0.25", "sky.north_angle_deg=30"]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bench_sim.simulator.static_phase_rad", aberration)
        bench = Bench(settings)
    seen = [bench.frame(index) for index in range(32)]
    result = rtspeckle.analyse(
        [each.science for each in seen],
        settings,
        wfs=[each.wfs for each in seen],
        wfs_reference=bench.wfs_reference,
    )
    return result.save(tmp_path_factory.mktemp("picture") / "run")


@pytest.mark.slow
def test_the_fit_s_picture_of_a_triple_is_in_the_file_and_the_report(fitted):
    picture, header = fits.getdata(fitted / "result.fits", "PICTURE", header=True)
    y, x = np.indices(picture.shape) - len(picture) // 2
    empty = np.ones(picture.shape, bool)
    for dx, dy, ratio in (0, 0, 1), (10, -6, 0.15 / 0.84), (-7, -12, 0.01 / 0.84):
        assert picture[(x == dx) & (y == dy)] == pytest.approx(ratio, rel=0.15)
        empty &= np.hypot(x - dx, y - dy) > 6
    assert 0 < np.abs(picture[empty]).max() < 3e-3
    assert WCS(header).wcs.compare(WCS(fits.getheader(fitted / "result.fits", "SNR")).wcs)
    page = Page(fitted / "report.html")
    assert "picture" in page.plots
    assert "for looking, and the S/N map for deciding" in page.text


@pytest.mark.slow
def test_the_report_gives_a_known_aberration_in_noll_s_order_and_norm(fitted):
    amounts = read_run(fitted).result.static_zernike_rad
    assert amounts == pytest.approx([ABERRATION_RAD.get(n, 0) for n in range(4, 16)], abs=0.04)
    text = Page(fitted / "report.html").text
    assert f"4Focus{amounts[0]:+.2f}{amounts[0] * 600 / 2 / np.pi:+.0f}" in text
    assert f"8Coma, cos θ{amounts[4]:+.2f}" in text


def test_a_disc_does_not_lock_and_has_its_size():
    result = rtspeckle.analyse(disc_frames(3), config())
    assert width(result.picture) == pytest.approx(2.87, rel=0.15)  # In a beam of lambda/D.
    assert result.static_zernike_rad == ()


def test_a_companion_too_faint_for_the_power_spectrum_stands_out_without_a_lock():
    cube = frames((12 - 9j, 0.01), count=64)
    picture = rtspeckle.analyse(cube, config(method="interferometry")).picture
    y, x = np.indices(picture.shape) - RADIUS_PX
    peak = picture[RADIUS_PX - 9, RADIUS_PX + 12]
    assert peak == pytest.approx(0.01, rel=0.3)
    assert picture[(np.hypot(x, y) > 11) & (np.hypot(x - 12, y + 9) > 4)].max() < 0.6 * peak
