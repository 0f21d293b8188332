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

PATTERN_SIGMA, PATTERN_DRAWS = 4.0, 32
"""A pattern that is subtracted by chance costs much noise, so it must be seen beyond doubt."""
Draw = Callable[[Array], tuple[Array, Array]]
"""phase -> (S of the fit minus S of that phase, fitted phase), for a frame drawn at that phase."""


def draw_frame(exposure: Exposure, expected: Array, rng: np.random.Generator) -> Exposure:
    """A frame with photon and read noise about `expected`."""
    flat = np.float32(1) if exposure.response is None else exposure.response
    photons = rng.poisson(np.maximum(expected, 0) * flat).astype(np.float32) / flat
    noise = rng.standard_normal(expected.shape, np.float32) * np.sqrt(exposure.variance / flat)
    return exposure.with_electrons((photons + noise + np.minimum(expected, 0)) * exposure.valid)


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
    pattern: Array
    """Its sharp structure around the rings, as far as the draws show any."""
    pattern_variance: Array
    """The uncertainty of `pattern`, in units of the summed variance."""


def model_bias(sums: BiasSums, grid: OffsetGrid, variance: Array) -> Bias:
    """Keep what the draws measure well, since each draw is nearly as noisy as a frame.

    The radial profile rests on whole rings. The pattern is Wiener-filtered ring by ring, with the
    halves' product as its power and their difference as its noise.
    """
    halves = sums.halves()
    if halves is None:
        return Bias(*np.zeros((3, *variance.shape)))
    first, second = grid.split(halves)[0]
    counted, width_px = variance > 0, grid.resolution_px + 0.15 * grid.rings_px
    scale = np.maximum(variance, 1e-300)
    power, pixels = grid.ring_mean(first * second / scale, counted, width_px)
    noise, _ = grid.ring_mean((first - second) ** 2 / 4 / scale, counted, width_px)
    chance = PATTERN_SIGMA * 2 * noise / np.sqrt(pixels / max(grid.resolution_px**2, 1))
    power = np.where((power > chance) & (sums.draws >= PATTERN_DRAWS), power, 0)
    share = power / (power + noise + 1e-300)
    pattern = grid.spread(share) * (first + second) / 2
    radial = grid.radial(grid.crop(halves.mean(axis=0)))
    return Bias(radial, pattern, grid.spread(share * noise))
