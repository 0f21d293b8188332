"""The maximum a posteriori phase of one frame, with its flux and background."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.turbulence import CosineModes, kolmogorov_spectrum
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost

UNSEEN_INFORMATION = 0.6
"""The curvature assumed for a ripple whose halo is not seen, beside one whose halo is. Such ripples
still couple halo and core, and long steps along them leave the linear regime: with 0.05 a fit
takes half as many evaluations again."""


@dataclass(frozen=True)
class Prior:
    """Gaussian, about a predicted phase, with a Kolmogorov spectrum that a sensor caps."""

    centre: Array
    r0: float
    """In pupil samples, at the central wavelength."""
    known_below: float
    """The frequency, in cycles a sample, below which the prediction's error stops growing."""


@dataclass(frozen=True)
class Fit:
    """A phase with the flux and background that go with it."""

    phase: Array
    flux: float
    background: float
    expected: Array
    """m = flux x image + background, in electrons."""
    cost: float
    evaluations: int


class PhaseFitter:
    """L-BFGS on cosine modes, each scaled by its expected posterior spread."""

    def __init__(self, model: ImageModel) -> None:
        self.model = model
        size, window = model.sampling.pupil_size, model.sampling.window_px
        self.modes = CosineModes(size)
        self._kolmogorov = kolmogorov_spectrum(self.modes.frequency, 1.0).astype(np.float32)
        offset_px = self.modes.frequency * model.sampling.period_px
        self._in_window = 1 / (1 + (offset_px / (0.55 * window)) ** 12)
        self._minimiser = Minimiser(size * size + 2)
        self._phase, self._modes = np.empty((2, size, size), np.float32)
        self._by_image = np.empty((window, window), np.float32)

    def fit(
        self,
        exposure: Exposure,
        prior: Prior,
        start: Array | Fit | None = None,
        *,
        limit: int,
        settled_sigma: float = 0.0,
        soft: bool = False,
    ) -> Fit:
        """Minimise the Poisson cost plus the prior's, from `start` or else the prior's centre.

        Stops after `limit` evaluations, or when the statistic has settled to `settled_sigma`: a
        cost C above the minimum, spread over N modes, leaves it sqrt(2 C / N) sigma off.
        The image model is left at the fitted phase.
        """
        model, size = self.model, self.model.sampling.pupil_size
        if isinstance(start, Fit):
            phase, flux, background = start.phase, start.flux, start.background
        else:
            phase = prior.centre if start is None else start
            flux, background = guess_levels(exposure, model.forward(phase))
        spread, stiffness, measured = self.precondition(exposure, prior, flux, background)
        scales = np.sqrt(flux), _background_spread(exposure.electrons, exposure.variance)
        point = np.zeros(size * size + 2, np.float32)
        if phase is not prior.centre:
            point[:-2] = (self.modes.to_modes(phase - prior.centre) / spread).ravel()
        flat_spread, flat_stiffness, flat_modes = (
            spread.ravel(),
            stiffness.ravel(),
            self._modes.ravel(),
        )
        pixels = exposure.electrons, exposure.variance, exposure.valid
        image = self._by_image

        def levels(at: Array) -> tuple[float, float]:
            return flux + scales[0] * float(at[-2]), background + scales[1] * float(at[-1])

        def cost(at: Array, gradient: Array) -> float:
            nonlocal image
            np.multiply(at[:-2], flat_spread, out=flat_modes)
            self.modes.to_grid(self._modes, out=self._phase)
            self._phase += prior.centre
            image = model.forward(self._phase)
            value, *slopes = poisson_cost(image, *levels(at), *pixels, soft, self._by_image)
            self.modes.to_modes(model.backward(self._by_image), out=self._modes)
            gradient[-2], gradient[-1] = slopes[0] * scales[0], slopes[1] * scales[1]
            return value + _add_prior(at, flat_spread, flat_stiffness, flat_modes, gradient)

        settled = measured * settled_sigma**2 / 2
        value, evaluations = self._minimiser.run(cost, point, limit, settled)
        flux, background = levels(point)
        expected = image * np.float32(flux) + np.float32(background)
        return Fit(self._phase.copy(), flux, background, expected, value, evaluations)

    def precondition(
        self, exposure: Exposure, prior: Prior, flux: float, background: float
    ) -> tuple[Array, Array, float]:
        """Each mode's posterior spread, the prior's share of its curvature, and how many modes
        the frame measures.

        A ripple of the phase scatters light to one place in the halo. Its Fisher information is
        2 flux / pupil samples where that place is in the window and brighter than the noise.
        """
        area = 1 / float(np.sum(self.model.aperture**4))
        spectrum = self._kolmogorov * np.float32(prior.r0 ** (-5 / 3))
        halo = spectrum * np.float32(flux / self.model.sampling.period_px**2)
        noise = np.float32(max(background, 0) + exposure.variance[::8, ::8].mean())
        information = np.float32(2 * flux / area) * (
            UNSEEN_INFORMATION + (1 - UNSEEN_INFORMATION) * self._in_window * halo / (halo + noise)
        )
        cap = np.float32(kolmogorov_spectrum(prior.known_below, prior.r0))
        # Tilt, focus and the like drift between sensor and camera, whatever the sensor's quality.
        precision = 1 / (np.minimum(spectrum, cap) + np.float32(1e-4) * spectrum)
        variance = 1 / (information + precision)
        measured = float(np.mean(information * variance)) * area
        return np.sqrt(variance), precision * variance, measured


def guess_levels(exposure: Exposure, image: Array) -> tuple[float, float]:
    """Flux and background that match the frame's sums, all over and where the model is faint."""
    valid = exposure.valid.ravel()
    electrons, model = exposure.electrons.ravel(), image.ravel()
    faint = valid * (model < 0.1 * model.mean())
    rows = np.array([[valid @ model, valid.sum()], [faint @ model, faint.sum()]], float)
    if rows[1, 1] < 16:
        return max(float(valid @ electrons / rows[0, 0]), 1.0), 0.0
    flux, background = np.linalg.solve(rows, [valid @ electrons, faint @ electrons])
    return max(float(flux), 1.0), float(background)


@kernel
def _background_spread(electrons: Array, variance: Array) -> float:
    total = float32(0)
    for y in range(electrons.shape[0]):
        for x in range(electrons.shape[1]):
            total += float32(1) / (max(electrons[y, x], float32(1)) + variance[y, x])
    return 1 / np.sqrt(float(total))


@kernel
def _add_prior(
    point: Array, spread: Array, stiffness: Array, by_mode: Array, gradient: Array
) -> float:
    """Overwrite the modes' part of `gradient`, and return the prior's cost."""
    cost = float32(0)
    for i in range(len(spread)):
        pull = stiffness[i] * point[i]
        gradient[i] = spread[i] * by_mode[i] + pull
        cost += pull * point[i]
    return 0.5 * cost
