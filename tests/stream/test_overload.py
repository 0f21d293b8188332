"""A camera that is faster than the fit, in real processes."""

import os
import signal
import sys

import numpy as np
import pytest
from astropy.io import fits

import rtspeckle
from rtspeckle.results.folder import read_run
from tools.checks.driven_run import SMALL, DrivenRun

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork"),
]
COMPANION = "simulation.companions=[[14, -9, 4e-3]]"


def assert_found(folder):
    (found,) = rtspeckle.load_result(folder).candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((14, -9), abs=0.3)
    assert found.flux_ratio == pytest.approx(4e-3, rel=0.15)


def test_every_frame_is_used_through_a_restart(tmp_path):
    settings = [COMPANION, "simulation.frame_rate_hz=40", "run.queue_frames=64"]
    command = ["run", SMALL, "--frames", 400, "--workers", 2, *(f"--set={s}" for s in settings)]
    with DrivenRun(tmp_path / "run", *command, stand_ins=["--delay-s", 0.15]) as run:
        run.until(lambda status: status.findings and status.frames.used > 60)
        os.kill(run.pids("accumulator")[0], signal.SIGKILL)
        run.until(lambda status: status.frames.received == 400 or status.state == "stopping")
        run.finish()
        summary = run.summary()
    assert summary["frames"] == {"received": 400, "used": 400, "rejected": 0, "dropped": 0}
    assert sum(summary["frames_by_method"].values()) == len(read_run(run.folder).frames) == 400
    assert min(summary["frames_by_method"].values()) > 50
    assert_found(run.folder)


def test_a_spool_outlasts_kills_and_ctrl_c_and_gives_a_replays_result(small_recording, tmp_path):
    address, config = f"ipc://{tmp_path}/frames", small_recording / "instrument.toml"
    science, wfs = (fits.getdata(small_recording / f"{name}.fits") for name in ("science", "wfs"))
    settings = ["source.kind=publisher", f"source.address={address}", "run.queue_frames=16"]
    command = ["run", config, "--workers", 1, *(f"--set={each}" for each in settings)]
    spool = ["--set", "run.overflow=spool", "--set", "run.checkpoint_s=0.2"]
    with DrivenRun(tmp_path / "run", *command, *spool, stand_ins=["--delay-s", 0.3]) as run:
        with rtspeckle.Publisher(address, wait=True) as publisher:
            for pair in zip(science, wfs, strict=True):
                publisher.send(*pair)
        for frames, role in (2, "source"), (6, "accumulator"):
            run.until(lambda status, least=frames: status.frames.used >= least)
            os.kill(run.pids(role)[0], signal.SIGKILL)
        run.until(lambda status: status.frames.used >= 10)
        run.signal_all(signal.SIGINT)
        run.finish()
        summary = run.summary()
    used = summary["frames"]["used"]
    assert (summary["state"], summary["frames"]["received"]) == ("stopped", used)
    assert f"{64 - used} more frames wait in spool/; --resume fits them." in summary["warnings"]
    with DrivenRun(run.folder, *command, "--resume") as run:
        assert run.wait() == 2 and "run.overflow=spool" in run.output
    with DrivenRun(run.folder, *command, *spool, "--resume", "--seconds", 1, stand_ins=[]) as run:
        run.finish()
        assert run.summary()["frames"] == {"received": 64, "used": 64, "rejected": 0, "dropped": 0}
    assert not (run.folder / "spool").exists()
    live, replayed = rtspeckle.load_result(run.folder), rtspeckle.analyse(science, config, wfs=wfs)
    assert np.std(live.snr - replayed.snr) < 0.5
    (found,), (wanted,) = live.candidates, replayed.candidates
    assert found.flux_ratio == pytest.approx(wanted.flux_ratio, abs=wanted.flux_ratio_error)
    assert found.flux_ratio == pytest.approx(3e-3, rel=0.12)
