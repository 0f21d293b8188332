"""The maximum a posteriori wavefront of one frame, with its flux and background."""

import functools
import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.image import Evaluation, ImageModel
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes
from rtspeckle.retrieval.blocks import Information, Unknowns
from rtspeckle.retrieval.descent import Descent, Stage
from rtspeckle.retrieval.draft import WIDEST_BAND, Drafts
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.likelihood import Exposure
from rtspeckle.retrieval.prior import Prior

FULL_PATIENCE = 4.0
"""A factor of the rule for stopping. A fit ends with the four evaluations that the rule needs, on
the full model, and takes more only if the drafts have misled it."""
DRAFT_PATIENCE = 1.3
"""The same on the draft before it."""


@dataclass(frozen=True)
class Schedule:
    """How long a fit goes on, and on which models."""

    limit: int
    """The most evaluations on a model."""
    settled_sigma: float = 0.0
    """It stops when the statistic has settled to this: a cost C above the minimum, spread over N
    unknowns, leaves it sqrt(2 C / N) sigma off."""
    resolution_px: float | None = None
    """With lambda/D, all but the last steps are taken on a cheaper model."""
    steps: tuple[int, ...] = ()
    """Another fit's evaluations on each model, to be repeated in place of those rules."""


@dataclass(frozen=True)
class Knots:
    """An exposure's part of a movie, from which its fit can go on."""

    base: Array
    """As in `Problem`: [moment, y, x]."""
    waves: Array
    """As in `MovieGaussian`: [moment, wave]."""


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
    steps: tuple[int, ...] = ()
    """The evaluations in each of its stages."""
    knots: Knots | None = None

    @property
    def evaluations(self) -> int:
        return sum(self.steps)

    @property
    def phase(self) -> Array:
        return self.wavefront.phase


class Fitter:
    """L-BFGS on a prior's blocks of unknowns. It holds work arrays, and belongs to one caller."""

    def __init__(self, model: ImageModel) -> None:
        self.model = model
        self.modes = CosineModes(model.sampling.pupil_size)
        self._minimiser = functools.cache(Minimiser)
        self._is_narrow = model.band.width < WIDEST_BAND
        self._drafts = functools.cache(functools.partial(Drafts, model.sampling, model.band))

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

        `limit` and `settled_sigma` are as in a `Schedule`.
        """
        stage = Stage(self.model, scene, exposure, limit, settled_sigma, soft)
        return self._descend(exposure, scene, prior, start, [stage])

    def fit_in_stages(
        self,
        exposure: Exposure,
        scene: Scene,
        prior: Prior,
        start: Wavefront | Fit | None,
        schedule: Schedule,
    ) -> Fit:
        """As `fit`, by a schedule."""
        limit, settled_sigma, resolution_px, steps = astuple(schedule)
        stages = [Stage(self.model, scene, exposure, limit, settled_sigma)]
        drafts = None
        if resolution_px is not None and self._is_narrow:
            drafts = self._drafts(resolution_px)
        if drafts and (sampled := drafts.exposure(exposure)) is not None:
            patient = settled_sigma * DRAFT_PATIENCE
            draft = Stage(drafts.model, drafts.scene(scene), sampled, limit, patient)
            stages = [draft, replace(stages[0], settled_sigma=settled_sigma * FULL_PATIENCE)]
        for index, count in enumerate(steps):
            stages[index] = replace(stages[index], limit=count, settled_sigma=0.0)
        return self._descend(exposure, scene, prior, start, stages)

    def _descend(
        self,
        exposure: Exposure,
        scene: Scene,
        prior: Prior,
        start: Wavefront | Fit | None,
        stages: list[Stage],
    ) -> Fit:
        if isinstance(start, Fit):
            wavefront, flux, background = start.wavefront, max(start.flux, 1.0), start.background
        else:
            wavefront, first = start or prior.wavefront, stages[0]
            image = first.model.evaluate(wavefront, first.scene).image
            flux, background = guess_levels(first.exposure, image)
            background *= first.model.zoom**2
        information = self.information(exposure, scene, prior, flux, background)
        unknowns = Unknowns(prior.blocks(information))
        spreads = math.sqrt(flux), background_spread(exposure.electrons, exposure.variance)
        descent = Descent(self._minimiser(unknowns.size + 2), unknowns, (flux, background), spreads)
        if start is not None:
            unknowns.locate(wavefront, descent.point)
        for stage in stages:
            cost, wavefront, evaluation = descent.run(stage, is_last=stage is stages[-1])
        return fit_of(wavefront, evaluation, *descent.levels(descent.point), cost, descent.steps)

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
    steps: tuple[int, ...] = (),
) -> Fit:
    """The fit that these values make, from the wavefront's evaluation."""
    expected = evaluation.image * np.float32(flux) + np.float32(background)
    if evaluation.scene.companions:
        star = evaluation.point_image() * np.float32(flux)
    else:
        star = expected - np.float32(background)
    return Fit(wavefront, flux, background, expected, star, cost, steps)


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
def background_spread(electrons: Array, variance: Array) -> float:
    """The error that noise gives a level under all the pixels."""
    total = float32(0)
    for y in range(electrons.shape[0]):
        for x in range(electrons.shape[1]):
            total += float32(1) / (max(electrons[y, x], float32(1)) + variance[y, x])
    return 1 / np.sqrt(float(total))
