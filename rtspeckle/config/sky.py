"""The section that ties the detector to the sky."""

from typing import Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from rtspeckle.config.section import Section


class Sky(Section):
    """The target, and the sky's orientation on the detector."""

    target: str = ""
    """The target's name, for headers and the report."""
    trust_headers: bool = True
    """Whether a replay refuses files whose `OBJECT` or `FILTER` differ."""
    north_angle_deg: float = 90.0
    """The direction of north at sky angle 0, from +x towards +y. With parallactic angles, that is
    the direction of the zenith. Unless it is stated, no compass is drawn."""
    mirror: bool = False
    """Whether east lies at `north_angle_deg` - 90, rather than + 90."""
    ra_deg: float | None = Field(default=None, ge=0, le=360)
    """The target's ICRS right ascension."""
    dec_deg: float | None = Field(default=None, ge=-90, le=90)
    """The target's ICRS declination."""
    latitude_deg: float | None = Field(default=None, ge=-90, le=90)
    """The site's latitude. With the site and the target, each frame's time gives its sky angle,
    for a camera that is fixed to the pupil of an alt-azimuth telescope."""
    longitude_deg: float | None = Field(default=None, ge=-180, le=360)
    """The site's longitude, positive to the east."""
    angle_key: str | None = None
    """A FITS header key or table column that holds the sky angle, from +x towards +y."""
    parallactic_key: str | None = None
    """A FITS header key or table column that holds the parallactic angle in degrees."""

    @property
    def north_stated(self) -> bool:
        """Whether the user said where north is. If not, position angles count from +y."""
        return "north_angle_deg" in self.model_fields_set

    @model_serializer(mode="wrap")
    def _north_only_if_stated(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """So that a copy of the configuration still knows whether it was."""
        table = dump(self)
        table.pop("north_angle_deg", None)
        return table | ({"north_angle_deg": self.north_angle_deg} if self.north_stated else {})

    @model_validator(mode="after")
    def _one_whole_source_of_angles(self) -> Self:
        site = self.latitude_deg is not None or self.longitude_deg is not None
        needed = ("latitude_deg", "longitude_deg", "ra_deg", "dec_deg")
        missing = [key for key in needed if getattr(self, key) is None]
        if site and missing:
            raise ValueError(f"angles from the site and the time also need {', '.join(missing)}")
        if site + bool(self.angle_key) + bool(self.parallactic_key) > 1:
            raise ValueError("give only one of angle_key, parallactic_key and the site")
        return self
