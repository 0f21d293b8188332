"""Whole runs in real processes. Each takes seconds, so each bears several faults at once."""

import contextlib
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq
from astropy.io import fits

from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.client import RunClient
from rtspeckle.stream.source.backlog import OVERLOAD, PAUSED, POISON
from rtspeckle.stream.wire.messages import Hello
from rtspeckle.stream.wire.security import make_key
from rtspeckle.stream.wire.sockets import Link
from tools.checks.driven_run import SMALL, Command, DrivenRun, replay_of, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork")
SLOW = ["--delay-s", 0.1]
OFTEN = ["--set", "run.checkpoint_s=0.2"]
ALL_USED = {"received": 64, "used": 64, "rejected": 0, "dropped": 0}


@pytest.fixture(scope="module")
def expected(small_recording):
    """The recording's result in this process, with no socket. It also warms the caches."""
    config = replay_config(load_config(small_recording / "instrument.toml"), [small_recording])
    setup = load_setup(config)
    accumulation = Accumulation(setup)
    with open_source(config) as source:
        list(accumulate(Processor(setup), accumulation, source.frames()))
    return accumulation.result()


def assert_unbroken(run, expected):
    assert run.summary()["frames"] == ALL_USED
    assert list(read_run(run.folder).frames["id"]) == list(range(64))
    np.testing.assert_allclose(
        fits.getdata(run.folder / "result.fits", "SNR"), expected.snr, atol=1e-4
    )
    until(lambda: not run.survivors())


def used(run, frames):
    return run.until(lambda status: status.frames.used >= frames)


def trays(run, role):
    """The shared memory that has held a task, in the processes of a role."""
    maps = "".join(Path(f"/proc/{pid}/maps").read_text() for pid in run.pids(role))
    return set(re.findall(r"memfd:rtspeckle-\w+", maps))


def test_a_replay_outlives_the_death_of_each_process(small_recording, expected, tmp_path):
    command = [*replay_of(small_recording), "--workers", 2, *OFTEN]
    with DrivenRun(tmp_path / "run", *command, stand_ins=["--delay-s", 0.2]) as run:
        used(run, 1)
        sockets = Path(layout.read_addresses(run.folder)["local"].removeprefix("ipc://")).parent
        assert stat.S_IMODE(sockets.stat().st_mode) == 0o700
        for frames, role in ((1, "worker"), (8, "accumulator"), (20, "source")):
            used(run, frames)
            os.kill(run.pids(role)[0], signal.SIGKILL)
        used(run, 32)
        until(
            lambda: len(trays(run, "source")) == 2 and trays(run, "source") == trays(run, "worker")
        )
        os.kill(run.pids("worker")[0], signal.SIGSTOP)
        run.finish()
        assert_unbroken(run, expected)
        assert (run.folder / "run.log").read_text().count("died of signal 9") >= 3
        assert not sockets.exists()


@pytest.mark.slow
def test_a_replay_is_resumed_after_ctrl_c_and_after_kills(small_recording, expected, tmp_path):
    recording, folder = shutil.copytree(small_recording, tmp_path / "night"), tmp_path / "run"
    command = [*replay_of(recording), "--workers", 1, *OFTEN]
    with DrivenRun(folder, *command, stand_ins=SLOW) as run:
        used(run, 10)
        run.signal_all(signal.SIGINT)
        run.finish()
        summary = run.summary()
        done = summary["frames"]["used"]
        assert (summary["state"], summary["frames"]["received"]) == ("stopped", done)
        assert read_run(folder).result.frames_used == done

    with fits.open(recording / "science.fits", mode="update") as hdus:
        hdus[0].data[0, 0, 0] += 1
    with DrivenRun(folder, *command, "--resume") as run:
        assert run.wait() == 2 and "cannot resume, as the input changed" in run.output
        assert run.summary() == summary
    shutil.copyfile(small_recording / "science.fits", recording / "science.fits")

    with DrivenRun(folder, *command, "--resume", stand_ins=SLOW) as run:
        until(lambda: read_checkpoint(folder).ledger["watermark"] > done)
        run.kill_all()
        until(lambda: run.client.status().state == "gone")
    with DrivenRun(folder, *command, "--resume", "--workers", 2) as run:
        run.finish()
        assert_unbroken(run, expected)
        assert (folder / "report.html").exists() and "Candidate 1" in run.output


@pytest.mark.slow
def test_frames_that_kill_hang_or_meet_a_bug_are_set_aside(small_recording, expected, tmp_path):
    settings = ["--set", "run.max_attempts=2", "--set", "run.frame_timeout_s=1"]
    faults = ["--run-frames", 3, "--die-on", 20, "--raise-on", 30, "--hang-on", 60]
    command = [*replay_of(small_recording), "--workers", 2, "--inject=-7,12,4e-3", *settings]
    with DrivenRun(tmp_path / "run", *command, stand_ins=faults) as run:
        run.finish()
        table, candidates = read_run(run.folder).frames, run.summary()["candidates"]
    reasons = {row["id"]: row["reason"] for row in table if row["outcome"] != "used"}
    assert reasons == {20: POISON, 30: "internal ZeroDivisionError", 60: POISON}
    places = {(round(each["dx_px"]), round(each["dy_px"])) for each in candidates}
    assert places == {(10, -6), (-7, 12)}


@pytest.mark.slow
def test_an_overloaded_live_run_under_control(expected, small_config, tmp_path):
    camera = ["--set", "simulation.frame_rate_hz=150", "--set", "simulation.pool_frames=32"]
    command = ["run", SMALL, "--record", "--workers", 2, "--set", "run.queue_frames=16", *camera]
    command += ["--set", "run.overflow=drop-oldest"]
    with DrivenRun(tmp_path / "run", *command, "--set", "sky.target=A", stand_ins=SLOW) as run:
        used(run, 8)
        workers = run.pids("worker")
        os.kill(run.pids("accumulator")[0], signal.SIGKILL)
        used(run, 20)
        run.client.control("pause", timeout_s=60)
        run.until(lambda status: status.state == "paused" and PAUSED in status.dropped_reasons)
        run.client.control("resume", timeout_s=60)
        with pytest.raises(InputError, match=r"only \[sky\]"):
            run.client.control("next", "B", ["run.workers=3"], timeout_s=60)
        run.client.control("next", "B", timeout_s=60)
        run.until(lambda status: status.target == "B" and status.frames.used > 8)
        assert run.pids("worker") == workers
        run.process.terminate()
        run.finish()
    for folder, target in ((run.folder / "targets" / "001-A", "A"), (run.folder, "B")):
        done = read_run(folder)
        received, *outcomes = done.summary["frames"].values()
        assert (done.summary["target"], done.summary["state"]) == (target, "finished")
        assert received == sum(outcomes) == len(done.frames)
        assert done.result.frames_used == outcomes[0]
        assert done.summary["dropped_reasons"][OVERLOAD] > outcomes[0]
        with open_source(replay_config(small_config(), [folder / "record"])) as recording:
            assert recording.length == received


@pytest.mark.slow
def test_children_leave_with_their_parent_and_keep_what_they_have(expected, tmp_path):
    with DrivenRun(tmp_path / "run", "run", SMALL, "--record", "--workers", 1) as run:
        frames = used(run, 8).frames.used
        socket = Path(layout.read_addresses(run.folder)["local"].removeprefix("ipc://"))
        run.process.kill()
        until(lambda: not run.survivors())
        assert read_run(run.folder).result.frames_used >= frames
        assert not socket.parent.exists()
    with DrivenRun(
        tmp_path / "again", "replay", run.folder / "record", "--config", SMALL, stand_ins=[]
    ) as again:
        again.finish()
        assert again.summary()["frames"]["used"] >= frames


@pytest.mark.slow
def test_a_recording_that_fills_the_disk_leaves_the_results(expected, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    script = (
        'mount -t tmpfs -o size=48m tmpfs "$0" && { "$@"; s=$?; cp -r "$0/run" "$0/.."; exit $s; }'
    )
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(disk)]
    if not shutil.which("unshare") or subprocess.run([*prefix, "mkdir", disk / "run"]).returncode:
        pytest.skip("this system gives no private mount")
    command = ["run", SMALL, "--record", "--workers", 1, "--set", "simulation.pool_frames=32"]
    with DrivenRun(disk / "run", *command, "--quiet", prefix=prefix, stand_ins=["--echo"]) as run:
        assert (run.wait(), run.output.split(": ")[-1]) == (1, "the disk is full\n")
    done = read_run(tmp_path / "run")
    assert done.summary["state"] == "failed"
    assert read_checkpoint(done.path).ledger["watermark"] == done.result.frames_used > 100


@pytest.mark.slow
def test_stages_started_apart_meet_over_curve(small_recording, expected, tmp_path):
    key, files = make_key(tmp_path / "keys", "node"), f"source.%s={small_recording}/%s.fits"
    source = ["source.kind=recording", files % ("science", "science"), files % ("wfs", "wfs")]
    command = ["accumulator", small_recording / "instrument.toml", "--keys", key.parent]
    command += ["--listen", "tcp://127.0.0.1:*", *(f"--set={setting}" for setting in source)]
    with contextlib.ExitStack() as stack:
        run = stack.enter_context(DrivenRun(tmp_path / "run", *command, stand_ins=[]))
        addresses = until(lambda: layout.read_addresses(run.folder))
        context = stack.enter_context(zmq.Context())
        with contextlib.closing(Link(context, addresses["local"], None)) as link:
            link.socket.send(b"\xc1 no message")
            link.send(Hello("worker", "old", "0.0.1"))
            with pytest.raises(InputError, match=r"this worker has 0\.0\.1"):
                list(link.receive(60))
        monitor = stack.enter_context(RunClient(addresses["network"], key))
        assert monitor.status(60).detail == "waiting for the source"
        stages = [
            stack.enter_context(Command(role, addresses["network"], "--key", key))
            for role in ("worker", "source")
        ]
        for process in (run, *stages):
            process.finish()
        assert_unbroken(run, expected)
        assert (monitor.status().state, monitor.status().bad_messages) == ("finished", 1)


@pytest.mark.slow
def test_a_dask_worker_with_two_threads_gives_the_map_of_one(small_recording, expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path,
    ) as cluster:
        command = [*replay_of(small_recording), "--scheduler", cluster.scheduler_address]
        with DrivenRun(tmp_path / "run", *command, stand_ins=[]) as run:
            run.finish()
            assert_unbroken(run, expected)


@pytest.mark.slow
def test_dask_gives_the_same_result_with_a_worker_killed(small_recording, expected, tmp_path):
    pytest.importorskip("distributed")
    command = [*replay_of(small_recording), "--workers", 2, "--scheduler", "local"]
    with DrivenRun(tmp_path / "run", *command, stand_ins=[]) as run:
        run.until(lambda status: status.queued)
        family = psutil.Process(run.pids("source")[0]).children(recursive=True)
        max(family, key=lambda process: process.cpu_times().user).kill()
        run.finish()
        assert_unbroken(run, expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--wfs", "absent.fits"], "absent.fits"),
        (["--inject", "3,4"], "DX,DY,RATIO"),
        (["--listen", "tcp://0.0.0.0:*"], "keygen"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_folder(small_recording, tmp_path, arguments, words):
    with DrivenRun(tmp_path / "run", *replay_of(small_recording), "--quiet", *arguments) as run:
        assert run.wait() == 2
        (line,) = run.output.splitlines()
        assert words in line and not run.folder.exists()
        until(lambda: not run.survivors())
