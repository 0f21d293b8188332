"""Frames in, result out: the analysis for scripts and notebooks."""

import contextlib
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result, Wavefront
from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Array
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate, result_of
from rtspeckle.pipeline.arguments import frames_from, setup_from
from rtspeckle.pipeline.pool import Pool
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.threads import one_thread
from rtspeckle.pipeline.wavefronts import WavefrontSeries
from rtspeckle.results.export import Export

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
    wavefronts: bool = False,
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
        wavefronts: Whether to keep each fitted frame's wavefront in the result. Each takes 16 to
            64 kB of memory.

    Returns:
        The maps, candidates and limits. Check its `doubt` first.

    Raises:
        InputError: An argument, key or file is wrong.
        RtspeckleError: No frame could be used; the message says why.
    """
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1:
        raise InputError(f"workers must be a whole number of 1 or more, not {workers!r}")
    rejected, kept = Counter[str](), list[Wavefront]()
    with one_thread(), contextlib.ExitStack() as stack:
        setup = setup_from(config, wfs, angles_deg, wfs_reference)
        accumulation = Accumulation(setup)
        frames = frames_from(setup.config, science, wfs, angles_deg)
        pool = stack.enter_context(Pool(setup, int(workers))) if workers > 1 else None
        series = WavefrontSeries(setup.instrument())
        keep = (lambda run: kept.extend(series.add(run))) if wavefronts else None
        contributions = accumulate(Processor(setup), accumulation, frames, pool, keep)
        stack.callback(contributions.close)
        total = len(science) if isinstance(science, Sized) else None
        for contribution in _counted(contributions, total) if progress else contributions:
            if contribution.record.outcome != "used":
                rejected[contribution.record.reason] += 1
        result = result_of(accumulation)
    settings = setup.config.model_dump(mode="json", exclude_none=True)
    facts = Export(settings | {"source": {"kind": "arrays"}}, rejected=dict(rejected))
    return replace(result, wavefronts=tuple(kept), run=facts)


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
