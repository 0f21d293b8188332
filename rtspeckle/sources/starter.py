"""A first configuration, from what a recording's headers and frames show."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from rtspeckle.config.source import Feed
from rtspeckle.config.text import parse_number
from rtspeckle.errors import InputError
from rtspeckle.sources.crop import find_star
from rtspeckle.sources.sequence import FrameSequence
from rtspeckle.sources.survey import describe_lenslets, describe_times
from rtspeckle.text import printable

FILL_IN = "FILL IN"
_FRAMES_TO_MEASURE = 32
_LARGEST_UNCROPPED_PX = 384
_ANGLE_KEYS = ("PARANG", "PARANGLE", "ESO TEL PARANG START")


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
}


def starter_config(science: Feed, sensor: Feed | None, reference: Path | None, folder: Path) -> str:
    """Commented TOML for a file in `folder`. What cannot be known is left out and marked."""
    with FrameSequence(science) as frames:
        header = frames.stacks[0].header()
        lines = [*_preamble(frames), *_telescope(header), *_camera(frames, header)]
        lines += _sensor(sensor, reference, folder)
        lines += [*_sky(header), *_source(frames)]
    return "\n".join(lines) + "\n"


def _preamble(frames: FrameSequence) -> Iterator[str]:
    rate_hz = describe_times(frames.times_s)["frame_rate_hz"]
    rows, columns = frames.shape
    yield (
        f"# For {printable(frames.name)}: {frames.count} frames of {rows} x {columns} pixels, "
        f"{frames.dtype.name}" + (f", {rate_hz:.4g} a second." if rate_hz else ".")
    )
    yield f"# Give each line marked {FILL_IN} its value and remove its leading #."
    yield "# Confirm each line marked CHECK. Paths are relative to this file."


def _telescope(header: dict[str, str]) -> Iterator[str]:
    yield "\n[telescope]"
    yield _hinted(header, "diameter_m", "the outer diameter")
    yield _setting("obscuration", 0.0, "CHECK: the central hole, as a fraction of the diameter")
    yield _setting("spiders", 0, "CHECK: the number of vanes")
    yield _setting("spider_width_m", 0.0, "the width of a vane")
    yield _setting("spider_angle_deg", 0.0, "the first vane's direction, from +x towards +y")


def _camera(frames: FrameSequence, header: dict[str, str]) -> Iterator[str]:
    yield "\n[camera]"
    yield _hinted(header, "wavelength_nm", "the centre of the band")
    yield _hinted(header, "bandwidth_nm", "the band's full width; 0 for a laser")
    yield _hinted(header, "pixel_scale_mas", "the sky that a pixel spans, within 3 %")
    yield from _detector(frames, header)
    yield '# dark = "dark.fits"  # in ADU with the offset, which it replaces'
    yield '# flat = "flat.fits"'


def _detector(frames: FrameSequence, header: dict[str, str]) -> Iterator[str]:
    offset_adu, noise_adu = _corners(frames)
    scatter = f" (the corners scatter by {noise_adu:.3g} ADU)" if noise_adu else ""
    yield _hinted(header, "gain_e_per_adu", "electrons for one ADU")
    yield _hinted(header, "read_noise_e", f"a pixel's read noise{scatter}")
    yield _setting("offset_adu", round(offset_adu, 1), "CHECK: the level of the frames' corners")


def _sensor(feed: Feed | None, reference: Path | None, folder: Path) -> Iterator[str]:
    if feed is None and reference is None:
        yield "\n# No sensor recording was named. Without [wfs] the fit starts from a flat"
        yield "# wavefront, which suits only frames behind adaptive optics; see `init --wfs`."
        return
    yield "\n[wfs]"
    if reference is None:
        yield _missing("reference", "the sensor's image of a flat wavefront, as a path in quotes")
    else:
        path = os.path.relpath(reference.resolve(), folder.resolve())
        yield _setting("reference", path, "the sensor's image of a flat wavefront")
    yield _missing("pixel_scale_mas", "the tilt on the sky that moves a spot by one pixel")
    with FrameSequence(feed or Feed(files=(reference or folder,))) as frames:
        try:
            spots = describe_lenslets(frames)
        except InputError as error:
            yield _missing("pupil_diameter_px", f"the pupil's diameter on the image ({error})")
        else:
            found = "{lenslets} lit lenslets, {grid}, {pitch_px:.4g} pixels apart".format(**spots)
            yield _setting("pupil_diameter_px", spots["pupil_diameter_px"], f"CHECK: from {found}")
        yield _setting(
            "rotation_deg", 0.0, "CHECK: where the camera's +x lies; `rtspeckle calibrate` finds it"
        )
        yield from _detector(frames, frames.stacks[0].header())


def _sky(header: dict[str, str]) -> Iterator[str]:
    yield "\n[sky]"
    if header.get("OBJECT"):
        yield _setting("target", header["OBJECT"], "from the header's OBJECT")
    yield _setting("north_angle_deg", 90.0, "where north lies, from +x towards +y")
    yield _setting("mirror", False, "true if east lies at north_angle_deg - 90")
    ra = _degrees(header.get("RA") or header.get("OBJCTRA"), hours=True)
    dec = _degrees(header.get("DEC") or header.get("OBJCTDEC"))
    if ra is not None and dec is not None and 0 <= ra <= 360 and abs(dec) <= 90:
        yield _setting("ra_deg", round(ra, 5), "CHECK: from the header, taken as ICRS")
        yield _setting("dec_deg", round(dec, 5), "likewise")
    yield "# If the sky turns on the detector, give --angles, or one of these:"
    key = next((key for key in _ANGLE_KEYS if key in header), None)
    yield "# " + _setting("parallactic_key", key or "PARANG", "in the header" if key else "a key")
    for name, keys in (
        ("latitude", ("SITELAT", "OBSGEO-B")),
        ("longitude", ("SITELONG", "OBSGEO-L")),
    ):
        place = _degrees(next((header[key] for key in keys if key in header), None))
        value = "" if place is None else f"{place:.4f}"
        yield f"# {name}_deg = {value}  # the site; north and east are positive"


def _source(frames: FrameSequence) -> Iterator[str]:
    yield "\n[source]"
    y, x = find_star(frames.mean(0, _FRAMES_TO_MEASURE), min(frames.shape))
    crop = _setting("crop_px", 256, f"keep a square around the star, which is near x {x}, y {y}")
    yield crop if min(frames.shape) > _LARGEST_UNCROPPED_PX else f"# {crop}"
    layout = frames.feed.model_dump(exclude_defaults=True, exclude={"files"})
    if layout:
        yield "\n[source.science]"
        yield from (_setting(key, value, "as given") for key, value in layout.items())


def _corners(frames: FrameSequence) -> tuple[float, float]:
    """The level and the robust scatter of the corners, where there is least light, in ADU."""
    size = max(2, min(frames.shape) // 16)
    ends = slice(None, size), slice(-size, None)
    images = (frames.read(index) for index in range(min(frames.count, _FRAMES_TO_MEASURE)))
    values = np.concatenate([im[y, x].ravel() for im in images for y in ends for x in ends])
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, (0.005, 0.995))
    return float(np.median(values)), float(values.clip(low, high).std())


def _hinted(header: dict[str, str], key: str, meaning: str) -> str:
    hint = _HINTS[key]
    for name, factor in hint.factors.items():
        value = parse_number(header.get(name, ""))
        if value is not None and hint.low <= value * factor <= hint.high:
            comment = f"CHECK: {meaning}; from the header's {name} = {header[name]}"
            return _setting(key, float(f"{value * factor:.6g}"), comment)
    return _missing(key, meaning)


def _degrees(text: str | None, hours: bool = False) -> float | None:
    """Decimal degrees, or sexagesimal degrees or hours."""
    parts = [parse_number(part) for part in re.split(r"[:\s]+", (text or "").strip())]
    numbers = [abs(part) for part in parts if part is not None]
    if text is None or len(numbers) != len(parts) or len(numbers) > 3:
        return None
    value = sum(number / 60**place for place, number in enumerate(numbers))
    value *= 15 if hours and len(numbers) > 1 else 1
    return -value if text.strip().startswith("-") else value


def _setting(key: str, value: Any, comment: str) -> str:
    if isinstance(value, tuple):
        return f"{key} = {list(value)}  # {comment}"
    return f"{tomli_w.dumps({key: value}).strip()}  # {printable(comment)}"


def _missing(key: str, meaning: str) -> str:
    return f"# {key} =   # {FILL_IN}: {printable(meaning)}"
