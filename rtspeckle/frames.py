"""The frame pair that every source yields and every worker takes."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Frame:
    """One exposure of the science camera with the sensor's image of the same moment."""

    id: int
    """Counts from 0 without gaps, in the order of arrival. It seeds the frame's random draws."""
    science: Array
    """Raw pixels in ADU, [y, x], of any real dtype in native byte order."""
    wfs: Array | None = None
    """The sensor's raw pixels in ADU, if there is a sensor."""
    time_s: float | None = None
    """Unix time of the exposure, where it is known."""
    angle_deg: float = 0.0
    """How far the sky is rotated on the detector, from +x towards +y."""
