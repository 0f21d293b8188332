"""What the calibration learns of the optics, from frames whose optics are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.frame.predict import observe
from rtspeckle.frame.sensitivity import Equations, OpticsProbe
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import Optics
from rtspeckle.instrument.tolerances import optics_spread
from rtspeckle.learning.first_look import first_look, most_alike
from rtspeckle.learning.rough import find_star, scan_pupil
from rtspeckle.learning.sky_report import air_dispersion_mas
from rtspeckle.retrieval.fit import fit_of
from tests.frame.plain_optics import (
    OBSCURATION,
    PHOTONS,
    READ_NOISE,
    RESOLUTION_PX,
    SCALE_MAS,
    STAR_PX,
    bench_with,
    gaussian,
    image_of,
    instrument_with,
    prepared_with,
    read_out,
    ripples,
    workspace_for,
)

BENCH = bench_with()
WORK = workspace_for(BENCH)
PHASES = [ripples(seed) for seed in range(4)]


def samples_of(image):
    """Frames with their true phases. `image` gives a phase's image."""
    return [prepared_with(read_out(PHOTONS * image(p), n), p) for n, p in enumerate(PHASES)]


def test_the_star_is_found_and_a_lone_one_gets_no_companion():
    true_px = STAR_PX + np.array([3.4, -2.2])
    bench, match = find_star(BENCH, WORK, samples_of(lambda phase: image_of(phase, true_px)))
    assert bench.learned.star_px == pytest.approx(true_px, abs=0.1)
    assert bench.learned.companions == ()
    assert 0.8 < match < 1.01


@pytest.mark.parametrize("offset_px", [(9.4, -6.3), (-7.2, 3.5)])
def test_a_bright_companion_is_found_before_any_fit(offset_px):
    """It only starts a fit. Four frames' side lobes are about a tenth of the star's peak."""
    samples = samples_of(lambda p: 0.7 * image_of(p) + 0.3 * image_of(p, STAR_PX + offset_px))
    (found,) = find_star(BENCH, WORK, samples)[0].learned.companions
    assert (found.dx_px, found.dy_px) == pytest.approx(offset_px, abs=0.1 * RESOLUTION_PX)
    assert found.flux_ratio == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(("factor", "obscuration"), [(1, 0.25), (1.03, 0.25), (0.985, 0.325)])
def test_the_scan_finds_the_pixel_scale_and_the_central_hole(factor, obscuration):
    """The scan's steps are 1.5 % and 0.025, and it must choose the nearest."""
    samples = samples_of(lambda p: image_of(p, STAR_PX, RESOLUTION_PX / factor, obscuration))
    # The predictions are on the model's grid, where a larger scale makes the pupil wider.
    samples = [
        prepared_with(each.frame.science, lambda x, y, p=p: p(x / factor, y / factor))
        for each, p in zip(samples, PHASES, strict=True)
    ]
    optics = scan_pupil(BENCH, WORK, [observe(BENCH, each) for each in samples]).learned.optics
    assert optics.pixel_scale_mas == pytest.approx(factor * SCALE_MAS, rel=0.007)
    assert optics.obscuration == pytest.approx(obscuration, abs=0.012)


@pytest.mark.parametrize("change", [0.0, 0.012, -0.012])
def test_one_linear_step_measures_a_slightly_wrong_central_hole(change):
    """The step expects a fit to have absorbed 30 % of the error, and here none has."""
    probe, stated, equations = OpticsProbe(BENCH), BENCH.learned.optics.vector(), []
    for phase in PHASES:
        raw = read_out(PHOTONS * image_of(phase, obscuration=OBSCURATION + change))
        observation = observe(BENCH, prepared_with(raw, phase))
        wavefront = observation.prior.wavefront
        fit = fit_of(wavefront, WORK.optics.evaluate(wavefront, observation.scene), PHOTONS, 0.0)
        equations.append(probe.equations(WORK, observation, fit, with_companions=False))
    total = sum(equations[1:], equations[0])
    found = Optics.from_vector(total.solve(stated, optics_spread(BENCH.instrument)))
    assert 0.7 * (found.obscuration - OBSCURATION) == pytest.approx(change, abs=0.0015)
    assert found.pixel_scale_mas == pytest.approx(SCALE_MAS, rel=0.001)


@given(st.integers(0, 1000))
def test_equations_about_different_values_add_up_to_one_regression_with_its_prior(seed):
    rng = np.random.default_rng(seed)
    slopes, weights = rng.normal(size=(2, 3, 20)), rng.uniform(0.2, 3, (2, 20))
    data, (*starts, expected) = rng.normal(size=(2, 20)), rng.normal(size=(3, 3))
    first, second = (
        Equations.about(start, s, w, d - start @ s)
        for start, s, w, d in zip(starts, slopes, weights, data, strict=True)
    )
    spread, root = np.array([0.3, 2.0, 0.05]), np.sqrt(weights.ravel())
    rows = np.vstack([(np.hstack(slopes) * root).T, np.diag(1 / spread)])
    wanted = np.linalg.lstsq(rows, np.append(data.ravel() * root, expected / spread))[0]
    assert (first + second).solve(expected, spread) == pytest.approx(wanted)
    assert (first + second).solve(expected, spread * [1, 0, 1])[1] == expected[1]


@settings(max_examples=4)
@given(st.floats(3.5, 6), st.integers(0, 1000))
def test_the_first_look_measures_a_halo_and_the_camera_s_noise(sigma_px, seed):
    """The profile is smoothed by a pixel, which widens the narrowest of these halos by 4 %."""
    light = PHOTONS * gaussian(STAR_PX, sigma_px)
    frames = [Frame(n, read_out(light + 20, [seed, n])) for n in range(8)]
    speckles = first_look(instrument_with(), frames, None).speckles
    assert speckles.halo_px == pytest.approx(sigma_px * np.sqrt(2 * np.log(2)), rel=0.06)
    assert speckles.flux_e == pytest.approx(PHOTONS, rel=0.03)
    assert speckles.filter.noise_floor == pytest.approx(20 + READ_NOISE**2, rel=0.06)
    assert speckles.filter.noise_slope == pytest.approx(1, rel=0.15)


def test_a_cloud_and_a_flash_are_left_out_of_the_first_frames():
    assert most_alike([9e4, 1.1e5, 4e3, 1e5, 2e6, 1.4e5]) == [0, 1, 3, 5]


@pytest.mark.parametrize("wavelength_nm", [500, 650, 850])
def test_the_air_s_dispersion_follows_edlen_s_formula(wavelength_nm):
    """Edlen (1966), for dry air at 15 C and sea level. A single power law holds it to 6 %."""
    squares = (1000 / (wavelength_nm + np.array([-20, 20]))) ** 2
    blue, red = 1e-8 * (8342.13 + 2406030 / (130 - squares) + 15997 / (38.9 - squares))
    expected_mas = np.degrees(blue - red) * 3600e3 * np.tan(np.radians(65))
    instrument = instrument_with({"wavelength_nm": wavelength_nm, "bandwidth_nm": 40})
    assert air_dispersion_mas(instrument) == pytest.approx(expected_mas, rel=0.06)
