"""`rtspeckle simulate`, and the folder that it writes."""

import json
import shlex
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from bench_sim import Bench
from bench_sim.recording import record
from rtspeckle.cli import main
from rtspeckle.config.load import load_config

SMALL = Path(__file__).parents[2] / "configs" / "small.toml"


def simulate(out, *overrides, frames=3):
    sets = [word for override in overrides for word in ("--set", override)]
    with pytest.raises(SystemExit) as ended:
        main(["simulate", str(SMALL), "--out", str(out), "--frames", str(frames), *sets])
    return ended.value.code


@pytest.mark.parametrize("nan_pixels", [0, 2])
def test_the_folder_holds_the_frames_and_keeps_the_truth_apart(
    small_config, tmp_path, capsys, nan_pixels
):
    truths = ["scale_error=0.02", "obscuration=0.2", "flat_rms=0.02", "hot_pixels=4"]
    truths += ["sky_turn_deg_per_frame=1.5", "companions=[[7, 2, 1e-3]]", "shape_px=[65, 80]"]
    overrides = [f"simulation.{text}" for text in [*truths, f"nan_pixels={nan_pixels}"]]
    out = tmp_path / "première nuit"
    assert simulate(out, *overrides) == 0
    advice = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert advice[advice.index("--angles") + 1] == str(out / "angles.txt")

    bench = Bench(small_config(*overrides))
    frames = [bench.frame(index) for index in range(3)]
    science = fits.getdata(out / "science.fits")
    assert np.array_equal(science, [frame.science for frame in frames], equal_nan=True)
    assert np.array_equal(fits.getdata(out / "wfs.fits"), [frame.wfs for frame in frames])
    assert np.loadtxt(out / "angles.txt").tolist() == [0, 1.5, 3]

    assert set(tomllib.loads((out / "instrument.toml").read_text())) == {
        "telescope",
        "camera",
        "wfs",
    }
    known = load_config(out / "instrument.toml")
    assert (known.camera.pixel_scale_mas, known.telescope.obscuration) == (48, 0)
    assert np.allclose(fits.getdata(known.camera.dark), bench.dark_adu)
    assert np.allclose(fits.getdata(known.camera.flat), bench.flat)
    assert np.array_equal(fits.getdata(known.wfs.reference), bench.wfs_reference)
    truth = json.loads((out / "truth.json").read_text())
    assert (truth["frames"], truth["photons"], truth["companions"]) == (3, 1e6, [[7, 2, 1e-3]])
    assert truth["pixel_scale_mas"] == pytest.approx(48 / 1.02)


def test_the_folder_carries_the_files_that_its_configuration_names(tmp_path):
    spectrum = tmp_path / "filter.csv"
    spectrum.write_text("595,1\n605,2\n")
    assert simulate(tmp_path / "made", f"camera.spectrum={spectrum}", frames=1) == 0
    spectrum.unlink()
    moved = (tmp_path / "made").rename(tmp_path / "moved")
    assert load_config(moved / "instrument.toml").camera.spectrum.read_text() == "595,1\n605,2\n"


def test_nothing_is_overwritten_and_bad_settings_leave_no_folder(tmp_path, capsys):
    (tmp_path / "science.fits").write_text("precious")
    for out in (tmp_path, tmp_path / "science.fits"):
        assert simulate(out) == 2
        assert "not an empty folder" in capsys.readouterr().err
    assert simulate(tmp_path / "new", "simulation.r0_m=1e-4") == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_an_interrupted_recording_is_whole(small_config, tmp_path):
    bench = Bench(small_config())

    def frames():
        yield from map(bench.frame, range(2))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(record(bench, frames(), tmp_path))
    for name in ("science.fits", "wfs.fits"):
        assert len(fits.getdata(tmp_path / name)) == 2
        assert (tmp_path / name).stat().st_size % 2880 == 0
    assert np.loadtxt(tmp_path / "angles.txt").size == 2
    assert json.loads((tmp_path / "truth.json").read_text())["frames"] == 2


def test_no_frame_is_kept_after_it_is_written(small_config, tmp_path):
    bench = Bench(small_config())
    counts = record(bench, map(bench.frame, range(40)), tmp_path)
    next(counts)
    tracemalloc.start()
    try:
        held = [tracemalloc.get_traced_memory()[0] for _ in counts]
    finally:
        tracemalloc.stop()
    assert held[-1] - held[0] < 3 * 96 * 96 * 2
