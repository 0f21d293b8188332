"""The strength of the turbulence, from the differential motion of pairs of spots."""

import numpy as np
from scipy import special

from rtspeckle.frames import Array
from rtspeckle.sensor.reconstruction import KOLMOGOROV
from rtspeckle.sensor.spots import pairs_within

_NEAREST, _FARTHEST = 1.6, 2.1


class SeeingMonitor:
    """Pairs about two pitches apart: so close that the outer scale does not matter, and so far
    that the shape of a lenslet hardly does."""

    def __init__(self, centres: Array, brightness: Array, cell_area: float) -> None:
        """`centres` (n, 2) and `cell_area` are in pitches. Only well-lit lenslets take part."""
        pairs = pairs_within(centres, _FARTHEST)
        distance = np.hypot(*(centres[pairs[:, 0]] - centres[pairs[:, 1]]).T)
        light = brightness[pairs].min(1)
        chosen = (distance > _NEAREST) & (light >= min(0.7, np.median(light)))
        if chosen.sum() < 6:  # A very small array.
            chosen = light >= np.median(light)
        self._first, self._second = np.ascontiguousarray(pairs[chosen].T)
        lengths, which = np.unique(distance[chosen].round(2), return_inverse=True)
        self._expected = differential_variance(lengths, cell_area)[which]
        self.unit_variance = float(self._expected.mean() / 2)
        """Of a pair's difference in slope along one axis, at unit strength."""

    def strength(self, slopes: Array, variance: Array, found: Array) -> float:
        """(pitch / r0)^(5/3), from `slopes` (n, 2) in radians per pitch, whose noise has `variance`
        (n,) on each axis. Noise can make it negative. NaN if no pair is `found` (n,)."""
        first, second = self._first, self._second
        both = found[first] & found[second]
        steps = slopes.take(first, 0) - slopes.take(second, 0)
        steps *= steps
        excess = steps[:, 0] + steps[:, 1] - 2 * (variance[first] + variance[second])
        return float(excess @ both / (self._expected @ both)) if both.any() else float("nan")


def differential_variance(distance: Array, cell_area: float) -> Array:
    """The mean squared difference of two lenslets' slopes, both axes summed, at unit strength.

    It is the integral over the plane of spectrum x (2 pi f)^2 x aperture filter x
    2 (1 - J0(2 pi f distance)), for a round lenslet of the cell's area. A windowed centroid follows
    the plane that fits the lenslet's phase best, so the filter is that of the Zernike tilt.
    """
    frequency, step = np.linspace(0.002, 8, 2000, retstep=True)
    rim = 2 * np.pi * frequency * np.sqrt(cell_area / np.pi)
    spectrum = KOLMOGOROV * frequency ** (-11 / 3) * (8 * special.jv(2, rim) / rim**2) ** 2
    difference = 2 * (1 - special.j0(2 * np.pi * frequency * distance[:, None]))
    return difference @ (spectrum * (2 * np.pi * frequency) ** 3) * step
