"""What was written for a release, or by it, still works. Each release has a folder here."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.results.folder import read_run
from rtspeckle.results.merge import merge_runs
from rtspeckle.sensor.design_matrix import load_design_matrix
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from tools.checks import driven_run
from tools.recorders.released_names import names

FIRST = Path(__file__).with_name("0.1.0")
FIRST_RUN = Path(__file__).parents[1] / "results" / "fixtures" / "format-1"
forks = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork")


@pytest.fixture(scope="module")
def new_run(tmp_path_factory):
    """The run that the first release's program makes today. The stand-ins only skip the report."""
    folder = tmp_path_factory.mktemp("program")
    command = [sys.executable, Path(driven_run.__file__).with_name("stand_ins.py"), "--"]
    program = [sys.executable, FIRST / "program.py", FIRST_RUN / "config.toml", folder]
    done = subprocess.run([*program, *command], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return read_run(folder / "run")


def assert_true(run, frames):
    assert run.summary["frames"]["used"] == run.result.frames_used == len(run.frames) == frames
    (found,) = run.result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((8, -5), abs=0.5)
    assert found.flux_ratio == pytest.approx(1e-2, rel=0.25)


@pytest.mark.parametrize(
    "path", sorted(FIRST.parent.glob("*/names.json")), ids=lambda p: p.parts[-2]
)
def test_every_released_name_flag_and_key_is_still_there(path):
    assert set(json.loads(path.read_text())) - set(names()) == set()


@forks
def test_an_old_program_runs_and_finds_every_key_and_extension(new_run):
    old = read_run(FIRST_RUN).summary
    assert old.keys() <= new_run.summary.keys()
    assert old["candidates"][0].keys() <= new_run.summary["candidates"][0].keys()
    with (
        fits.open(FIRST_RUN / "result.fits") as then,
        fits.open(new_run.path / "result.fits") as now,
    ):
        assert [each.name for each in now[: len(then)]] == [each.name for each in then]


@forks
@pytest.mark.parametrize("order", [1, -1])
def test_an_old_run_merges_with_a_new_one(new_run, tmp_path, order):
    old = Path(shutil.copytree(FIRST_RUN, tmp_path / "old"))
    merge_runs([old, new_run.path][::order], tmp_path / "both")
    assert_true(read_run(tmp_path / "both"), 48)


@forks
def test_an_old_run_is_resumed(tmp_path):
    folder = Path(shutil.copytree(FIRST_RUN, tmp_path / "old"))
    command = ["run", FIRST_RUN / "config.toml", "--resume", "--frames", 40, "--workers", 1]
    with driven_run.DrivenRun(folder, *command, stand_ins=[]) as run:
        run.finish()
    assert_true(read_run(folder), 40)
    assert list(read_run(folder).frames["seconds"][:24]) == list(
        read_run(FIRST_RUN).frames["seconds"]
    )


def test_old_recorded_frames_are_replayed(small_config):
    with open_source(replay_config(small_config(), [FIRST / "record"])) as source:
        frames = list(source.frames())
    assert [(each.time_s, each.angle_deg) for each in frames] == [(1.7e9, 0), (1.7e9 + 0.5, 2.5)]
    np.testing.assert_array_equal(frames[1].science, 40000 + np.arange(12).reshape(3, 4))
    np.testing.assert_array_equal(frames[1].wfs, np.arange(6).reshape(2, 3) / 4)


def test_an_old_design_matrix_is_read():
    matrix = load_design_matrix(FIRST / "design-matrix.fits")
    np.testing.assert_array_equal(matrix.wavefronts_nm, np.arange(32).reshape(2, 4, 4))
    np.testing.assert_array_equal(matrix.spots_px, np.arange(6).reshape(3, 2))
    np.testing.assert_array_equal(matrix.shifts_px, np.arange(12).reshape(2, 3, 2) / 8)
