"""The section that ties the detector to the sky."""

from rtspeckle.config.section import Section


class Sky(Section):
    """The target, and the sky's orientation on the detector."""

    target: str = ""
    """The target's name, for headers and the report."""
    north_angle_deg: float = 90.0
    """The direction of north at sky angle 0, from +x towards +y."""
    mirror: bool = False
    """Whether east lies at `north_angle_deg` - 90, rather than + 90."""
    ra_deg: float | None = None
    """The target's ICRS right ascension."""
    dec_deg: float | None = None
    """The target's ICRS declination."""
