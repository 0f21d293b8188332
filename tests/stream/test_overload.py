"""A camera that is faster than the fit, in real processes."""

import os
import signal
import sys

import pytest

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
