from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.errors import InputError
from rtspeckle.sensor.lenslets import find_lenslets
from rtspeckle.sensor.wavefront import WavefrontSensor
from tests.sensor.scenes import Bench

REAL = Path(__file__).parents[3] / "shared/data/lenslets"
real = pytest.mark.skipif(not REAL.is_dir(), reason="the real sensor frames are absent")


def read(name):
    return np.load(REAL / name) if name.endswith(".npy") else fits.getdata(REAL / name)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    pitch=st.floats(6, 15),
    hexagonal=st.booleans(),
    angle=st.floats(-180, 180),
    obscuration=st.sampled_from([0, 0.37]),
    x=st.floats(65, 95),
)
def test_any_lattice_is_found(pitch, hexagonal, angle, obscuration, x):
    bench = Bench(pitch, hexagonal, angle, centre=(x, 71.7), obscuration=obscuration)
    found = find_lenslets(bench.image(seed=1))
    sites, _, lit = bench.lenslets()
    period = 60 if hexagonal else 90
    assert found.grid == ("hexagonal" if hexagonal else "square")
    assert found.pitch_px == pytest.approx(pitch, rel=3e-3)
    assert abs((found.angle_deg - angle + period / 2) % period - period / 2) < 0.1
    assert (lit > 0.3).sum() <= found.count <= len(lit)
    assert np.median(abs((found.positions_px @ [1, 1j])[:, None] - sites).min(1)) < 0.06
    assert found.pupil_centre_px == pytest.approx(bench.centre, abs=0.04 * pitch)
    assert found.pupil_diameter_px == pytest.approx(bench.diameter_px, abs=0.2 * pitch)


@pytest.mark.parametrize(("pitch", "angle"), [(7, 0), (8, 30), (8, 45)])
def test_dark_lenslets_do_not_follow_the_wings_of_noiseless_spots(pitch, angle):
    found = find_lenslets(Bench(pitch, True, angle, obscuration=0.4).image())
    assert found.pitch_px == pytest.approx(pitch, rel=3e-3)


def test_defects_and_missing_spots_leave_the_lattice_alone():
    bench = Bench(angle_deg=11)
    image = bench.image(dark=lambda at: abs(at - 20 - 9j) < 12, seed=2)
    rng = np.random.default_rng(3)
    image.flat[rng.choice(image.size, 60)] = 60000
    image.flat[rng.choice(image.size, 30)] = np.nan
    image[3, 4] = -np.inf
    found = find_lenslets(image)
    positions = found.positions_px @ [1, 1j]
    assert found.pitch_px == pytest.approx(bench.pitch, rel=3e-3)
    assert found.pupil_centre_px == pytest.approx(bench.centre, abs=0.4)
    assert abs(positions - complex(*bench.centre) - 20 - 9j).min() > 11
    assert abs(positions[:, None] - bench.lenslets()[0]).min(1).max() < 1


def test_uneven_light_does_not_move_the_pupil():
    bench = Bench()
    image = (bench.image() - 90) * np.linspace(0.6, 1.4, bench.shape[1])
    assert find_lenslets(image).pupil_centre_px == pytest.approx(bench.centre, abs=0.3)


@pytest.mark.parametrize(("sigma", "resolved"), [(0.4, False), (1.1, True)])
def test_narrow_spots_are_not_taken_for_hot_pixels(sigma, resolved):
    found = find_lenslets(Bench(spot_sigma=sigma).image(seed=4))
    assert found.resolved == resolved
    assert found.pitch_px == pytest.approx(9.3, rel=5e-3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    image = Bench().image(seed=5)
    expected, found = (np.sort(find_lenslets(image * k).positions_px, 0) for k in (1, scale))
    np.testing.assert_allclose(found, expected, atol=1e-3)


NOISE = np.random.default_rng(6).normal(100, 3, (150, 161))
NO_SPOTS = {
    "blank": np.full((64, 64), 7, np.uint16),
    "nan": np.full((64, 64), np.nan),
    "tiny": np.eye(5),
    "cube": np.ones((20, 20, 20)),
    "noise": NOISE,
    "one pixel": np.pad([[9.0]], 40),
    "one star": NOISE + replace(Bench(), diameter_px=4).image(),
    "stripes": NOISE + 50 * np.sin(np.arange(161)),
    "sky": Bench(spot_sigma=3.4).image(seed=7),
}


@pytest.mark.parametrize("name", NO_SPOTS)
def test_an_image_without_spots_is_refused(name):
    with pytest.raises(InputError, match=r"^no usable spots: "):
        find_lenslets(NO_SPOTS[name])


@real
@pytest.mark.parametrize(
    ("name", "grid", "pitch"),
    [
        ("f5_hecto_ref.fits", "square", 30),
        ("f9_ref.fits", "hexagonal", 31.5),
        ("mmirs_camera2_ref.fits", "square", 23),
        ("lab_hex_reference.npy", "hexagonal", 40.5),
    ],
)
def test_real_references(name, grid, pitch):
    found = find_lenslets(read(name))
    assert (found.grid, found.pitch_px) == (grid, pytest.approx(pitch, abs=0.5))
    assert found.count == 127 or not name.startswith("lab")


@real
def test_a_real_frame_of_sky_is_refused():
    with pytest.raises(InputError, match="no usable spots"):
        find_lenslets(read("mmirs_bogus.fits"))


@real
def test_a_real_frames_defocus_follows_its_pitch():
    """The frame's spots are closer than the reference's, and 1.5 pitches to one side."""
    reference, frame = read("mmirs_camera2_ref.fits"), read("mmirs_wfs_0150.fits")
    keys = Sensor(pixel_scale_mas=200, pupil_diameter_px=322, offset_adu=1250, read_noise_e=20)
    sensor = WavefrontSensor(reference, keys, Telescope(diameter_m=6.5, obscuration=0.36), 650)
    y, x = (np.indices((sensor.size,) * 2) - (sensor.size - 1) / 2) * sensor.spacing_m
    ring = (np.hypot(x, y) < 3.25) & (np.hypot(x, y) > 1.2)
    along_y, along_x = np.gradient(sensor.measure(frame).phase_rad, sensor.spacing_m)
    # The optics distort, so the pitch to compare with is the reference's within the pupil.
    shrink = find_lenslets(frame).pitch_px / find_lenslets(reference[95:420, 105:430]).pitch_px - 1
    expected = shrink * 322 / 6.5 * 2 * np.pi / 650e-9 * np.radians(0.2 / 3600)
    for place, slope in ((x, along_x), (y, along_y)):
        assert np.polyfit(place[ring], slope[ring], 1)[0] == pytest.approx(expected, rel=0.1)
