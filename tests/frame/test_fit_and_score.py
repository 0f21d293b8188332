"""One frame's prediction, fit, gate and statistic, on frames whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.frame.gate import CLOUDED, POOR_FIT, UNRELATED, gate
from rtspeckle.frame.predict import observe, predict
from rtspeckle.frame.records import Solution
from rtspeckle.frame.score import score
from rtspeckle.frame.solve import solve_run
from rtspeckle.retrieval.fit import Fit
from tests.frame.plain_optics import (
    GAIN,
    GRID,
    OBSCURATION,
    PHOTONS,
    READ_NOISE,
    RESOLUTION_PX,
    STAR_PX,
    bench_with,
    image_of,
    prepared_with,
    read_out,
    ripples,
    workspace_for,
)

BENCH = bench_with()
WORK = workspace_for(BENCH)
SKY = 12.0


def solved(raw, predicted):
    ((solution,),) = solve_run(BENCH, WORK, [predict(BENCH, WORK, prepared_with(raw, predicted))])
    return solution


def with_true_model(raw, phase, angle_deg=0.0):
    """A solution whose model is the lone star's true image, so that no fit absorbs anything."""
    observation = observe(BENCH, prepared_with(raw, phase, angle_deg))
    left, top = observation.origin_px
    star = PHOTONS * image_of(phase)[top : top + 56, left : left + 56].astype(np.float32)
    fit = Fit(observation.prior.wavefront, PHOTONS, SKY, star + SKY, star)
    return Solution(observation, fit, 1.0, 0)


@settings(max_examples=12)
@given(st.tuples(st.floats(-9, 9), st.floats(-6, 6)), st.integers(0, 1000))
def test_the_speckles_show_where_the_star_has_moved(shift_px, seed):
    """This only starts the fit. A tenth of lambda/D is a tilt of 0.16 rad rms, which is well
    inside the radian from which a fit converges."""
    phase = ripples(seed)
    raw = read_out(PHOTONS * image_of(phase, STAR_PX + shift_px) + SKY, seed)
    observation = predict(BENCH, WORK, prepared_with(raw, phase))
    assert observation.star_px == pytest.approx(STAR_PX + shift_px, abs=0.1 * RESOLUTION_PX)
    assert 0.5 < observation.match < 1.01


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_finds_the_phase_the_flux_and_the_sky(seed):
    truth, error = ripples(seed), ripples(seed + 100, 0.4)
    raw = read_out(PHOTONS * image_of(truth) + SKY, seed)
    solution = solved(raw, lambda x, y: truth(x, y) + error(x, y))
    assert gate(BENCH, solution) == ""
    # The phase takes up part of the noise of the core's 784 pixels, but far from all of it.
    assert 0.6 < solution.goodness < 1.15
    # Photon noise is 0.16 %. The 2 % of the light that falls beyond the window is extrapolated.
    assert solution.fit.flux == pytest.approx(PHOTONS, rel=0.01)
    assert solution.fit.background == pytest.approx(SKY, abs=1)
    radius = np.hypot(*GRID)
    lit = (radius < 0.47) & (radius > OBSCURATION / 2 + 0.03)
    x, y = (each[lit] for each in GRID)
    planes, difference = np.transpose([x**0, x, y]), solution.fit.phase[lit] - truth(x, y)
    difference -= planes @ np.linalg.lstsq(planes, difference)[0]
    # Photon noise leaves at least 1 / (4 photons) rad^2 in each mode: 0.008 rad in 100 modes.
    # An error of 0.1 rad would misplace 1 % of the light, where the prediction misplaces 16 %.
    assert 0.008 < difference.std() < 0.1


def test_a_cold_pixel_on_a_speckle_is_masked_after_the_fit_and_no_other():
    phase = ripples(5)
    electrons = PHOTONS * image_of(phase) + SKY
    y, x = np.argwhere((electrons > 900) & (electrons < 1100))[0]
    raw = read_out(electrons, 5)
    raw[y, x] -= 600 / GAIN  # 19 sigma.
    observation = solved(raw, phase).observation
    masked = np.argwhere(observation.exposure.valid[3:-3, 3:-3] == 0)[:, ::-1] + 3
    assert (masked + observation.origin_px).tolist() == [[x, y]]


def test_a_frame_with_another_frame_s_wavefront_is_rejected():
    raw = read_out(PHOTONS * image_of(ripples(1, 3.0)) + SKY, 1)
    assert gate(BENCH, solved(raw, ripples(2, 3.0))) in (POOR_FIT, UNRELATED)


@pytest.mark.parametrize(
    ("goodness", "share", "match", "reason"),
    [
        (1.4, 1.0, 0.9, ""),
        (2.0, 1.0, 0.9, POOR_FIT),
        (2.0, 1.0, 0.1, UNRELATED),
        (np.nan, 1.0, 0.9, POOR_FIT),
        (1.0, 0.05, 0.9, ""),
        (1.0, 0.02, 0.9, CLOUDED),
        (1.0, np.nan, 0.9, CLOUDED),
    ],
)
def test_the_gate_names_its_reason(goodness, share, match, reason):
    phase = ripples(0)
    true = with_true_model(read_out(PHOTONS * image_of(phase) + SKY), phase)
    fit = replace(true.fit, flux=share * PHOTONS)
    solution = Solution(replace(true.observation, match=match), fit, goodness, 0)
    assert gate(BENCH, solution) == reason


@settings(max_examples=12)
@given(st.integers(-12, 12), st.integers(4, 12), st.sampled_from([1, -1]), st.integers(0, 1000))
def test_the_statistic_and_its_variance_are_the_matched_filter_s_sums(dx, dy, side, seed):
    phase, dy = ripples(seed), side * dy
    solution = with_true_model(read_out(PHOTONS * image_of(phase) + SKY, seed), phase)
    exposure, star = solution.observation.exposure, solution.fit.star.astype(float)
    template = np.pad(star, 12)[12 - dy : 68 - dy, 12 - dx : 68 - dx] - star
    weights = exposure.valid / (star + SKY + READ_NOISE**2)
    statistic = np.sum(template * weights * (exposure.electrons - star - SKY))
    variance = np.sum(template**2 * weights)
    maps = score(BENCH, WORK, solution)
    at = len(maps.statistic) // 2 + dy, len(maps.statistic) // 2 + dx
    assert maps.variance[at] == pytest.approx(variance, rel=1e-3)
    assert maps.statistic[at] == pytest.approx(statistic, abs=1e-3 * np.sqrt(variance))


@pytest.mark.parametrize("angle_deg", [0, 90, -37])
def test_a_companion_has_its_flux_ratio_at_its_place_on_the_sky(angle_deg):
    phase, place = ripples(3), (9 - 5j) * np.exp(1j * np.radians(angle_deg))
    copy = image_of(phase, STAR_PX + np.array([place.real, place.imag]))
    raw = read_out(PHOTONS * (0.996 * image_of(phase) + 0.004 * copy) + SKY)
    maps = score(BENCH, WORK, with_true_model(raw, phase, angle_deg))
    middle = len(maps.statistic) // 2
    snr = maps.statistic / np.sqrt(maps.variance + 1)
    at = np.unravel_index(np.argmax(snr), snr.shape)
    assert (at[1] - middle, at[0] - middle) == (9, -5)
    # Between pixels, cubic interpolation takes a few per cent off a peak that is 2.6 pixels wide.
    tolerance = 0.04 if angle_deg % 90 else 0.002
    assert maps.statistic[at] / maps.variance[at] == pytest.approx(0.004, rel=tolerance)


@pytest.mark.parametrize(("degree", "share_left"), [(2, 1.0), (3, 0.0)])
def test_the_low_orders_hold_focus_and_from_the_third_degree_trefoil(degree, share_left):
    axis = np.linspace(-1, 1, len(BENCH.weights))
    place = axis + 1j * axis[:, None]
    trefoil = (place**3).real
    phase = 2 * np.abs(place) ** 2 + place.imag + trefoil
    polynomials, amounts = BENCH.low_orders(phase, degree)
    left = phase - np.tensordot(amounts, polynomials, 1)
    assert np.sum(BENCH.weights * (left - share_left * trefoil) ** 2) < 1e-5
