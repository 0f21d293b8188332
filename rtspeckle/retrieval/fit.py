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
"""After a draft, `settled_sigma` is multiplied by this on the full model. The fit then ends after
the four evaluations that the stopping rule needs, unless the draft has misled it."""
DRAFT_PATIENCE = 1.3
"""The factor of `settled_sigma` on the draft."""


@dataclass(frozen=True)
class Schedule:
    """How long a fit goes on, and on which models."""

    limit: int
    """The most evaluations of the cost in each stage."""
    settled_sigma: float = 0.0
    """The fit stops when the detection statistic is within this many sigma of its final value. A
    cost C above the minimum, spread over N unknowns, leaves it sqrt(2 C / N) sigma off."""
    resolution_px: float | None = None
    """lambda/D. If it is given, all but the last steps are taken on a cheaper draft model."""
    steps: tuple[int, ...] = ()
    """The exact number of evaluations in each stage, in place of the two stopping rules. It makes a
    refit repeat another fit's `Fit.steps`."""


@dataclass(frozen=True)
class Knots:
    """One exposure's part of a fitted movie, from which a later fit can continue."""

    base: Array
    """As in `Problem`: [moment, y, x]."""
    waves: Array
    """As in `MovieGaussian`: [moment, wave]."""


@dataclass(frozen=True)
class Fit:
    """A wavefront with the flux and background that go with it. It owns its arrays."""

    wavefront: Wavefront
    flux: float
    """The electrons of the star and its companions, including those beyond the window."""
    background: float
    """The electrons in each pixel."""
    expected: Array
    """(window, window): the model m = flux x image + background, in electrons."""
    star: Array
    """(window, window): the image of a single star with all the flux and no background. It is the
    statistic's template."""
    cost: float = 0.0
    """The negative log posterior, up to a constant."""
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
    """Fits single frames by L-BFGS. It holds work arrays, so threads must not share one."""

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
        """Find the wavefront, flux and background that minimise the Poisson cost plus the prior's.

        Args:
            exposure: The frame's window.
            scene: The aperture, the camera's response and the known companions.
            prior: The prior on the wavefront.
            start: The first guess; by default the prior's mean. A `Fit` also gives the first flux
                and background.
            limit: The most evaluations of the cost.
            settled_sigma: The stopping rule of `Schedule`. With 0 the fit runs to the limit.
            soft: Whether to use the softened form of `poisson_cost`, which suits a poor start.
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
        """Like `fit`, but first on a draft model if the schedule, the band and the mask allow
        it."""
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
    """The `Fit` with a given wavefront, flux and background, without any minimising.

    `evaluation` must be that of `wavefront`. The flux is in electrons, and the background in
    electrons a pixel.
    """
    expected = evaluation.image * np.float32(flux) + np.float32(background)
    if evaluation.scene.companions:
        star = evaluation.point_image() * np.float32(flux)
    else:
        star = expected - np.float32(background)
    return Fit(wavefront, flux, background, expected, star, cost, steps)


def guess_levels(exposure: Exposure, image: Array) -> tuple[float, float]:
    """A first guess of the flux, in electrons, and the background, in electrons a pixel.

    They match two sums of the frame: that over all pixels, and that over the pixels where `image`,
    the (window, window) model of unit flux, is faint.
    """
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
    """The standard error of a constant background, in electrons a pixel."""
    total = float32(0)
    for y in range(electrons.shape[0]):
        for x in range(electrons.shape[1]):
            total += float32(1) / (max(electrons[y, x], float32(1)) + variance[y, x])
    return 1 / np.sqrt(float(total))
