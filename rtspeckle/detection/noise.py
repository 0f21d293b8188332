"""The noise of the filtered sums: the part that falls with the frames, and the part that stays."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rtspeckle.detection.grid import OffsetGrid, local_mean
from rtspeckle.frames import Array

PEDESTAL_WEIGHT = 0.5
"""The weight of the smooth part beside the sharp one, while it holds nothing but noise. More would
gain 2 % in S/N, and make false alarms depend on a part that few samples can check."""
STATIC_SIGMA = 3.0
"""How far a ring's excess variance must stand above chance before it is believed."""
STATIC_DEGREES = 0.5
"""Static errors come in larger patches than noise, so a ring holds fewer samples of them."""
LAGS = 4
_FIVE_SIGMA = special.ndtr(-5.0)


@dataclass(frozen=True)
class Noise:
    """Variances of sharp + pedestal_weight x smooth, as multiples of the summed variance."""

    pedestal_weight: float
    random: Array
    static: Array
    penalty: Array
    """Student's factor for knowing the noise from few samples, exact at 5 sigma."""
    sharp: Array
    """The whole variance of the sharp part alone."""

    def combine(self, parts: Array) -> Array:
        return parts[0] + self.pedestal_weight * parts[1]

    @property
    def factor(self) -> Array:
        """The map's noise, penalty included, over the root of the summed variance."""
        return np.sqrt(self.random + self.static) * self.penalty


class NoiseModel:
    """Measures the random noise from the scatter between blocks, and the static from rings."""

    def __init__(
        self,
        grid: OffsetGrid,
        blocks: Array,
        block_variances: Array,
        shares: Array,
        beam_px: float,
        bias_variance: Array,
    ) -> None:
        """`blocks` is (2, block, y, x), sharp and smooth; `shares` is `Response.shares`."""
        self._grid, self._shares, self._bias_variance = grid, shares, bias_variance
        self._variance = np.maximum(block_variances.sum(axis=0), 1e-300)
        self._measurable = block_variances.min(axis=0) > 0
        self._degrees = len(block_variances) - 1
        self._patch_px2 = max(np.pi * beam_px**2, 1.0)
        mean = blocks.sum(axis=1, keepdims=True) / self._variance
        scatter = (blocks - mean * block_variances) / np.sqrt(np.maximum(block_variances, 1e-300))
        pairs = ((0, 0), (0, 1), (1, 1))
        products = np.array([np.einsum("byx,byx->yx", scatter[i], scatter[j]) for i, j in pairs])
        outside = self._measurable & (grid.separation >= 2 * grid.resolution_px)
        sharp, smooth = (_persistence(part[:, outside]) for part in scatter)
        factors = np.array([sharp, np.sqrt(sharp * smooth), smooth]) / max(self._degrees, 1)
        self._products = products * factors[:, None, None]

    def estimate(self, residual: Array, empty: Array, uses_pedestal: bool) -> Noise:
        """From the (2, y, x) sums less their companions, over the `empty` pixels."""
        grid, counted = self._grid, empty & self._measurable
        (sharp, cross, smooth), random_degrees = self._random(counted)
        sharp = sharp + self._bias_variance
        excess, static_degrees = self._excess(residual[0] ** 2 / (sharp * self._variance), counted)
        weight, static = 0.0, sharp * excess
        if uses_pedestal and self._degrees:
            outside = counted & (grid.separation >= 2 * grid.resolution_px)
            power = residual[1][outside] ** 2 / (smooth * self._variance)[outside]
            level = max(float(power.mean()), 1.0) if outside.any() else np.inf
            weight = PEDESTAL_WEIGHT / level
            static = static + smooth * PEDESTAL_WEIGHT * weight * (1 - 1 / level)
        random = sharp + 2 * weight * cross + weight**2 * smooth
        # Satterthwaite's degrees of freedom for the sum of two estimated variances.
        share = sharp * excess / (random + static)
        degrees = 1 / ((1 - share) ** 2 / random_degrees + share**2 / static_degrees)
        table = np.geomspace(1, 1e5, 40)
        penalty = np.interp(
            np.log(degrees), np.log(table), np.log(special.stdtrit(table, _FIVE_SIGMA) / -5)
        )
        return Noise(weight, random, static, np.exp(penalty), sharp * (1 + excess))

    def _random(self, counted: Array) -> tuple[list[Array], Array]:
        """The variances and covariance of the two parts, and their degrees of freedom."""
        grid = self._grid
        if not self._degrees:
            # One frame has no scatter. A fit takes the same share of the noise as of a signal.
            sharp, zero = self._shares[0].clip(1e-3), np.zeros(counted.shape)
            return [sharp, zero, zero], zero + 20
        width_px = 0.1 * grid.resolution_px + 0.12 * grid.rings_px
        means = [grid.ring_mean(product, counted, width_px) for product in self._products]
        sharp, cross, smooth = (grid.spread(mean) for mean, _ in means)
        sharp, smooth = np.maximum(sharp, 1e-12), np.maximum(smooth, 1e-12)
        degrees = np.maximum(grid.spread(means[0][1]) / self._patch_px2, 1) * self._degrees
        # A place that scatters more than its ring, as a bright companion's does, keeps its excess.
        reach_px = max(grid.resolution_px, 1.5)
        local = local_mean(self._products[0] / sharp, self._measurable, reach_px)
        samples = 4 * np.pi * reach_px**2 / self._patch_px2 * self._degrees
        sharp = sharp * np.maximum(local - STATIC_SIGMA * np.sqrt(2 / samples), 1)
        return [sharp, cross, smooth], degrees

    def _excess(self, power: Array, counted: Array) -> tuple[Array, Array]:
        """The static variance in units of the random one, and its degrees of freedom.

        Narrow rings follow errors that fall steeply from the star; wide ones see fainter errors.
        """
        grid = self._grid
        excess, degrees = np.zeros(len(grid.rings_px)), np.ones(len(grid.rings_px))
        for fraction in (0.08, 0.25, 1.0):
            width_px = 0.3 * grid.resolution_px + fraction * grid.rings_px
            # Huge errors near the star must not leak into the widest rings.
            ceiling = np.inf if fraction < 0.1 else 25.0
            mean, pixels = grid.ring_mean(np.minimum(power, ceiling), counted, width_px)
            samples = np.maximum(pixels / self._patch_px2, 1)
            # Wilson and Hilferty's cube root makes a chi-square normal.
            sigmas = (np.cbrt(mean) - 1) / np.sqrt(2 / (9 * samples)) + np.sqrt(2 / (9 * samples))
            believed = (mean - 1) * np.clip(sigmas - STATIC_SIGMA + 0.5, 0, 1)
            degrees = np.where(believed > excess, samples, degrees)
            excess = np.maximum(believed, excess)
        ring = grid.spread(excess)
        # Static errors are patchy: the sky about a place may show more of them than its ring does.
        local = local_mean(power / (1 + ring), counted, 2 * grid.resolution_px)
        return ring * np.maximum(local, 1), grid.spread(degrees) * STATIC_DEGREES


def _persistence(scatter: Array) -> float:
    """How much the likeness of neighbouring blocks raises their sum's variance; at least 1.

    `scatter` is (block, pixel), less its mean. In a wind, consecutive frames share their wavefront
    and so the model's errors, and the blocks of a short run are too brief to hold that.
    """
    blocks = len(scatter)
    lags = min(LAGS, blocks // 8)
    if not lags or not scatter.any():
        return 1.0
    products = scatter @ scatter.T
    correlations = [np.diagonal(products, lag).mean() for lag in range(1, lags + 1)]
    # Taking out the mean gives every lag a correlation of -1 / (blocks - 1).
    excess = np.sum(correlations / np.diagonal(products).mean()) + lags / (blocks - 1)
    return max(1 + 2 * float(excess), 1.0)
