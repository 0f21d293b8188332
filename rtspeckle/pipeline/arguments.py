"""What a caller of the Python API gives, checked and made into a setup and frames."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.load import config_from_dict, load_config
from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.sources.sequence import flipped, narrowed

_ENDED: Any = object()


def setup_from(config: Any, wfs: Any, angles_deg: Any, wfs_reference: Any) -> Setup:
    """The setup for frames that come as arrays."""
    config = _uncropped(_loaded(config), without_reference=wfs_reference is not None)
    _check_arguments(config, wfs, angles_deg, wfs_reference)
    if wfs_reference is not None:
        wfs_reference = _image("wfs_reference", wfs_reference, config.source.wfs)
    return load_setup(config, wfs_reference)


def _loaded(config: Any) -> Config:
    if isinstance(config, Config):
        return config
    if isinstance(config, Mapping):
        return config_from_dict(config)
    if isinstance(config, str | os.PathLike):
        return load_config(Path(config))
    raise InputError(f"config must be a Config, a path or a dict, not {type(config).__name__}")


def _uncropped(config: Config, without_reference: bool) -> Config:
    tables = config.model_dump(exclude_none=True)
    tables["source"].pop("crop_px", None)
    if without_reference:
        tables.get("wfs", {}).pop("reference", None)
    return Config.model_validate(tables)


def _check_arguments(config: Config, wfs: Any, angles_deg: Any, wfs_reference: Any) -> None:
    if config.wfs is not None and wfs is None:
        raise InputError(
            "the configuration has a [wfs] section: give the sensor's frames as wfs, or remove "
            "the section to fit without a sensor"
        )
    if config.wfs is None and (wfs is not None or wfs_reference is not None):
        raise InputError("sensor images are given, but the configuration has no [wfs] section")
    sky = config.sky
    turning = (sky.latitude_deg, sky.angle_key, sky.parallactic_key, config.source.angles)
    if angles_deg is None and any(setting is not None for setting in turning):
        raise InputError(
            "the configuration says that the sky rotates, and arrays carry no times or headers: "
            "give angles_deg"
        )


def frames_from(config: Config, science: Any, wfs: Any, angles_deg: Any) -> Iterator[Frame]:
    """The checked frames, numbered from 0 and read as they are asked for."""
    given = {"science": science, "wfs": wfs, "angles_deg": angles_deg}
    for number, row in enumerate(_in_step({k: v for k, v in given.items() if v is not None})):
        pixels = _image(f"frame {number} of science", row["science"], config.source.science)
        spots = None
        if "wfs" in row:
            spots = _image(f"frame {number} of wfs", row["wfs"], config.source.wfs)
        yield Frame(
            number, narrowed(pixels), spots, None, _angle(number, row.get("angles_deg", 0.0))
        )


def _in_step(series: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """An item of each series at a time. Unequal lengths are found at once, where they are known."""
    for name, values in series.items():
        if isinstance(values, str | bytes | os.PathLike):
            raise InputError(f"{name} must be arrays, not a path; `rtspeckle replay` reads files")
        if not np.iterable(values):
            raise InputError(f"{name} must have an item for each frame, as an array or iterable")
    lengths = {name: len(values) for name, values in series.items() if isinstance(values, Sized)}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the numbers of frames differ: {counts}")
    for count, items in enumerate(itertools.zip_longest(*series.values(), fillvalue=_ENDED)):
        row = dict(zip(series, items, strict=True))
        if ended := [name for name, item in row.items() if item is _ENDED]:
            raise InputError(f"the numbers of frames differ: {ended[0]} ends after {count}")
        yield row


def _image(name: str, value: Any, feed: Feed | None) -> Array:
    """A copy in native byte order, since a camera's loop may fill the same buffer again."""
    try:
        image = np.asanyarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if image.ndim != 2 or not image.size or image.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a 2-D image of real numbers, not {image.dtype} of shape {image.shape}"
        )
    if np.ma.is_masked(image):
        image = np.ma.filled(image.astype(np.float32), np.nan)
    return flipped(np.array(image, image.dtype.newbyteorder("="), order="C"), feed or Feed())


def _angle(number: int, value: Any) -> float:
    try:
        angle_deg = float(value.to_value("deg") if hasattr(value, "to_value") else value)
    except (TypeError, ValueError):
        angle_deg = math.nan
    if not math.isfinite(angle_deg):
        raise InputError(f"angle {number} of angles_deg must be a finite number, not {value}")
    return angle_deg
