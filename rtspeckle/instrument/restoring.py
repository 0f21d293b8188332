"""Frames as a linear camera without lag would have delivered them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.levels import piled_top, step_of
from rtspeckle.instrument.stated import Instrument

NO_EARLIER_FRAME = "no earlier frame for the lag"


def restored(
    instrument: Instrument, departures: Departures, frames: Sequence[Frame]
) -> list[Frame | None]:
    """Each frame without the departures of its pixels, in float32 ADU. A saturated pixel becomes
    infinite. Under lag, a frame that does not follow the one before it in `frames` gives None."""
    if not departures.change_pixels:
        return list(frames)
    camera, dark = instrument.config.camera, instrument.images.dark
    level = np.float32(camera.offset_adu) if dark is None else dark.astype(np.float32)
    offset_adu, lag = offset_of(instrument), np.float32(departures.lag)
    answers, before = list[Frame | None](), dict[int, Array]()
    for frame in frames:
        if np.shape(level) not in ((), frame.science.shape):
            answers.append(frame)  # The detector's correction says what is wrong.
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            light = departures.straightened(frame.science.astype(np.float32) - level, offset_adu)
            earlier, before = before.get(frame.id - 1), {frame.id: light}
            if lag and (earlier is None or earlier.shape != light.shape):
                answers.append(None)
                continue
            science = level + (light + lag / (1 - lag) * (light - earlier) if lag else light)
        science[frame.science >= _top_adu(frame.science, camera.saturation_adu)] = np.inf
        answers.append(replace(frame, science=science))
    return answers


def offset_of(instrument: Instrument) -> float:
    """The usual value of a pixel without light, in ADU."""
    dark = instrument.images.dark
    stated = instrument.config.camera.offset_adu
    return stated if dark is None else float(np.nanmedian(dark[::7, ::7]))


def _top_adu(raw: Array, stated: float | None) -> float:
    largest = np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else np.inf
    return min(stated or largest, piled_top(raw, step_of(raw)) or np.inf)
