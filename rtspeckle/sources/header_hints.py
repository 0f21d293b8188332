"""Settings that a recording's header suggests."""

import math
import re
from dataclasses import dataclass

from rtspeckle.config.text import parse_number

_MAS_PER_MICRON_PER_MM = 206_265.0


@dataclass(frozen=True)
class _Hint:
    """Header keys that may hold a setting, each with the factor to our unit, and a sane range."""

    factors: dict[str, float]
    low: float
    high: float


_HINTS = {
    "diameter_m": _Hint({"TELDIAM": 1, "DIAMETER": 1, "APTDIA": 1e-3}, 0.01, 50),
    "wavelength_nm": _Hint({"WAVELEN": 1, "WAVELENG": 1, "WAVELNTH": 1, "LAMBDA": 1}, 100, 3000),
    "bandwidth_nm": _Hint({"BANDWID": 1, "BANDWIDT": 1}, 1, 1000),
    "pixel_scale_mas": _Hint(
        dict.fromkeys(("PIXSCALE", "PLATESCL", "PLTSCALE", "SECPIX"), 1e3), 0.1, 1000
    ),
    "gain_e_per_adu": _Hint(
        dict.fromkeys(("EGAIN", "SNTVTY", "SENSITIVITY", "DETGAIN", "GAIN"), 1), 1e-3, 30
    ),
    "read_noise_e": _Hint({"RDNOISE": 1, "READNOIS": 1, "RON": 1}, 0, 1000),
    "saturation_adu": _Hint({"SATURATE": 1, "SATLEVEL": 1}, 127, 2**32),
}
_BEFORE_MULTIPLICATION = ("gain_e_per_adu", "read_noise_e")
"""Headers give these for an EMCCD's output, and the configuration for its pixels."""
_EM_GAIN_KEYS = ("EMGAIN", "EM_GAIN", "EMCCDGN")
_ANDOR_KEYS = ("OUTPTAMP", "EMREALGN", "EMREALGAIN", "SNTVTY", "KCT")
_CAPTURE_KEYS = ("OFFSET", "BLKLEVEL", "SWCREATE", "XPIXSZ")
"""The programs that write these put the position of the camera's gain control under GAIN."""


def hinted(header: dict[str, str], key: str) -> tuple[float, str] | None:
    """A setting's value, and the header's words that it comes from."""
    hint = _HINTS[key]
    multiplication, origin = 1.0, ""
    if key in _BEFORE_MULTIPLICATION and is_multiplied(header):
        if (found := _multiplication(header)) is None:
            return None
        multiplication, origin = found
    for name, factor in hint.factors.items():
        value = None if name == "GAIN" and _gain_is_setting(header) else _number(header, name)
        if value is not None and hint.low <= value * factor <= hint.high:
            return value * factor / multiplication, f"{name} = {header[name]}{origin}"
    pixel_um, focal_mm = (_number(header, name) for name in ("XPIXSZ", "FOCALLEN"))
    if key == "pixel_scale_mas" and pixel_um and focal_mm:
        scale_mas = _MAS_PER_MICRON_PER_MM * pixel_um / focal_mm
        if hint.low <= scale_mas <= hint.high:
            return scale_mas, "XPIXSZ and FOCALLEN, which may leave out a Barlow lens"
    return None


def is_multiplied(header: dict[str, str]) -> bool:
    """Whether the frames went through an EMCCD's multiplying register."""
    if amplifier := header.get("OUTPTAMP", "").upper():
        return amplifier.startswith(("ELECTRON", "EM"))
    return any((_number(header, name) or 0) > 1 for name in _EM_GAIN_KEYS)


def _multiplication(header: dict[str, str]) -> tuple[float, str] | None:
    """Andor's Solis has it under GAIN, where 0 turns it off."""
    for name in (*_EM_GAIN_KEYS, "GAIN"):
        if (value := _number(header, name)) is not None and (name != "GAIN" or value % 1 == 0):
            return max(value, 1.0), f", over the EM gain, {name} = {header[name]}"
    return None


def _gain_is_setting(header: dict[str, str]) -> bool:
    """Whether GAIN is something else than electrons per ADU. A setting is a whole number."""
    is_whole = (_number(header, "GAIN") or 0) % 1 == 0
    return is_whole and any(name in header for name in (*_ANDOR_KEYS, *_CAPTURE_KEYS))


def _number(header: dict[str, str], name: str) -> float | None:
    return parse_number(header.get(name, ""))


def orientation(header: dict[str, str]) -> tuple[float, bool] | None:
    """(north_angle_deg, mirror) from a WCS in right ascension and declination."""
    if not (header.get("CTYPE1", "").startswith("RA") and header.get("CTYPE2", "")[:3] == "DEC"):
        return None

    def number(key: str, default: float = 0.0) -> float:
        value = parse_number(header.get(key, ""))
        return default if value is None else value

    places = [(world, pixel) for world in (1, 2) for pixel in (1, 2)]
    if any(f"CD{i}_{j}" in header for i, j in places):
        matrix = [number(f"CD{i}_{j}") for i, j in places]
    elif any(f"PC{i}_{j}" in header for i, j in places):
        matrix = [number(f"CDELT{i}", 1) * number(f"PC{i}_{j}", i == j) for i, j in places]
    else:
        cos, sin = (f(math.radians(number("CROTA2"))) for f in (math.cos, math.sin))
        step_x, step_y = number("CDELT1"), number("CDELT2")
        matrix = [step_x * cos, -step_y * sin, step_x * sin, step_y * cos]
    east_x, east_y, north_x, north_y = matrix
    determinant = east_x * north_y - east_y * north_x
    if not determinant:
        return None
    north = math.atan2(east_x / determinant, -east_y / determinant)
    return math.degrees(north) % 360, determinant > 0


def pointing(header: dict[str, str]) -> tuple[float, float] | None:
    """The right ascension and the declination in degrees."""
    ra = degrees(header.get("RA") or header.get("OBJCTRA"), hours=True)
    dec = degrees(header.get("DEC") or header.get("OBJCTDEC"))
    return None if ra is None or dec is None or not 0 <= ra <= 360 or abs(dec) > 90 else (ra, dec)


def degrees(text: str | None, hours: bool = False) -> float | None:
    """Decimal degrees, or sexagesimal degrees or hours."""
    parts = [parse_number(part) for part in re.split(r"[:\s]+", (text or "").strip())]
    numbers = [abs(part) for part in parts if part is not None]
    if text is None or len(numbers) != len(parts) or len(numbers) > 3:
        return None
    value = sum(number / 60**place for place, number in enumerate(numbers))
    value *= 15 if hours and len(numbers) > 1 else 1
    return -value if text.strip().startswith("-") else value
