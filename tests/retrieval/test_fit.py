import numpy as np
import pytest
from scipy import ndimage

from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.pupil import Pupil, sample_aperture
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.draft import Drafts
from rtspeckle.retrieval.fit import Fitter, Schedule
from rtspeckle.retrieval.gerchberg_saxton import gerchberg_saxton
from rtspeckle.retrieval.goodness import core_of, find_outliers, goodness_of_fit
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost
from rtspeckle.retrieval.prior import Prior
from rtspeckle.retrieval.registration import correlate_speckles, find_peak

SIZE, DIAMETER, WINDOW, R0 = 48, 43.0, 96, 7.0
FLUX, BACKGROUND = 3e6, 4.0
SAMPLING = Sampling(WINDOW, SIZE, DIAMETER * 3.1)
STAR = Scene.of_star(SAMPLING, Band.flat(0), sample_aperture(Pupil(0.2), DIAMETER, SIZE), 3.1)
STAGED = Schedule(99, 0.2, 3.1)


@pytest.fixture(scope="module")
def fitter():
    return Fitter(ImageModel(SAMPLING, Band.flat(0)))


def scene(fitter, seed):
    """A noisy frame, its true phase, and a prior that knows only that phase's large scales."""
    rng, modes = np.random.default_rng(seed), fitter.modes
    spread = np.sqrt(kolmogorov_spectrum(modes.frequency.clip(0.03), R0))
    phase = modes.to_grid(np.float32(spread * rng.standard_normal((SIZE, SIZE))))
    expected = FLUX * fitter.model.image(Wavefront(phase), STAR) + BACKGROUND
    electrons = rng.poisson(expected.clip(0)) + 1.5 * rng.standard_normal(expected.shape)
    ones = np.ones((WINDOW, WINDOW), np.float32)
    prior = Prior(ndimage.gaussian_filter(phase, 1.3), R0, 0.1)
    return Exposure(np.float32(electrons), 2.25 * ones, ones), phase, prior


def phase_error(fitter, phase, truth):
    """Over the scales whose light falls in the window."""
    error = fitter.modes.to_grid(
        fitter.modes.to_modes(phase - truth) * (fitter.modes.frequency < 0.3)
    )
    return np.std(error[STAR.aperture > 0.7 * STAR.aperture.max()])


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_recovers_phase_flux_and_background(fitter, seed):
    exposure, truth, prior = scene(fitter, seed)
    fit = fitter.fit(exposure, STAR, prior, limit=150, settled_sigma=0.05)
    assert phase_error(fitter, prior.centre, truth) > 0.2
    assert 0.005 < phase_error(fitter, fit.phase, truth) < 0.04
    assert fit.flux == pytest.approx(FLUX, rel=3e-3)
    assert fit.background == pytest.approx(BACKGROUND, abs=0.4)
    assert 0.75 < goodness_of_fit(exposure, fit.expected, core_of(WINDOW, 20)) < 1.0
    assert fit.evaluations < 100


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_in_stages_ends_as_well_as_a_plain_one_and_can_be_repeated(fitter, seed):
    exposure, truth, prior = scene(fitter, seed)
    plain = fitter.fit(exposure, STAR, prior, limit=99, settled_sigma=0.2)
    staged = fitter.fit_in_stages(exposure, STAR, prior, None, STAGED)
    assert len(staged.steps) == 2
    assert staged.cost < plain.cost + 0.02 * WINDOW**2
    assert phase_error(fitter, staged.phase, truth) < 1.15 * phase_error(fitter, plain.phase, truth)
    again = fitter.fit_in_stages(exposure, STAR, prior, None, Schedule(99, 0, 3.1, staged.steps))
    np.testing.assert_array_equal(again.expected, staged.expected)


def test_a_mosaic_s_pixels_are_not_resampled(fitter):
    exposure, _, prior = scene(fitter, 0)
    mosaic = exposure.without(np.indices((WINDOW, WINDOW)).sum(axis=0) % 2 == 1)
    fit = fitter.fit_in_stages(mosaic, STAR, prior, None, STAGED)
    assert len(fit.steps) == 1
    assert goodness_of_fit(mosaic, fit.expected, core_of(WINDOW, 20)) < 1


def test_gerchberg_saxton_improves_on_its_start(fitter):
    exposure, truth, prior = scene(fitter, 3)
    phase = gerchberg_saxton(
        fitter.model, exposure, STAR, prior.wavefront, FLUX, BACKGROUND, 60
    ).phase
    assert phase_error(fitter, phase, truth) < 0.3 * phase_error(fitter, prior.centre, truth)


def test_a_fit_from_another_frames_prior_is_a_bad_one(fitter):
    exposure, prior = scene(fitter, 4)[0], scene(fitter, 5)[2]
    fit = fitter.fit(exposure, STAR, prior, limit=30)
    assert goodness_of_fit(exposure, fit.expected, core_of(WINDOW, 20)) > 2


def test_a_cosmic_ray_is_found_and_a_clean_frame_has_no_outlier(fitter):
    exposure, _, prior = scene(fitter, 6)
    fit = fitter.fit(exposure, STAR, prior, limit=60)
    assert find_outliers(exposure, fit.expected, 0.9) is None
    exposure.electrons[30, 61] += 25 * np.sqrt(fit.expected[30, 61])
    fit = fitter.fit(exposure, STAR, prior, limit=60)
    assert np.argwhere(find_outliers(exposure, fit.expected, 1.0)).tolist() == [[30, 61]]


def test_the_cost_is_the_poisson_deviance():
    rng = np.random.default_rng(7)
    image = rng.uniform(0.1, 3, (9, 21)).astype(np.float32)
    electrons = np.float32(rng.poisson(400 * image + 6))
    variance, valid = np.full_like(image, 2.5), np.float32(rng.random(image.shape) > 0.2)
    gradient = np.empty_like(image)
    cost, *slopes = poisson_cost(image, 410.0, 5.0, electrons, variance, valid, False, gradient)
    mu, d = 410.0 * image.astype(float) + 7.5, electrons + 2.5
    assert cost == pytest.approx(np.sum(valid * (mu - d - d * np.log(mu / d))), rel=1e-4)
    score = valid * (1 - d / mu)
    assert gradient == pytest.approx(410 * score, abs=0.01)
    assert slopes == pytest.approx([np.sum(score * image), score.sum()], rel=1e-3)


@pytest.mark.parametrize("soft", [False, True])
def test_the_gradient_matches_the_cost_even_for_wild_pixels(soft):
    electrons, ones = np.float32([[-4, 0, 3, 900, 1e5]]), np.ones((1, 5), np.float32)

    def cost(flux):
        return poisson_cost(ones, flux, 0.0, electrons, ones, ones, soft, np.empty_like(ones))

    assert (cost(52.0)[0] - cost(48.0)[0]) / 4 == pytest.approx(cost(50.0)[1], rel=5e-3)


def test_the_minimiser_finds_the_bottom_of_rosenbrocks_valley_with_no_needless_gradient():
    values, differentiated = [], []

    def cost(point):
        x, y = point
        values.append(float((x - 1.5) ** 2 + 10 * (y - x * x) ** 2))

        def slopes(gradient):
            differentiated.append(values[-1])
            gradient[:] = 2 * (x - 1.5) - 40 * x * (y - x * x), 20 * (y - x * x)

        return values[-1], slopes

    point = np.float32([-1.2, 0.7])
    lowest, evaluations = Minimiser(2).run(cost, point, 200, 1e-10)
    assert point == pytest.approx([1.5, 2.25], abs=2e-3)
    assert (lowest, evaluations) == (values[-1], len(values))
    accepted = [value for index, value in enumerate(values) if value == min(values[: index + 1])]
    assert differentiated == accepted[:-1] and len(accepted) < len(values)


def test_registration_finds_a_shift_to_a_tenth_of_a_pixel(fitter):
    _, truth, prior = scene(fitter, 8)
    predicted = fitter.model.image(prior.wavefront, STAR)
    measured = fitter.model.evaluate(Wavefront(truth), STAR).point_image(3.3, -6.6)
    shift, match = find_peak(correlate_speckles(measured, predicted, 3.1))
    assert shift == pytest.approx([3.3, -6.6], abs=0.1)
    assert 0.8 < match < 1


def test_lone_masked_pixels_leave_the_draft_s_other_samples_within_their_noise(fitter):
    exposure, drafts = scene(fitter, 0)[0], Drafts(SAMPLING, Band.flat(0), 3.1)
    hot = np.zeros((WINDOW, WINDOW), bool)
    hot[30:66:7, 30:66:7] = True
    whole, masked = drafts.exposure(exposure), drafts.exposure(exposure.without(hot))
    errors = (masked.electrons - whole.electrons) ** 2 / (whole.electrons.clip(0) + whole.variance)
    assert np.mean(errors[24:40, 24:40] * masked.valid[24:40, 24:40]) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_saturated_speckle_costs_a_fit_in_stages_no_steps_and_no_depth(fitter, seed):
    exposure, _, prior = scene(fitter, seed)
    clipped = exposure.without(exposure.electrons >= np.sort(exposure.electrons, None)[-7])
    plain = fitter.fit(clipped, STAR, prior, limit=99, settled_sigma=0.2)
    staged = fitter.fit_in_stages(clipped, STAR, prior, None, STAGED)
    assert staged.steps[-1] == 4
    assert staged.cost < plain.cost + 0.01 * WINDOW**2


def test_a_fit_that_its_draft_has_misled_goes_on_with_the_full_model(fitter, monkeypatch):
    (exposure, _, prior), other = scene(fitter, 0), scene(fitter, 1)[0]
    blend, resample = 0.9 * exposure.electrons + 0.1 * other.electrons, Drafts.exposure
    monkeypatch.setattr(Drafts, "exposure", lambda self, e: resample(self, e.with_electrons(blend)))
    fit = fitter.fit_in_stages(exposure, STAR, prior, None, STAGED)
    assert fit.steps[-1] > 4
    assert goodness_of_fit(exposure, fit.expected, core_of(WINDOW, 20)) < 1
