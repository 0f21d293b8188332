"""The maximum a posteriori wavefront of one frame, with its flux and background."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.image import Evaluation, ImageModel
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes
from rtspeckle.retrieval.blocks import Information, Unknowns
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost
from rtspeckle.retrieval.prior import Prior


@dataclass(frozen=True)
class Fit:
    """A wavefront with the flux and background that go with it. It owns its arrays."""

    wavefront: Wavefront
    flux: float
    background: float
    expected: Array
    """m = flux x image + background, in electrons."""
    star: Array
    """All the light as one star, without the background: the statistic's template."""
    cost: float = 0.0
    evaluations: int = 0

    @property
    def phase(self) -> Array:
        return self.wavefront.phase


class Fitter:
    """L-BFGS on a prior's blocks of unknowns. It holds work arrays, and belongs to one caller."""

    def __init__(self, model: ImageModel) -> None:
        self.model = model
        self.modes = CosineModes(model.sampling.pupil_size)
        self._minimisers: dict[int, Minimiser] = {}
        self._by_image = np.empty((model.sampling.window_px,) * 2, np.float32)

    def fit(
        self,
        exposure: Exposure,
        scene: Scene,
        prior: Prior,
        start: Wavefront | Fit | None = None,
        *,
        limit: int,
        settled_sigma: float = 0.0,
        soft: bool = False,
    ) -> Fit:
        """Minimise the Poisson cost plus the prior's, from `start` or else the prior's centre.

        Stops after `limit` evaluations, or when the statistic has settled to `settled_sigma`: a
        cost C above the minimum, spread over N modes, leaves it sqrt(2 C / N) sigma off.
        """
        model = self.model
        if isinstance(start, Fit):
            wavefront, flux, background = start.wavefront, start.flux, start.background
        else:
            wavefront = start or prior.wavefront
            flux, background = guess_levels(exposure, model.evaluate(wavefront, scene).image)
        unknowns = Unknowns(
            prior.blocks(self.information(exposure, scene, prior, flux, background))
        )
        scales = np.sqrt(flux), _background_spread(exposure.electrons, exposure.variance)
        point = np.zeros(unknowns.size + 2, np.float32)
        if start is not None:
            unknowns.locate(wavefront, point)
        pixels = exposure.electrons, exposure.variance, exposure.weight
        evaluation = None

        def levels(at: Array) -> tuple[float, float]:
            return flux + scales[0] * float(at[-2]), background + scales[1] * float(at[-1])

        def cost(at: Array, gradient: Array) -> float:
            nonlocal evaluation, wavefront
            wavefront = unknowns.wavefront(at)
            evaluation = model.evaluate(wavefront, scene)
            value, *slopes = poisson_cost(
                evaluation.image, *levels(at), *pixels, soft, self._by_image
            )
            gradient[-2], gradient[-1] = slopes[0] * scales[0], slopes[1] * scales[1]
            return value + unknowns.pull(at, evaluation.adjoint(self._by_image), gradient)

        if len(point) not in self._minimisers:
            self._minimisers[len(point)] = Minimiser(len(point))
        settled = unknowns.measured * settled_sigma**2 / 2
        value, evaluations = self._minimisers[len(point)].run(cost, point, limit, settled)
        assert evaluation is not None
        return fit_of(wavefront, evaluation, *levels(point), value, evaluations)

    def information(
        self, exposure: Exposure, scene: Scene, prior: Prior, flux: float, background: float
    ) -> Information:
        noise = max(background, 0) + exposure.variance[::8, ::8].mean()
        return Information(self.model.sampling, self.modes, scene, flux, noise, prior.r0)


def fit_of(
    wavefront: Wavefront,
    evaluation: Evaluation,
    flux: float,
    background: float,
    cost: float = 0.0,
    evaluations: int = 0,
) -> Fit:
    """The fit that these values make, from the wavefront's evaluation."""
    expected = evaluation.image * np.float32(flux) + np.float32(background)
    if evaluation.scene.companions:
        star = evaluation.point_image() * np.float32(flux)
    else:
        star = expected - np.float32(background)
    return Fit(wavefront, flux, background, expected, star, cost, evaluations)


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
