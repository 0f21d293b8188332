"""Single images in any format: darks, flats, masks, references and pupils."""

from pathlib import Path
from typing import Literal

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed, Source
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.crop import recorded_window, stated_window
from rtspeckle.sources.sequence import FrameSequence


def read_image(path: Path) -> Array:
    """One 2-D image. Several frames are averaged, in float64."""
    return _read(Feed(files=(Path(path),)))


def read_calibration(
    path: Path, config: Config, camera: Literal["science", "wfs"] = "science"
) -> Array:
    """A camera's dark, flat, mask or reference in float32, flipped and cropped like its frames."""
    source = config.source
    feed = (source.science if camera == "science" else source.wfs) or Feed()
    changes = {"files": (Path(path),), "dataset": None, "times": None}
    try:
        image = _read(feed.model_copy(update=changes))
    except InputError:
        if feed.dataset is None:
            raise
        image = _read(feed.model_copy(update=changes | {"dataset": feed.dataset}))
    image = image.astype(np.float32)
    return cropped_like_frames(image, source, path) if camera == "science" else image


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


def _read(feed: Feed) -> Array:
    with FrameSequence(feed) as frames:
        return frames.read(0) if frames.count == 1 else frames.mean()
