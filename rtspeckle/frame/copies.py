"""The throughput of a statistic whose template is the frame itself, from planted copies of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.throughput import Recovery, choose_sites, measure_recovery
from rtspeckle.frame.cutout import Cutout
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.score import to_sky
from rtspeckle.frames import Array
from rtspeckle.interferometry.weighted import Terms, correlate_images
from rtspeckle.optics.scene import Companion

Estimator = Callable[[Array], Terms]
"""Computes a statistic's terms from the light of a cutout."""
Sites = list[tuple[int, int, float]]


@dataclass(frozen=True)
class Trial:
    """One frame's statistic, and what is needed to compute it again."""

    grid: OffsetGrid
    estimator: Estimator
    cutout: Cutout
    angle_deg: float
    terms: Terms
    statistic: Array
    """On the detector."""
    variance: Array
    """On the sky, and cropped."""

    def recovery(
        self, information: Array, rng: np.random.Generator, weight: float
    ) -> Recovery | None:
        """Plant copies of the frame in itself, and measure the statistic's response to them.

        A copy carries the frame's noise, which the template also matches. To remove that false
        response, extra noise is copied along, and the response to it is subtracted.

        Args:
            information: A cropped map of 1 / variance of the flux ratio. Each copy is planted at
                twice the sigma that it implies.
            rng: It chooses the places and draws the noise.
            weight: The number of the run's frames that this one represents.
        """
        if not (sites := choose_sites(self.grid, information, rng, signed=True, mirrored=True)):
            return None
        light, terms = self.cutout.light, self.terms
        noise = rng.standard_normal(light.shape, np.float32) * np.sqrt(terms.noise_variance)
        after = self._planted(light + noise, sites)
        change = self._correlated(after.template, after.weighted) - self.statistic
        of_noise = self._correlated(terms.template_of(noise), after.weighted - terms.weighted)
        opposite = [(-dx, -dy, ratio) for dx, dy, ratio in sites]
        copies = [self._recovered(each, change, weight).peaks[:, 2] for each in (opposite, sites)]
        real = self._recovered(sites, change - of_noise, weight)
        return replace(real, own_template=np.transpose(copies))

    def _planted(self, star: Array, sites: Sites) -> Terms:
        inside = self.cutout.cover > 0
        companions = [Companion(*each).turned(self.angle_deg) for each in sites]
        return self.estimator(
            self.cutout.light + shifted_copies(star * inside, companions) * inside
        )

    def _correlated(self, template: Array, weighted: Array) -> Array:
        return correlate_images(template, weighted, len(self.statistic) // 2)

    def _recovered(self, sites: Sites, change: Array, weight: float) -> Recovery:
        on_sky = to_sky(self.grid, change, self.angle_deg)
        return measure_recovery(self.grid, sites, on_sky, self.variance, None, weight)
