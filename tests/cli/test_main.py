import errno
import functools
import signal
import subprocess
import sys

import pytest

from rtspeckle import cli
from rtspeckle.errors import InputError, RtspeckleError


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_each_command_has_an_example(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([name, "--help"])
    examples = capsys.readouterr().out.partition("Example")[2]
    assert any(line.split()[:2] == ["rtspeckle", name] for line in examples.splitlines())


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "rtspeckle", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "astropy", "pydantic", "zmq", "rich", "matplotlib", "numba"}
    assert all(name in done.stdout for name in cli.COMMANDS)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out.startswith("rtspeckle 0.")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("é\x1b[2J[red]\n.fits is cut"), 2, r"é\x1b[2J[red]\n.fits is cut"),
        (RtspeckleError("no frame could be used"), 1, "no frame could be used"),
        (FileNotFoundError(errno.ENOENT, "No such file", "a.fits"), 2, "a.fits: No such file"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space left on device"),
        (MemoryError(), 1, "out of memory"),
        (KeyboardInterrupt(), 1, "interrupted"),
    ],
)
def test_a_failure_is_one_line_and_a_status(error, status, message, monkeypatch, capsys):
    def fail(*_):
        raise error

    monkeypatch.setattr("rtspeckle.results.report.write_report", fail)
    with pytest.raises(SystemExit) as ending:
        cli.main(["report", "somewhere"])
    assert ending.value.code == status
    assert capsys.readouterr().err == f"rtspeckle: {message}\n"


INTERRUPTING = """
import os, signal, sys, time, weakref

def interrupt():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)

def as_another_error():
    try:
        interrupt()
    except KeyboardInterrupt:
        raise ImportError("a compiled module could not be loaded") from None

def in_a_callback():
    reference = weakref.ref(set(), lambda _: interrupt())
    time.sleep(60)

class Finder:
    def find_spec(self, name, *_):
        if name == sys.argv[1]:
            globals()[sys.argv[2]]()

sys.meta_path.insert(0, Finder())
from rtspeckle.cli import main
main(["report", "somewhere"])
"""


@pytest.mark.parametrize(
    ("module", "how"),
    [("typer", "interrupt"), ("jinja2", "as_another_error"), ("jinja2", "in_a_callback")],
)
def test_ctrl_c_during_an_import_is_one_line(module, how):
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # As in a terminal.
    command = [sys.executable, "-c", INTERRUPTING, module, how]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=heed)
    assert (done.returncode, done.stderr) == (1, "rtspeckle: interrupted\n")


def test_an_unknown_option_is_bad_input(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["monitor", "--jsno"])
    assert "--json" in capsys.readouterr().err
