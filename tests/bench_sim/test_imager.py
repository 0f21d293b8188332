"""The science camera's optics against closed forms, and the conventions of signs."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

from bench_sim import Bench
from bench_sim.band import gauss_rule, photon_spectrum
from bench_sim.imager import Imager
from bench_sim.pupil import Pupil
from rtspeckle.config.load import config_from_dict
from rtspeckle.errors import InputError

DIAMETER_M = 1.3
LAMBDA_OVER_D_MAS = np.degrees(700e-9 / DIAMETER_M) * 3600e3
PHOTONS = 2e6


def configure(resolution_px=2.7, telescope=(), camera=(), **simulation):
    scale = {"wavelength_nm": 700, "pixel_scale_mas": LAMBDA_OVER_D_MAS / resolution_px}
    calm = {"shape_px": (47, 56), "turbulence": "none", "photons": PHOTONS, "r0_m": 0.3}
    return config_from_dict(
        {
            "telescope": {"diameter_m": DIAMETER_M, **dict(telescope)},
            "camera": scale | dict(camera),
            "simulation": calm | simulation,
        }
    )


def image(*positional, **named):
    return Bench(configure(*positional, **named)).image(0)


def airy(shape=(47, 56), offset_px=(0, 0), resolution_px=2.7, hole=0.0, points=8):
    """Photons in each pixel behind an annular pupil, by Gauss's rule over the pixel."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    x = np.arange(shape[1])[:, None] + nodes / 2 - shape[1] // 2 - offset_px[0]
    y = np.arange(shape[0])[:, None] + nodes / 2 - shape[0] // 2 - offset_px[1]
    z = np.pi * np.hypot(x, y[:, :, None, None]) / resolution_px + 1e-30
    field = 2 * (special.j1(z) - hole * special.j1(hole * z)) / z
    intensity = field**2 / (1 - hole**2) * np.pi / 4 / resolution_px**2
    return PHOTONS * np.einsum("aibj,i,j->ab", intensity, weights / 2, weights / 2)


def assert_alike(got, expected):
    """Within 0.05 % of the peak everywhere, and so in the faint rings within 1 % on average."""
    assert np.abs(got - expected).max() < 5e-4 * expected.max()
    faint = expected < np.median(expected)
    assert np.abs(got - expected)[faint].sum() < 0.01 * expected[faint].sum()
    assert got.sum() == pytest.approx(expected.sum(), rel=5e-4)


@settings(max_examples=12)
@given(
    st.tuples(st.integers(24, 49), st.integers(24, 49)),
    st.tuples(st.floats(-4, 4), st.floats(-4, 4)),
    st.floats(0.9, 5),
    st.sampled_from([0.0, 0.33]),
)
def test_pixels_integrate_the_airy_pattern_at_any_scale(shape, offset_px, resolution_px, hole):
    got = image(resolution_px, {"obscuration": hole}, shape_px=shape, star_offset_px=offset_px)
    assert_alike(got, airy(shape, offset_px, resolution_px, hole))


def test_pixels_can_sample_at_a_point():
    assert_alike(image(camera={"integrate_pixels": False}), airy(points=1))


def test_a_phase_that_rises_along_x_moves_the_star_towards_positive_x():
    config = configure()
    imager = Imager(config, Pupil(config))
    ramp = 2 * np.pi * imager.pupil.x_m / DIAMETER_M
    got = PHOTONS * imager.image([(1.0, 1.2 * ramp - 0.5 * ramp[:, None], None)], 0.0, 0j)
    assert_alike(got, airy(offset_px=(1.2 * 2.7, -0.5 * 2.7)))


def test_companions_share_the_light_and_turn_from_x_towards_y():
    companions = [(8, -3, 0.2), (-5.5, 0, 0.004)]
    bench = Bench(configure(companions=companions, sky_angle_deg=30, sky_turn_deg_per_frame=20))
    assert bench.frame(3).angle_deg == 90
    expected = 0.796 * airy() + 0.2 * airy(offset_px=(3, 8)) + 0.004 * airy(offset_px=(0, -5.5))
    assert_alike(bench.image(3), expected)


def test_a_band_stretches_the_rings_but_leaves_a_companion_in_place():
    got = image(camera={"bandwidth_nm": 210}, companions=[(9, 4, 0.3)])
    stretches = 1 + 0.3 * (np.arange(40) - 19.5) / 40
    expected = [
        0.7 * airy(resolution_px=2.7 * stretch, points=3)
        + 0.3 * airy(offset_px=(9, 4), resolution_px=2.7 * stretch, points=3)
        for stretch in stretches
    ]
    assert_alike(got, np.mean(expected, axis=0))


def test_a_band_of_speckles_is_the_sum_of_its_colours():
    config = configure(camera={"bandwidth_nm": 230}, turbulence="von-karman")
    bench = Bench(config)
    x_m, field_px = bench.x_m, np.arange(-6, 7)
    point = configure(
        camera={"bandwidth_nm": 230, "integrate_pixels": False}, turbulence="von-karman"
    )
    expected = np.zeros((13, 13))
    for stretch in 1 + 230 / 700 * (np.arange(100) - 49.5) / 100:
        waves = np.exp(-2j * np.pi * np.outer(field_px / 2.7 / stretch, x_m / DIAMETER_M))
        field = waves @ (bench.aperture * np.exp(1j * bench.phase_rad(5) / stretch)) @ waves.T
        expected += np.abs(field / bench.aperture.sum()) ** 2 * np.pi / 4 / (2.7 * stretch) ** 2
    got = Bench(point).image(5)[17:30, 22:35] / PHOTONS
    assert np.abs(got - expected / 100).max() < 0.01 * got.max()


def test_a_spectrum_is_cut_to_the_band_and_keeps_its_moments(tmp_path):
    (tmp_path / "ramp.txt").write_text("600 0\n800 2\n")
    for bandwidth_nm, low, high in [(0, 0, 200), (100, 50, 150)]:
        camera = {"spectrum": tmp_path / "ramp.txt", "bandwidth_nm": bandwidth_nm}
        nodes, shares = gauss_rule(*photon_spectrum(configure(camera=camera).camera), 4)
        for n in range(8):
            moment = 2 / (n + 2) * (high ** (n + 2) - low ** (n + 2)) / (high**2 - low**2)
            assert shares @ (nodes - 600) ** n == pytest.approx(moment, rel=1e-5)
    (tmp_path / "blue.txt").write_text("400 1\n500 1\n")
    with pytest.raises(InputError, match="no photons from 650 to 750"):
        image(camera={"spectrum": tmp_path / "blue.txt", "bandwidth_nm": 100})


def test_light_from_beyond_the_frame_does_not_fold_into_it():
    config = configure(turbulence="von-karman", shape_px=(64, 64))
    narrow = Bench(config)
    wide = Bench(configure(turbulence="von-karman", shape_px=(160, 160)))
    rim = np.ones((64, 64), bool)
    rim[4:-4, 4:-4] = False
    narrow_rim = np.mean([narrow.image(index)[rim] for index in range(300)])
    wide_rim = np.mean([wide.image(index)[48:-48, 48:-48][rim] for index in range(300)])
    assert narrow_rim == pytest.approx(wide_rim, rel=0.04)
    assert 0.99 < wide.image(0).sum() / PHOTONS < 1


def test_blur_is_a_gaussian_and_the_scale_error_is_hidden_from_the_camera():
    profile = signal.windows.gaussian(15, 1.4)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    sharp = airy((61, 70), resolution_px=2.7 * 1.03)
    assert_alike(image(blur_px=1.4, scale_error=0.03), signal.convolve(sharp, kernel, "valid"))


def test_the_true_pupil_replaces_the_stated_one():
    assert_alike(image(telescope={"obscuration": 0.1}, obscuration=0.4), airy(hole=0.4))
    stated = {"spiders": 1, "spider_width_m": 0.12, "spider_angle_deg": 0}
    bench = Bench(configure(telescope=stated, spider_angle_deg=60))
    shadow = Bench(configure()).aperture - bench.aperture
    assert shadow.sum() * np.diff(bench.x_m)[0] ** 2 == pytest.approx(0.12 * 0.65, rel=0.01)
    direction = np.arctan2(shadow.sum(axis=1) @ bench.x_m, shadow.sum(axis=0) @ bench.x_m)
    assert np.degrees(direction) == pytest.approx(60, abs=0.2)


def test_illumination_shapes_the_intensity():
    bench = Bench(configure(illumination_slope=(0.3, -0.1), illumination_rim=0.6))
    x, y = np.meshgrid(bench.x_m / 0.65, bench.x_m / 0.65)
    inside = np.hypot(x, y) < 0.9
    expected = np.exp(0.3 * x - 0.1 * y) * 0.6 ** (x**2 + y**2)
    assert np.allclose(bench.aperture[inside] ** 2, expected[inside], rtol=1e-3)


def test_a_pupil_image_holds_intensity_in_stored_order(tmp_path):
    x, y = np.meshgrid(*[(np.arange(300) - 149.5) / 150] * 2)
    intensity = (np.hypot(x, y) < 1) * np.where((x > 0) & (y < 0), 0.25, 1.0)
    fits.writeto(tmp_path / "pupil.fits", intensity)
    bench = Bench(configure(telescope={"pupil": tmp_path / "pupil.fits"}))
    low, high = np.searchsorted(bench.x_m, [-0.3, 0.3])
    assert np.allclose(bench.aperture[np.ix_([low, high], [low, high])], [[1, 0.5], [1, 1]])
    area_m2 = bench.aperture.sum() * np.diff(bench.x_m)[0] ** 2
    assert area_m2 == pytest.approx(0.875 * np.pi * 0.65**2, rel=0.003)


def test_a_pupil_of_one_pinhole_still_gives_an_image(tmp_path):
    fits.writeto(tmp_path / "pinhole.fits", np.pad([[1.0]], ((50, 149), (120, 79))))
    spread = image(pupil=tmp_path / "pinhole.fits", static_phase_rad=0.1)
    assert 0 < spread.sum() < 0.1 * PHOTONS


def test_static_phase_lowers_the_peak_as_marechal_says_and_does_not_move_it():
    bench = Bench(configure(static_phase_rad=0.3))
    weights = bench.aperture**2
    assert np.average(bench.phase_rad(7) ** 2, weights=weights) == pytest.approx(0.09)
    assert np.average(bench.phase_rad(7) * bench.x_m, weights=weights) == pytest.approx(0, abs=1e-9)
    assert bench.image(7)[23, 28] / airy()[23, 28] == pytest.approx(np.exp(-0.09), abs=0.01)


def test_motion_during_the_exposure_and_scintillation_reach_the_image():
    windy = {"turbulence": "von-karman", "wind_m_s": 10}
    still = Bench(configure(**windy, frame_rate_hz=2000))
    mean = np.mean([still.image(index) for index in range(10, 31)], axis=0)
    moving = Bench(configure(**windy, frame_rate_hz=100, exposure_s=21 / 2000)).image(1)
    assert np.std(moving - mean) < 0.02 * np.std(moving - still.image(20))

    twinkling = Bench(configure(scintillation_index=0.3))
    peak = np.mean([twinkling.image(index)[23, 28] for index in range(40)]) / airy()[23, 28]
    assert peak == pytest.approx(1.3**-0.25, abs=0.01)  # the mean amplitude, squared


def test_a_bench_too_large_to_simulate_is_refused_by_name():
    with pytest.raises(InputError, match=r"D/r0 is 1300.*r0_m"):
        image(turbulence="kolmogorov", r0_m=0.001)
