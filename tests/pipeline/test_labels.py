import math

import pytest
from astropy.io import fits
from astropy.wcs import WCS

from rtspeckle.detection.sums import Sums
from rtspeckle.pipeline.astrometry import with_oblong_pixels
from rtspeckle.pipeline.labels import TimeSpan, labelled
from rtspeckle.results.maps import write_maps
from tests.monitor import samples
from tests.report import folders


def test_only_candidates_at_an_injection_are_marked(small_config):
    places = [(12.4, 7.3), (12, 12), (-12, -7)]
    candidates = [samples.candidate(*place) for place in places]
    result = folders.result(*candidates, samples.candidate(-12, -7, ambiguous=True))
    result = labelled(result, small_config("detection.inject=[[12, 7, 1e-3]]"), TimeSpan())
    assert [each.injected for each in result.candidates] == [True, False, False, True]


def test_a_span_holds_dates_in_any_order_and_no_other_times():
    span, other = TimeSpan(), TimeSpan()
    for time_s in (math.nan, 12.5, 1.7e18):
        span.add(time_s)
    assert span.times_s == ()
    span.add(1.7e9 + 5)
    other.add(1.7e9 + 9)
    other.add(1.7e9)
    span.merge(other)
    assert span.times_s == (1.7e9, 1.7e9 + 9)


def test_a_magnitude_in_a_triple_is_against_the_star_alone(small_config):
    pair = samples.candidate(12, 7, flux_ratio=0.3), samples.candidate(-5, 9, flux_ratio=0.07)
    result = labelled(folders.result(*pair), small_config(), TimeSpan())
    wanted = [2.5 * math.log10(0.63 / 0.3), 2.5 * math.log10(0.63 / 0.07)]
    assert [each.delta_mag for each in result.candidates] == pytest.approx(wanted)


def test_oblong_pixels_give_the_true_place_in_the_table_and_by_the_wcs(small_config, tmp_path):
    """The pixels are 8 % wider than high, and the companion is 45 degrees west of north."""
    config, plain = small_config(), folders.result(samples.candidate(10 / 1.08, 10))
    result = labelled(with_oblong_pixels(plain, math.log(1.08), Sums()), config, TimeSpan())
    (found,), side_mas = result.candidates, 10 * result.pixel_scale_mas / math.sqrt(1.08)
    assert found.position_angle_deg == pytest.approx(315)
    assert found.separation_mas == pytest.approx(math.sqrt(2) * side_mas)
    write_maps(tmp_path / "result.fits", result, config)
    centre, wcs = (
        len(result.snr) // 2,
        WCS(fits.getheader(tmp_path / "result.fits", "SNR"), key="A"),
    )
    east, north = wcs.all_pix2world(centre + found.dx_px, centre + found.dy_px, 0)
    assert (east, north) == pytest.approx((-side_mas, side_mas))
