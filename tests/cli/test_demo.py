import json
import subprocess
import sys


def test_the_demo_finds_its_companion_from_any_folder(tmp_path):
    command = [sys.executable, "-m", "rtspeckle", "demo", "--frames", "24", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    report = tmp_path / done.stdout.partition("Report: ")[2].strip()
    assert "One candidate" in report.read_text(encoding="utf-8")
    [found] = json.loads(report.with_name("summary.json").read_text())["candidates"]
    assert (round(found["dx_px"]), round(found["dy_px"])) == (11, -7)
    assert found["snr"] >= 8
    assert 3e-4 < found["flux_ratio"] < 5e-4
