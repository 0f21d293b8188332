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
    "gain_e_per_adu": _Hint({"EGAIN": 1, "DETGAIN": 1, "GAIN": 1}, 1e-3, 30),
    "read_noise_e": _Hint({"RDNOISE": 1, "READNOIS": 1, "RON": 1}, 0, 1000),
    "saturation_adu": _Hint({"SATURATE": 1, "SATLEVEL": 1}, 127, 2**32),
}


def hinted(header: dict[str, str], key: str) -> tuple[float, str] | None:
    """A setting's value, and the header's words that it comes from."""
    hint = _HINTS[key]
    for name, factor in hint.factors.items():
        value = parse_number(header.get(name, ""))
        if value is not None and hint.low <= value * factor <= hint.high:
            return value * factor, f"{name} = {header[name]}"
    pixel_um, focal_mm = (parse_number(header.get(name, "")) for name in ("XPIXSZ", "FOCALLEN"))
    if key == "pixel_scale_mas" and pixel_um and focal_mm:
        scale_mas = _MAS_PER_MICRON_PER_MM * pixel_um / focal_mm
        if hint.low <= scale_mas <= hint.high:
            return scale_mas, "XPIXSZ and FOCALLEN, which may leave out a Barlow lens"
    return None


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


def degrees(text: str | None, hours: bool = False) -> float | None:
    """Decimal degrees, or sexagesimal degrees or hours."""
    parts = [parse_number(part) for part in re.split(r"[:\s]+", (text or "").strip())]
    numbers = [abs(part) for part in parts if part is not None]
    if text is None or len(numbers) != len(parts) or len(numbers) > 3:
        return None
    value = sum(number / 60**place for place, number in enumerate(numbers))
    value *= 15 if hours and len(numbers) > 1 else 1
    return -value if text.strip().startswith("-") else value
