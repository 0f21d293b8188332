"""Single images in any format: darks, flats, masks, references and pupils."""

import contextlib
import math
from pathlib import Path
from typing import Literal

import numpy as np

from rtspeckle.config.limits import LEAST_FRAME_COST, MAX_AVERAGED_PIXELS
from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed, RowOrder, Source
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.crop import recorded_window, stated_window
from rtspeckle.sources.files import expand
from rtspeckle.sources.formats.detect import open_stack
from rtspeckle.sources.formats.stack import Stack
from rtspeckle.sources.masters import in_adu, is_unit_range, order_to_match
from rtspeckle.sources.sequence import FrameSequence


def read_image(path: Path) -> Array:
    """One 2-D image. Several frames are averaged, in float64."""
    return _read(Feed(files=(Path(path),)))


def read_calibration(
    path: Path, config: Config, camera: Literal["science", "wfs"] = "science"
) -> Array:
    """A camera's dark, flat, mask or reference in float32, flipped and cropped like its frames."""
    source = config.source
    feed = feed_for_calibration((Path(path),), config, camera)
    try:
        image = _read(feed.model_copy(update={"dataset": None}), camera)
    except InputError:
        if feed.dataset is None:
            raise
        image = _read(feed, camera)
    detector = config.camera if camera == "science" else config.wfs
    is_in_adu = Path(path) in (getattr(detector, key, None) for key in ("dark", "reference"))
    if is_in_adu and is_unit_range(image):
        master = _first_stack(feed.model_copy(update={"dataset": None}))
        image = in_adu(image, bool(master and master.stacker), _first_frame(config, camera))
    image = image.astype(np.float32)
    return cropped_like_frames(image, source, path) if camera == "science" else image


def feed_for_calibration(
    paths: tuple[Path, ...], config: Config, camera: Literal["science", "wfs"] = "science"
) -> Feed:
    """How to read other files of a camera, so that their pixels lie as its frames' do."""
    feed = _feed(config, camera)
    row_order, is_recorded = feed.row_order, config.source.kind == "recording"
    frames = _first_stack(feed) if _has_files(config, feed) else None
    if row_order is None and is_recorded and frames:
        row_order = frames.row_order
    own = feed.model_copy(update={"files": paths, "times": None})
    if row_order and frames and (master := _first_stack(own.model_copy(update={"dataset": None}))):
        row_order = order_to_match(frames, master, row_order)
    return own.model_copy(update={"row_order": row_order})


def stated_row_order(feed: Feed) -> RowOrder | None:
    """That of the first file."""
    stack = _first_stack(feed)
    return stack.row_order if stack else None


def cropped_like_frames(image: Array, source: Source, origin: Path | str) -> Array:
    """The part of a science camera's image that a run keeps. Errors name the `origin`."""
    if source.crop_px is None:
        return image
    if source.kind == "recording" and source.crop_centre_px is None:
        with FrameSequence(source.science) as science:
            window = recorded_window(source, science)
        if image.shape != science.shape:
            raise InputError(
                "{} has {} x {} pixels, but the frames have {} x {} before the crop".format(
                    origin, *image.shape, *science.shape
                )
            )
    elif image.shape == (source.crop_px, source.crop_px):
        window = None
    else:
        window = stated_window(source, image.shape)
    return image if window is None else image[window].copy()


def _feed(config: Config, camera: str) -> Feed:
    return (config.source.science if camera == "science" else config.source.wfs) or Feed()


def _has_files(config: Config, feed: Feed) -> bool:
    return config.source.kind == "recording" or (feed.kind or config.source.kind) == "folder"


def _first_stack(feed: Feed) -> Stack | None:
    """None if it cannot be read; whoever needs its pixels says why."""
    with contextlib.suppress(InputError, IndexError):
        return open_stack(expand(feed.files)[0], feed)
    return None


def _first_frame(config: Config, camera: str) -> Array | None:
    if _has_files(config, feed := _feed(config, camera)):
        with contextlib.suppress(InputError, IndexError):
            first = feed.model_copy(update={"files": expand(feed.files)[:1], "times": None})
            with FrameSequence(first, camera=camera) as frames:
                return frames.read(0)
    return None


def _read(feed: Feed, camera: str = "science") -> Array:
    with FrameSequence(feed, camera=camera) as frames:
        if frames.count * max(math.prod(frames.shape), LEAST_FRAME_COST) > MAX_AVERAGED_PIXELS:
            raise InputError(
                "{} has {:,} frames of {} x {} pixels, too many to average; the limit is {:,} "
                "pixels in all".format(
                    frames.name, frames.count, *frames.shape, MAX_AVERAGED_PIXELS
                )
            )
        return frames.read(0) if frames.count == 1 else frames.mean()
