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
    image = image.astype(np.float32)
    return cropped_like_frames(image, source, path) if camera == "science" else image


def feed_for_calibration(
    paths: tuple[Path, ...], config: Config, camera: Literal["science", "wfs"] = "science"
) -> Feed:
    """How to read other files of a camera, so that their pixels lie as its frames' do."""
    feed = (config.source.science if camera == "science" else config.source.wfs) or Feed()
    row_order = feed.row_order
    if row_order is None and config.source.kind == "recording":
        row_order = stated_row_order(feed)
    return feed.model_copy(update={"files": paths, "times": None, "row_order": row_order})


def stated_row_order(feed: Feed) -> RowOrder | None:
    """That of the first file. If it cannot be read, whoever needs its pixels says so."""
    with contextlib.suppress(InputError, IndexError):
        return open_stack(expand(feed.files)[0], feed).row_order
    return None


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
