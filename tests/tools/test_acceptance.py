import importlib
import json

import numpy as np
import pytest
from astropy.io import fits

TRUTH = {"seed": 1, "frames": 100, "photons": 1e7, "pixel_scale_mas": 20.0}
TRUTH |= {"wavelength_nm": 600.0, "diameter_m": 2.0}


@pytest.fixture
def acceptance():
    return importlib.import_module("tools.checks.acceptance")


@pytest.fixture
def replays(acceptance, monkeypatch):
    """Replays that find a companion at (9, -4) with S/N 10. Each is noted in this list."""
    made = []

    def replay(recording, out):
        made.append(recording.name)
        out.mkdir(parents=True, exist_ok=True)
        counts = {"received": 100, "used": 100, "rejected": 0, "dropped": 0}
        found = {"dx_px": 9.1, "dy_px": -4.0, "snr": 10.0, "flux_ratio": 0.011}
        (out / "summary.json").write_text(json.dumps({"frames": counts, "candidates": [found]}))
        snr = fits.ImageHDU(np.random.default_rng(0).normal(size=(81, 81)), name="SNR")
        snr.header.update(CRPIX1=41, CRPIX2=41)
        fits.HDUList([fits.PrimaryHDU(), snr]).writeto(out / "result.fits", overwrite=True)

    monkeypatch.setattr(acceptance, "replay", replay)
    return made


def recording(folder):
    folder.mkdir()
    (folder / "truth.json").write_text(json.dumps(TRUTH | {"companions": [[9, -4, 0.01]]}))
    return folder


def test_an_outcome_is_kept_until_the_code_or_the_bound_changes(acceptance, replays, tmp_path):
    folders = recording(tmp_path / "one"), tmp_path / "runs" / "one"
    first = acceptance.outcome_of(*folders, 9, "code")
    assert (first.failures, first.snr, first.used) == ([], [10.0], "100/100")
    assert first.flux_of_truth == pytest.approx([1.1])
    assert acceptance.outcome_of(*folders, 9, "code") == first and len(replays) == 1
    assert not acceptance.outcome_of(*folders, 9, "new code").failures and len(replays) == 2
    (failure,) = acceptance.outcome_of(*folders, 11, "new code").failures
    assert "wanted 11" in failure


def test_another_recording_of_the_same_name_fails_its_case(acceptance, replays, tmp_path):
    recording(tmp_path / "one")
    cases = [(acceptance.Recording("one", "bright", 2), 9)]
    ((_, _, outcome),) = acceptance.judge(cases, tmp_path, tmp_path / "runs")
    assert "seed = 1, not 2" in outcome.failures[0] and not replays


@pytest.mark.parametrize(
    ("fainter", "passes"),
    [([9, 9, 11, 12, 12], True), ([9, 9, 10.9, 20, 20], False), ([12, 12, 12, 12, None], False)],
)
def test_each_companion_s_median_must_reach_the_bound(acceptance, fainter, passes):
    seeds = [acceptance.Outcome([], snr=[] if snr is None else [13, snr]) for snr in fainter]
    outcome = acceptance.median_rule(dict(zip(acceptance.MEDIAN_CASES, seeds, strict=True)))
    assert (not outcome.failures) == passes
