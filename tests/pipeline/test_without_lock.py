"""Frames in seeing that give no confirmed wavefront still give a true answer."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import rtspeckle
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT
from rtspeckle.frames import Frame
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tests.interferometry import speckles
from tests.interferometry.speckles import config, frames

PLACE, FAINT = 9.3 - 5.6j, 6e3
"""The photons are too few for a lock."""


def eight_bits(*companions):
    """With a gain that nobody stated, a clipped sky, and a few saturated pixels."""
    return np.rint(frames(*companions) / 20).clip(0, 255).astype(np.uint8)


def accumulated(images, angles_deg=0.0, stop=None, **detection):
    """With `stop`, the sums go through their stored form after so many frames."""
    setup = load_setup(config(**detection))
    angles = np.broadcast_to(angles_deg, len(images)).tolist()
    numbered = [Frame(n, image, angle_deg=angles[n]) for n, image in enumerate(images)]
    accumulation, records = Accumulation(setup), []
    for part in (numbered[:stop], numbered[stop:]) if stop else (numbered,):
        records += [each.record for each in accumulate(Processor(setup), accumulation, part)]
        accumulation = Accumulation.from_plain(setup, accumulation.to_plain())
    return accumulation, records


def assert_one(result, place, ratio):
    """Each is planted at S/N 20 or more: noise moves its flux by 5 % and its place by 0.07 px."""
    (found,) = result.candidates
    assert abs(complex(found.dx_px, found.dy_px) - place) < 0.25
    assert found.flux_ratio == pytest.approx(ratio, rel=0.175)
    assert abs(complex(found.dx_px, found.dy_px) - place) < 4 * found.position_error_px < 1.5
    assert found.flux_ratio == pytest.approx(ratio, abs=3.5 * found.flux_ratio_error)
    assert found.flux_ratio_error < 0.2 * ratio
    assert not found.ambiguous
    assert not result.doubt


@pytest.fixture(scope="module")
def faint():
    return rtspeckle.analyse(frames((PLACE, 0.04), photons=FAINT, count=48), config())


def test_both_methods_see_the_companion_on_its_own_side(faint):
    assert_one(faint, PLACE, 0.04)
    (found,) = faint.candidates
    assert set(found.snr_by_method) == {INTERFEROMETRY, WAVEFRONT_FIT}
    assert min(found.snr_by_method.values()) > 5
    assert found.snr > 0.97 * max(found.snr_by_method.values())
    assert faint.frames_by_method == {INTERFEROMETRY: 48, WAVEFRONT_FIT: 48}
    assert 0.85 < faint.snr[faint.empty_sky].std() < 1.1


def test_the_answer_is_nowhere_shallower_than_either_method(faint):
    limits = faint.contrast.limit_by_method
    assert set(limits) == {INTERFEROMETRY, WAVEFRONT_FIT}
    assert np.all(faint.contrast.limit <= 1.0001 * np.minimum(*limits.values()))


def test_it_says_why_there_is_no_lock_and_learns_nothing(faint):
    assert (faint.method, faint.locked_share) == (INTERFEROMETRY, 0)
    assert "photons a speckle" in faint.method_reason
    assert "without a confirmed lock" in faint.method_reason
    assert faint.pixel_scale_mas == speckles.CONFIG.camera.pixel_scale_mas


def test_the_run_folder_holds_both_limits_and_the_searched_range(faint, tmp_path):
    folder = faint.save(tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["frames_by_method"] == faint.frames_by_method
    table, page = Table.read(folder / "contrast.ecsv"), (folder / "report.html").read_text()
    for name in "limit_mag_fit", "limit_mag_interferometry":
        assert table[name][-1] < table["limit_mag"][-1] < table[name][-1] + 1
    assert "The search ran from {:.0f} to {:.0f} mas".format(*faint.searched_mas) in page
    assert 1.2 * 125 < faint.searched_mas[0] < 2 * 125
    assert faint.searched_mas[1] == 18 * 50


@pytest.mark.parametrize("read_noise", [0.1, 2.0])
def test_single_photons_give_the_true_flux(read_noise):
    stated = config(method="interferometry", camera={"read_noise_e": read_noise})
    shares = []
    for seed in 1, 2:
        cube = frames((PLACE, 0.08), seed=seed, photons=700, count=128, read_noise=read_noise)
        (found,) = rtspeckle.analyse(cube, stated).candidates
        shares.append(found.flux_ratio / 0.08)
    assert np.mean(shares) == pytest.approx(1, abs=0.2)


def test_a_turning_sky_is_followed():
    angles = np.linspace(-40, 50, 32)
    cube = frames((PLACE, 0.05), photons=FAINT, angles_deg=angles, count=32)
    assert_one(accumulated(cube, angles)[0].result(), PLACE, 0.05)


def test_a_sky_that_turns_unstated_is_named():
    cube = frames((13 + 3j, 0.02), angles_deg=np.linspace(-15, 15, 64), count=64)
    result = rtspeckle.analyse(cube, config(method="interferometry"))
    assert "moves along an arc" in result.doubt
    assert float(result.doubt.split("by about ")[1].split()[0]) == pytest.approx(30, abs=6)


def test_a_run_that_is_stored_and_goes_on_gives_the_same():
    cube = frames((PLACE, 0.05), photons=FAINT, count=40)
    whole, resumed = (accumulated(cube, stop=stop)[0].result() for stop in (None, 23))
    np.testing.assert_allclose(resumed.snr, whole.snr, atol=1e-3)


def test_a_cloud_at_the_start_does_not_spoil_the_run():
    cube = frames((PLACE, 0.02), count=64)
    cube[:20] = frames((PLACE, 0.02), count=64, photons=3e3)[:20]
    assert_one(rtspeckle.analyse(cube, config(method="interferometry")), PLACE, 0.02)


def test_another_star_is_noticed_by_interferometry():
    cube = np.concatenate([frames((PLACE, 0.2), count=48), frames(seed=2, photons=6e5, count=48)])
    assert "star" in rtspeckle.analyse(cube, config(method="interferometry")).doubt


def test_blank_and_repeated_frames_of_eight_bits_are_left_out():
    images = list(eight_bits((PLACE, 0.2)))
    images[20:22] = np.zeros_like(images[0]), images[3]
    accumulation, records = accumulated(images, method="interferometry")
    result = accumulation.result()
    assert [each.id for each in records if each.outcome != "used"] == [20, 21]
    assert result.frames_used == accumulation.frames_used == 22
    (found,) = result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((9.3, -5.6), abs=0.3)
    assert found.flux_ratio == pytest.approx(0.2, rel=0.2)


def test_three_frames_say_why_they_do_not_suffice():
    with pytest.raises(rtspeckle.RtspeckleError, match="needs 4 frames"):
        rtspeckle.analyse(eight_bits()[:3], config(method="interferometry"))


def test_an_injection_is_found_marked_and_reported(tmp_path):
    asked = config(method="interferometry", inject=[(-8, 9, 0.15)])
    result = rtspeckle.analyse(eight_bits(), asked)
    folder = result.save(tmp_path / "run")
    (found,) = json.loads((folder / "summary.json").read_text())["candidates"]
    assert (found["injected"], found["method"]) == (True, INTERFEROMETRY)
    assert found["delta_mag"] == pytest.approx(1.88, abs=0.25)
    assert "It was asked for" in (folder / "report.html").read_text()
    assert fits.getval(folder / "result.fits", "METHOD") == INTERFEROMETRY
