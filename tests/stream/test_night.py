"""A publisher and a run in real processes, across changes of target and restarts."""

import signal
import sys
import tempfile

import pytest

from rtspeckle import Publisher, RtspeckleError
from rtspeckle.results.folder import read_run
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from tools.checks.night import Visit, faults_of, folders_of, play, start_run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork")


@pytest.fixture
def address():
    with tempfile.TemporaryDirectory() as folder:
        yield f"ipc://{folder}/frames"


@pytest.mark.slow
def test_next_cuts_a_backlog_where_it_was_ordered(small_config, address, tmp_path):
    """All is sent while the first target is still being learned, so B is cut before it begins."""
    visits = [Visit("A", 130), Visit("B", 40, kill="accumulator", kill_at=20), Visit("C", 40)]
    with start_run(tmp_path, address, True, "--record") as run:
        play(run, address, True, visits, seed=0, rate_hz=1e4)
        assert (run.folder / "run.log").read_text().count("opened the publisher source") == 1
    for folder, visit in zip(folders_of(run), visits, strict=True):
        assert faults_of(folder, visit) == [] and not read_run(folder).summary["dropped_reasons"]
        with open_source(replay_config(small_config(), [folder / "record"])) as recording:
            assert recording.length == visit.frames


@pytest.mark.slow
def test_frames_are_counted_across_a_stop_a_kill_and_a_new_target(address, tmp_path):
    first, second = Visit("A", 60), Visit("B", 90)
    pairs, publisher = enumerate(second.pairs(0)), Publisher(address, wait=True)

    def send(frames):
        for _, (index, pair) in zip(range(frames), pairs, strict=False):
            publisher.send(*pair, time_s=second.start_s + index)

    with start_run(tmp_path, address, True) as run:
        for pair in first.pairs(0):
            publisher.send(*pair, time_s=first.start_s)
        run.until(lambda status: status.frames.received)
        run.client.control("next", "B")
        send(20)
        run.until(lambda status: status.target == "B" and status.frames.used)
        send(10)
        run.process.terminate()
        run.finish()
        assert run.summary()["frames"]["received"] == 30
    with start_run(tmp_path, address, True, "--resume") as run:
        send(10)
        run.until(lambda status: status.frames.received == 40)
        run.signal_all(signal.SIGSTOP)
        send(5)  # These go down with the run.
        run.kill_all()
    with start_run(tmp_path, address, True, "--resume") as run:
        run.until(lambda status: status.live)
        send(45)
        try:
            publisher.finish()
        except RtspeckleError as error:
            assert "of 150 frames were not delivered" in str(error)
        run.finish()
    assert faults_of(run.folder, second) == []
    assert run.summary()["dropped_reasons"] and run.summary()["events"][0]["kind"] == "restart"
