"""A frame's pixels, and how likely a model makes them."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel


@dataclass(frozen=True)
class Exposure:
    """The fitted window of a frame, as finite float32 arrays.

    A pixel's variance is its expected `electrons` plus `variance`, over its `response`. Pixels
    count where `valid` is 1.
    """

    electrons: Array
    variance: Array
    valid: Array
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
    z^7, which needs no logarithm, loses no digits and bounds the pull of a wild pixel. `soft` keeps
    the first term alone, which is kinder to a poor start.

    Overwrites `gradient` with the derivative in `image`, and returns the cost with its derivatives
    in flux and background, for m = flux x image + background.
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
    """w = response / (m + b^2) at the valid pixels, and 0 elsewhere."""
    return exposure.weight / (np.maximum(expected, 0) + exposure.variance)
