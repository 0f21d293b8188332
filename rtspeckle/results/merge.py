"""Finished runs on one target, added up into one run folder."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table, vstack

from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.api import result_of
from rtspeckle.pipeline.setup import Setup
from rtspeckle.plain import to_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.files import write_json
from rtspeckle.results.folder import RunFolder, load_accumulation, read_run, write_run
from rtspeckle.results.origins import MERGED_FROM, Origin, origins_of, share_frames
from rtspeckle.results.provenance import is_simulated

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
    frames: Table
    origins: list[Origin]


def merge_runs(folders: Sequence[Path], out: Path, overwrite: bool = False) -> None:
    """Write the sum of these runs, in this order, as a run folder but for its report."""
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
            if cause := _mismatch(earlier, part) or _repetition(earlier, part):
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
    frames = vstack([part.frames for part in parts], metadata_conflicts="silent")
    write_run(out, parts[0].setup, total, frames, overwrite)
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
    setup, accumulation, frames = load_accumulation(folder)
    used = int(np.sum(frames["outcome"] == "used"))
    if len(frames) != run.summary["frames"]["received"] or used != accumulation.frames_used:
        raise InputError(f"{folder} has frames that its checkpoint lacks; finish it with --resume")
    return _Part(run, setup, frames, origins_of(run, checkpoint)), accumulation


def _mismatch(one: _Part, other: _Part) -> str:
    """Why the two do not belong together, if they do not."""
    configs = one.setup.config, other.setup.config
    skies = [config.sky for config in configs]
    if len({"".join(sky.target.casefold().split()) for sky in skies}) > 1:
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
        if (result := part.run.result) is not None:
            own = [text for text in part.run.summary["warnings"] if text not in result.warnings]
            summary["warnings"] += [f"In {part.run.path.resolve().name}: {text}" for text in own]
    return summary | {MERGED_FROM: to_plain([each for part in parts for each in part.origins])}
