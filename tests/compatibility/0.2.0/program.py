"""A user's program, which ran with rtspeckle 0.2.0 as it stands. It must never change.

    python program.py BENCH.toml FOLDER COMMAND...

COMMAND is how to call `rtspeckle`. The bench must plant a companion of 1e-2 at (8, -5).
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import rtspeckle

bench, folder, command = sys.argv[1], Path(sys.argv[2]), sys.argv[3:]
night, run = folder / "night", folder / "run"
simulate = ["simulate", bench, "--out", night, "--frames", "24", "--set", "simulation.seed=6"]
subprocess.run([*command, *simulate], check=True)
science, wfs = fits.getdata(night / "science.fits"), fits.getdata(night / "wfs.fits")
fits.setval(night / "science.fits", "DATE-OBS", value="2024-01-01T00:00:00")
settings = ["detection.radius_px=13", "sky.target=Fixture"]

config = rtspeckle.load_config(night / "instrument.toml", settings)
for mode in ("python", "json"):
    assert not rtspeckle.Config.model_validate(config.model_dump(mode=mode)).sky.north_stated
fit = rtspeckle.FrameFitter(science, config, wfs=wfs).fit(science[20], wfs[20])
assert isinstance(fit, rtspeckle.FrameFit) and not fit.rejected and 0.6 < fit.goodness < 1.4
assert fit.image.shape == fit.model.shape and fit.phase_rad.shape == fit.aperture.shape

result = rtspeckle.analyse(science, config.model_dump(), wfs=wfs, progress=True)
(found,) = result.candidates
assert (round(found.dx_px), round(found.dy_px), found.method) == (8, -5, "wavefront fit")
assert 4.7 < found.delta_mag < 5.3 and not (found.ambiguous or found.injected)
result.plot(folder / "limit.pdf")
assert (folder / "limit.pdf").read_bytes().startswith(b"%PDF")
assert rtspeckle.load_result(result.save(folder / "saved")).candidates == result.candidates

replay = ["replay", night, "--config", night / "instrument.toml", "--out", run, "--quiet"]
settings += ["sky.north_angle_deg=0", "run.workers=1"]
subprocess.run([*command, *replay, *(f"--set={each}" for each in settings)], check=True)
summary = json.loads((run / "summary.json").read_text())
assert (summary["state"], summary["method"], summary["doubt"]) == ("finished", "wavefront fit", "")
assert summary["simulated"] and summary["north_stated"] and summary["frames"]["used"] == 24
assert summary["limit"]["delta_mag"] > 6 and isinstance(summary["events"], list)
(row,) = Table.read(run / "candidates.ecsv")
assert (row["target"], row["filter"], round(row["epoch"], 2)) == ("Fixture", "600 nm", 2024.0)
assert abs(row["position_angle"] - 328.0) < 3 and abs(row["separation"] - 0.453) < 0.02
arcsec, mag = np.loadtxt(run / "contrast.csv", delimiter=",").T
assert 6 < np.interp(0.3, arcsec, mag) < 12
assert Table.read(run / "contrast.ecsv")["limit_mag"].unit == "mag"
header = fits.getheader(run / "result.fits")
assert (header["OBJECT"], header["NORTHSET"], header["NINJECT"]) == ("Fixture", True, 0)
