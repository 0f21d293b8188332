"""Claiming, checkpointing, reading and archiving a run folder."""

import dataclasses
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import vstack

from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results import files, layout
from rtspeckle.results.checkpoint import (
    check_same_config,
    check_same_files,
    read_checkpoint,
    write_checkpoint,
)
from rtspeckle.results.folder import load_accumulation, read_run, write_config, write_run
from rtspeckle.results.targets import archive, archive_name
from rtspeckle.stream.client import RunClient
from tools.checks.driven_run import DrivenRun


@pytest.fixture
def folder(tmp_path):
    return Path(
        shutil.copytree(Path(__file__).with_name("fixtures") / "format-1", tmp_path / "run")
    )


def claimed(folder, **how):
    with layout.claim(folder, **how):
        pass
    return {path.name for path in folder.iterdir()}


def content(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_a_run_is_replaced_only_on_request_and_other_files_never(folder):
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        claimed(folder)
    assert "result.fits" in claimed(folder, resume=True)
    assert claimed(folder, overwrite=True) == {"notes.txt", ".lock"}


def test_a_mistyped_input_costs_neither_the_old_run_nor_its_configuration(folder):
    before, missing = content(folder), folder.parent / "sceince.fits"
    command = ["replay", missing, "--wfs", missing, "--config", folder / "config.toml"]
    with DrivenRun(folder, *command, "--overwrite", "--workers", 1, "--quiet") as run:
        assert run.wait() == 2
        assert "sceince.fits does not exist" in run.output and run.output.count("\n") == 1
    assert content(folder) == before


@pytest.mark.parametrize(("used", "is_replaced"), [(0, False), (3, True)])
def test_a_run_that_fails_replaces_another_only_if_it_has_used_frames(folder, used, is_replaced):
    before = content(folder)
    new = {"summary.json": json.dumps({"frames": {"used": used, "rejected": 9}}).encode()}
    with pytest.raises(RtspeckleError) as caught, layout.claim(folder, overwrite=True):
        (folder / "summary.json").write_bytes(new["summary.json"])
        (folder / "run.log").write_text("why")
        raise RtspeckleError(f"see {folder / 'run.log'}")
    log = "run.log" if is_replaced else "failed.log"
    assert content(folder) == (new if is_replaced else before) | {log: b"why"}
    assert str(folder / log) in str(caught.value)


@pytest.mark.parametrize(("aside", "moved"), [(".moving", 3), (".replaced", 99)])
def test_a_run_that_a_kill_left_aside_comes_back(folder, aside, moved):
    before = content(folder)
    (folder / aside).mkdir()
    for name in sorted(before, reverse=True)[:moved]:
        (folder / name).rename(folder / aside / name)
    (folder / ".lock").touch()
    with pytest.raises(InputError, match="already holds a run"):
        claimed(folder)
    assert content(folder) == before


def test_the_configuration_of_a_run_without_frames_outlasts_the_next_failure(tmp_path):
    (tmp_path / ".lock").touch()
    (tmp_path / "config.toml").write_text("edited")
    with pytest.raises(InputError, match="mistyped"), layout.claim(tmp_path):
        raise InputError("mistyped")
    assert content(tmp_path) == {"config.toml": b"edited"}


@pytest.mark.parametrize("place", ["record", "targets/001-vega/record"])
def test_recorded_frames_are_never_replaced(folder, place):
    (folder / place).mkdir(parents=True)
    (folder / place / "science_000000.fits").touch()
    with pytest.raises(InputError, match="recorded frames"):
        claimed(folder, overwrite=True)


def test_a_folder_of_other_things_is_no_run_folder(tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    for how in ({}, {"overwrite": True}, {"resume": True}):
        with pytest.raises(InputError):
            claimed(tmp_path, **how)
    with pytest.raises(InputError, match="is a file"):
        claimed(tmp_path / "config.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["config.toml"]


def test_two_runs_cannot_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_LOCK_WAIT_S", 0.0)
    with layout.claim(tmp_path):
        assert layout.is_claimed(tmp_path)
        with pytest.raises(InputError, match="in use"):
            claimed(tmp_path, overwrite=True)
    assert not layout.is_claimed(tmp_path)


def test_a_full_disk_leaves_the_last_checkpoint_whole(folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    checkpoint, names = read_checkpoint(folder), set(folder.iterdir())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RtspeckleError, match=r"checkpoint\.npz: the disk is full"):
        write_checkpoint(folder, dataclasses.replace(checkpoint, run_id="later"))
    assert (read_checkpoint(folder).run_id, set(folder.iterdir())) == (checkpoint.run_id, names)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "pickle"])
def test_a_damaged_checkpoint_is_named(folder, damage):
    path = folder / "checkpoint.npz"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes({"empty": b"", "cut": content[:5000]}.get(damage, content))
    if damage == "pickle":
        np.savez(path, header=np.array([{}], object))
    with pytest.raises(InputError, match=r"checkpoint\.npz is damaged"):
        read_checkpoint(folder)


def test_newer_formats_are_refused(folder):
    files.write_tree(folder / "checkpoint.npz", {"format_version": 99})
    (folder / "summary.json").write_text(json.dumps({"format_version": 99}))
    for read in (read_checkpoint, read_run):
        with pytest.raises(InputError, match="format version 99"):
            read(folder)


def test_resuming_names_what_changed(folder):
    checkpoint, config = read_checkpoint(folder), read_run(folder).config

    def changed(section, **values):
        return config.model_copy(
            update={section: getattr(config, section).model_copy(update=values)}
        )

    check_same_config(checkpoint, changed("run", workers=7))
    with pytest.raises(InputError, match=r"camera\.read_noise_e was 2\.0 and is now 3\.5$"):
        check_same_config(checkpoint, changed("camera", read_noise_e=3.5))
    with pytest.raises(InputError, match=r"changed: wfs\.reference$"):
        check_same_files(checkpoint, checkpoint.fingerprint | {"wfs.reference": "other"})


def test_a_folder_written_from_sums_is_like_any_other(folder, tmp_path):
    setup, accumulation, table = load_accumulation(folder)
    result = write_run(tmp_path / "new", setup, accumulation, vstack([table, table]))
    run = read_run(tmp_path / "new")
    np.testing.assert_array_equal(run.result.snr, result.snr)
    assert list(run.frames["id"]) == list(range(48))
    assert list(run.sample_frames(10)["id"]) == list(range(0, 48, 5))
    assert run.frames["reason"][0] == ""
    with RunClient(run.path) as client:
        status = client.status()
    assert (status.state, status.frames.received) == ("finished", 48)
    assert status.findings.candidates[0].snr == result.candidates[0].snr


@pytest.mark.parametrize("name", [b"V\xe9ga", "Véga".encode()])
def test_names_that_python_could_not_decode_are_kept_as_text(folder, small_config, name):
    text = name.decode("ascii", errors="surrogateescape")
    config = small_config(f"sky.target={text}", f"camera.dark=/{text}.fits")
    write_config(folder, config)
    stored = load_config(folder / "config.toml")
    assert config.sky.target == stored.sky.target == stored.camera.dark.stem == "Véga"


def test_an_old_run_whose_name_was_not_utf_8_is_read(folder):
    path = folder / "config.toml"
    path.write_text(path.read_text().replace("Fixture", r"V\udce9ga"))
    assert read_run(folder).config.sky.target == "Véga"


def test_a_targets_name_cannot_lead_its_archive_astray(folder):
    place = archive(folder, archive_name(folder, "../../\x1b <b>Véga</b>"))
    assert place == folder / "targets" / "001-b-V-ga-b"
    assert read_run(place).result.candidates
    assert not (folder / "checkpoint.npz").exists()
