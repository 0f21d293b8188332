"""A user's program, which ran with rtspeckle 0.1.0 as it stands. It must never change.

    python program.py BENCH.toml FOLDER COMMAND...

COMMAND is how to call `rtspeckle`. The bench must plant a companion of 1e-2 at (8, -5).
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import zmq
from astropy.io import fits
from astropy.table import Table

import rtspeckle

bench, folder, command = sys.argv[1], Path(sys.argv[2]), sys.argv[3:]
night, run = folder / "night", folder / "run"
simulate = ["simulate", bench, "--out", night, "--frames", "24", "--set", "simulation.seed=5"]
subprocess.run([*command, *simulate], check=True)
science, wfs = fits.getdata(night / "science.fits"), fits.getdata(night / "wfs.fits")
settings = ["detection.radius_px=13", "sky.target=Fixture"]

config = rtspeckle.load_config(night / "instrument.toml", settings)
result = rtspeckle.analyse(science, config, wfs=wfs)
(found,) = result.candidates
assert isinstance(result, rtspeckle.Result) and isinstance(found, rtspeckle.Candidate)
assert (round(found.dx_px), round(found.dy_px), result.doubt) == (8, -5, "")
assert 0.75e-2 < found.flux_ratio < 1.25e-2 and found.snr > 8 and result.frames_used == 24
assert result.snr.shape == result.limit.shape == result.empty_sky.shape == (27, 27)
assert len(result.contrast.limit) == len(result.contrast.separation_mas) > 3
assert result.depth.frames[-1] == 24 and result.example.image.shape == result.example.model.shape
try:
    rtspeckle.analyse(science, config)
except rtspeckle.InputError as error:
    assert isinstance(error, rtspeckle.RtspeckleError)
else:
    raise AssertionError("the sensor's frames were not missed")

with tempfile.TemporaryDirectory() as private:
    address = f"ipc://{private}/frames"
    settings += ["source.kind=publisher", f"source.address={address}", "source.wait=true"]
    start = ["run", night / "instrument.toml", "--out", run, "--workers", "1", "--quiet"]
    live = subprocess.Popen([*command, *start, *(f"--set={each}" for each in settings)])
    with rtspeckle.Publisher(address, wait=True) as publisher:
        for number in range(12):
            assert publisher.send(science[number], wfs[number], time_s=1.7e9 + number)
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(address)
        for number in range(12, 24):
            images = {"science": science[number], "wfs": wfs[number]}
            header = {name: {"dtype": "<u2", "shape": each.shape} for name, each in images.items()}
            header |= {"version": 1, "time_s": 1.7e9 + number, "counter": number}
            pixels = [each.astype("<u2").tobytes() for each in images.values()]
            socket.send_multipart([msgpack.packb(header), *pixels])
        socket.send(msgpack.packb({"version": 1, "end": True}))
        assert live.wait() == 0

summary = json.loads((run / "summary.json").read_text())
assert (summary["format_version"], summary["state"], summary["doubt"]) == (1, "finished", "")
assert summary["frames"] == {"received": 24, "used": 24, "rejected": 0, "dropped": 0}
assert [(round(each["dx_px"]), round(each["dy_px"])) for each in summary["candidates"]] == [(8, -5)]
snr = fits.getdata(run / "result.fits", "SNR")
assert np.unravel_index(snr.argmax(), snr.shape) == (13 - 5, 13 + 8)
assert list(Table.read(run / "frames.ecsv")["outcome"]) == ["used"] * 24
assert Table.read(run / "contrast.ecsv")["limit"].min() < 1e-3
