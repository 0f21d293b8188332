"""When each pixel is exposed: an exposure's moments, and their weights under a rolling shutter."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array

WIDEST_SPAN = 1.7
"""In exposures. Moments that lie further apart describe the bright rows too coarsely."""
OVERHANG = 0.2
"""In exposures: how far a pixel's exposure may reach beyond the span. The moments say little of
later times, so faint rows that lie further out are taken to end there."""
ROLLING_MOMENTS = 3
"""With two, the light could only change in proportion to the time."""


@dataclass(frozen=True)
class Shutter:
    """Times are in exposures, and are counted from that of the window's middle."""

    x_delay: float = 0.0
    y_delay: float = 0.0
    """How much later a pixel is exposed than the one before it along that axis."""
    span: float = 1.0
    """The time over which a frame's moments are spread."""

    @classmethod
    def covering(cls, x_delay: float, y_delay: float, radius_px: float) -> "Shutter":
        """With moments that cover the exposures of the pixels within this radius."""
        span = min(1 + 2 * math.hypot(x_delay, y_delay) * radius_px, WIDEST_SPAN)
        return cls(x_delay, y_delay, span)

    @property
    def rolls(self) -> bool:
        return bool(self.x_delay or self.y_delay)

    def zoomed(self, zoom: float) -> "Shutter":
        """For pixels of which so many lie along one of these."""
        return replace(self, x_delay=self.x_delay / zoom, y_delay=self.y_delay / zoom)


GLOBAL_SHUTTER = Shutter()


@functools.cache
def moments_of(count: int) -> tuple[Array, Array]:
    """Gauss's rule for an exposure: times from its middle, in exposures; and shares."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


@functools.lru_cache(maxsize=4)
def timing(shutter: Shutter, step: int, moments: int, size: int) -> Array:
    """[moment, y, x]: the factor of each moment's share of the light, at `step` samples a pixel.

    The polynomial through the moments' images is averaged over each sample's own exposure. The
    array is empty for a global shutter, whose factors are all 1.
    """
    if not shutter.rolls:
        return np.zeros((0, size, size), np.float32)
    axis, (times, shares) = (np.arange(size) - (size - 1) / 2) / step, moments_of(moments)
    latest = (shutter.span - 1) / 2 + OVERHANG
    late = (shutter.x_delay * axis + shutter.y_delay * axis[:, None]).clip(-latest, latest)
    means = [((late + 0.5) ** n - (late - 0.5) ** n) / n for n in range(1, moments + 1)]
    weights = np.linalg.inv(np.vander(shutter.span * times, increasing=True)).T
    return np.tensordot(weights / shares[:, None], means, 1).astype(np.float32)
