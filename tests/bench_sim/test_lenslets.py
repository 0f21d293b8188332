"""Where the sensor's spots lie, how they move, and what they look like."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from bench_sim import Bench
from bench_sim.lenslets import LensletArray
from bench_sim.pupil import Pupil
from rtspeckle.errors import InputError

X_M = (np.arange(60) - 29.5) / 50
# The phase in radians a metre that moves a spot of the small bench by one pixel.
ONE_PIXEL = 2 * np.pi * np.radians(742.55 / 3600e3) / 600e-9


@pytest.fixture
def lenslets(small_config):
    def make(*overrides):
        config = small_config(*overrides)
        return LensletArray(config, config.wfs, Pupil(config), X_M)

    return make


def centre(image):
    """The light's centre as x + iy from the middle of the image."""
    y, x = np.array(ndimage.center_of_mass(image)) - (len(image) - 1) / 2
    return complex(x, y)


def spots(image, radius_px=25):
    """The places of the spots near the middle, as x + iy from it."""
    fine = ndimage.zoom(image, 5, grid_mode=True, mode="grid-wrap")
    y, x = np.nonzero((fine == ndimage.maximum_filter(fine, 15)) & (fine > 0.4 * fine.max()))
    places = (x + 1j * y - (1 + 1j) * (len(fine) - 1) / 2) / 5
    return places[np.abs(places) < radius_px]


FLAT = np.zeros((60, 60))
TILT = ONE_PIXEL * (0.9 * X_M + 0.4 * X_M[:, None])


@pytest.mark.parametrize(
    ("overrides", "moved"),
    [
        ([], 0.9 + 0.4j),
        (["wfs.rotation_deg=90"], -0.4 + 0.9j),
        (["wfs.mirror=true"], 0.9 - 0.4j),
        (["wfs.rotation_deg=90", "simulation.wfs_mirror_error=true"], 0.4 + 0.9j),
        (
            ["wfs.rotation_deg=25", "simulation.wfs_rotation_error_deg=5"],
            (0.9 + 0.4j) * 1j ** (1 / 3),
        ),
        (["simulation.wfs_gain_error=0.1"], 0.99 + 0.44j),
        (["simulation.lenslet_grid=hexagonal", "simulation.lenslets=10.7"], 0.9 + 0.4j),
        (["wfs.pixel_scale_mas=1485.1"], 0.45 + 0.2j),
    ],
)
def test_a_tilt_moves_the_spots_as_the_settings_say(lenslets, overrides, moved):
    sensor = lenslets(*overrides)
    tilted = sensor.image(TILT)
    assert tilted.sum() == pytest.approx(1)
    assert centre(tilted) - centre(sensor.image(FLAT)) == pytest.approx(moved, abs=0.01)


def test_spots_leave_their_cells(lenslets):
    sensor = lenslets("wfs.pupil_diameter_px=96", "simulation.lenslets=8")
    image = sensor.image(FLAT + ONE_PIXEL * 7 * X_M)
    assert spots(image).real % 12 == pytest.approx((6 + 7) % 12, abs=0.35)


@pytest.mark.parametrize(("grid", "neighbours"), [("square", 4), ("hexagonal", 6)])
def test_spots_lie_on_the_turned_lattice_at_a_broken_pitch(lenslets, grid, neighbours):
    settings = [f"lenslet_grid={grid}", "lenslets=9.3", "lenslet_angle_deg=11"]
    places = spots(lenslets(*(f"simulation.{text}" for text in settings)).image(FLAT))
    pairs = KDTree(np.c_[places.real, places.imag]).query_pairs(12, output_type="ndarray")
    steps = places[pairs[:, 0]] - places[pairs[:, 1]]
    assert np.abs(steps).mean() == pytest.approx(96 / 9.3, abs=0.05)
    turn = np.angle(np.mean(steps**neighbours)) / neighbours
    assert np.degrees(turn) == pytest.approx(11, abs=0.3)


@pytest.mark.parametrize(("pitch_px", "spot_px"), [(16, 3), (8, 2), (8, 1), (8, 1.4)])
def test_a_spot_is_the_diffraction_pattern_of_the_array(lenslets, pitch_px, spot_px):
    scale = f"wfs.pixel_scale_mas={1485.1 / spot_px}"
    image = lenslets(f"wfs.pupil_diameter_px={12 * pitch_px}", scale).image(FLAT)
    cell = slice(len(image) // 2, len(image) // 2 + pitch_px)
    # Each lenslet's sinc, with the curvature that it has in the focal plane, and all interfering.
    x_px = (np.arange(20 * pitch_px)[:, None] + 0.5) / 20 - pitch_px * np.arange(-5.5, 6)
    field = np.sinc(x_px / spot_px) * np.exp(1j * np.pi * x_px**2 / (pitch_px * spot_px))
    profile = np.mean(np.abs(field.sum(axis=1).reshape(pitch_px, 20)) ** 2, axis=1) / spot_px
    expected = np.outer(profile, profile) / (np.pi * 36)
    assert np.abs(image[cell, cell] - expected).max() < 0.01 * expected.max()


def test_missing_lenslets_lose_their_spots_and_their_light(lenslets):
    whole, broken = lenslets().image(FLAT), lenslets("simulation.missing_lenslets=7").image(FLAT)
    cells = [image.reshape(14, 8, 14, 8).sum(axis=(1, 3)) for image in (whole, broken)]
    assert np.sum(cells[0] - cells[1] > 0.5 * cells[0].max()) == 7
    assert 1 - broken.sum() == pytest.approx(7 / (np.pi * 36), rel=0.1)


def test_an_offset_moves_the_pupil_and_a_misregistration_the_wavefront(lenslets):
    moved = lenslets("simulation.wfs_offset_px=[8, -16]").image(FLAT)
    assert centre(moved) == pytest.approx(8 - 16j, abs=0.1)
    defocus = ONE_PIXEL * (X_M**2 + X_M[:, None] ** 2)
    image = lenslets("simulation.wfs_misregistration_m=[0.05, -0.03]").image(defocus)
    assert centre(image) == pytest.approx(0.1 - 0.06j, abs=0.005)


def test_the_sensor_sees_neither_static_phase_nor_the_star_offset(small_config):
    plain = Bench(small_config()).frame(2)
    hidden = ["simulation.static_phase_rad=0.7", "simulation.star_offset_px=[2, 3]"]
    assert np.array_equal(Bench(small_config(*hidden)).frame(2).wfs, plain.wfs)


def test_the_reference_is_the_mean_frame_of_a_flat_wavefront(small_config):
    bench = Bench(small_config("simulation.turbulence=none", "wfs.gain_e_per_adu=0.5"))
    photons = (bench.wfs_reference - 100) * 0.5
    assert photons.sum() == pytest.approx(3e5, rel=1e-3)
    residual = (bench.frame(0).wfs - bench.wfs_reference) * 0.5 / np.sqrt(photons + 1 + 0.25 / 12)
    assert residual.mean() == pytest.approx(0, abs=0.04)
    assert residual.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("override", "key"),
    [("simulation.missing_lenslets=500", "missing_lenslets"), ("wfs.pixel_scale_mas=2", "scale")],
)
def test_an_impossible_sensor_is_refused_by_name(lenslets, override, key):
    with pytest.raises(InputError, match=key):
        lenslets(override)
