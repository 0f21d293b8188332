"""Runs whose frames are not fitted still give an answer."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from rtspeckle.frame.correlations import classical_candidates

import rtspeckle
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.learning.initial import NO_FIT
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tests.interferometry import speckles

REAL = Path(__file__).parents[3] / "shared" / "data"
PLACE = 9.3 - 5.6j


def config(**detection):
    tables = speckles.CONFIG.model_dump(include={"telescope", "camera"})
    return rtspeckle.Config.model_validate(tables | {"detection": {"radius_px": 18, **detection}})


def eight_bits(*companions):
    """With a gain that nobody stated, a clipped sky, and a few saturated pixels."""
    return np.rint(speckles.frames(*companions) / 20).clip(0, 255).astype(np.uint8)


def unfitted(frames, monkeypatch):
    monkeypatch.setattr(Processor, "learn", lambda *_: BenchModel(problem=NO_FIT, advice="Try."))
    setup = load_setup(config())
    accumulation = Accumulation(setup)
    numbered = (Frame(number, image) for number, image in enumerate(frames))
    added: list[Contribution] = list(accumulate(Processor(setup), accumulation, numbered))
    return Accumulation.from_plain(setup, accumulation.to_plain()), [each.record for each in added]


def test_frames_that_cannot_be_fitted_are_used_and_the_result_says_why(monkeypatch):
    frames = list(eight_bits((PLACE, 0.2)))
    frames[20:22] = np.zeros_like(frames[0]), frames[3]
    accumulation, records = unfitted(frames, monkeypatch)
    result = accumulation.result()
    assert [each.id for each in records if each.outcome != "used"] == [20, 21]
    assert result.frames_used == accumulation.frames_used == 22
    assert (result.method, result.doubt) == ("speckle interferometry", "")
    assert result.method_reason == f"The wavefronts could not be fitted: {NO_FIT}. Try."
    (found,) = result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((9.3, -5.6), abs=0.3)
    assert found.flux_ratio == pytest.approx(0.2, rel=0.2)


def test_sixteen_frames_give_a_bright_pair_to_start_a_fit():
    frames = (Frame(number, image) for number, image in enumerate(eight_bits((PLACE, 0.35))[:16]))
    (found,) = classical_candidates(load_setup(config()).instrument(), frames)
    assert (found.dx_px, found.dy_px) == pytest.approx((9.3, -5.6), abs=0.2)
    assert found.flux_ratio == pytest.approx(0.35, rel=0.1)


def test_three_frames_say_why_they_do_not_suffice(monkeypatch):
    accumulation, _ = unfitted(eight_bits()[:3], monkeypatch)
    assert accumulation.result() is None
    assert "needs 4 frames" in accumulation.warnings()[0]


def test_an_injection_is_found_marked_and_reported(tmp_path):
    asked = config(method="interferometry", inject=[(-8, 9, 0.15)])
    result = rtspeckle.analyse(eight_bits(), asked)
    folder = result.save(tmp_path / "run")
    (found,) = json.loads((folder / "summary.json").read_text())["candidates"]
    assert (found["injected"], found["method"]) == (True, "speckle interferometry")
    assert found["delta_mag"] == pytest.approx(1.88, abs=0.25)
    assert "It was asked for" in (folder / "report.html").read_text()
    assert fits.getval(folder / "result.fits", "METHOD") == "speckle interferometry"


@pytest.mark.skipif(not REAL.is_dir(), reason="the real frames are not part of the project")
def test_the_real_frames_of_epsilon_2_lyrae():
    folder = REAL / "eps2_lyr"
    asked = rtspeckle.load_config(folder / "instrument.toml", ["detection.method=interferometry"])
    (found,) = rtspeckle.analyse(fits.getdata(folder / "green.fits"), asked).candidates
    side = np.sign(found.dy_px) if found.ambiguous else 1
    assert (side * found.dx_px, side * found.dy_px) == pytest.approx((-34.9, 7.5), abs=0.4)
    assert 0.42 < found.flux_ratio < 0.52
