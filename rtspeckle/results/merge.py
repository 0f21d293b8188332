"""Finished runs on one target, added up into one run folder."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation

from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import result_of
from rtspeckle.pipeline.labels import TimeSpan
from rtspeckle.pipeline.setup import Setup
from rtspeckle.plain import to_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.contrast_csv import with_reach_warning
from rtspeckle.results.files import write_json
from rtspeckle.results.folder import RunFolder, read_run, write_run
from rtspeckle.results.origins import (
    MERGED_FROM,
    Origin,
    count_shared_images,
    origins_of,
    share_frames,
)
from rtspeckle.results.provenance import is_simulated
from rtspeckle.results.rows import read_exposures, read_rows
from rtspeckle.sources.subjects import is_same_name

SAME_TARGET_ARCSEC = 30.0
SAME_SCALE_PX = 0.5
"""The most by which the learned pixel scales may move a source at the edge of the maps."""
_SAME_KEYS = {
    "band": ("camera.wavelength_nm", "camera.bandwidth_nm", "camera.spectrum"),
    "pixel scale": ("camera.pixel_scale_mas",),
    "telescope": ("telescope.diameter_m",),
    "sky orientation": ("sky.north_angle_deg", "sky.mirror"),
}


@dataclass(frozen=True)
class _Part:
    run: RunFolder
    setup: Setup
    frames: Array
    """Of `rows.EXPOSURE`."""
    digests: Array
    """Of its science images, as far as they are known."""
    origins: list[Origin]
    is_dated: bool


def merge_runs(
    folders: Sequence[Path], out: Path, overwrite: bool = False, trust_headers: bool = True
) -> None:
    """Write the sum of these runs, in this order, as a run folder but for its report.

    With `trust_headers`, recordings whose OBJECT or FILTER differ are refused.
    """
    if len(folders) < 2:
        raise InputError("give two or more run folders to merge")
    for folder in folders:
        if folder.resolve().is_relative_to(out.resolve()):
            raise InputError(f"--out {out} holds the run {folder}; give a new folder")
    parts: list[_Part] = []
    total = None
    for folder in folders:
        part, accumulation = _open(folder)
        for earlier in parts:
            cause = _mismatch(earlier, part) or _repetition(earlier, part)
            if cause := cause or (trust_headers and _mismatch_of_headers(earlier, part)) or "":
                raise InputError(f"{earlier.run.path} and {folder} cannot be merged: {cause}")
        parts.append(part)
        if total is None:
            total = accumulation
            continue
        try:
            total.merge(accumulation, sum(len(each.frames) for each in parts[:-1]))
        except ValueError:
            raise InputError(
                f"{folder} and {folders[0]} hold sums of different forms; replay both with one "
                "version of rtspeckle"
            ) from None
    assert total is not None
    result_of(total)
    rows = (row for part in parts for row in read_rows(part.run.path, len(part.frames)))
    write_run(out, parts[0].setup, total, rows, overwrite)
    summary = _with_history(read_run(out).summary, parts) | total.state.changes.summary()
    write_json(out / layout.SUMMARY, summary, durable=True)


def _open(folder: Path) -> tuple[_Part, Accumulation]:
    run = read_run(folder)
    if layout.is_claimed(folder):
        raise InputError(f"{folder} is still running; stop it before merging")
    if run.summary.get("state") not in ("finished", "stopped", "failed"):
        raise InputError(f"{folder} was cut off before its end; finish it with --resume")
    if doubt := run.summary.get("doubt"):
        raise InputError(f"{folder} has a result that cannot be trusted: {doubt}")
    checkpoint = read_checkpoint(folder)
    setup = Setup.from_plain(checkpoint.setup)
    accumulation = Accumulation.from_plain(setup, checkpoint.accumulation)
    frames = read_exposures(folder, checkpoint.ledger["watermark"])
    used = int(frames["is_used"].sum())
    if len(frames) != run.summary["frames"]["received"] or used != accumulation.frames_used:
        raise InputError(f"{folder} has frames that its checkpoint lacks; finish it with --resume")
    digests = frames["digest"][frames["is_used"]]
    if not digests.any():  # An older release's table has none.
        digests = np.array(accumulation.state.seen.digests, np.int64)
    _date(span := accumulation.state.span, run, frames["time_s"])
    origins = origins_of(run, checkpoint)
    return _Part(run, setup, frames, digests, origins, bool(span.times_s)), accumulation


def _date(span: TimeSpan, run: RunFolder, times_s: Array) -> None:
    """Give sums that have no dates those of their table, or else of their recording's header."""
    if not span.times_s and len(times_s):
        span.add(float(np.fmin.reduce(times_s)))
        span.add(float(np.fmax.reduce(times_s)))
    if not span.times_s and run.result is not None:
        span.merge(TimeSpan(run.result.observed_s))


def _mismatch(one: _Part, other: _Part) -> str:
    """Why the two do not belong together, if they do not."""
    configs = one.setup.config, other.setup.config
    skies = [config.sky for config in configs]
    if not is_same_name(skies[0].target, skies[1].target):
        return 'their targets differ (sky.target is "{}" and "{}")'.format(
            *(sky.target for sky in skies)
        )
    places = [angle for sky in skies for angle in (sky.ra_deg, sky.dec_deg) if angle is not None]
    if len(places) == 4:
        arcsec = 3600 * math.degrees(angular_separation(*map(math.radians, places)))
        if arcsec > SAME_TARGET_ARCSEC:
            return f"their targets lie {arcsec:.0f} arcsec apart (sky.ra_deg, sky.dec_deg)"
    prints = one.setup.fingerprint(), other.setup.fingerprint()
    for what, keys in _SAME_KEYS.items():
        for key in keys:
            first, second = (each.get(key, "unset") for each in prints)
            if first != second:
                return f"the {what} differs ({key} is {first} and {second})"
    simulated = all(config.source.kind == "simulated" for config in configs)
    planted = [
        sorted(config.detection.inject + (config.simulation.companions if simulated else ()))
        for config in configs
    ]
    if planted[0] != planted[1]:
        return f"the planted companions differ ({planted[0] or 'none'} and {planted[1] or 'none'})"
    return _mismatch_of_maps(one.run, other.run)


def _mismatch_of_headers(one: _Part, other: _Part) -> str:
    for mine, theirs in itertools.product(one.origins, other.origins):
        for key, name in mine.subject.items():
            if not is_same_name(name, theirs.subject.get(key, name)):
                return (
                    f"their recordings' {key} is {shown(name)} and {shown(theirs.subject[key])}; "
                    "give --ignore-headers if they belong together"
                )
    return ""


def _mismatch_of_maps(one: RunFolder, other: RunFolder) -> str:
    if one.result is None or other.result is None:
        return ""
    radii = len(one.result.snr) // 2, len(other.result.snr) // 2
    if radii[0] != radii[1]:
        return (
            f"their maps differ in size ({radii[0]} and {radii[1]} pixels from the star); "
            f"replay with --set detection.radius_px={min(radii)}"
        )
    scales = one.result.pixel_scale_mas, other.result.pixel_scale_mas
    if abs(scales[0] / scales[1] - 1) * radii[0] > SAME_SCALE_PX:
        return (
            f"the pixel scale differs (it was learned as {scales[0]:.4g} and {scales[1]:.4g} mas)"
        )
    return ""


def _repetition(one: _Part, other: _Part) -> str:
    """What the two have in common, if anything."""
    for mine, theirs in itertools.product(one.origins, other.origins):
        if shared := mine.shared_with(theirs):
            return f"both hold {shared}, which would count twice"
    if count := count_shared_images(one.digests, other.digests):
        return f"both hold the same frames, pixel for pixel ({count:,}), which would count twice"
    if share_frames(one.frames, other.frames):
        return f"{layout.FRAMES} shows the same frames in both, which would count twice"
    return ""


def _with_history(summary: dict[str, Any], parts: list[_Part]) -> dict[str, Any]:
    """The summary, with what the runs know of their own history and the sums do not."""
    summaries = [part.run.summary for part in parts]
    for key in ("elapsed_s", "unpaired", "bad_messages"):
        summary[key] = round(sum(each[key] for each in summaries), 2)
    summary["simulated"] = any(is_simulated(part.setup.config) for part in parts) or any(
        each.get("simulated") for each in summaries
    )
    summary["started"] = min(each["started"] for each in summaries)
    for part in parts:
        name = part.run.path.resolve().name
        if (result := part.run.result) is not None:
            known = with_reach_warning(list(result.warnings), result)
            own = [text for text in part.run.summary["warnings"] if text not in known]
            summary["warnings"] += [f"In {name}: {text}" for text in own]
        if not part.is_dated and any(each.is_dated for each in parts):
            summary["warnings"].append(f"{name} has no date, so the epoch is that of the others.")
    return summary | {MERGED_FROM: to_plain([each for part in parts for each in part.origins])}
