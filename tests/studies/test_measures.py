"""The studies' yardsticks, against answers that are known."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.optics import scene
from tools.studies import depth, effects, floor, fluxes, overfitting
from tools.studies.phase_error import rms_below, rms_difference
from tools.studies.runs import Scene
from tools.studies.scoring import pair, sample
from tools.studies.tolerance import is_misleading

PLANTED = (10.0, -6.0, 1e-3)


def candidate(dx_px=10.1, dy_px=-6.0, flux_ratio=1.1e-3):
    errors = {"flux_ratio_error": 1e-4, "position_error_px": 0.2}
    return SimpleNamespace(dx_px=dx_px, dy_px=dy_px, flux_ratio=flux_ratio, **errors)


def result(*candidates, limit=2e-4):
    return SimpleNamespace(candidates=candidates, resolution_px=3.0, limit=np.full((41, 41), limit))


def test_a_companion_takes_one_candidate_and_the_rest_are_false():
    mirrored, twin = candidate(-10, 6), candidate(11, -7)
    (match,), false = pair(result(mirrored, candidate(), twin), [PLANTED, (0, 15, 1e-3)])
    assert false == [mirrored, twin]
    assert [match.flux_sigma, *match.offset_sigma] == pytest.approx([1, 0.5, 0])


@pytest.mark.parametrize(
    ("shown", "misleading"),
    [
        (result(candidate()), False),
        (result(candidate(flux_ratio=5e-4)), True),
        (result(candidate(dy_px=-7)), True),
        (result(candidate(), candidate(3, 3)), True),
        (result(), True),
        (result(limit=9e-4), False),
        (None, False),
    ],
)
def test_what_counts_as_misleading(shown, misleading):
    assert is_misleading(SimpleNamespace(trusted=shown), PLANTED) == misleading


def test_maps_are_read_at_x_and_y_from_their_centre():
    y, x = np.mgrid[-20:21, -20:21]
    assert sample(x + 100.0 * y, 2.5, -3.25) == pytest.approx(-322.5, abs=1e-3)


@given(st.integers(0, 10_000))
def test_companions_are_planted_apart_and_at_the_wanted_snr(seed):
    curve = SimpleNamespace(separation_px=np.array([0, 60]), limit=np.array([4e-4, 1e-4]))
    null = SimpleNamespace(resolution_px=3.0, contrast=curve)
    planted = fluxes._companions([null], np.random.default_rng(seed))
    places = [complex(dx, dy) for dx, dy, _ in planted]
    assert all(min(abs(a - b), abs(a + b)) > 8.9 for a, b in itertools.combinations(places, 2))
    assert all(8.9 < abs(at) < 27.1 for at in places)
    faint, bright, at_limit = (5 * r / (4e-4 - 5e-6 * np.hypot(x, y)) for x, y, r in planted)
    assert 7.9 < faint < 20.2 and 19.8 < bright < 101
    assert at_limit == pytest.approx(5, rel=0.01)


def test_a_star_s_magnitude_sets_both_cameras_photons():
    """V = 0 sends 1e8 photons a second, m^2 and nm. Here 40 % of them reach 2.8 m^2 for 2 ms."""
    faint = depth.with_star(Scene("night"), 7.5).true().simulation
    assert faint.photons == pytest.approx(1e5 * 0.4 * 2.8 * 0.002 * 30, rel=0.1)
    assert faint.wfs_photons == pytest.approx(10 * faint.photons, rel=0.01)


def test_phase_error_ignores_piston_and_turns_but_not_tilt():
    y, x = np.mgrid[-50:51, -50:51] / 50
    disc, truth = np.hypot(x, y) <= 1, 9 * np.sin(5 * x * y)
    fitted = truth + 3.1 + 2 * np.pi * (y > 0.3) + 0.4 * x
    assert rms_difference(fitted, truth, disc) == pytest.approx(0.2, rel=0.01)


def test_phase_error_is_split_by_the_ripple_s_frequency():
    bench = Scene("small", {"telescope.diameter_m": 1.3}).open()[0]
    turns = 2 * np.pi * bench.x_m / 1.3
    error = np.sqrt(2) * (0.3 * np.sin(4 * turns) + 0.4 * np.sin(18 * turns)[:, None])
    assert rms_below(bench, error, 11) == pytest.approx(0.3, rel=0.03)
    assert rms_below(bench, error, 99) == pytest.approx(0.5, rel=0.03)


def test_the_fit_takes_a_part_of_a_planted_companion():
    small = Scene("small", overfitting.SCENE.settings)
    shares = overfitting.recover(small, [(10, 2.0)], frames=4).shares
    assert 0.55 < shares.mean() < 0.9


def test_the_floor_is_low_and_a_short_stencil_would_show(monkeypatch):
    assert floor.measure(3.0, frames=2, d_over_r0=5).ratio < floor.HIGHEST_FLOOR
    coarse = functools.partial(scene.PixelResponse, tolerance=1e-4)
    monkeypatch.setattr(scene, "PixelResponse", coarse)
    assert floor.measure(3.0, frames=2, d_over_r0=5).ratio > 10 * floor.HIGHEST_FLOOR


def test_each_effect_is_a_valid_and_distinct_bench(tmp_path):
    inputs = [repr((each.stated(), each.true())) for each in effects.scenes(tmp_path).values()]
    assert len(set(inputs)) == len(inputs) > 20
