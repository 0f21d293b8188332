"""Real monitors and control commands, on one real run."""

import contextlib
import fcntl
import json
import os
import pty
import select
import signal
import struct
import subprocess
import sys
import termios
import time

import pytest

from rtspeckle import cli
from tests.conftest import SMALL
from tests.monitor import samples

PATIENCE_S = 240
ENTER_SCREEN, LEAVE_SCREEN, SHOW_CURSOR = "\x1b[?1049h", "\x1b[?1049l", "\x1b[?25h"


@contextlib.contextmanager
def started(*arguments, **options):
    command = [sys.executable, "-m", "rtspeckle", *map(str, arguments)]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def terminal():
    """The two ends of an 80 x 24 terminal."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    try:
        yield ours, theirs
    finally:
        os.close(ours)
        os.close(theirs)


def read_until(descriptor, text):
    seen = b""
    while text.encode() not in seen:
        assert select.select([descriptor], [], [], PATIENCE_S)[0], seen
        seen += os.read(descriptor, 65536)
    return seen.decode(errors="replace")


@pytest.fixture
def call(capsys):
    """Run a command in this process, and return its exit status and what it printed."""

    def call(*arguments):
        with pytest.raises(SystemExit) as ending:
            cli.main([str(argument) for argument in arguments])
        return ending.value.code, "".join(capsys.readouterr())

    return call


@pytest.mark.slow
def test_monitors_come_and_go_while_control_steers_the_run(call, tmp_path):
    folder = tmp_path / "run"
    settings = (
        "simulation.companions=[[10, -6, 1e-2]]",
        f"sky.target={json.dumps(samples.AWKWARD)}",
    )

    def wait_for(condition):
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline and run.poll() is None:
            status, text = call("monitor", folder, "--json", "--once")
            if status == 0 and condition(state := json.loads(text)):
                return state
            time.sleep(0.2)
        pytest.fail(text)

    arguments = ("run", SMALL, "--out", folder, "--workers=1", *(f"--set={s}" for s in settings))
    with started(*arguments, stdout=subprocess.PIPE, text=True) as run:
        state = wait_for(lambda state: state["candidates"])
        assert round(state["candidates"][0]["dx_px"]) == 10
        assert len(state["workers"]) == 1
        assert call("control", folder, "pause")[0] == 0
        used = wait_for(lambda state: state["state"] == "paused")["frames"]["used"]

        environment = {"TERM": "xterm-256color", "LC_ALL": "C.UTF-8"}
        with (
            terminal() as (ours, theirs),
            started("monitor", folder, stdout=theirs, env=os.environ | environment) as console,
        ):
            screen = read_until(ours, "growth")
            assert all(part in screen for part in (ENTER_SCREEN, "PAUSED", "▀", "[red]é[/x]"))
            console.terminate()
            assert LEAVE_SCREEN in read_until(ours, SHOW_CURSOR)

        with started("monitor", folder, "--json", stdout=subprocess.PIPE) as frozen:
            assert json.loads(frozen.stdout.readline())["state"] == "paused"
            frozen.send_signal(signal.SIGSTOP)
            assert call("control", folder, "resume")[0] == 0
            wait_for(lambda state: state["frames"]["used"] > used + 20)

        assert call("control", folder, "stop")[0] == 0
        status, text = call("monitor", folder, "--json")
        log = run.communicate(timeout=PATIENCE_S)[0]

    last, summary = (
        json.loads(text.splitlines()[-1]),
        json.loads((folder / "summary.json").read_text()),
    )
    assert (run.returncode, status, last["state"]) == (0, 0, "finished")
    assert (last["frames"], last["candidates"]) == (summary["frames"], summary["candidates"])
    assert summary["frames"]["dropped"] == 0
    assert f"Target: {samples.AWKWARD_SHOWN}\n" in log
    assert f"Report: {folder / 'report.html'}\n" in log
    assert "\x1b" not in log
    assert call("control", folder, "pause") == (2, f"rtspeckle: no run is going in {folder}\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("monitor", "absent"), "neither a run folder nor an address"),
        (("monitor", "absent", "--once", "--prometheus=0"), "give one of them"),
        (("control", "absent", "stop", "--target=Vega"), "go with next"),
    ],
)
def test_wrong_requests_are_refused(arguments, cause, call):
    status, text = call(*arguments)
    assert status == 2
    assert cause in text
