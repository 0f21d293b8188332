"""A first configuration, from what a recording's headers and frames show."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.crop import find_star
from rtspeckle.sources.header_hints import degrees, hinted, is_multiplied, orientation, pointing
from rtspeckle.sources.pixel_values import common_step_adu, full_scale_adu
from rtspeckle.sources.remarks import remarks_on_frames
from rtspeckle.sources.sequence import FrameSequence
from rtspeckle.sources.survey import describe_lenslets, describe_step, describe_times
from rtspeckle.text import printable

FILL_IN = "FILL IN"
_FRAMES_TO_MEASURE = 32
_PIXELS_TO_HOLD = 2**25
_LARGEST_UNCROPPED_PX = 384
_ANGLE_KEYS = ("PARANG", "PARANGLE", "ESO TEL PARANG START")


@dataclass(frozen=True)
class Images:
    """The calibration images that the user has."""

    reference: Path | None = None
    dark: Path | None = None
    flat: Path | None = None


def starter_config(
    science: Feed, sensor: Feed | None, images: Images, folder: Path
) -> tuple[str, list[str]]:
    """Commented TOML for a file in `folder`, and sentences on what the frames showed.

    What cannot be known is left out and marked.
    """
    with FrameSequence(science) as frames:
        header, sample = frames.stacks[0].header(), _sample(frames)
        for path in filter(None, (images.dark, images.flat)):
            _check_shape(path, frames)
        lines = [*_preamble(frames), *_telescope(header)]
        lines += _camera(frames, sample, header, images, folder)
        lines += _sensor(sensor, images.reference, folder)
        lines += [*_sky(header), *_source(frames)]
        notes = [*frames.warnings, *frames.remarks_on_pixels(), *remarks_on_frames(frames)]
    if (step_adu := common_step_adu(sample)) > 1:
        notes.append(describe_step(sample, step_adu))
    return "\n".join(lines) + "\n", notes


def _sample(frames: FrameSequence) -> list[Array]:
    count = min(
        frames.count, _FRAMES_TO_MEASURE, max(1, _PIXELS_TO_HOLD // math.prod(frames.shape))
    )
    return [frames.read(index) for index in range(count)]


def _check_shape(path: Path, frames: FrameSequence) -> None:
    with FrameSequence(frames.feed.model_copy(update={"files": (path,), "dataset": None})) as image:
        if image.shape != frames.shape:
            raise InputError(
                "{} has {} x {} pixels, but the frames have {} x {}".format(
                    path, *image.shape, *frames.shape
                )
            )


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
    yield _setting("obscuration", 0.0, "CHECK: the central obscuration's share of the diameter")
    yield "# A star far out of focus shows the vanes. In focus, each vane makes a spike at right"
    yield "# angles to itself, on both sides of the star: 4 vanes make 4 spikes, and 3 make 6."
    yield _setting("spiders", 0, "CHECK: vanes from the centre to the rim; a cross is 4")
    yield _setting("spider_width_m", 0.0, "CHECK: a vane's thickness; with 0 they have no effect")
    yield _setting("spider_angle_deg", 0.0, "CHECK: a spike's direction + 90, from +x towards +y")


def _camera(
    frames: FrameSequence, sample: list[Array], header: dict[str, str], images: Images, folder: Path
) -> Iterator[str]:
    yield "\n[camera]"
    yield _hinted(header, "wavelength_nm", "the centre of the band")
    yield _hinted(header, "bandwidth_nm", "the band's full width; 0 for a laser")
    yield _hinted(header, "pixel_scale_mas", "the sky that a pixel spans, within 3 %")
    yield from _detector(sample, header, images.dark, folder)
    if is_multiplied(header):
        meaning = "CHECK: an EMCCD's, by the header; 1 if its multiplication was off"
        yield _setting("excess_noise_factor", 1.41, meaning)
    yield from _saturation(frames, sample, header)
    yield _path("flat", images.flat, folder, "with its own dark taken off")


def _detector(
    sample: list[Array], header: dict[str, str], dark: Path | None, folder: Path
) -> Iterator[str]:
    offset_adu, noise_adu = _corners(sample)
    scatter = f" (the corners scatter by {noise_adu:.3g} ADU)" if noise_adu else ""
    meaning, step_adu = "electrons for one ADU", common_step_adu(sample)
    if is_multiplied(header):
        meaning += ", before multiplication"
    if step_adu > 1:
        yield f"# {describe_step(sample, step_adu)}"
        meaning += f" as stored: the camera's stated gain over {step_adu}"
    yield _hinted(header, "gain_e_per_adu", meaning, 1 / step_adu)
    yield _hinted(header, "read_noise_e", f"a pixel's read noise{scatter}")
    if dark is None:
        meaning = "CHECK: the level of the frames' corners; it is ignored once a dark is named"
        yield _setting("offset_adu", round(offset_adu, 1), meaning)
    yield _path(
        "dark", dark, folder, "as the camera gave it, offset included: it replaces offset_adu"
    )


def _saturation(
    frames: FrameSequence, sample: list[Array], header: dict[str, str]
) -> Iterator[str]:
    """A stated bit depth counts only if the frames keep within it."""
    if found := hinted(header, "saturation_adu"):
        yield _setting("saturation_adu", found[0], f"CHECK: in ADU; from the header's {found[1]}")
        return
    peak_adu = max(np.fmax.reduce(frame, axis=None) for frame in sample)
    for bits in frames.bit_depths(0)[:1]:
        is_shifted = common_step_adu(sample) % 2 ** (-bits % 8) == 0
        if bits % 8 and peak_adu <= (level_adu := full_scale_adu(bits, is_shifted)):
            yield _setting("saturation_adu", level_adu, f"CHECK: the file states {bits} bits")


def _sensor(feed: Feed | None, reference: Path | None, folder: Path) -> Iterator[str]:
    if feed is None and reference is None:
        yield "\n# No sensor recording was named. Without [wfs], the science frames alone"
        yield "# must give the wavefront; if you have a sensor, see `init --wfs`."
        return
    yield "\n[wfs]"
    if reference is None:
        yield _missing("reference", "the sensor's image of a flat wavefront, as a path in quotes")
    else:
        yield _path("reference", reference, folder, "the sensor's image of a flat wavefront")
    yield _missing("pixel_scale_mas", "the tilt on the sky that moves a spot by one pixel")
    with FrameSequence(feed or Feed(files=(reference or folder,)), camera="wfs") as frames:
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
        yield from _detector(_sample(frames), frames.stacks[0].header(), None, folder)


def _sky(header: dict[str, str]) -> Iterator[str]:
    yield "\n[sky]"
    if header.get("OBJECT"):
        yield _setting("target", header["OBJECT"], "from the header's OBJECT")
    if found := orientation(header):
        meaning = "CHECK: where north lies, from +x towards +y; from the header's WCS"
        yield _setting("north_angle_deg", round(found[0], 3), meaning)
        yield _setting("mirror", found[1], "CHECK: true if east lies at north_angle_deg - 90")
    else:
        yield "# Until north is given, position angles count from +y. Move the telescope north: the"
        yield "# star moves away from north. Stop the tracking: it drifts away from east."
        yield "# north_angle_deg = 90  # from +x (rising column) towards +y (rising row)"
        yield "# mirror = false  # true if east lies at north_angle_deg - 90, false if at + 90"
    if target := pointing(header):
        ra, dec = target
        yield _setting("ra_deg", round(ra, 5), "CHECK: from the header, taken as ICRS")
        yield _setting("dec_deg", round(dec, 5), "likewise")
    yield "# If the sky rotates on the detector, give --angles, or one of these:"
    key = next((key for key in _ANGLE_KEYS if key in header), None)
    yield "# " + _setting("parallactic_key", key or "PARANG", "in the header" if key else "a key")
    for name, keys in (
        ("latitude", ("SITELAT", "OBSGEO-B")),
        ("longitude", ("SITELONG", "OBSGEO-L")),
    ):
        place = degrees(next((header[key] for key in keys if key in header), None))
        value = "" if place is None else f"{place:.4f}"
        yield f"# {name}_deg = {value}  # the site; north and east are positive"


def _source(frames: FrameSequence) -> Iterator[str]:
    yield "\n[source]"
    live = "micromanager, genicam, milk, folder or publisher"
    yield _setting("kind", "recording", f"for `rtspeckle run`, change it to {live}")
    y, x = find_star(frames.mean(0, _FRAMES_TO_MEASURE), min(frames.shape))
    crop = _setting("crop_px", 256, f"keep a square around the star, which is near x {x}, y {y}")
    yield crop if min(frames.shape) > _LARGEST_UNCROPPED_PX else f"# {crop}"
    given = frames.feed.model_dump(exclude_defaults=True, exclude={"files"})
    lines = [_setting(key, value, "as given") for key, value in given.items()]
    if "channel" not in given and (channel := frames.stacks[0].channel) == "green":
        lines.append(_setting("channel", channel, "CHECK: or red or blue; [camera] gives its band"))
    if frames.row_order and frames.stacks[0].format == "FITS":
        meaning = "from ROWORDER; a dark or flat that states the opposite is flipped"
        lines.append(_setting("row_order", frames.row_order, meaning))
    if side := next((mount.side for _, mount in frames.stacks[0].mounts), None):
        meaning = "from the header; north holds for this side, and is turned on the other"
        lines.append(_setting("pier_side", side, meaning))
    yield from ["\n[source.science]", *lines] if lines else ()


def _corners(sample: list[Array]) -> tuple[float, float]:
    """The level and the robust scatter of the corners, where there is least light, in ADU."""
    size = max(2, min(sample[0].shape) // 16)
    ends = slice(None, size), slice(-size, None)
    values = np.concatenate([im[y, x].ravel() for im in sample for y in ends for x in ends])
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, (0.005, 0.995))
    return float(np.median(values)), float(values.clip(low, high).std())


def _hinted(header: dict[str, str], key: str, meaning: str, factor: float = 1.0) -> str:
    if (found := hinted(header, key)) is None:
        return _missing(key, meaning)
    comment = f"CHECK: {meaning}; from the header's {found[1]}"
    return _setting(key, float(f"{found[0] * factor:.6g}"), comment)


def _path(key: str, path: Path | None, folder: Path, meaning: str) -> str:
    if path is None:
        return "# " + _setting(key, f"{key}.fits", meaning)
    return _setting(key, os.path.relpath(path.resolve(), folder.resolve()), meaning)


def _setting(key: str, value: Any, comment: str) -> str:
    if isinstance(value, tuple):
        return f"{key} = {list(value)}  # {comment}"
    return f"{tomli_w.dumps({key: value}).strip()}  # {printable(comment)}"


def _missing(key: str, meaning: str) -> str:
    return f"# {key} =   # {FILL_IN}: {printable(meaning)}"
