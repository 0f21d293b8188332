"""A small night through the command. tools/checks/observing_night.py has the full one."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tomli_w
from astropy.io import fits
from astropy.table import Table

from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.results.folder import read_run
from tests.observing.runs import BENCH, on_detector, simulated

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """North lies at 113 degrees, and a pixel spans 78.4 mas. HD 2 is across the pier."""
    folder = tmp_path_factory.mktemp("night")

    def write(name, frames, star, side="EAST"):
        cards = {"OBJECT": star, "PIERSIDE": side, "DATE-OBS": "2026-03-01T21:00:00"}
        fits.writeto(folder / name, np.array(frames), fits.Header(cards))

    def frames(seed, ratio, *place, count=20):
        companion = on_detector(*place, scale_mas=78.4), ratio
        return simulated([companion], seed, "camera.pixel_scale_mas=78.4", frames=count)

    write("a.fits", frames(1, 0.08, 1.2, 251, 113), "STF 1")
    pair = frames(2, 0.02, 0.7, 131, 293, count=48)
    write("b1.fits", pair[:24], "HD 2", "WEST")
    write("b2.fits", pair[24:], "HD 2", "WEST")
    os.truncate(folder / "b2.fits", 2880 + int(20.5 * 2 * 64**2))
    write("c.fits", simulated([], 3, "simulation.blank_share=1", frames=8), "HD 3")
    (folder / "d.fits").touch()
    (folder / "night.csv").write_text("target,sep,pa,sep_error,pa_error\nSTF1,1.2,251,0.002,0.1\n")
    detection = {"radius_px": 20}
    (folder / "scope.toml").write_text(tomli_w.dumps(BENCH | {"detection": detection}))
    return folder


def start(night, out, *words):
    command = [sys.executable, "-m", "rtspeckle", "night", night, "--out", out, *words]
    command += ["--config", night / "scope.toml", "--set", "run.checkpoint_s=0.1", "--workers", "1"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)


def finish(night, out, *words):
    with start(night, out, *words) as process:
        output = process.communicate()[0]
    assert process.returncode == 0
    return output


def test_a_night_is_reduced_and_goes_on_where_it_was_killed(night, tmp_path):
    out, mirror = tmp_path / "out", ("--set", "sky.mirror=false")
    with start(night, out, *mirror) as process:
        while process.poll() is None and not (out / "runs/HD-2/checkpoint.npz").exists():
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    output = finish(night, out, *mirror)
    assert "Fitting STF-1" not in output and "d.fits is empty" in output

    table = Table.read(out / "measures.ecsv")
    found = table.meta["astrometry"]["600 nm"]
    assert found["scale_mas"] == pytest.approx(78.4, abs=0.3)
    assert found["north_angle_deg"] == pytest.approx(113, abs=0.2)
    pair, clouded, known = table
    assert list(table["target"]) == ["HD 2", "HD 3", "STF 1"]
    assert list(table["flags"]) == ["cut-file", "no-result", "calibrator"]
    assert list(table["frames"]) == [44, 0, 20] and clouded["separation"] is np.ma.masked
    assert pair["separation"] == pytest.approx(0.7, abs=0.005)
    assert pair["position_angle"] == pytest.approx(131, abs=0.4)
    assert pair["delta_mag"] == pytest.approx(4.23, abs=0.1)
    assert pair["position_angle_error"] > 0.1 and known["separation"] == pytest.approx(1.2)
    assert [path.name for path in (out / "orbitize").iterdir()] == ["HD-2.csv"]
    shared = StoredCalibration.read(read_run(out / "runs/HD-2").config.calibration.file)
    assert shared.optics.pixel_scale_mas == pytest.approx(78.4, rel=0.005)

    # Other known values, and no word on the mirror, need no new fit.
    (tmp_path / "other.csv").write_text("target,sep,pa\nSTF 1,1.2,261\n")
    assert "Fitting" not in finish(night, out, "--table", tmp_path / "other.csv")
    turned = Table.read(out / "measures.ecsv")[0]
    assert turned["position_angle"] == pytest.approx(pair["position_angle"] + 10, abs=1e-3)
    assert turned["snr"] == pair["snr"] and "mirror-assumed" in turned["flags"]
    assert not any((out / "orbitize").iterdir())
