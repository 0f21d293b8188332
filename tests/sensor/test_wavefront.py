from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.errors import InputError, UnusableFrameError
from tests.sensor.scenes import (
    DIAMETER_M,
    MAS,
    OFFSET_ADU,
    WAVELENGTH_NM,
    Bench,
    error_rad,
    warped,
)

BENCH = Bench(angle_deg=7, obscuration=0.3)
SLOPE_PER_PX = 2 * np.pi * BENCH.pixel_scale_mas * MAS / (WAVELENGTH_NM * 1e-9)


@pytest.fixture(scope="module")
def sensor():
    return BENCH.sensor()


@pytest.mark.parametrize(
    ("keys", "rises_along"),
    [
        ({}, (1, 0)),
        ({"rotation_deg": 90}, (0, -1)),
        ({"rotation_deg": 90, "mirror": True}, (0, 1)),
        ({"rotation_deg": 180, "mirror": True}, (-1, 0)),
    ],
)
def test_spots_one_pixel_along_the_images_x(keys, rises_along):
    sensor = BENCH.sensor(**keys)
    phase = sensor.measure(np.roll(BENCH.image(), 1, axis=1)).phase_rad
    y, x = (np.indices(phase.shape) - (sensor.size - 1) / 2) * sensor.spacing_m
    np.testing.assert_allclose(
        phase, SLOPE_PER_PX * (rises_along[0] * x + rises_along[1] * y), atol=0.02
    )
    assert phase.dtype == np.float32
    assert x.max() >= 1.08 * DIAMETER_M / 2
    assert sensor.lenslet_pitch_m == pytest.approx(DIAMETER_M * 9.3 / 104, rel=2e-3)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    pitch=st.floats(6.5, 10),
    hexagonal=st.booleans(),
    angle=st.floats(0, 90),
    rotation=st.floats(-180, 180),
    mirror=st.booleans(),
)
def test_any_sensor_measures_a_known_wavefront(pitch, hexagonal, angle, rotation, mirror):
    bench = Bench(pitch, hexagonal, angle, rotation, mirror, obscuration=0.2)
    assert error_rad(bench.sensor(), bench.image(warped), warped, 0.2) < 0.12


@pytest.mark.parametrize("hexagonal", [False, True])
@pytest.mark.parametrize("shift_px", [(0.37, -0.2), (4.6, 4.7), (-9.3, 0), (13, -11), (-24, 8)])
def test_tilt_has_unit_gain_beyond_the_cells(hexagonal, shift_px):
    def tilt(x, y):
        return SLOPE_PER_PX * (shift_px[0] * x + shift_px[1] * y)

    bench = replace(BENCH, hexagonal=hexagonal)
    assert error_rad(bench.sensor(), bench.image(tilt, seed=1), tilt) < 0.1


def test_local_slopes_may_carry_spots_into_other_cells(sensor):
    def saddle(x, y):  # The rim's spots move by 1.1 pitches.
        return SLOPE_PER_PX * 10 / DIAMETER_M * (x**2 - y**2)

    assert error_rad(sensor, BENCH.image(saddle, seed=2), saddle, 0.3) < 1.0  # Of 35 rad rms.


@pytest.mark.parametrize(
    "dark", [lambda at: abs(at - 25 + 20j) < 11, lambda at: at.real > 42], ids=["patch", "side"]
)
def test_missing_spots_are_bridged(sensor, dark):
    image = BENCH.image(warped, dark, seed=3)
    assert error_rad(sensor, image, warped, 0.3) < 0.25
    assert error_rad(BENCH.sensor(BENCH.image(dark=dark)), image, warped, 0.3) < 0.25


def test_a_lamp_may_light_more_than_the_pupil():
    aside = complex(*BENCH.centre) - BENCH.pitch * np.exp(1j * np.radians(BENCH.angle_deg))
    lamp = replace(BENCH, centre=(aside.real, aside.imag), diameter_px=134, obscuration=0).image()
    sensor = BENCH.sensor(lamp, centre=BENCH.centre)
    assert error_rad(sensor, BENCH.image(warped, seed=12), warped, 0.3) < 0.12
    assert error_rad(BENCH.sensor(lamp), BENCH.image(warped, seed=12), warped, 0.3) > 0.3


def test_hot_and_nan_pixels_are_repaired(sensor):
    image = BENCH.image(warped, seed=4)
    rng = np.random.default_rng(5)
    for value in (50000, np.nan, np.inf):
        image.flat[rng.choice(image.size, 25)] = value
    assert error_rad(sensor, image, warped, 0.3) < 0.15


def test_dark_gain_and_background():
    dark = np.random.default_rng(6).uniform(0, 200, BENCH.shape)
    reference, image = ((BENCH.image(phase) - OFFSET_ADU) / 2.5 + dark for phase in (None, warped))
    sensor = BENCH.sensor(reference, dark_adu=dark, gain_e_per_adu=2.5)
    lit = BENCH.lenslets()[2].sum()
    assert sensor.measure(image).flux_e == pytest.approx(BENCH.counts * lit, rel=1e-3)
    assert error_rad(sensor, image + 30, warped, 0.3) < 0.12


def test_a_measurement_does_not_depend_on_earlier_frames(sensor):
    image = BENCH.image(warped, seed=7).astype(">u2")
    before = image.copy()
    expected = BENCH.sensor().measure(image)
    sensor.measure(replace(BENCH, counts=90).image(warped, lambda at: at.imag > 30, seed=8))
    measured = sensor.measure(image)
    np.testing.assert_array_equal(measured.phase_rad, expected.phase_rad)
    np.testing.assert_array_equal(image, before)
    assert measured.r0_m == expected.r0_m


def test_a_flat_wavefront_has_a_large_finite_r0(sensor):
    assert sensor.measure(BENCH.image()).r0_m == pytest.approx(10 * DIAMETER_M)


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (replace(BENCH, counts=0).image(seed=9), "no light"),
        (np.full(BENCH.shape, np.nan), "no light"),
        (np.full(BENCH.shape, 65535, np.uint16), "no light"),
        (BENCH.image(dark=lambda at: at.real > -12, seed=10), "too few spots"),
        (np.random.default_rng(11).normal(90, 300, BENCH.shape), "scrambled spots|too few spots"),
    ],
    ids=["blank", "nan", "saturated", "vignetted", "noise"],
)
def test_unusable_frames(sensor, image, reason):
    with pytest.raises(UnusableFrameError, match=reason):
        sensor.measure(image)


def test_wrong_input_names_its_key(sensor):
    with pytest.raises(InputError, match=r"\(150, 160\).*wfs.reference"):
        sensor.measure(BENCH.image()[:, 1:])
    with pytest.raises(InputError, match=r"wfs.dark"):
        BENCH.sensor(dark_adu=np.zeros((3, 3)))
    with pytest.raises(InputError, match=r"wfs.reference has no usable spots"):
        BENCH.sensor(np.zeros(BENCH.shape))
    for diameter in (11, 208):
        with pytest.raises(InputError, match=r"wfs.pupil_diameter_px"):
            BENCH.sensor(pupil_diameter_px=diameter)
