import json
import shutil
import tracemalloc
import zlib

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.load import load_config
from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint, write_checkpoint
from rtspeckle.results.folder import load_accumulation, read_run, write_run
from rtspeckle.results.merge import merge_runs
from rtspeckle.results.origins import share_frames
from rtspeckle.sources.recording import RecordingSource, replay_config
from tests.cli.commands import call


def replay(recording, out, frames, *settings, blank=()):
    """The folder that a replay of this range leaves, made without processes."""
    config = load_config(recording / "instrument.toml", ["sky.target=HD 1", *settings])
    config = replay_config(config, [recording], frame_range=frames)
    setup = load_setup(config)
    accumulation = Accumulation(setup)
    with RecordingSource(config) as source:
        pairs = list(source.frames())
    for index in blank:
        pairs[index].science[:] = 100
    rows = [vars(each.record) for each in accumulate(Processor(setup), accumulation, pairs)]
    write_run(out, setup, accumulation, Table(rows))
    checkpoint = read_checkpoint(out)
    checkpoint.fingerprint.update(source.fingerprint())
    write_checkpoint(out, checkpoint)
    return out


@pytest.fixture(scope="module")
def runs(small_recording, tmp_path_factory):
    """Three parts of one recording, in the second of which one frame is blank."""
    folder = tmp_path_factory.mktemp("runs")
    parts = ("a", ":20", ()), ("b", "20:40", (18,)), ("c", "40:60", ())
    return [replay(small_recording, folder / n, frames, blank=blank) for n, frames, blank in parts]


def restated(run, out, **changes):
    """A copy of a run with a new id and no record of its source. `sky_x` stands for `sky.x`."""
    setup, accumulation, frames = load_accumulation(run)
    tree = setup.to_plain()
    for name, value in changes.items():
        section, _, key = name.partition("_")
        tree["config"][section][key] = value
    write_run(out, Setup.from_plain(tree), accumulation, frames)
    return out


def edit_summary(run, **changes):
    (run / layout.SUMMARY).write_text(json.dumps(read_run(run).summary | changes))


def test_frames_and_sums_add_up(runs, tmp_path, capsys):
    status, output, _ = call(capsys, "merge", *runs, "--out", tmp_path / "all")
    merged, parts = read_run(tmp_path / "all"), [read_run(run) for run in runs]
    assert status == 0 and "Candidate 1" in output
    assert merged.summary["frames"] == {"received": 60, "used": 59, "rejected": 1, "dropped": 0}
    assert list(merged.frames["id"]) == list(range(60))
    assert merged.frames["outcome"][38] == "rejected"
    assert list(merged.frames["r0_m"][40:]) == list(parts[2].frames["r0_m"])
    total = sum(part.result.variance for part in parts)
    assert fits.getdata(merged.path / layout.MAPS, "VARIANCE") == pytest.approx(total, rel=1e-5)
    (found,) = merged.result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((10, -6), abs=0.3)
    assert found.flux_ratio == pytest.approx(3e-3, rel=0.2)
    sky = merged.result.empty_sky
    deeper = np.mean([np.median(p.result.limit[sky] / merged.result.limit[sky]) for p in parts])
    assert deeper == pytest.approx(3**0.5, rel=0.15)
    assert "HD 1" in (merged.path / "report.html").read_text()


def test_a_merge_can_be_merged_but_not_with_its_own_parts(runs, tmp_path):
    (a, b, c), ab = runs, tmp_path / "ab"
    merge_runs([a, b], ab)
    merge_runs([ab, c], tmp_path / "abc")
    summary = read_run(tmp_path / "abc").summary
    assert summary["frames"]["received"] == 60
    assert [entry["first"] for entry in summary["merged_from"]] == [0, 20, 40]
    for folders in [a, a], [ab, b], [c, tmp_path / "abc"]:
        with pytest.raises(InputError, match="the same run"):
            merge_runs(folders, tmp_path / "twice")


def test_the_same_frames_never_count_twice(runs, small_recording, tmp_path):
    merge_runs(runs[:2], tmp_path / "ab")
    with pytest.raises(InputError, match="frames 38 to 39 of recording"):
        merge_runs(
            [tmp_path / "ab", replay(small_recording, tmp_path / "d", "38:46")], tmp_path / "x"
        )
    with pytest.raises(InputError, match="the same frames"):
        merge_runs([tmp_path / "ab", restated(runs[1], tmp_path / "copy")], tmp_path / "x")


def test_a_copy_is_known_by_its_pixels_alone(runs, small_recording, tmp_path):
    """Three frames are too few for a streak of seeing, and the recording has no times."""
    copy = shutil.copytree(small_recording, tmp_path / "copy")
    cube = fits.getdata(copy / "science.fits").astype(np.float32)
    fits.writeto(copy / "science.fits", cube, overwrite=True)
    late, old = replay(copy, tmp_path / "late", "57:"), shutil.copytree(runs[2], tmp_path / "old")
    merge_runs(runs[1:], tmp_path / "bc")
    # As release 0.2.0 left it: without the last column, and with 1 + CRC-32 in the checkpoint.
    lines = (old / layout.FRAMES).read_text().splitlines()
    cut = [line if line[0] == "#" else line.rpartition(" ")[0] for line in lines]
    (old / layout.FRAMES).write_text("".join(f"{line}\n" for line in cut if "digest" not in line))
    checkpoint, frames = read_checkpoint(old), cube[40:60].astype(np.uint16)
    checkpoint.accumulation["seen"]["digests"] = [zlib.crc32(each.data) + 1 for each in frames]
    write_checkpoint(old, checkpoint)
    for earlier in tmp_path / "bc", old:
        with pytest.raises(InputError, match=r"pixel for pixel \(3\)"):
            merge_runs([earlier, late], tmp_path / "out")
    merge_runs([runs[0], old], tmp_path / "out")


@pytest.mark.parametrize("key", ["OBJECT", "FILTER"])
def test_recordings_of_other_stars_or_filters_are_refused(runs, key, tmp_path, capsys):
    a, b, c = (shutil.copytree(run, tmp_path / run.name) for run in runs)
    for run, name in (b, "HD 7"), (c, "HD 8"):
        checkpoint = read_checkpoint(run)
        checkpoint.fingerprint[key] = name
        write_checkpoint(run, checkpoint)
    merge_runs([a, b], tmp_path / "ab")
    status, _, errors = call(capsys, "merge", tmp_path / "ab", c, "--out", tmp_path / "out")
    assert status == 2 and f"{key} is 'HD 7' and 'HD 8'" in errors
    merge_runs([tmp_path / "ab", c], tmp_path / "out", trust_headers=False)


def test_the_epoch_is_the_middle_of_all_the_runs(runs, small_recording, tmp_path):
    nights = []
    for year, frames in (2021, ":10"), (2025, "10:20"):
        night = shutil.copytree(small_recording, tmp_path / str(year))
        fits.setval(night / "science.fits", "DATE-OBS", value=f"{year}-01-01T06:00:00")
        nights.append(replay(night, night / "run", frames))
    merge_runs([*nights, runs[2]], tmp_path / "out")
    (epoch,) = Table.read(tmp_path / "out" / layout.CANDIDATES)["epoch"]
    assert epoch == pytest.approx(2023.0, abs=0.003)
    assert any("c has no date" in text for text in read_run(tmp_path / "out").summary["warnings"])


@pytest.mark.slow
def test_a_long_table_is_merged_without_holding_its_rows(runs, tmp_path):
    def peak_bytes(rows):
        setup, accumulation, frames = load_accumulation(runs[0])
        lost = {"time_s": np.nan, "outcome": "dropped", "reason": 'too "slow"'}
        write_run(tmp_path / "long", setup, accumulation, [*frames, *[lost] * rows], True)
        tracemalloc.start()
        try:
            merge_runs([tmp_path / "long", runs[2]], tmp_path / "out", overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short, long = peak_bytes(5_000), peak_bytes(55_000)
    assert long - short < 150 * 50_000
    assert read_run(tmp_path / "out").summary["dropped_reasons"] == {'too "slow"': 55_000}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sky_target": "HD 2"}, "targets differ"),
        ({"camera_bandwidth_nm": 1.0}, "band differs"),
        ({"camera_pixel_scale_mas": 48.01}, "pixel scale differs"),
        ({"sky_north_angle_deg": 0.0}, "sky orientation differs"),
        ({"sky_mirror": True}, "sky orientation differs"),
        ({"detection_inject": [[5, 5, 1e-3]]}, "planted companions differ"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(runs, changes, cause, tmp_path, capsys):
    other = restated(runs[1], tmp_path / "other", **changes)
    status, _, errors = call(capsys, "merge", runs[0], other, "--out", tmp_path / "out")
    assert status == 2 and cause in errors
    assert not (tmp_path / "out").exists()


def test_a_target_is_known_by_its_name_and_place(runs, tmp_path):
    here = restated(runs[0], tmp_path / "here", sky_ra_deg=359.999, sky_dec_deg=10)
    near = restated(runs[1], tmp_path / "near", sky_ra_deg=0.001, sky_dec_deg=10, sky_target="hd1")
    far = restated(runs[2], tmp_path / "far", sky_ra_deg=359.999, sky_dec_deg=11)
    with pytest.raises(InputError, match=r"here and .*far .* 3600 arcsec apart"):
        merge_runs([here, near, far], tmp_path / "out")


def test_maps_of_another_size_are_refused(runs, small_recording, tmp_path):
    small = replay(small_recording, tmp_path / "small", "56:", "detection.radius_px=20")
    with pytest.raises(InputError, match=r"detection\.radius_px=20"):
        merge_runs([runs[0], small], tmp_path / "out")


def test_sums_of_another_form_are_refused(runs, tmp_path):
    other = shutil.copytree(runs[1], tmp_path / "other")
    checkpoint = read_checkpoint(other)
    checkpoint.accumulation["bias"]["covariates"] = np.zeros(7)
    write_checkpoint(other, checkpoint)
    with pytest.raises(InputError, match="different forms"):
        merge_runs([runs[0], other], tmp_path / "out")


def test_unfinished_and_doubtful_runs_are_refused(runs, tmp_path):
    other = shutil.copytree(runs[1], tmp_path / "other")
    with layout.claim(other, resume=True), pytest.raises(InputError, match="still running"):
        merge_runs([runs[0], other], tmp_path / "out")
    counts = read_run(other).summary["frames"] | {"received": 25}
    for changes, cause in [
        ({"frames": counts}, "its checkpoint lacks"),
        ({"doubt": "most frames do not fit"}, "most frames do not fit"),
        ({"state": "running"}, "cut off"),
    ]:
        edit_summary(other, **changes)
        with pytest.raises(InputError, match=cause):
            merge_runs([runs[0], other], tmp_path / "out")


def test_no_run_is_lost_to_the_output(runs, tmp_path):
    a, b = (shutil.copytree(run, tmp_path / run.name) for run in runs[:2])
    inner = shutil.copytree(runs[2], a / layout.TARGETS / "001")
    for folders, out, overwrite, cause in [
        ([a, b], a, True, "holds the run"),
        ([inner, b], a, True, "holds the run"),
        ([inner, a], b, False, "already holds a run"),
        ([a], tmp_path / "out", False, "two or more"),
        ([a, tmp_path], tmp_path / "out", False, "not a run folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            merge_runs(folders, out, overwrite)
    assert [read_run(run).summary["frames"]["received"] for run in (a, b, inner)] == [20] * 3


def table(times, seeing):
    times, seeing = np.broadcast_arrays(np.array(times, float), np.array(seeing, float))
    return {"time_s": times, "flux_e": np.full(len(times), 1e6), "r0_m": seeing}


@given(st.integers(0, 2**32), st.integers(8, 100), st.integers(100, 3000))
def test_a_streak_of_equal_seeing_gives_shared_frames_away(seed, shared, length):
    seeing = np.random.default_rng(seed).normal(0.15, 0.02, 2 * length).round(5)
    seeing = seeing[np.diff(seeing, prepend=0) != 0]
    first = table(np.nan, seeing[:length])
    assert share_frames(first, table(np.nan, seeing[length - shared :]))
    assert not share_frames(first, table(np.nan, seeing[length:]))


def test_times_give_shared_frames_away_unless_the_clock_is_coarse():
    times = np.arange(40) / 10
    assert share_frames(table(times, np.nan), table(times[::7], np.nan))
    assert not share_frames(table(times[:25] // 1, np.nan), table(times[25:] // 1, np.nan))
    assert not share_frames(table(times, 0.1 + times), table(times, 0.03 * times))
    assert not share_frames(table(np.nan, [10.0] * 40), table(np.nan, [10.0] * 40))
