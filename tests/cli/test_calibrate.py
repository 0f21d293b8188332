import re

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import rtspeckle
from bench_sim import Bench
from bench_sim.source import open_source
from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.pipeline.calibrate import split_frames
from rtspeckle.pipeline.setup import load_setup
from tests.cli.commands import call


def record(config, folder, frames=12):
    with open_source(config) as source:
        list(source.record(folder, frames))
    return folder


def calibrate(capsys, night, out, *flags):
    config = night / "instrument.toml"
    return call(capsys, "calibrate", night, "--config", config, "--out", out, "--frames=6", *flags)


def row(output, name):
    """The cells after a row's name."""
    return re.search(rf"^  {re.escape(name)}(.*)$", output, re.MULTILINE)[1].split()


@pytest.mark.parametrize(
    ("stated_deg", "stated_mirror", "error_deg", "mirror_error"),
    [(0, False, 137, False), (20, False, -71, True), (-30, True, 52, False), (90, True, 200, True)],
)
def test_an_unknown_turn_and_mirror_are_found(
    stated_deg, stated_mirror, error_deg, mirror_error, small_config, tmp_path, capsys
):
    config = small_config(
        f"wfs.rotation_deg={stated_deg}",
        f"wfs.mirror={str(stated_mirror).lower()}",
        f"simulation.wfs_rotation_error_deg={error_deg}",
        f"simulation.wfs_mirror_error={str(mirror_error).lower()}",
    )
    status, output, _ = calibrate(capsys, record(config, tmp_path / "n"), tmp_path / "c.fits")
    assert status == 0
    miss_deg = float(row(output, "wfs.rotation_deg")[1]) - stated_deg - error_deg
    assert (miss_deg + 180) % 360 - 180 == pytest.approx(0, abs=1)
    assert row(output, "wfs.mirror")[1] == str(stated_mirror != mirror_error).lower()
    assert " ".join(row(output, "frames that fit")) == "0 of 6 6 of 6"


def write_darks_and_flats(folder, response, gain=2.0, noise_e=2.0):
    rng = np.random.default_rng(3)
    for name, level_e in ("darks", 0), ("flats", 20000):
        electrons = rng.poisson(level_e * response, (12, *response.shape))
        adu = np.rint(rng.normal(electrons, noise_e) / gain + 100).astype(np.uint16)
        fits.writeto(folder / f"{name}.fits", adu)
    return "--darks", folder / "darks.fits", "--flats", folder / "flats.fits"


def test_a_rough_bench_and_its_camera_are_measured_for_later_runs(small_config, tmp_path, capsys):
    config = small_config(
        "simulation.scale_error=0.02",
        "simulation.static_phase_rad=0.4",
        "simulation.flat_rms=0.03",
        "simulation.companions=[[10, -6, 3e-3]]",
    )
    night, out = record(config, tmp_path / "night", 20), tmp_path / "kept" / "c.fits"
    toml = night / "instrument.toml"
    toml.write_text(re.sub(r"(?m)^(flat|dark) = .*$", "", toml.read_text()))
    wrong = ["camera.gain_e_per_adu=3", "camera.offset_adu=90"]
    flags = write_darks_and_flats(tmp_path, Bench(config).flat)
    status, output, _ = calibrate(capsys, night, out, *flags, *(f"--set={key}" for key in wrong))
    assert status == 0
    stored = StoredCalibration.read(out)
    assert stored.detector.gain_e_per_adu == pytest.approx(2.0, rel=0.02)
    assert stored.detector.read_noise_e == pytest.approx(2.0, rel=0.03)
    assert np.std(stored.detector.flat - Bench(config).flat) < 0.004
    assert stored.optics.pixel_scale_mas == pytest.approx(48 / 1.02, rel=0.002)
    assert float(row(output, "static phase, rad rms")[1]) == pytest.approx(0.4, abs=0.06)
    before, after = map(float, row(output, "chi-square a pixel (near 1 is good)"))
    assert before > 1.3 > after > 0.7

    later = rtspeckle.load_config(toml, [*wrong, f"calibration.file={out}"])
    science, wfs = (fits.getdata(night / f"{name}.fits") for name in ("science", "wfs"))
    result = rtspeckle.analyse(science, later, wfs=wfs)
    assert result.photons / result.frames_used == pytest.approx(1e6, rel=0.05)
    assert [round(each.dx_px) for each in result.candidates] == [10]


def test_a_cropped_calibration_keeps_the_whole_detector_and_no_flat_of_pure_noise(
    small_recording, tmp_path, capsys
):
    flags, out = write_darks_and_flats(tmp_path, np.ones((96, 96))), tmp_path / "c.fits"
    status, output, _ = calibrate(capsys, small_recording, out, *flags, "--crop=80")
    detector = StoredCalibration.read(out).detector
    assert status == 0 and "left out" in output
    assert detector.flat is None and detector.dark.shape == (96, 96)

    def later(*settings):
        settings = f"calibration.file={out}", *settings
        return load_setup(rtspeckle.load_config(small_recording / "instrument.toml", settings))

    cropped = later("source.crop_px=64", "source.crop_centre_px=[40, 50]").instrument()
    assert np.array_equal(cropped.images.dark, detector.dark[18:82, 8:72])
    for setting in "source.science.flip_y=true", "camera.pixel_scale_mas=47":
        with pytest.raises(rtspeckle.InputError, match=setting.partition("=")[0]):
            later(setting)


def test_frames_that_do_not_fit_give_advice_and_no_file(small_recording, tmp_path, capsys):
    fits.writeto(tmp_path / "wfs.fits", fits.getdata(small_recording / "wfs.fits")[::-1])
    flags = write_darks_and_flats(tmp_path, np.ones((96, 96)))
    status, output, errors = calibrate(
        capsys, small_recording, tmp_path / "c.fits", *flags, "--wfs", tmp_path / "wfs.fits"
    )
    assert status == 1 and "frames are paired" in errors
    assert "camera.gain_e_per_adu" in output
    assert not (tmp_path / "c.fits").exists()


def test_only_a_calibration_is_replaced_and_only_on_request(small_recording, tmp_path, capsys):
    out, other = tmp_path / "c.fits", tmp_path / "science.fits"
    # The configuration may already name the file that is to be made.
    assert calibrate(capsys, small_recording, out, f"--set=calibration.file={out}")[0] == 0
    first = out.read_bytes()
    status, _, errors = calibrate(capsys, small_recording, out)
    assert status == 2 and "--overwrite" in errors and out.read_bytes() == first
    assert calibrate(capsys, small_recording, out, "--overwrite", "--range=:8")[0] == 0
    assert out.read_bytes() != first
    fits.writeto(other, np.ones((4, 4)))
    assert calibrate(capsys, small_recording, other, "--overwrite")[0] == 2
    assert fits.getdata(other).shape == (4, 4)


def test_wrong_input_is_named(small_recording, tmp_path, capsys):
    stacks = write_darks_and_flats(tmp_path, np.ones((32, 40)))
    for flags, message in [
        (stacks[:2], "both --darks and --flats"),
        (stacks, "32 x 40 pixels, but the frames have 96 x 96"),
        (["--range=:3"], "at least 4 frames"),
        (["--out", tmp_path], "is a folder"),
    ]:
        status, _, errors = calibrate(capsys, small_recording, tmp_path / "c.fits", *flags)
        assert status == 2 and message in errors


@given(st.integers(4, 10**7) | st.integers(4, 60), st.integers(2, 100))
def test_frames_are_spread_out_and_none_is_both_taught_and_held_out(length, wanted):
    taught, held_out = split_frames(length, wanted)
    ids = sorted(taught + held_out)
    assert len(set(ids)) == len(ids) and ids[0] >= 0 and ids[-1] < length
    assert min(wanted, 2 * length // 3) <= len(taught) <= wanted and held_out
    assert np.diff([0, *ids, length]).max() <= length / len(ids) + 1
