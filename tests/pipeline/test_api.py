import json
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from threadpoolctl import threadpool_info

import rtspeckle
from bench_sim import Bench


@pytest.fixture(scope="module")
def night(small_recording):
    """Science frames, configuration file and sensor frames."""
    science, wfs = (fits.getdata(small_recording / f"{name}.fits") for name in ("science", "wfs"))
    return science[:24], small_recording / "instrument.toml", wfs[:24]


@pytest.fixture(scope="module")
def result(night):
    return rtspeckle.analyse(*night[:2], wfs=night[2])


def test_the_planted_companion_is_found(result):
    (found,) = result.candidates
    assert isinstance(result, rtspeckle.Result) and isinstance(found, rtspeckle.Candidate)
    assert (found.dx_px, found.dy_px) == pytest.approx((10, -6), abs=0.5)
    assert found.flux_ratio == pytest.approx(3e-3, rel=0.25)


def test_a_replay_gives_the_same_maps(result, small_recording, tmp_path):
    command = [sys.executable, "-m", "rtspeckle", "replay", small_recording, "--range", ":24"]
    command += ["--config", small_recording / "instrument.toml", "--out", tmp_path, "--quiet"]
    subprocess.run([*command, "--workers", "1"], check=True)
    assert fits.getdata(tmp_path / "result.fits", "SNR") == pytest.approx(result.snr, abs=1e-3)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["frames"]["used"], summary["simulated"]) == (24, True)
    (found,) = summary["candidates"]
    assert found["delta_mag"] == pytest.approx(6.3, abs=0.3)
    assert (found["injected"], found["method"]) == (False, "wavefront fit")
    assert rtspeckle.load_result(tmp_path).candidates[0].snr == found["snr"]
    with pytest.raises(rtspeckle.InputError, match="sums would be lost"):
        result.save(tmp_path, overwrite=True)


def test_two_workers_give_the_maps_of_one_and_count_the_frames(result, night, capsys):
    other = rtspeckle.analyse(*night[:2], wfs=night[2], workers=2, progress=True)
    assert np.array_equal(other.snr, result.snr)
    assert capsys.readouterr().err.endswith("\r24 of 24 frames, 24 used\n")


def test_a_result_plots_and_saves_itself_and_loads_back(result, tmp_path):
    folder = result.save(tmp_path / "saved")
    loaded = rtspeckle.load_result(str(folder))
    assert loaded.candidates == result.candidates
    assert np.array_equal(loaded.limit, result.limit)
    assert "Simulated frames" not in (folder / "report.html").read_text()
    curve = loaded.plot(tmp_path / "limit.svg").axes[0].lines[0].get_xydata()
    assert curve == pytest.approx(np.loadtxt(folder / "contrast.csv", delimiter=","), abs=1e-3)
    assert "<svg" in (tmp_path / "limit.svg").read_text()
    with pytest.raises(rtspeckle.InputError, match="overwrite=True"):
        result.save(folder)
    with pytest.raises(rtspeckle.InputError, match="holds other files"):
        result.save(tmp_path)
    with pytest.raises(rtspeckle.InputError, match="must end in"):
        result.plot(tmp_path / "limit.fits")


def test_the_form_of_the_arguments_does_not_matter(result, night, monkeypatch):
    """A dict, flipped big-endian floats in one buffer, and a reference in memory."""
    science, path, wfs = night
    tables = tomllib.loads(path.read_text())
    reference = fits.getdata(path.with_name(tables["wfs"]["reference"]))
    tables["wfs"]["reference"] = "absent.fits"
    tables["source"] = {"science": {"flip_x": True}}

    def camera():
        buffer = np.empty(science.shape[1:], ">f4")
        for image in science:
            buffer[:] = image[:, ::-1]
            yield buffer

    monkeypatch.delattr("os.fork")
    monkeypatch.delattr("subprocess.Popen")
    other = rtspeckle.analyse(camera(), tables, wfs=list(wfs), wfs_reference=reference)
    assert np.array_equal(other.snr, result.snr)


def test_angles_with_a_unit_and_masked_pixels(small_config):
    config = small_config(
        "simulation.companions=[[10, -6, 3e-3]]",
        "simulation.sky_angle_deg=40",
        "simulation.sky_turn_deg_per_frame=1",
    )
    bench = Bench(config)
    frames = [bench.frame(index) for index in range(16)]
    science = np.ma.masked_array([frame.science for frame in frames])
    science[:, 40:46, 40:46] = 9999
    science[:, 40:46, 40:46] = np.ma.masked
    result = rtspeckle.analyse(
        science,
        config,
        wfs=(frame.wfs for frame in frames),
        angles_deg=np.radians([frame.angle_deg for frame in frames]) * units.rad,
        wfs_reference=bench.wfs_reference,
    )
    assert result.frames_used == 16
    assert (result.candidates[0].dx_px, result.candidates[0].dy_px) == pytest.approx(
        (10, -6), abs=0.5
    )


def test_no_usable_frame_raises_with_the_reason(night):
    science, path, wfs = night
    with pytest.raises(rtspeckle.RtspeckleError, match=r"24 of 24 .* No star") as caught:
        rtspeckle.analyse(np.full_like(science, 100), path, wfs=wfs)
    assert not isinstance(caught.value, rtspeckle.InputError)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, w: {"science": s[:0], "wfs": w[:0]}, "no frames"),
        (lambda s, w: {"science": s[0], "wfs": w[0, :96]}, "frame 0 of science must be a 2-D"),
        (lambda s, w: {"science": s[:, :0] / 2}, r"shape \(0, 96\)"),
        (lambda s, w: {"science": s * 1j}, "real numbers"),
        (lambda s, w: {"science": [[[1, 2], [3]]] * 24}, "unequal length"),
        (lambda s, w: {"science": "science.fits"}, "not a path"),
        (lambda s, w: {"wfs": None}, r"has a \[wfs\] section"),
        (lambda s, w: {"wfs": w[:5]}, "science has 24, wfs has 5"),
        (lambda s, w: {"wfs": iter(w[:5])}, "wfs ends after 5"),
        (lambda s, w: {"angles_deg": 3.0}, "an item for each frame"),
        (lambda s, w: {"angles_deg": [0, np.nan] * 12}, "angle 1 "),
        (lambda s, w: {"workers": 0}, "workers must be"),
        (lambda s, w: {"config": 7}, "not int"),
        (lambda s, w: {"config": {"camra": {}}}, "did you mean camera"),
    ],
)
def test_a_wrong_argument_is_named(night, change, message):
    science, path, wfs = night
    with pytest.raises(rtspeckle.InputError, match=message):
        rtspeckle.analyse(**{"science": science, "config": path, "wfs": wfs} | change(science, wfs))


def test_a_turning_sky_is_not_taken_to_stand_still(night):
    science, path, wfs = night
    with pytest.raises(rtspeckle.InputError, match="give angles_deg"):
        rtspeckle.analyse(science, rtspeckle.load_config(path, ["sky.angle_key=ROT"]), wfs=wfs)


def test_every_public_name_resolves_and_none_is_loaded_early():
    assert [getattr(rtspeckle, name).__name__ for name in dir(rtspeckle)] == rtspeckle.__all__
    assert not hasattr(rtspeckle, "analyze")
    code = "import rtspeckle, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    early = {name for name in loaded if name.startswith(("numpy", "rtspeckle"))}
    assert early == {"rtspeckle", "rtspeckle.config", "rtspeckle.config.caches"}


@pytest.mark.slow
def test_four_threads_at_once_give_the_map_of_one(night, result):
    limits = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(rtspeckle.analyse, *night[:2], wfs=night[2]) for _ in range(4)]
    for future in futures:
        assert np.array_equal(future.result().snr, result.snr)
    assert threadpool_info()[: len(limits)] == limits
