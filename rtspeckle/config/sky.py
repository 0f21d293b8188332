"""The section that ties the detector to the sky."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from rtspeckle.config.section import Section
from rtspeckle.text import encodable

_DEFAULT_NORTH_DEG = 90.0


class Sky(Section):
    """The target, and the sky's orientation on the detector."""

    target: str = ""
    """The target's name, for headers and the report."""
    trust_headers: bool = True
    """Whether a replay refuses files whose `OBJECT` or `FILTER` differ."""
    north_angle_deg: float = _DEFAULT_NORTH_DEG
    """The direction of north at sky angle 0, from +x towards +y. With parallactic angles, that is
    the direction of the zenith. Unless it is stated, no compass is drawn."""
    north_assumed: bool | None = None
    """Not for users: `Config.model_dump` sets it to mark a `north_angle_deg` of 90 as unstated."""
    mirror: bool = False
    """Whether east lies at `north_angle_deg` - 90, rather than + 90."""
    north_error_deg: float | None = Field(default=None, ge=0, le=180)
    """The 1 sigma error of `north_angle_deg`. It enters that of every position angle."""
    scale_mas: float | None = Field(default=None, gt=0)
    """The pixel scale as measured on the sky. Separations use it in place of the stated or the
    learned one. It changes no fit."""
    scale_error_mas: float | None = Field(default=None, ge=0)
    """The 1 sigma error of the pixel scale. It enters that of every separation."""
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

    @field_validator("target")
    @classmethod
    def _encodable(cls, target: str) -> str:
        return encodable(target)

    @model_serializer(mode="wrap")
    def _mark_an_assumed_north(
        self, dump: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> dict[str, Any]:
        """So that a copy of the configuration still knows whether north was stated."""
        table = dump(self)
        table.pop("north_assumed", None)
        if self.north_stated and info.exclude_defaults:
            table["north_angle_deg"] = self.north_angle_deg
        if not self.north_stated and "north_angle_deg" in table:
            table["north_assumed"] = True
        return table

    @model_validator(mode="before")
    @classmethod
    def _without_an_assumed_north(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or not isinstance(table.get("north_assumed"), bool):
            return table
        table = dict(table)
        if table.pop("north_assumed") and table.get("north_angle_deg") == _DEFAULT_NORTH_DEG:
            del table["north_angle_deg"]
        return table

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
