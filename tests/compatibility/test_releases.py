"""What was written for a release, or by it, still works. Each release has a folder here."""

import functools
import json
import operator
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import rtspeckle
from rtspeckle.config.load import config_from_dict
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results.checkpoint import check_same_files, read_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.results.merge import merge_runs
from rtspeckle.sensor.design_matrix import load_design_matrix
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from tools.checks import driven_run
from tools.recorders.released_names import names

FIRST = Path(__file__).with_name("0.1.0")
FIRST_RUN = Path(__file__).parents[1] / "results" / "fixtures" / "format-1"
SECOND = FIRST.with_name("0.2.0")
SECOND_RUN = FIRST_RUN.with_name("format-1-0.2.0")
each_run = pytest.mark.parametrize("old_run", [FIRST_RUN, SECOND_RUN], ids=["0.1.0", "0.2.0"])
forks = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork")


def run_program(release, old_run, folder):
    """The run that a release's program makes today. The stand-ins only skip the report."""
    command = [sys.executable, Path(driven_run.__file__).with_name("stand_ins.py"), "--"]
    program = [sys.executable, release / "program.py", old_run / "config.toml", folder]
    done = subprocess.run([*program, *command], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return read_run(folder / "run")


@pytest.fixture(scope="module")
def new_run(tmp_path_factory):
    return run_program(FIRST, FIRST_RUN, tmp_path_factory.mktemp("program"))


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
@each_run
def test_an_old_program_runs_and_finds_every_key_and_extension(new_run, old_run):
    old = read_run(old_run).summary
    assert old.keys() <= new_run.summary.keys()
    assert old["candidates"][0].keys() <= new_run.summary["candidates"][0].keys()
    with (
        fits.open(old_run / "result.fits") as then,
        fits.open(new_run.path / "result.fits") as now,
    ):
        assert [each.name for each in now[: len(then)]] == [each.name for each in then]


@forks
@pytest.mark.parametrize("order", [1, -1])
@each_run
def test_an_old_run_merges_with_a_new_one(new_run, old_run, tmp_path, order):
    old = Path(shutil.copytree(old_run, tmp_path / "old"))
    merge_runs([old, new_run.path][::order], tmp_path / "both")
    assert_true(read_run(tmp_path / "both"), 48)


@forks
@each_run
def test_an_old_run_is_resumed(old_run, tmp_path):
    folder = Path(shutil.copytree(old_run, tmp_path / "old"))
    command = ["run", old_run / "config.toml", "--resume", "--frames", 40, "--workers", 1]
    with driven_run.DrivenRun(folder, *command, stand_ins=[]) as run:
        run.finish()
    assert_true(read_run(folder), 40)
    assert list(read_run(folder).frames["seconds"][:24]) == list(
        read_run(old_run).frames["seconds"]
    )


@forks
@pytest.mark.slow
def test_the_second_releases_program_runs(tmp_path):
    assert_true(run_program(SECOND, SECOND_RUN, tmp_path), 24)


@forks
@pytest.mark.slow
@pytest.mark.parametrize(
    "old", sorted(FIRST.parent.glob("*/interferometry")), ids=lambda p: p.parts[-2]
)
def test_old_sums_of_speckle_interferometry_are_resumed(old, tmp_path):
    folder = Path(shutil.copytree(old, tmp_path / "old"))
    (before,) = rtspeckle.load_result(folder).candidates
    command = ["run", folder / "config.toml", "--resume", "--frames", 96, "--workers", 1]
    with driven_run.DrivenRun(folder, *command, stand_ins=[]) as run:
        run.finish()
    after = rtspeckle.load_result(folder)
    assert after.frames_used == 96
    for found in before, after.candidates[0]:
        assert (found.dx_px, found.dy_px) == pytest.approx((8, -5), abs=0.5)
        assert found.flux_ratio == pytest.approx(0.1, rel=0.25)


def test_an_old_replay_is_resumed_though_it_did_not_note_its_object():
    checkpoint = read_checkpoint(SECOND_RUN)
    check_same_files(checkpoint, checkpoint.fingerprint | {"OBJECT": "Vega", "FILTER": "I"})


def test_the_second_releases_calibration_is_read(small_config):
    config = small_config(f"calibration.file={SECOND / 'calibration.fits'}")
    optics = load_setup(config, np.ones((112, 112))).calibration.optics
    assert optics.pixel_scale_mas == pytest.approx(48.0, rel=0.01)


@pytest.mark.parametrize("mode", ["python", "json"])
def test_a_dump_has_every_released_key_and_still_knows_an_assumed_north(small_config, mode):
    tables = small_config("source.wfs.flip_x=true").model_dump(mode=mode)
    for release in FIRST, SECOND:
        for name in json.loads((release / "names.json").read_text()):
            if name.startswith("key "):
                functools.reduce(operator.getitem, name[4:].split("."), tables)
    assert tables["sky"]["north_angle_deg"] == 90
    assert not config_from_dict(tables).sky.north_stated
    tables["sky"]["north_angle_deg"] = 30
    assert config_from_dict(tables).sky.north_stated
    stated = small_config("sky.north_angle_deg=90").model_dump(mode=mode)
    assert config_from_dict(stated).sky.north_stated


def test_old_recorded_frames_are_replayed(small_config):
    """The second release writes these files, and the design matrix, with the same bytes."""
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
