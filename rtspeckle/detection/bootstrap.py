"""The parametric bootstrap: the bias that fitting the phase gives the statistic.

Workers draw frames from their fits and fit them again. The accumulator regresses those draws on the
seeing and the flux, so that a share of the frames predicts the bias of them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.frames import Array
from rtspeckle.retrieval.likelihood import Exposure

PATTERN_SIGMA = 3.0
"""How far the halves of the draws must agree on a ring's sharp structure for it to be kept."""
MIN_AGREEMENT = 0.5
"""The correlation that the halves must have in a smooth part."""
CONFIRMED_SIGMA = 3.5
"""How clearly the frames must show what the draws predict for it to be subtracted."""
MAX_SHARE = 1.5
"""At most this multiple of the predicted bias is subtracted. More would be something else of the
same shape, such as a pedestal."""
Draw = Callable[[Array], tuple[Array, Array]]
"""phase -> (S of the fit minus S of that phase, fitted phase), for a frame drawn at that phase."""


def draw_pair(exposure: Exposure, expected: Array, rng: np.random.Generator) -> list[Exposure]:
    """Two frames whose photon and read noise about `expected` have opposite signs.

    A fit follows the noise mostly in proportion, and that share cancels in the pair's mean, which
    leaves the bias. Both frames have the skew of photon noise, by Cornish and Fisher's series.
    """
    flat = np.float32(1) if exposure.response is None else exposure.response
    photons, normal = np.maximum(expected, 0), rng.standard_normal(expected.shape, np.float32)
    skew = photons / (6 * flat * (photons + exposure.variance))
    spread = np.sqrt(np.maximum((photons + exposure.variance) / flat - 2 * skew**2, 0))
    middle, noise = expected + skew * (normal**2 - 1), normal * spread
    return [exposure.with_electrons((middle + each) * exposure.valid) for each in (noise, -noise)]


def one_draw(draw: Draw, phase: Array) -> Array:
    """The bias at the fitted phase."""
    return draw(phase)[0]


def three_term(draw: Draw, phase: Array) -> Array:
    """The paper's estimator, which is also unbiased to second order in the fitted phase's error."""
    first, second = draw(phase)[1], draw(phase)[1]
    terms = (2 * phase - first, 2 * first - phase, first + second - phase)
    unbiased, doubled, crossed = (draw(term)[0] for term in terms)
    return unbiased - doubled + crossed


@dataclass
class BiasSums:
    """A linear model of the bias in (1, ln r0, ln flux), fitted to two halves of the draws."""

    draws: int = 0
    covariates: Array = field(default_factory=lambda: np.zeros(3))
    """Summed over all frames."""
    normal: Array = field(default_factory=lambda: np.zeros((2, 3, 3)))
    moments: Array | None = None
    """(half, covariate, y, x), on wide maps."""

    def add(self, r0_m: float, flux_e: float, draw: Array | None) -> None:
        covariates = np.array([1.0, np.log(r0_m), np.log(flux_e)])
        self.covariates += covariates
        if draw is not None:
            if self.moments is None:
                self.moments = np.zeros((2, 3, *draw.shape))
            self.normal[self.draws % 2] += np.outer(covariates, covariates)
            self.moments[self.draws % 2] += covariates[:, None, None] * draw
            self.draws += 1

    def merge(self, other: "BiasSums") -> None:
        self.draws += other.draws
        self.covariates += other.covariates
        self.normal += other.normal
        if other.moments is not None:
            self.moments = other.moments + (0 if self.moments is None else self.moments)

    def halves(self) -> Array | None:
        """Two independent estimates of the bias summed over all frames."""
        if self.moments is None or not self.normal[:, 0, 0].all():
            return None
        # The ridge holds the slopes at 0 until the conditions have really varied.
        ridge = np.diag([0, 0.2, 0.2])
        shares = np.linalg.solve(self.normal + ridge, self.covariates[:, None])[..., 0]
        return np.einsum("hc,hcyx->hyx", shares, self.moments)


@dataclass(frozen=True)
class Bias:
    """The modelled bias of the summed statistic."""

    radial: Array
    parts: Array
    """Its structure around the rings, as `OffsetGrid.parts` gives it."""

    def confirmed(self, rest: Array, departures: Array, variance: Array) -> Array:
        """Each of `parts`, times the share of it that the sums show; 0 where they show none.

        The draws give the shape and the frames its size, since learning the bench has taken up some
        of the bias, and since a part that is mostly the draws' own noise must not be subtracted.
        `rest` is the sums without their companions, and `departures` are their blocks'.
        """
        weights = self.parts / np.where(variance > 0, variance, np.inf)
        seen = np.einsum("iyx,iyx->i", weights, rest)
        chance = np.sqrt(np.sum(np.einsum("iyx,ibyx->ib", weights, departures) ** 2, axis=1))
        shares = seen / (np.einsum("iyx,iyx->i", weights, self.parts) + 1e-300)
        shares = np.where(seen > CONFIRMED_SIGMA * chance, shares.clip(0, MAX_SHARE), 0)
        return shares[:, None, None] * self.parts


def model_bias(sums: BiasSums, grid: OffsetGrid, variance: Array) -> Bias:
    """The radial profile rests on whole rings. The sharp structure is Wiener-filtered ring by ring,
    with the halves' product as its power and their difference as its noise."""
    halves = sums.halves()
    if halves is None:
        return Bias(np.zeros(variance.shape), np.zeros((3, *variance.shape)))
    parts = grid.parts(halves)
    first, second = parts[0]
    counted, width_px = variance > 0, grid.resolution_px + 0.15 * grid.rings_px
    scale = np.maximum(variance, 1e-300)
    power, pixels = grid.ring_mean(first * second / scale, counted, width_px)
    noise, _ = grid.ring_mean((first - second) ** 2 / 4 / scale, counted, width_px)
    chance = PATTERN_SIGMA * 2 * noise / np.sqrt(pixels / max(grid.resolution_px**2, 1) + 1e-9)
    power = np.where(power > chance, power, 0)
    # A smooth part has too few independent values for that, and is kept whole if the halves agree.
    products = np.einsum("ihyx,ikyx->ihk", parts, parts * counted / scale)
    agreed = products[:, 0, 1] > MIN_AGREEMENT * (products[:, 0, 0] + products[:, 1, 1]) / 2
    parts = parts.mean(axis=1)
    parts[1:] *= agreed[1:, None, None]
    parts[0] *= grid.spread(power / (power + noise + 1e-300))
    return Bias(grid.radial(grid.crop(halves.mean(axis=0))), parts)
