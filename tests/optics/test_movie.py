import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.optics import lanes
from rtspeckle.optics.lanes import LANES
from rtspeckle.optics.movie import MovieModel, expose, expose_back
from rtspeckle.optics.scene import Companion, Wavefront
from rtspeckle.optics.shutter import Shutter, moments_of, timing
from rtspeckle.optics.waves import PERIOD, PlaneWaves
from tests.optics.test_image import model_of, some_phase

DISPERSION_PX = np.array([[1.5, -0.7], [0.1, 0.2]])


def some_waves(rng, *shape):
    return rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]


@given(st.sampled_from([4, 12, 20, 36]), st.integers(0, 99))
def test_waves_are_their_definition_and_have_an_adjoint(size, seed):
    rng, waves = np.random.default_rng(seed), PlaneWaves(size)
    amplitudes, axis = some_waves(rng, *waves.shape), np.arange(size) - (size - 1) / 2
    along_x, along_y = (
        np.exp(2j * np.pi * np.multiply.outer(f, axis)) for f in (waves.fx, waves.fy)
    )
    wanted = np.einsum("sji,six,jy->yx", amplitudes, along_x, along_y).real
    np.testing.assert_allclose(
        waves.to_grids(amplitudes), wanted * np.sqrt(2) / (PERIOD * size), atol=2e-5
    )
    grid = rng.normal(size=(size, size)).astype(np.float32)
    assert np.vdot(waves.from_grids(grid), amplitudes).real == pytest.approx(
        np.vdot(grid, waves.to_grids(amplitudes)), abs=1e-4 * size
    )


@pytest.fixture(params=[1, 2], ids=["phase", "and amplitude"])
def exposure(request):
    still = model_of(3.4, band=0.06, count=3, companions=(Companion(5.3, -2.1, 0.1),))
    model, rng = MovieModel(still.sampling, still.model.band, 1.0, 3), np.random.default_rng(1)
    waves = 0.2 * some_waves(rng, 3, request.param, *model.waves.shape)
    base = np.array([some_phase() + some_phase(seed) / 5 for seed in range(3)])

    shots = model.shots(np.array([0 * base, base]), [still.scene] * 2)

    def image(waves, dispersion_px=DISPERSION_PX):
        expose(shots, 1, waves, model.tilts_of(dispersion_px))
        return shots.image.copy()

    return still, model, waves, base, image


def test_an_exposure_is_gausss_mean_of_still_images(exposure):
    still, model, waves, base, image = exposure
    maps, wanted = model.waves.to_grids(waves), 0
    for share, (phase, *log_amplitude), offset in zip([5, 8, 5], maps, base, strict=True):
        parts = {"log_amplitude": log_amplitude[0]} if log_amplitude else {}
        wanted += share / 18 * still.image(phase + offset, dispersion_px=DISPERSION_PX, **parts)
    np.testing.assert_allclose(image(waves), wanted, atol=1e-5 * wanted.max())


def test_the_gradient_is_the_slope(exposure):
    still, model, waves, base, image = exposure
    rng, by_waves = np.random.default_rng(2), np.empty_like(waves)
    weights = rng.normal(size=image(waves).shape).astype(np.float32)
    by_tilts = np.zeros((3, 2), np.float32)
    expose_back(model.shots(base[None], [still.scene]), 0, weights, by_waves, by_tilts)
    by_dispersion = model.by_dispersion(by_tilts)
    step, turn = 0.01 * some_waves(rng, *waves.shape), 0.02 * np.sign(by_dispersion)
    slope = np.vdot(weights, image(waves + step) - image(waves - step)) / 2
    assert np.vdot(by_waves, step).real == pytest.approx(slope, rel=0.01)
    slope = np.vdot(
        weights, image(waves, DISPERSION_PX + turn) - image(waves, DISPERSION_PX - turn)
    )
    assert np.vdot(by_dispersion, turn) == pytest.approx(slope / 2, rel=0.02)


def test_plain_lanes_take_over_if_the_vectors_cannot_be_compiled(monkeypatch, caplog):
    def failing(*_):
        raise RuntimeError("LLVM IR parsing error")

    monkeypatch.delenv("RTSPECKLE_LANES", raising=False)
    assert lanes._working_lanes().__name__.endswith("vector_lanes")
    monkeypatch.setattr(lanes, "make_sure_of", failing)
    assert lanes._working_lanes().__name__.endswith("plain_lanes")
    assert "plain ones are used" in caplog.text


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("width", [*sorted({4, 8, 16} - {LANES}), "plain"])
def test_the_kernels_pass_with_vectors_of_the_other_widths(width, tmp_path):
    settings = {"RTSPECKLE_LANES": str(width), "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = ["tests/optics", "tests/retrieval/test_chain.py", "-m", "not slow"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
        cwd=Path(__file__).parents[2],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]


@given(st.floats(-0.02, 0.02), st.floats(0.005, 0.02), st.integers(3, 6))
def test_a_rolling_shutter_averages_the_light_over_each_pixels_own_exposure(
    x_delay, y_delay, count
):
    shutter, (times, shares) = Shutter(x_delay, y_delay, span=1.6), moments_of(count)
    axis = (np.arange(24) - 11.5) / 2
    late = x_delay * axis + y_delay * axis[:, None]
    light = 2 + 0.7 * (1.6 * times) - 3 * (1.6 * times) ** 2
    seen = np.tensordot(shares * light, timing(shutter, 2, count, 24), 1)
    np.testing.assert_allclose(seen, 2 + 0.7 * late - 3 * (late**2 + 1 / 12), atol=1e-5)


def test_a_rolling_exposure_is_the_plain_models_and_has_its_gradient(exposure):
    still, model, waves, base, image = exposure
    scene, rng = replace(still.scene, shutter=Shutter(0.004, -0.02, 1.5)), np.random.default_rng(3)
    shots, by_waves = model.shots(base[None], [scene]), np.empty_like(waves)

    def rolled(waves):
        expose(shots, 0, waves, model.tilts_of(DISPERSION_PX))
        return shots.image.copy()

    maps = model.waves.to_grids(waves)
    motion = np.stack([maps[:, -1] * (maps.shape[1] - 1), maps[:, 0] + base], axis=1)
    plain = model.image(Wavefront(0 * base[0], 0 * base[0], motion, DISPERSION_PX), scene)
    assert np.abs(image(waves) - plain).max() > 0.01 * plain.max()
    np.testing.assert_allclose(rolled(waves), plain, atol=1e-5 * plain.max())
    weights = rng.normal(size=plain.shape).astype(np.float32)
    expose_back(shots, 0, weights, by_waves, np.zeros((3, 2), np.float32))
    step = 0.01 * some_waves(rng, *waves.shape)
    slope = np.vdot(weights, rolled(waves + step) - rolled(waves - step)) / 2
    assert np.vdot(by_waves, step).real == pytest.approx(slope, rel=0.01)
