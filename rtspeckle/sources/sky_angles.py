"""How far the sky is turned on the detector, from a header key or from site, target and time.

A direction at position angle p lies on the detector at north + p, or north - p if mirrored. The
zenith is at the parallactic angle q and stays fixed on a camera that is fixed to the pupil, so
north, and the sky with it, is turned by -q, or by +q if mirrored.
"""

import math
import warnings

import erfa
import numpy as np

from rtspeckle.config.sky import Sky
from rtspeckle.errors import InputError
from rtspeckle.sources.clocks import DATES_S, DAY_AT_1970

_JULIAN_DAY_AT_1970 = DAY_AT_1970["JD"]


class SkyAngles:
    """The sky angle of a frame, as the [sky] section asks."""

    def __init__(self, sky: Sky) -> None:
        self._sky = sky
        self.key = sky.angle_key or sky.parallactic_key
        self.from_time = sky.latitude_deg is not None
        self._hour: int | None = None

    def of_key(self, value: float) -> float:
        return value if self._sky.angle_key or self._sky.mirror else -value

    def at_time(self, time_s: float | None) -> float:
        if time_s is None or not DATES_S[0] < time_s < DATES_S[1]:
            raise InputError(
                "sky angles from the site need each frame's date and time, and "
                + ("the frames have none" if time_s is None else f"{time_s:g} is no Unix time")
                + "; give source.science.times, or --angles"
            )
        parallactic_deg = self._parallactic_deg(time_s)
        return parallactic_deg if self._sky.mirror else -parallactic_deg

    def _parallactic_deg(self, time_s: float) -> float:
        """The zenith's position angle from ICRS north.

        UT1 is taken as UTC (within 0.9 s) and the pole's wander (0.5 arcsec) is left out, so no
        table of the Earth's rotation is needed. Refraction does not change the zenith's direction.
        """
        if self._hour != (hour := int(time_s // 3600)):
            self._hour = hour
            self._ra, self._dec, self._north = apparent_place(self._sky, (hour + 0.5) / 24)
        latitude, longitude = map(
            math.radians, (self._sky.latitude_deg or 0.0, self._sky.longitude_deg or 0.0)
        )
        hour_angle = erfa.era00(_JULIAN_DAY_AT_1970, time_s / 86400) + longitude - self._ra
        angle = math.degrees(erfa.hd2pa(hour_angle, self._dec, latitude) - self._north)
        return (angle + 180) % 360 - 180


def apparent_place(sky: Sky, days: float) -> tuple[float, float, float]:
    """The target's CIRS place so many days after 1970, and the position angle there of ICRS north,
    in radians."""
    ra, dec = map(math.radians, (sky.ra_deg or 0.0, sky.dec_deg or 0.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        ras, decs, _ = erfa.atci13(
            ra, dec + np.array([0, 1e-6]), 0, 0, 0, 0, _JULIAN_DAY_AT_1970, days
        )
    return ras[0], decs[0], erfa.pas(ras[0], decs[0], ras[1], decs[1])
