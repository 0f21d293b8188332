import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.detection.result import Depth
from rtspeckle.results.maps import write_maps
from rtspeckle.results.report import canvas, curves, images, paper, wording
from tests.monitor import samples
from tests.report import folders


def test_the_peak_is_drawn_inside_its_circle(small_config):
    with canvas.house_style():
        figure = images.snr_map(
            folders.result(samples.candidate(12, -27)), small_config().sky, True
        )
        figure.canvas.draw()
    axes, pixels = figure.axes[0], np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    x, y = axes.transData.transform(axes.patches[-1].center).astype(int)
    assert axes.patches[-1].center == (12, -27)
    assert pixels[y, x].min() > 200
    assert y < len(pixels) / 3


@pytest.mark.parametrize("mirror", ["true", "false"])
def test_the_compass_agrees_with_the_wcs(mirror, small_config, tmp_path):
    config = small_config("sky.north_angle_deg=35", f"sky.mirror={mirror}")
    write_maps(tmp_path / "maps.fits", folders.result(), config)
    wcs = WCS(fits.getheader(tmp_path / "maps.fits", "SNR"))
    star = wcs.pixel_to_world(40, 40)
    for name, angle_deg in (("N", 0), ("E", 90)):
        place = wcs.pixel_to_world(
            *(40 + 10 * np.array(images.compass_directions(config.sky)[name]))
        )
        assert np.cos(star.position_angle(place).rad - np.radians(angle_deg)) > 0.9999


@pytest.mark.parametrize("settings", [(), ("sky.north_angle_deg=90",)])
def test_a_compass_is_drawn_only_if_north_was_stated(settings, small_config):
    config, result = small_config(*settings), folders.result()
    inset = paper.limit_figure(result, config, False).axes[0].child_axes[-1]
    for axes in (images.snr_map(result, config.sky, True).axes[0], inset):
        assert ("N" in [text.get_text() for text in axes.texts]) == bool(settings)


@pytest.mark.parametrize(("mirror", "angle_deg"), [("false", 115), ("true", 245)])
def test_the_papers_inset_has_north_up_and_east_left(mirror, angle_deg, small_config):
    config = small_config("sky.north_angle_deg=35", f"sky.mirror={mirror}", "sky.target='$x^$'")
    at = 20 * np.exp(1j * np.radians(150))
    figure = paper.limit_figure(folders.result(samples.candidate(at.real, at.imag)), config, False)
    figure.canvas.draw()
    inset = figure.axes[0].child_axes[-1]
    west, north = -0.4 * np.sin(np.radians(angle_deg)), 0.4 * np.cos(np.radians(angle_deg))
    assert inset.patches[0].center == pytest.approx((west, north))
    x, y = inset.transData.transform((west, north)).astype(int)
    assert np.asarray(figure.canvas.buffer_rgba())[::-1][y, x, :3].max() < 60


def test_the_square_root_law_does_not_follow_a_limit_that_levels_off():
    frames = np.array([10, 100, 1000, 10_000])
    figure = curves.growth(Depth(200.0, frames, np.array([1e-3, 3e-4, 2e-4, 2e-4])), ())
    law = figure.axes[0].lines[1].get_ydata()
    assert (law[0], law[-1]) == pytest.approx((1e-3, 1e-3 / 1000**0.5))


def test_the_normal_holds_as_many_pixels_as_the_histogram():
    axes = curves.empty_sky_histogram(np.random.default_rng(1).normal(size=20_000)).axes[0]
    peak = axes.patches[0].get_data().values.max()
    assert axes.lines[0].get_ydata().max() == pytest.approx(peak, rel=0.06)


def test_a_long_run_without_times_is_binned_against_the_frame_number():
    count = 20_000
    columns = {"id": np.arange(count), "outcome": ["used"] * count, "goodness": np.ones(count)}
    unknown = dict.fromkeys(("time_s", "r0_m", "flux_e"), np.full(count, np.nan))
    [axes] = curves.conditions(Table(columns | unknown)).axes
    assert axes.get_xlabel() == "Frame"
    assert len(axes.lines[0].get_xdata()) < 1000


def test_plots_with_nothing_to_show_are_left_out():
    result = folders.result()
    blind = dataclasses.replace(result.contrast, limit=np.full(41, np.inf))
    assert curves.contrast_curve(dataclasses.replace(result, contrast=blind)) is None
    assert curves.growth(Depth(200.0, np.array([]), np.array([])), ()) is None
    assert curves.empty_sky_histogram(np.array([])) is None


@pytest.mark.parametrize(
    ("candidates", "sentence"),
    [
        ((), "No candidate in 1,200 frames: the 5 sigma limit on the flux ratio is 3e-5 at 9 mas."),
        (
            (samples.candidate(0, 10),),
            "4 (9.5 mag), 200 mas from the star at position angle 0 deg.",
        ),
        ((samples.candidate(-10, 0, ambiguous=True),), "at position angle 90 or 270 deg."),
        ((samples.candidate(turns_with_sky=False),), ", but it is fixed on the detector."),
        ((samples.candidate(halves_difference_sigma=-4),), ", but the run's halves disagree."),
    ],
)
def test_verdicts(candidates, sentence):
    assert wording.judge(1200, 30, candidates, "3e-5 at 9 mas").sentence.endswith(sentence)


def test_used_frames_without_a_result_are_not_denied():
    assert wording.judge(2, 0, None).sentence == "No result: too little was measured in 2 frames."


@given(st.floats(1e-12, 1e15))
def test_a_worded_number_reads_back(value):
    assert float(wording.ratio(value, 3)) == pytest.approx(value, rel=0.0051)


def test_typesetting():
    worded = f"{wording.with_error(9.996e-5, 1.2e-5)} at 5 sigma"
    assert canvas.typeset(worded) == "(1.00 ± 0.12)\u00d710⁻⁴ at 5\u03c3"
