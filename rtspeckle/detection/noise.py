"""The noise of the filtered sums: the part that falls with the frames, and the part that stays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rtspeckle.detection.grid import OffsetGrid, local_mean
from rtspeckle.detection.levels import robust_level, significant_level
from rtspeckle.detection.scatter import Scatter
from rtspeckle.detection.streaks import AxisExcess, DetectorAxes
from rtspeckle.frames import Array

PEDESTAL_WEIGHT = 0.6
"""The weight of a smooth part beside the sharp one, while it holds nothing but noise. More would
gain 1 % in S/N, and make false alarms depend on a part that few samples can check."""
PEDESTAL_LEVEL = 1.25
"""From this multiple of its random variance, a smooth part's weight falls in proportion."""
SMOOTH_EXCESS = 2.0
"""A matched filter's variance is its throughput. A sound smooth part has up to this multiple."""
STATIC_SIGMA = 3.0
"""The significance, in sigma, from which a ring's excess variance counts as static noise."""
STATIC_DEGREES = 0.7
"""Static errors come in larger patches than noise, so a ring holds fewer samples of them."""
PATCH_CLIP = 12.0
"""A patch's variance is estimated from squares clipped at this multiple of their expectation, so
that one faint companion does not count as static noise."""
_DEGREES = np.geomspace(1, 1e5, 40)
_PENALTIES = special.stdtrit(_DEGREES, special.ndtr(-5.0)) / -5


@dataclass(frozen=True)
class Noise:
    """Variances of the weighted sum of the parts, as multiples of the summed variance."""

    weights: Array
    """The weight of each of the map's parts. That of the sharp part is 1."""
    random: Array
    static: Array
    penalty: Array
    """Student's factor for knowing the noise from few samples, exact at 5 sigma."""
    sharp: Array
    """The whole variance of the sharp part alone."""
    sharp_random: Array
    axes: AxisExcess
    explained: Array | float = 0.0
    """The part of `static` that artefacts and companions' side lobes make."""

    def combine(self, parts: Array) -> Array:
        return np.tensordot(self.weights, parts, 1)

    def scaled(self, share: Array) -> "Noise":
        """With every variance times this map."""
        names = ("random", "static", "sharp", "sharp_random", "explained")
        return replace(self, **{name: getattr(self, name) * share for name in names})

    @property
    def factor(self) -> Array:
        """The map's noise, penalty included, over the root of the summed variance."""
        return np.sqrt(self.random + self.static) * self.penalty


def as_normal(snr: Array | float, penalty: Array | float) -> Array:
    """The standard normal value that is as rare as this S/N. Below 5 sigma that gives back some of
    Student's factor. Above, S/N stays in proportion to the flux."""
    return np.asarray(snr * np.minimum(penalty, 1.6) ** (np.maximum(25 - np.square(snr), 0) / 26))


class NoiseModel:
    """Adds to the blocks' scatter what the summed map shows beyond it."""

    def __init__(
        self,
        grid: OffsetGrid,
        scatter: Scatter,
        variance: Array,
        shares: Array,
        axes: DetectorAxes,
        tail: float = 1.0,
        known: Array | float = 0.0,
    ) -> None:
        """`shares` are the parts' throughputs. Noise that is not normal reaches `tail` x 5 sigma
        as often as normal noise reaches 5. `known` is the least static noise at each place, in
        the units of `Noise`."""
        self._shares, self._tail, self._known = shares, tail, known
        self._grid, self.scatter, self._axes = grid, scatter, axes
        self._variance = np.maximum(variance, 1e-300)

    def estimate(self, residual: Array, empty: Array, uses_pedestal: bool) -> Noise:
        """From the (part, y, x) sums less their companions, over the `empty` pixels."""
        grid, covariance = self._grid, self.scatter.covariance
        counted = empty & self.scatter.measurable
        outside = counted & (grid.separation >= 2 * grid.resolution_px)
        variances = np.einsum("iiyx->iyx", covariance)
        power = np.where(counted, residual, 0) ** 2 / (variances * self._variance + 1e-300)
        level, level_degrees, axes = self._level(power[0], counted, outside)
        weights, static = np.eye(len(residual))[0], variances[0] * (level - 1)
        if uses_pedestal and variances[1:].any() and outside.any():
            levels = np.maximum(power[1:, outside].mean(axis=1), 1)
            # An error that changed during the run counts as scatter, and must lower the weight too.
            usual = SMOOTH_EXCESS * self._shares[1:] * variances[0] / self._shares[0].clip(1e-3)
            swollen = np.mean(variances[1:, outside], 1) / np.mean(usual[:, outside], 1).clip(1e-12)
            seen = power[1:, outside].mean(axis=1) * np.maximum(swollen, 1)
            weights[1:] = PEDESTAL_WEIGHT * PEDESTAL_LEVEL / np.maximum(seen, PEDESTAL_LEVEL)
            static = static + np.tensordot(weights[1:] ** 2 * (levels - 1), variances[1:], 1)
        random = np.einsum("i,j,ijyx->yx", weights, weights, covariance)
        # Satterthwaite's degrees of freedom.
        sharp = variances[0] * level
        degrees = 1 / (1 / self.scatter.degrees + (sharp / (random + static)) ** 2 / level_degrees)
        penalty = np.exp(np.interp(np.log(degrees), np.log(_DEGREES), np.log(_PENALTIES)))
        known = np.maximum(self._known - static, 0)
        totals = random, static + known, penalty * self._tail, sharp + known
        return Noise(weights, *totals, variances[0], axes, known)

    def _level(
        self, power: Array, counted: Array, outside: Array
    ) -> tuple[Array, Array, AxisExcess]:
        """The sharp part's variance over its random variance, and that ratio's degrees of freedom.

        The whole map has so many samples that its excess always counts. A ring, or a strip along
        the detector's axes, gets a higher level only if its own excess is significant.
        """
        grid = self._grid
        width_px = 0.3 * grid.resolution_px + 0.15 * grid.rings_px
        in_rings, _ = grid.ring_averager(counted, width_px)
        usual = robust_level(power, lambda values: grid.spread(in_rings(values)))
        axes = self._axes.excess(power / usual, counted)
        power = power / axes.level
        overall = 1.0
        if outside.any():
            overall = float(robust_level(power[outside], np.mean))
        rings, degrees = self._ring_level(power / overall, counted)
        if outside.any() and rings.max() > 1:
            # Rings with errors of their own say nothing of the rest.
            plain = outside & (rings <= np.median(rings[outside]))
            overall = float(robust_level(power[plain], np.mean))
            rings, degrees = self._ring_level(power / overall, counted)
        # Static errors are patchy: the sky about a place may show more of them than its ring does.
        local = local_mean(power / (overall * rings), counted, 2 * grid.resolution_px)
        rings = 1 + (rings - 1) * np.maximum(local, 1)
        clipped = np.minimum(power / (overall * rings), PATCH_CLIP)
        samples = 4 * np.pi * (2 * grid.resolution_px) ** 2 / self.scatter.patch_px2
        # Half of the window may lie beyond the map's edge.
        rings *= significant_level(
            local_mean(clipped, counted, 2 * grid.resolution_px), samples / 2, 4.0
        )
        inverse = (1 - 1 / rings) ** 2 / degrees + (1 - 1 / axes.level) ** 2 / axes.samples
        return overall * rings * axes.level, 1 / (inverse + 1e-9), axes

    def _ring_level(self, power: Array, counted: Array) -> tuple[Array, Array]:
        """Narrow rings follow errors that fall steeply from the star; wide ones see fainter errors,
        in what the narrow ones leave."""
        grid = self._grid
        level, degrees = np.ones((2, len(grid.rings_px)))
        for fraction in (0.08, 0.3):
            width_px = 0.3 * grid.resolution_px + fraction * grid.rings_px
            mean, pixels = grid.ring_mean(power / grid.spread(level), counted, width_px)
            samples = np.maximum(pixels / self.scatter.patch_px2, 1)
            seen = significant_level(mean, samples, STATIC_SIGMA)
            degrees = np.where(seen > level, samples, degrees)
            level = np.maximum(seen, level)
        return grid.spread(level), grid.spread(degrees) * STATIC_DEGREES
