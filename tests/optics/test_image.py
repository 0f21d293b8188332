import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, special

from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.pixels import design_stencil
from rtspeckle.optics.pupil import Pupil, sample_aperture
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Companion, Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes
from rtspeckle.optics.warp import rotation, warp

SIZE, DIAMETER = 40, 33.7
LOPSIDED = Pupil(0.3, 3, 0.04, 17.0, (0.1, -0.05, 0.1, 0.03, 0.0, 0.0))


class Optics:
    def __init__(self, model, scene):
        self.model, self.scene = model, scene
        self.sampling, self.aperture = model.sampling, scene.aperture

    def evaluate(self, phase, **parts):
        return self.model.evaluate(Wavefront(phase, **parts), self.scene)

    def image(self, phase, **parts):
        return self.evaluate(phase, **parts).image.copy()


def model_of(
    resolution_px,
    window=48,
    oversampling=1,
    band=0.0,
    count=1,
    pupil=LOPSIDED,
    companions=(),
    **pixels,
):
    sampling = Sampling(window, SIZE, DIAMETER * resolution_px, oversampling, count)
    aperture = sample_aperture(pupil, DIAMETER, SIZE)
    scene = Scene.of_star(sampling, Band.flat(band), aperture, resolution_px, **pixels)
    return Optics(ImageModel(sampling, Band.flat(band)), scene.with_companions(companions))


def some_phase(seed=0):
    modes = CosineModes(SIZE)
    noise = np.random.default_rng(seed).standard_normal((SIZE, SIZE), np.float32)
    phase = modes.to_grid(noise / (1 + (modes.frequency / 0.04) ** 2))
    return phase * np.float32(1.7 / phase.std())


def plain_image(model, phase, x, y, wavelength=1.0):
    """The definition, as one complex float64 matrix transform at any points."""
    period = model.sampling.period_px * wavelength
    along_y, along_x = (
        np.exp(-2j * np.pi * np.outer(at, np.arange(SIZE) - (SIZE - 1) / 2) / period)
        for at in (y, x)
    )
    field = model.aperture * np.exp(1j * phase.astype(float) / wavelength)
    return np.abs(along_y @ field @ along_x.T / period) ** 2


def plain_pixels(model, phase, wavelength=1.0, dx=0.0, dy=0.0):
    """Integrated over each pixel by Gauss-Legendre quadrature."""
    window = model.sampling.window_px
    nodes, weights = np.polynomial.legendre.leggauss(6)
    points = (np.arange(window)[:, None] - (window - 1) / 2 + nodes / 2).ravel()
    image = plain_image(model, phase, points - dx, points - dy, wavelength)
    return np.einsum("yaxb,a,b->yx", image.reshape(window, 6, window, 6), weights, weights) / 4


def misfit(image, wanted, rim=8):
    return np.abs(image - wanted)[rim:-rim, rim:-rim].max() / wanted.max()


def test_point_sampled_image_is_the_plain_transform():
    model, phase = model_of(2.9, integrate=False), some_phase() + np.float32(40)
    axis = np.arange(48) - 23.5
    assert misfit(model.image(phase), plain_image(model, phase, axis, axis), rim=1) < 2e-5


@pytest.mark.parametrize(
    ("resolution_px", "oversampling"), [(4.3, 1), (2.6, 1), (1.4, 2), (0.9, 3)]
)
def test_pixels_integrate_over_their_area(resolution_px, oversampling):
    model, phase = model_of(resolution_px, 32, oversampling), some_phase()
    assert misfit(model.image(phase), plain_pixels(model, phase), rim=5) < 3e-4


def test_a_flat_wavefront_gives_the_obscured_airy_pattern():
    model = model_of(3.3, pupil=Pupil(obscuration=0.3), integrate=False)
    axis = np.arange(48) - 23.5
    v = np.pi * np.hypot(axis, axis[:, None]) / 3.3
    field = (2 * special.j1(v) - 0.3 * 2 * special.j1(0.3 * v)) / v
    airy = np.pi / 4 / 3.3**2 / (1 - 0.3**2) * field**2
    image = model.image(np.zeros((SIZE, SIZE), np.float32))
    # Unit flux counts the light that the pupil grid holds, which is all but 3 %.
    assert image.max() / airy.max() == pytest.approx(1.02, abs=0.02)
    assert misfit(image / image.max(), airy / airy.max(), rim=1) < 2e-4


def test_a_phase_rising_along_x_moves_the_star_towards_x():
    model = model_of(3.1)
    ramp = np.arange(SIZE, dtype=np.float32) * 2 * np.pi / np.float32(model.sampling.period_px)
    image = model.image(5.5 * ramp - 2.5 * ramp[:, None])
    assert np.unravel_index(image.argmax(), image.shape) == (23.5 - 2.5, 23.5 + 5.5)


def test_vanes_run_from_x_towards_y():
    aperture = sample_aperture(Pupil(0.0, 1, 0.15, 90.0), DIAMETER, SIZE)
    assert aperture[30, 20] == pytest.approx(0, abs=0.06)
    assert aperture[[10, 20, 20], [20, 10, 30]] == pytest.approx(1, abs=0.06)


def test_a_pupil_image_gives_the_drawn_aperture():
    y, x = (np.indices((300, 300)) - 149.5) / 150
    image = ((np.hypot(x, y) < 1) & (np.hypot(x, y) > 0.3)) * 700.0
    drawn = sample_aperture(Pupil(0.3), DIAMETER, SIZE)
    assert np.abs(sample_aperture(Pupil(image=image), DIAMETER, SIZE) - drawn).max() < 0.03


def test_a_band_is_the_sum_over_wavelengths_and_a_companion_keeps_its_place():
    model, phase = (
        model_of(3.6, band=0.3, count=8, companions=(Companion(3.4, -1.7, 0.3),)),
        some_phase(),
    )
    wavelengths = 1 + 0.3 * (np.arange(40) - 19.5) / 40
    star, other = (
        np.mean([plain_pixels(model, phase, each, *at) for each in wavelengths], axis=0)
        for at in ((0, 0), (3.4, -1.7))
    )
    assert misfit(model.image(phase), 0.7 * star + 0.3 * other, rim=10) < 5e-4
    assert misfit(model.evaluate(phase).point_image(), star) < 5e-4


def test_quadrature_of_a_sloped_spectrum_has_its_moments():
    band = Band.from_spectrum(np.array([0.85, 0.9, 1.2]), np.array([0.0, 3.0, 1.0]))
    nodes, weights = band.quadrature(3)
    wavelengths = np.linspace(0.85, 1.2, 20001)
    density = np.interp(wavelengths, [0.85, 0.9, 1.2], [0, 3, 1])
    for power in range(6):
        wanted = np.average(wavelengths**-power, weights=density)
        assert weights @ nodes**power == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(("resolution_px", "oversampling", "count"), [(3.2, 1, 1), (1.6, 2, 3)])
def test_the_adjoint_is_the_gradient(resolution_px, oversampling, count):
    model = model_of(
        resolution_px,
        32,
        oversampling,
        0.2 * (count > 1),
        count,
        blur_variance_px2=0.2,
        companions=(Companion(-4.3, 2.6, 0.2),),
    )
    rng, phase = np.random.default_rng(1), some_phase()
    weights = rng.standard_normal((32, 32), np.float32)
    gradient = model.evaluate(phase).adjoint(weights).phase.copy()
    step = gradient * np.float32(0.02 / np.abs(gradient).max())
    costs = [np.sum(model.image(phase + sign * step) * weights, dtype=float) for sign in (1, -1)]
    assert (costs[0] - costs[1]) / 2 == pytest.approx(np.sum(gradient * step), rel=2e-3)


@pytest.mark.parametrize("name", ["phase", "log_amplitude", "dispersion_px"])
def test_the_adjoint_is_the_gradient_under_a_real_sky(name):
    model = model_of(3.2, 32, band=0.1, count=3)
    parts = {"phase": some_phase(), "log_amplitude": some_phase(1) / 9}
    parts["dispersion_px"] = np.array([[1.3, -0.7], [0.2, 0.3]])
    weights = np.random.default_rng(1).standard_normal((32, 32), np.float32)
    gradient = getattr(model.evaluate(**parts).adjoint(weights), name).copy()
    step = gradient * np.float32(0.02 / np.abs(gradient).max())
    costs = [
        np.sum(model.image(**parts | {name: parts[name] + sign * step}) * weights, dtype=float)
        for sign in (1, -1)
    ]
    assert (costs[0] - costs[1]) / 2 == pytest.approx(np.sum(gradient * step), rel=3e-3)


def test_motion_is_the_mean_of_two_moments_and_dispersion_moves_each_wavelength():
    model, phase, motion = model_of(3.4, band=0.06, count=5), some_phase(), some_phase(1) / 6
    redness = (np.arange(24) - 11.5) / 24
    wanted = [
        plain_pixels(model, phase + sign * motion, 1 + 0.06 * each, 2.5 * each, -1.5 * each)
        for each in redness
        for sign in (1, -1)
    ]
    moments = np.array([[0 * motion, -motion], [0 * motion, motion]])
    image = model.image(phase, motion=moments, dispersion_px=np.array([[2.5, -1.5], [0, 0]]))
    assert misfit(image, np.mean(wanted, axis=0)) < 1e-3


def test_an_evaluation_never_answers_with_another_ones_arrays():
    model, weights = model_of(3.1), np.ones((48, 48), np.float32)
    first, second = model.evaluate(some_phase(0)), model.evaluate(some_phase(1))
    for use in (lambda: first.image, first.point_image, lambda: first.adjoint(weights)):
        with pytest.raises(RuntimeError, match="later evaluation"):
            use()
    once = second.adjoint(weights).phase.copy()
    assert np.array_equal(second.adjoint(weights).phase, once)


@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(0, 0.5))
def test_a_stencil_and_its_adjoint_agree(dx, dy, blur):
    stencil = design_stencil(0.35, dx, dy, 0.4, 1.0, blur)
    left, right, forward, backward = np.random.default_rng(2).standard_normal(
        (4, 20, 20), np.float32
    )
    stencil.apply(left, forward)
    stencil.adjoint().apply(right, backward)
    assert np.vdot(forward, right) == pytest.approx(np.vdot(left, backward), abs=1e-4)


def test_blur_adds_its_variance():
    axis = np.arange(48) - 23.5
    source = np.exp(-(axis**2 + axis[:, None] ** 2) / (2 * 2.5**2)).astype(np.float32)
    blurred = np.empty_like(source)
    design_stencil(0.33, box=1.0, blur_variance=0.3).apply(source, blurred)
    variance = np.average(axis**2, weights=blurred.sum(axis=0))
    assert variance == pytest.approx(2.5**2 + 0.3 + 1 / 12, abs=0.01)


def test_cosine_modes_are_the_orthonormal_transform_with_its_frequencies():
    modes, phase = CosineModes(SIZE), some_phase()
    axis = np.arange(SIZE) / (2 * SIZE)
    response = np.exp(-np.hypot(axis, axis[:, None]).clip(1 / (4 * SIZE)) / 0.1)
    wanted = fft.idctn(fft.dctn(phase, norm="ortho") * response, norm="ortho")
    filtered = modes.to_grid(modes.to_modes(phase) * np.exp(-modes.frequency / np.float32(0.1)))
    assert filtered == pytest.approx(wanted, abs=2e-5)


def test_warp_is_exact_for_a_quadratic():
    def surface(x, y):
        return 0.3 * x - 0.2 * y + 0.05 * x * y + 0.02 * x * x

    y, x = np.indices((41, 30)) - np.array([20, 14.5])[:, None, None]
    turned = warp(surface(x, y).astype(np.float32), 1.1 * rotation(25), np.array([0.4, -1.3]), 12)
    v, u = np.indices((12, 12)) - 5.5
    at = 1.1 * (u + 1j * v) * np.exp(1j * np.radians(25)) + (0.4 - 1.3j)
    assert turned == pytest.approx(surface(at.real, at.imag), abs=1e-4)


@pytest.mark.parametrize("resolution_px", [2.5, 2.8, 3.0, 3.7, 6.0])
def test_the_pixel_stencil_imitates_no_source_above_two_ten_millionths(resolution_px):
    stencil = design_stencil(1 / resolution_px, box=1.0)
    frequency = np.linspace(-1, 1, 801) / resolution_px
    lags = stencil.start_x + np.arange(stencil.taps.shape[1])
    error = np.exp(2j * np.pi * np.outer(frequency, lags)) @ stencil.taps[1] - np.sinc(frequency)
    power = (1 - np.abs(frequency) * resolution_px) ** 1.5
    sources = np.exp(-2j * np.pi * np.outer(np.arange(-20, 21), frequency)) @ (error * power)
    assert np.abs(sources).max() / power.sum() < 2e-7
