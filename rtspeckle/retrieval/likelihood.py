"""A frame's pixels, and how likely a model makes them."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel


@dataclass(frozen=True)
class Exposure:
    """The fitted window of a frame, as finite float32 arrays (window, window).

    A pixel's total variance is (its expected `electrons` + `variance`) / `response`.
    """

    electrons: Array
    variance: Array
    """The noise of read-out, rounding and dark current, in electrons squared."""
    valid: Array
    """1 at the pixels that count, and 0 at the masked ones."""
    response: Array | None = None
    """The flat by which the electrons were divided, if any."""

    @property
    def weight(self) -> Array:
        """Each pixel's factor in the log likelihood."""
        return self.valid if self.response is None else self.valid * self.response

    def part(self, region: tuple[slice, slice]) -> "Exposure":
        flat = None if self.response is None else self.response[region]
        return Exposure(self.electrons[region], self.variance[region], self.valid[region], flat)

    def with_electrons(self, electrons: Array) -> "Exposure":
        return replace(self, electrons=electrons)

    def without(self, pixels: Array) -> "Exposure":
        """A copy in which the pixels of this boolean mask are invalid."""
        return replace(self, electrons=self.electrons * ~pixels, valid=self.valid * ~pixels)


@kernel
def poisson_cost(
    image: Array,
    flux: float,
    background: float,
    electrons: Array,
    variance: Array,
    valid: Array,
    soft: bool,
    gradient: Array,
) -> tuple[float, float, float]:
    """The negative log likelihood of d = electrons + variance, Poisson about mu = m + variance.

    With z = (mu - d) / (mu + d) it is z (mu - d) - 2 d (z^3/3 + z^5/5 + ...). The series stops at
    z^7, which needs no logarithm, loses no digits and bounds the influence of a wild pixel. All the
    arrays are float32 and of one shape.

    Args:
        image: The image of unit flux. The model is m = flux x image + background.
        flux: In electrons.
        background: In electrons a pixel.
        electrons: As in `Exposure`.
        variance: As in `Exposure`.
        valid: Each pixel's factor in the sum, such as `Exposure.weight`.
        soft: Whether to keep only the first term, which converges better from a poor start.
        gradient: Overwritten with the cost's derivative in `image`.

    Returns:
        The cost, and its derivatives in the flux and in the background.
    """
    f, b = float32(flux), float32(background)
    series = float32(0 if soft else 1)
    one, floor = float32(1), float32(0.02)
    cost = by_flux = by_background = 0.0
    for y in range(image.shape[0]):
        row_cost = row_flux = row_background = float32(0)
        for x in range(image.shape[1]):
            mu = max(f * image[y, x] + b + variance[y, x], floor)
            d = max(electrons[y, x] + variance[y, x], float32(0))
            z = (mu - d) / (mu + d)
            s = z * z
            tail = s * (float32(2 / 3) + s * (float32(2 / 5) + s * float32(2 / 7)))
            row_cost += valid[y, x] * z * (mu - d - series * d * tail)
            sum_of_powers = one + series * s * (one + s * (one + s))
            slope = valid[y, x] * (one - (one - z) * (one - z) * sum_of_powers)
            row_flux += slope * image[y, x]
            row_background += slope
            gradient[y, x] = f * slope
        cost += row_cost
        by_flux += row_flux
        by_background += row_background
    return cost, by_flux, by_background


def weights_of(exposure: Exposure, expected: Array) -> Array:
    """Each pixel's inverse variance under the model `expected`, and 0 where it is masked:

    w = response / (expected + variance), in 1 / electrons^2.
    """
    return exposure.weight / (np.maximum(expected, 0) + exposure.variance)
