"""A German mount's change of sides, which turns the sky by 180 degrees on the detector."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass

from rtspeckle.config.text import parse_number
from rtspeckle.sources.header_hints import orientation

_SIDE_KEYS = ("PIERSIDE", "PIER_SIDE", "PIER-SIDE", "PIER", "SIDEOFPIER")
_ROTATOR_KEYS = ("ROTATANG", "ROTATOR", "ROTANGLE")
MOUNT_KEYS = (
    *_SIDE_KEYS, *_ROTATOR_KEYS, "CTYPE1", "CTYPE2", "CDELT1", "CDELT2", "CROTA2",
    *(f"{name}{world}_{pixel}" for name in ("CD", "PC") for world in (1, 2) for pixel in (1, 2)),
)  # fmt: skip
"""All that `mount_of` looks at."""
_TOLERANCE_DEG = 2.0
"""A mount's misalignment and a plate solution's error stay within this."""


@dataclass(frozen=True, slots=True)
class Mount:
    """What a header says about the camera's orientation on the sky."""

    side: str | None = None
    """`east` or `west`."""
    rotator_deg: float | None = None
    north_deg: float | None = None
    """From a WCS."""


def mount_of(header: Mapping[str, str]) -> Mount | None:
    """None if the header gives neither a side of the pier nor a WCS."""
    words = (header.get(key, "").lower().removeprefix("pier").strip(" _") for key in _SIDE_KEYS)
    sides = (side for word in words for side in ("east", "west") if word in (side, side[0]))
    angles = (parse_number(header.get(key, "")) for key in _ROTATOR_KEYS)
    side, wcs = next(sides, None), orientation(dict(header))
    if side is None and wcs is None:
        return None
    rotator_deg = next((angle for angle in angles if angle is not None), None)
    return Mount(side, rotator_deg, wcs[0] if wcs else None)


class Flips:
    """Follows the headers in their order, and says which frames have the sky turned."""

    def __init__(self, side: str | None = None) -> None:
        """`side` is that for which north is stated; by default, the first that a header gives."""
        self._last = Mount(side)
        self.reference = Mount(side) if side else None
        """The orientation for which north is stated, as far as it is known."""
        self._starts: list[int] = []
        self._news = self._doubt = ""

    def follow(self, index: int, mount: Mount, name: str) -> None:
        """Take the header that holds from this frame on, of the file with this name."""
        last, self._last = self._last, mount
        if self.reference in (None, Mount(mount.side)):
            self.reference = mount
        if mount.side is None and last.side:  # A header with only a WCS says nothing against it.
            self._last = Mount(last.side, last.rotator_deg, mount.north_deg)
        has_crossed = bool(last.side and mount.side and last.side != mount.side)
        cause = f"the mount goes from the {last.side} to the {mount.side} of its pier"
        turn_deg = 180.0 * has_crossed
        if last.north_deg is not None and mount.north_deg is not None:
            turn_deg, witness = mount.north_deg - last.north_deg, "its WCS"
        elif has_crossed and last.rotator_deg is not None and mount.rotator_deg is not None:
            turn_deg, witness = turn_deg + mount.rotator_deg - last.rotator_deg, "its rotator"
        if abs(turn_deg % 360 - 180) <= _TOLERANCE_DEG:
            self._starts.append(index)
            cause = cause if has_crossed else "the WCS turns by 180 degrees"
            self._news = self._news or f"At {name} {cause}"
        elif has_crossed:
            self._doubt = self._doubt or (
                f"At {name} {cause}, but by {witness} the sky does not turn by 180 degrees, so "
                "the frames are not turned. If it does turn on the detector, give --angles."
            )

    def turn_deg(self, index: int) -> float:
        """The sky angle of a frame whose header has been followed: 0 or 180."""
        return 180.0 * (bisect.bisect_right(self._starts, index) % 2)

    def remarks(self, has_angles: bool) -> list[str]:
        """`has_angles` says that the user gives sky angles, to which no turn is added."""
        if not self._news:
            return [self._doubt] if self._doubt and not has_angles else []
        if has_angles:
            return [f"{self._news}. The sky angles are used as given, so they must include that."]
        return [
            f"{self._news}, so frames from that side get a sky angle of 180 degrees. North is "
            "taken as stated for the other side.",
            *filter(None, [self._doubt]),
        ]
