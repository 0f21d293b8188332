"""What a recording holds, for `inspect` and `init`."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.limits import LEAST_FRAME_COST
from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.clocks import DATES_S, UnknownClockError, parse_date_s, to_utc
from rtspeckle.sources.files import expand
from rtspeckle.sources.formats.detect import open_stack
from rtspeckle.sources.formats.fits_header import Header
from rtspeckle.sources.formats.fits_times import header_time
from rtspeckle.sources.formats.stack import Stack
from rtspeckle.sources.mounts import Flips
from rtspeckle.sources.pixel_values import common_step_adu
from rtspeckle.sources.recording import raw_layout, split_recording_folder
from rtspeckle.sources.remarks import remarks_on_frames
from rtspeckle.sources.sequence import DamagedFrameError, FrameSequence

_PIXELS_TO_SCAN = 2**30
_FRAMES_FOR_STEP = 4
_FRAMES_TO_AVERAGE = 32


def feed_of(
    paths: Sequence[Path],
    dataset: str | None,
    raw_shape: str | None,
    raw_dtype: str | None,
    channel: str | None,
) -> Feed:
    """The science camera's settings that a command's arguments stand for."""
    files = tuple(split_recording_folder(paths)[0])
    if channel is not None and not re.fullmatch(r"red|green|blue|all|[0-9]{1,6}", channel):
        raise InputError(f"--channel {shown(channel)} must be red, green, blue, all or a number")
    choice: Any = int(channel) if channel and channel.isdigit() else channel
    return Feed(files=files, dataset=dataset, channel=choice, **raw_layout(raw_shape, raw_dtype))


def describe(frames: FrameSequence, scan_all: bool = False) -> dict[str, Any]:
    """Plain values for JSON. The range of a large recording is that of evenly spaced frames."""
    cost = frames.count * max(math.prod(frames.shape), LEAST_FRAME_COST)
    step = 1 if scan_all else -(-cost // _PIXELS_TO_SCAN)
    extremes: list[Any] = []
    sample: list[Array] = []
    scanned, not_finite, damaged, cause = range(0, frames.count, step), 0, 0, ""
    for index in scanned:
        try:
            pixels = frames.read(index)
        except DamagedFrameError as error:
            damaged, cause = damaged + 1, cause or str(error)
            if damaged == len(scanned):
                raise
            continue
        sample += [pixels] * (len(sample) < _FRAMES_FOR_STEP)
        if pixels.dtype.kind == "f":
            finite = np.isfinite(pixels)
            not_finite += pixels.size - int(finite.sum())
            pixels = pixels[finite]
        if pixels.size:
            extremes += [pixels.min().item(), pixels.max().item()]
            extremes = [min(extremes), max(extremes)]
    frames.follow_mount(flips := Flips())
    warnings = [*frames.warnings, *frames.remarks_on_pixels(), *flips.remarks(has_angles=False)]
    warnings += remarks_on_frames(frames)
    if (step_adu := common_step_adu(sample)) > 1:
        warnings.append(describe_step(sample, step_adu))
    if damaged:
        warnings.append(f"{damaged} frames are damaged: {cause}.")
    return {
        "format": ", ".join(sorted({stack.format for stack in frames.stacks})),
        "files": len(frames.stacks),
        "frames": frames.count,
        "shape": list(frames.shape),
        "dtype": frames.dtype.name,
        "channel": frames.stacks[0].channel,
        "min": min(extremes, default=None),
        "max": max(extremes, default=None),
        "frames_scanned": len(scanned),
        "pixels_not_finite": not_finite,
        **describe_times(frames.times_s),
        "warnings": warnings,
    }


def stated_times_s(config: Config) -> tuple[float, ...]:
    """The Unix times in the headers of the first and the last file that a replay reads.

    They date frames that have no times of their own. There is one if the two are the same.
    """
    source, times_s = config.source, set()
    if source.kind == "recording":
        with contextlib.suppress(InputError):
            for stack in _end_stacks(source.science, source.range):
                if (time_s := stated_time_s(stack.header())) is None:
                    break
                times_s.add(time_s)
    return tuple(sorted(times_s))


def stated_time_s(header: dict[str, Any]) -> float | None:
    """The Unix time in a file's header, if it has one on a known clock."""
    cards = Header({key: f"'{value}'" for key, value in header.items()})
    with contextlib.suppress(InputError, UnknownClockError):
        time_s, scale = header_time(cards, "")
        if time_s is None:  # Andor's Solis has the start of the series under FRAME.
            time_s = parse_date_s(cards.text("FRAME"))
        if time_s is not None and DATES_S[0] < time_s < DATES_S[1]:
            return float(to_utc(np.array(time_s), scale))
    return None


def _end_stacks(feed: Feed, frame_range: Sequence[int] | None) -> Iterator[Stack]:
    """The files that hold a range's first and last frame. No more are opened than needed."""
    paths, (first, *end) = expand(feed.files), frame_range or (0,)
    count = 0
    for path in paths:
        stack = open_stack(path, feed)
        start, count = count, count + stack.count
        is_last = path == paths[-1] or (bool(end) and count >= end[0])
        if start <= first < count or is_last:
            yield stack
        if is_last:
            return
        if count > first and not end:
            yield open_stack(paths[-1], feed)
            return


def describe_step(sample: Sequence[Array], step_adu: int) -> str:
    """The sentence on frames whose values all differ by multiples of this step."""
    lowest = np.fmin.reduce(sample[0], axis=None)
    relation = "are multiples of" if float(lowest) % step_adu == 0 else "differ by multiples of"
    return (
        f"All values {relation} {step_adu}, so one count of the camera is stored as {step_adu} "
        f"ADU, and gain_e_per_adu is its stated gain over {step_adu}."
    )


def describe_times(times_s: Array | None) -> dict[str, Any]:
    """The start, the length and the rate that the frames' own times show; None where unknown."""
    known = np.zeros(0) if times_s is None else times_s[np.isfinite(times_s)]
    interval_s = float(np.median(np.diff(known))) if len(known) > 1 else 0.0
    is_date = len(known) and DATES_S[0] < known[0] < DATES_S[1]
    return {
        "start": datetime.fromtimestamp(known[0], UTC).isoformat() if is_date else None,
        "duration_s": float(np.ptp(known)) if len(known) > 1 else None,
        "frame_rate_hz": 1 / interval_s if interval_s > 0 else None,
    }


def describe_lenslets(frames: FrameSequence) -> dict[str, Any]:
    """The lattice of spots in the mean of the first frames. InputError if there is none."""
    from rtspeckle.sensor.lenslets import find_lenslets  # It brings in numba.

    lenslets = find_lenslets(frames.mean(0, _FRAMES_TO_AVERAGE))
    return {
        "lenslets": lenslets.count,
        "pitch_px": round(float(lenslets.pitch_px), 3),
        "grid": lenslets.grid,
        "angle_deg": round(float(lenslets.angle_deg), 2),
        "pupil_centre_px": [round(float(place), 2) for place in lenslets.pupil_centre_px],
        "pupil_diameter_px": round(float(lenslets.pupil_diameter_px), 1),
    }
