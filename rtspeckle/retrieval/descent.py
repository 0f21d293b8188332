"""One fit under way, which may go on from one model of the image to another."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.image import Evaluation, ImageModel
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.retrieval.blocks import Unknowns
from rtspeckle.retrieval.lbfgs import Minimiser, Slopes
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost


@dataclass(frozen=True)
class Stage:
    """One stage of a fit: an image model, the scene and the frame sampled for it, and the stopping
    rule, as in `Schedule`."""

    model: ImageModel
    scene: Scene
    exposure: Exposure
    limit: int
    settled_sigma: float
    soft: bool = False


class Descent:
    """The state of a fit. `point` holds the wavefront's unknowns, and then the changes of the flux
    and of the background, each in units of its expected error."""

    def __init__(
        self,
        minimiser: Minimiser,
        unknowns: Unknowns,
        levels: tuple[float, float],
        spreads: tuple[float, float],
    ) -> None:
        self._minimiser, self._unknowns = minimiser, unknowns
        self._levels, self._spreads = levels, spreads
        self.point = np.zeros(unknowns.size + 2, np.float32)
        self.steps: tuple[int, ...] = ()

    def levels(self, at: Array) -> tuple[float, float]:
        """The flux, and the background in a pixel."""
        (flux, background), spreads = self._levels, self._spreads
        return flux + spreads[0] * float(at[-2]), background + spreads[1] * float(at[-1])

    def run(self, stage: Stage, is_last: bool) -> tuple[float, Wavefront, Evaluation]:
        """Move the point downhill. Returns its cost, its wavefront and that one's evaluation."""
        unknowns, exposure, area = self._unknowns, stage.exposure, stage.model.zoom**-2
        pixels = exposure.electrons, exposure.variance, exposure.weight
        by_image = np.empty_like(exposure.electrons)
        last: list[tuple[Wavefront, Evaluation]] = []

        def cost(at: Array) -> tuple[float, Slopes]:
            (wavefront, prior_cost), (flux, background) = unknowns.at(at), self.levels(at)
            evaluation = stage.model.evaluate(wavefront, stage.scene)
            last[:] = [(wavefront, evaluation)]
            value, by_flux, by_background = poisson_cost(
                evaluation.image, flux, background * area, *pixels, stage.soft, by_image
            )

            def slopes(gradient: Array) -> None:
                gradient[-2] = by_flux * self._spreads[0]
                gradient[-1] = by_background * self._spreads[1] * area
                unknowns.pull(at, evaluation.adjoint(by_image), gradient)

            return value + prior_cost, slopes

        settled = unknowns.measured * stage.settled_sigma**2 / 2
        value, count = self._minimiser.run(
            cost, self.point, stage.limit, settled, resume=bool(self.steps), will_resume=not is_last
        )
        self.steps += (count,)
        return value, *last[0]
