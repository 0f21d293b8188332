"""Frames in, result out: the analysis for scripts and notebooks."""

import contextlib
import itertools
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.load import config_from_dict, load_config
from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.detection.result import Result, RunFacts
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Array, Frame
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.pool import Pool
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.pipeline.threads import one_thread
from rtspeckle.sources.sequence import flipped, narrowed

_ENDED: Any = object()
_PROGRESS_S = 0.5


def analyse(
    science: Iterable[Array],
    config: Config | str | os.PathLike[str] | Mapping[str, Any],
    *,
    wfs: Iterable[Array] | None = None,
    angles_deg: Iterable[float] | None = None,
    wfs_reference: Array | None = None,
    workers: int = 1,
    progress: bool = False,
) -> Result:
    """Search frames for companions as `rtspeckle replay` does, and write no file.

    Of `[source]`, only the flips apply: frames are not cropped or paired by time. `[run]` is not
    used.

    Args:
        science: Raw frames in ADU: a cube `[frame, y, x]`, or any iterable of images. An iterable
            is read as needed, so a recording may be larger than memory. Masked and NaN pixels are
            ignored.
        config: A `Config`, the path of a TOML file, or a dict of its sections, whose paths are
            relative to the working folder.
        wfs: The sensor's frames in ADU, one for each science frame. Needed exactly when the
            configuration has `[wfs]`.
        angles_deg: How far the sky is rotated in each frame, from +x towards +y. Arrays carry no
            times or headers, so it is needed wherever the configuration takes the angles from
            those or from a file.
        wfs_reference: The sensor's image of a flat wavefront in ADU, in place of the file
            `wfs.reference`.
        workers: The number of processes that fit frames. With 1, no process is started. The maps
            are the same for any number.
        progress: Whether to count the frames on standard error.

    Returns:
        The maps, candidates and limits. Check its `doubt` first.

    Raises:
        InputError: An argument, key or file is wrong.
        RtspeckleError: No frame could be used; the message says why.
    """
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1:
        raise InputError(f"workers must be a whole number of 1 or more, not {workers!r}")
    rejected = Counter[str]()
    with one_thread(), contextlib.ExitStack() as stack:
        setup = _setup(config, wfs, angles_deg, wfs_reference)
        accumulation, frames = Accumulation(setup), _frames(setup.config, science, wfs, angles_deg)
        pool = stack.enter_context(Pool(setup, int(workers))) if workers > 1 else None
        contributions = accumulate(Processor(setup), accumulation, frames, pool)
        stack.callback(contributions.close)
        total = len(science) if isinstance(science, Sized) else None
        for contribution in _counted(contributions, total) if progress else contributions:
            if contribution.record.outcome != "used":
                rejected[contribution.record.reason] += 1
        result = result_of(accumulation)
    settings = setup.config.model_dump(mode="json", exclude_none=True)
    facts = RunFacts(settings | {"source": {"kind": "arrays"}}, rejected=dict(rejected))
    return replace(result, run=facts)


def _setup(config: Any, wfs: Any, angles_deg: Any, wfs_reference: Any) -> Setup:
    config = _uncropped(_loaded(config), without_reference=wfs_reference is not None)
    _check_arguments(config, wfs, angles_deg, wfs_reference)
    if wfs_reference is not None:
        wfs_reference = _image("wfs_reference", wfs_reference, config.source.wfs)
    return load_setup(config, wfs_reference)


def _counted(contributions: Iterable[Contribution], total: int | None) -> Iterator[Contribution]:
    """The same, counted on one line that a terminal and a notebook both write over."""
    of = "" if total is None else f" of {total:,}"
    count, used, shown_s = 0, 0, -math.inf

    def show(end: str) -> None:
        print(f"\r{count:,}{of} frames, {used:,} used", end=end, file=sys.stderr, flush=True)

    try:
        show("")
        for contribution in contributions:
            count, used = count + 1, used + (contribution.record.outcome == "used")
            if time.monotonic() - shown_s > _PROGRESS_S:
                shown_s = time.monotonic()
                show("")
            yield contribution
    finally:
        show("\n")


def result_of(accumulation: Accumulation) -> Result:
    """The result, or else an error that says why there is none."""
    if (result := accumulation.result()) is not None:
        return result
    state = accumulation.state
    if not state.added:
        raise InputError("there are no frames")
    too_few = (
        f"only {accumulation.frames_used} of {state.added} frames were used: too few for a result"
    )
    raise RtspeckleError(next(iter(accumulation.warnings()), too_few) if state.reasons else too_few)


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
            "the configuration says that the sky turns, and arrays carry no times or headers: "
            "give angles_deg"
        )


def _frames(config: Config, science: Any, wfs: Any, angles_deg: Any) -> Iterator[Frame]:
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
