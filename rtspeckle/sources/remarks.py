"""Warnings that need a look at a recording's pixels before it is replayed."""

import contextlib

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.sources.images import read_calibration
from rtspeckle.sources.masters import is_unit_range
from rtspeckle.sources.sequence import FrameSequence
from rtspeckle.sources.time_order import remarks_on_order

_FRAMES_TO_AVERAGE = 16


def remarks_on_frames(frames: FrameSequence) -> list[str]:
    """Those that need no configuration."""
    remarks, stack = remarks_on_order(frames), frames.stacks[0]
    with contextlib.suppress(InputError):  # Whoever needs that frame says what is wrong with it.
        if stack.stacker and is_unit_range(frames.read(0)):
            remarks.append(
                f"{stack.stacker} has scaled {stack.path.name} to the range 0 to 1, so "
                "gain_e_per_adu must be 65535 times the camera's own."
            )
    return remarks


def remarks_on_recording(frames: FrameSequence, config: Config) -> list[str]:
    """Also those on the science camera's dark and flat."""
    remarks = remarks_on_frames(frames)
    camera = config.camera
    if frames.stacks[0].mosaic and frames.feed.channel != "all" and (camera.dark or camera.flat):
        with contextlib.suppress(InputError):  # The run reads these files too, and says why not.
            remarks += _flipped_under_mosaic(frames, config)
    return remarks


def _flipped_under_mosaic(frames: FrameSequence, config: Config) -> list[str]:
    """The run checks other frames itself. It sees one colour, which a flip puts on another."""
    from rtspeckle.learning.pixel_checks import check_flips  # It brings in the numerics.

    feed, camera = frames.feed.model_copy(update={"channel": "all"}), config.camera
    source = config.source.model_copy(update={"science": feed, "crop_px": None})
    whole = config.model_copy(update={"source": source})
    dark, flat = (read_calibration(p, whole) if p else None for p in (camera.dark, camera.flat))
    if any(image is not None and image.shape != frames.shape for image in (dark, flat)):
        return []
    files = tuple(stack.path for stack in frames.stacks[:_FRAMES_TO_AVERAGE])
    with FrameSequence(feed.model_copy(update={"files": files, "times": None})) as mosaics:
        mean = mosaics.mean(0, _FRAMES_TO_AVERAGE)
    level_adu = camera.offset_adu if dark is None else np.nanmedian(dark)
    noise_adu = camera.read_noise_e / camera.gain_e_per_adu
    return list(check_flips(np.nan_to_num(mean - level_adu), dark, flat, noise_adu))
