"""`rtspeckle plan`, beside closed forms and runs on the simulated bench."""

import dataclasses
import json
import math

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import rtspeckle
from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.observing.planning.outcome import limits
from rtspeckle.observing.planning.plan import observation_of, plan_of
from rtspeckle.results.summary import limit_fields, quoted_limit
from tests.cli.commands import call
from tests.pipeline.runs import CONFIGS

ALONE = CONFIGS / "camera-alone.toml"
NIGHT = {
    "magnitude": 3,
    "frames": 1000,
    "exposure_ms": 2,
    "pause_ms": 0,
    "seeing_arcsec": 1.26,
    "wind_m_s": 12,
    "throughput": 0.4,
    "sensor_band_nm": 300,
}


@pytest.fixture(autouse=True)
def no_timing(monkeypatch):
    monkeypatch.setattr("rtspeckle.pipeline.timing.transform_seconds", lambda: 2e-4)


def observed(*overrides, base=ALONE, **night):
    return observation_of(load_config(base, overrides), **NIGHT | night)


def planned(*overrides, **more):
    return plan_of(observed(*overrides, **more), 2e-4)


def depth(*overrides, **more):
    return planned(*overrides, **more)["limit"]["delta_mag"]


def test_the_json_has_the_photons_of_the_v_band_and_a_limit_as_the_summary_has(capsys):
    words = "--magnitude 5 --frames 300 --exposure-ms 4 --seeing-arcsec 1 --throughput 0.5 --json"
    band = "--set", "camera.wavelength_nm=545"
    status, out, _ = call(capsys, "plan", ALONE, *words.split(), *band)
    plan = json.loads(out)
    assert status == 0
    # V = 0 is 1,000 photons a second, cm^2 and angstrom.
    area_cm2 = math.pi * 30**2 * (1 - 0.33**2)
    assert plan["photons_per_frame"] == pytest.approx(10 * area_cm2 * 600 * 0.004 * 0.5, rel=0.02)
    assert plan["r0_m"] == pytest.approx(0.101 * 1.09**1.2, rel=0.01)
    assert plan["limit"].keys() == limit_fields(1, 0.1, 1).keys()
    assert plan["limit"]["separation_lambda_over_d"] == pytest.approx(5)


def test_the_halo_holds_the_light_and_frozen_speckles_have_unit_contrast():
    scene = dataclasses.replace(observed().scene, motion=0, band=0, resolution_px=50)
    radius = np.geomspace(0.01, 900, 3000)
    total = np.sum(scene.light(radius) * 2 * np.pi * radius * np.gradient(radius))
    assert total == pytest.approx(scene.photons, rel=0.03)
    frequency = np.arange(0.05, 1, 0.1)
    variance = scene.power(np.array([2.0])) @ (2 * np.pi * frequency * 0.1)
    assert variance == pytest.approx(scene.light(np.array([2.0])) ** 2, rel=0.01)


def test_a_lock_needs_light_and_the_plan_names_the_noise():
    plans = [planned(magnitude=each) for each in (2, 9)]
    plans += [planned('detection.method="interferometry"', magnitude=2)]
    plans += [planned(magnitude=3, exposure_ms=15)]
    assert [(each["wavefront"], each["limited_by"]) for each in plans] == [
        ("lock", "photon noise"),
        (None, "read noise"),
        (None, "speckle noise"),
        ("lock", "the air's motion in an exposure"),
    ]
    assert "may or may not hold" in " ".join(planned(magnitude=6.6)["warnings"])
    assert depth(magnitude=2, frames=100_000) - depth(magnitude=2) == pytest.approx(2.5, abs=0.01)


def test_a_sensor_counts_its_reference_s_lenslets_and_is_left_out_without_light(tmp_path):
    base = CONFIGS / "small-night.toml"
    fits.writeto(tmp_path / "flat.fits", Bench(load_config(base)).wfs_reference)
    reference = f'wfs.reference="{tmp_path / "flat.fits"}"'
    counted = observed(reference, "simulation.lenslets=30", base=base).lenslets
    assert counted == pytest.approx(observed(base=base).lenslets, rel=0.02)
    assert planned(base=base)["wavefront"] == "sensor"
    faint = planned(base=base, magnitude=9)
    assert faint["wavefront"] is None
    assert "remove [wfs]" in faint["warnings"][0]


@pytest.mark.parametrize("magnitude", [0, 4, 9])
def test_the_advice_takes_the_same_time_and_gives_what_it_promises(magnitude):
    plan = planned(magnitude=magnitude, exposure_ms=19, pause_ms=1)
    best = plan["advised"]
    assert best["frames"] * (best["exposure_ms"] + 1) == pytest.approx(20_000, rel=0.01)
    assert (best["exposure_ms"] < 5) == (magnitude < 9)
    camera = [f"camera.{key}={best[key]}" for key in ("bandwidth_nm", "pixel_scale_mas")]
    night = {key: best[key] for key in ("frames", "exposure_ms")}
    taken = planned(*camera, magnitude=magnitude, pause_ms=1, **night)
    assert taken["limit"]["delta_mag"] == pytest.approx(best["limit"]["delta_mag"], abs=0.01)
    assert taken["limit"]["delta_mag"] > plan["limit"]["delta_mag"]
    assert taken["peak_adu"] < 65535


@settings(max_examples=10)
@given(
    st.floats(-5, 25),
    st.floats(0.1, 10),
    st.sampled_from([0.01, 2, 10_000]),
    st.sampled_from([(0.1, 400), (0.6, 200), (8, 2)]),
)
def test_any_night_has_a_plan_in_plain_json(magnitude, seeing_arcsec, exposure_ms, optics):
    camera = f"telescope.diameter_m={optics[0]}", f"camera.pixel_scale_mas={optics[1]}"
    night = observed(
        *camera, magnitude=magnitude, seeing_arcsec=seeing_arcsec, exposure_ms=exposure_ms
    )
    plan = json.loads(json.dumps(plan_of(night, 2e-4), allow_nan=False))
    assert plan["limit"]["flux_ratio"] is None or 0 < plan["limit"]["flux_ratio"] <= 0.5
    both, by_method = limits(night, np.array([5 * night.resolution_mas]))
    assert 0 < both[0] <= max(each[0] for each in by_method.values())


def test_the_text_gives_the_limits_and_says_when_there_is_none(capsys):
    out = call(capsys, "plan", ALONE, "--magnitude", -1, "--seeing-arcsec", 1.26)[1]
    assert f"{depth(magnitude=-1):.1f} mag at 1031 mas" in out
    assert "would saturate" in out
    out = call(capsys, "plan", ALONE, "--magnitude", 19)[1]
    assert "none at 1031 mas" in out
    assert "No exposure, band or pixel scale" in out


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--magnitude nan", "--magnitude must be -5 to 25, not nan"),
        ("--magnitude 3 --seeing-arcsec 0", "--seeing-arcsec must be"),
        ("--magnitude 3 --throughput 40", "--throughput must be"),
        ("--magnitude 3 --set camera.bandwidth_nm=0", "camera.bandwidth_nm"),
        ("--magnitude 3 --set camera.pixel_scale_mas=0.075", "check its unit"),
    ],
)
def test_bad_input_is_named(words, said, capsys):
    status, _, errors = call(capsys, "plan", ALONE, *words.split())
    assert status == 2
    assert said in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "magnitude"), [("camera-alone", 3), ("camera-alone", 8), ("small-night", 4)]
)
def test_the_limit_is_that_of_a_run_on_a_simulator_that_it_was_not_fitted_to(base, magnitude):
    path = CONFIGS / f"{base}.toml"
    plan = planned(base=path, magnitude=magnitude, frames=64)
    sky = f"simulation.photons={plan['photons_per_frame']}", f"simulation.r0_m={plan['r0_m']}"
    config = load_config(path, [*sky, "simulation.companions=[]"])
    bench = Bench(config)
    frames = [bench.frame(index) for index in range(64)]
    result = rtspeckle.analyse(
        [each.science for each in frames],
        config,
        wfs=config.wfs and [each.wfs for each in frames],
        wfs_reference=bench.wfs_reference,
    )
    found = limit_fields(*quoted_limit(result, config), result.resolution_mas)
    assert plan["limit"]["delta_mag"] == pytest.approx(found["delta_mag"], abs=0.4)
    assert (plan["wavefront"] == "lock") == ((result.locked_share or 0) > 0.5)
