"""Maps of a square part of the detector, and the flat that a run has learned for one."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array


@dataclass(frozen=True)
class DetectorMap:
    """Square maps (..., y, x) that are 0 beyond their edges."""

    origin_px: tuple[int, ...]
    """The detector's (x, y) of their first pixel."""
    values: Array

    def within(self, origin_px: Array | tuple[int, ...], size: int) -> Array:
        """A new array with the values of another square."""
        offset = np.subtract(self.origin_px, origin_px)
        first, end = offset.clip(0, size), (offset + self.values.shape[-1]).clip(0, size)
        result = np.zeros((*self.values.shape[:-2], size, size), self.values.dtype)
        if (end > first).all():
            there, here = (
                (..., slice(low[1], high[1]), slice(low[0], high[0]))
                for low, high in ((first - offset, end - offset), (first, end))
            )
            result[here] = self.values[there]
        return result


@dataclass(frozen=True)
class LearnedFlat:
    """The pixels' response, beyond any flat that was given."""

    excess: DetectorMap
    """The response less 1."""
    rms: float
    """Of that, under the bright speckles."""
    variance_share: float
    """What it would add to a bright pixel's variance, as a share of the photon noise's."""
