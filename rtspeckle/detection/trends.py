"""How a movie's response to a companion depends on its brightness and on its direction."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array

MOST_SATURATION, LEAST_KEPT = 0.4, 0.35
"""Bounds on the correction for saturation. Planted companions measure only its onset, and simulated
ones have confirmed `kept_share` down to this share."""
MOST_DIRECTION = 0.5
"""A bound on |h|, which keeps the response positive in every direction."""
LEAST_SCATTER = 0.2
"""Planted companions' responses differ from the trends by at least this share, rms. A few of them
may agree better by chance."""
DIRECTION_SPREAD = 0.12
"""The width of the Gaussian prior on each component of h, about 0."""
USUAL_SATURATION, SATURATION_SPREAD = 0.05, 0.035
"""The Gaussian prior on k for all separations together, which is 0.02 to 0.07 on simulated nights.
At one separation, k has the same spread about that common value."""


def kept_share(u: Array) -> Array:
    """The response to a companion over that to a faint one; u is k times its sigma in one frame.

    A faint companion's speckles are a small change of the star's, which the fit takes up in
    proportion. Brighter ones stand by themselves, and the field that imitates them grows only
    with the root of their light. That leaves (u + sqrt(1 + u^2))^(-1/2).
    """
    return np.asarray(np.exp(-0.5 * np.arcsinh(u)).clip(LEAST_KEPT))


@dataclass(frozen=True)
class Planted:
    """Sums over the planted companions and holes in each bin of log separation.

    Their response over the variance follows ratio = r (1 - k sigma / 2 + Re(h exp(-2 i angle))),
    where r, k and h change smoothly with the separation.
    """

    level: Array
    """The bins' log separations."""
    width: float
    """The Gaussian sigma, in `level`, over which bins are pooled."""
    count: Array
    ratio: Array
    squares: Array
    sigma: Array
    sigma_squares: Array
    products: Array
    """Of sigma and ratio."""

    def saturation(self) -> tuple[Array, Array]:
        """k for each bin and its error, from how much less the companions give back than holes."""
        count, sigma, precision = self.count, self.sigma, self._precision()
        usual, mean_sigma = self._mean(self.ratio), self._mean(sigma)
        covariance = self.products - mean_sigma * self.ratio - usual * (sigma - mean_sigma * count)
        covariance *= precision / usual.clip(1e-3)
        variance = precision * (self.sigma_squares - 2 * mean_sigma * sigma + mean_sigma**2 * count)
        near, prior = self._near(self.level), (2 / SATURATION_SPREAD) ** 2
        pooled_weight, weight = variance.sum() + prior, near @ variance + prior
        pooled = (covariance.sum() - prior * USUAL_SATURATION / 2) / pooled_weight
        slope = (near @ covariance + prior * pooled) / weight
        error = 2 * np.sqrt(1 / weight + (prior / weight) ** 2 / pooled_weight)
        # The slope between a hole and a companion is -tanh(arcsinh(k sigma) / 2) / sigma.
        rate = -2 * slope / (1 - slope**2 * self._mean(self.sigma_squares)).clip(0.5)
        return rate.clip(0, MOST_SATURATION), error

    def direction(self, waves: Array, wanted: Array) -> tuple[Array, Array]:
        """h at the `wanted` levels, and the error that it leaves in the response at one place.

        `waves` are the bins' sums of exp(2 i angle) times 1, the ratio, and sigma.
        """
        plain, of_ratio, of_sigma = waves
        rate = self.saturation()[0] / 2
        faint = (self._mean(self.ratio) / (1 - rate * self._mean(self.sigma))).clip(1e-3)
        near = self._near(wanted) * self._precision()
        weight = near @ self.count / 2 + DIRECTION_SPREAD**-2
        direction = near @ (of_ratio / faint - plain + rate * of_sigma) / weight
        direction /= np.maximum(np.abs(direction) / MOST_DIRECTION, 1)
        return direction, weight**-0.5

    def _precision(self) -> Array:
        """For each bin, the inverse variance of one response over r. Responses scatter more near
        the star, in long exposures, and where the model fits poorly."""
        usual, rate = self._mean(self.ratio).clip(1e-3), USUAL_SATURATION / 2
        squares = self.squares / usual**2 - 2 * self.ratio / usual + self.count
        squares += 2 * rate * (self.products / usual - self.sigma) + rate**2 * self.sigma_squares
        return np.asarray(1 / np.maximum(self._mean(squares), LEAST_SCATTER**2))

    def _near(self, levels: Array) -> Array:
        return np.asarray(np.exp(-0.5 * ((self.level - levels[:, None]) / self.width) ** 2))

    def _mean(self, sums: Array) -> Array:
        near = self._near(self.level)
        return np.asarray(near @ sums / (near @ self.count))
