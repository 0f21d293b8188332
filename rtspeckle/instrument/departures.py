"""How the camera, the band and the pupil depart from what a configuration can state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band

PUPIL_SAMPLES = 96
LEAST_WIDTH = 0.005
"""Of a band that is stated as a single line, once it is found to be wider."""


@dataclass(frozen=True)
class Departures:
    """By default there are none."""

    gamma: float = 0.0
    """The light is the pixel's value to the power of 1 + this."""
    roll_off: float = 0.0
    """A pixel at `top_adu` above the offset has had this share more light than it shows."""
    top_adu: float = 1.0
    log_gain: float = 0.0
    """Of the factor that gives the straightened values the stated gain."""
    lag: float = 0.0
    """The share of a frame that stays behind in the next."""
    row_delay: float = 0.0
    column_delay: float = 0.0
    """Of a rolling shutter: how much later each is exposed than the one before, in exposures."""
    stretch: float = 0.0
    """The logarithm of a pixel's width over its height."""
    widening: float = 0.0
    """What the band's squared relative width has beyond the stated one."""
    leak: float = 0.0
    """The share of the light that comes from outside the band,"""
    leak_wavelength: float = 1.5
    """about this multiple of its central wavelength."""
    pupil: tuple[float, ...] = ()
    """`pupil_map`, row by row; empty for none."""

    def pupil_map(self) -> Array:
        """The factor of the pupil's amplitude, on a square whose side is the diameter."""
        shape = PUPIL_SAMPLES, PUPIL_SAMPLES
        return (
            np.array(self.pupil, np.float32).reshape(shape)
            if self.pupil
            else np.ones(shape, np.float32)
        )

    @property
    def change_pixels(self) -> bool:
        return bool(self.gamma or self.roll_off or self.lag)

    def with_values(self, values: Mapping[str, Any]) -> "Departures":
        return replace(self, **values)

    def of_lone_frames(self) -> "Departures":
        """Without the lag, which needs the frame before."""
        return replace(self, lag=0.0)

    def straightened(self, above_adu: Array, offset_adu: float) -> Array:
        """What a linear camera would give for values that lie so far above the offset.

        A power law has its origin at 0 ADU, so it is nearly straight across the noise about a high
        offset. It is taken as straight below the offset.
        """
        lit = np.maximum(above_adu, 0)
        curved, origin, power = lit, max(offset_adu, 1.0), 1 + self.gamma
        if self.gamma:
            curved = origin / power * ((1 + lit / origin) ** power - 1)
        curved = curved * (1 + self.roll_off / self.top_adu * lit)
        return (above_adu - lit + curved) * float(np.exp(self.log_gain))

    def band(self, stated: Band) -> Band:
        band = stated
        if self.widening:
            narrow = stated if stated.width > LEAST_WIDTH else Band.flat(LEAST_WIDTH)
            factor = np.sqrt(max(stated.width**2 + self.widening, LEAST_WIDTH**2)) / narrow.width
            centre = np.average(narrow.wavelengths, weights=narrow.photons)
            band = Band(centre + factor * (narrow.wavelengths - centre), narrow.photons)
        return replace(band, leak=self.leak, leak_wavelength=self.leak_wavelength)
