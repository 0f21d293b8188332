import json
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_demo_finds_its_companion_from_any_folder(tmp_path):
    command = [sys.executable, "-m", "rtspeckle", "demo", "--frames", "64", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    report = tmp_path / done.stdout.partition("Report: ")[2].strip()
    assert "One candidate" in report.read_text(encoding="utf-8")
    summary = json.loads(report.with_name("summary.json").read_text())
    assert summary["sky"]["scintillation_index"] == pytest.approx(0.1, abs=0.04)
    assert summary["sky"]["dispersion_mas"] == pytest.approx(30, abs=6)
    assert summary["sky"]["motion_rad"] > 0.1
    [found] = summary["candidates"]
    assert (round(found["dx_px"]), round(found["dy_px"])) == (9, -6)
    assert found["snr"] >= 8
    assert found["halves_difference_sigma"] < 3
    assert 1.5e-3 < found["flux_ratio"] < 2.5e-3
