"""Finished runs on one target, added up into one run folder."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from rtspeckle.pipeline.moves import Move, forget_detector, move_sums
from rtspeckle.pipeline.setup import Setup
from rtspeckle.plain import to_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint, write_checkpoint
from rtspeckle.results.contrast_csv import with_reach_warning
from rtspeckle.results.files import write_json
from rtspeckle.results.folder import RunFolder, read_run, write_run
from rtspeckle.results.orientation import Orientation, is_missing, move_between, orientation_of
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
}
SAME_DETECTOR_DEG = 1.0
"""Runs that are turned by less still have their ghosts on the same pixels."""
MOST_RESCALING = 0.05
"""Runs whose scales were measured on the sky are resampled, if those differ by no more."""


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
    orientation: Orientation


def merge_runs(
    folders: Sequence[Path], out: Path, overwrite: bool = False, trust_headers: bool = True
) -> None:
    """Write the sum of these runs, in this order, as a run folder but for its report.

    They are aligned on the sky, and the sum has the first one's north and pixels.
    With `trust_headers`, recordings whose OBJECT or FILTER differ are refused.
    """
    if len(folders) < 2:
        raise InputError("give two or more run folders to merge")
    for folder in folders:
        if folder.resolve().is_relative_to(out.resolve()):
            raise InputError(f"--out {out} holds the run {folder}; give a new folder")
    parts: list[_Part] = []
    for folder in folders:
        part = _open(folder)
        for earlier in parts:
            cause = _mismatch(earlier, part) or _repetition(earlier, part)
            if cause := cause or (trust_headers and _mismatch_of_headers(earlier, part)) or "":
                raise InputError(f"{earlier.run.path} and {folder} cannot be merged: {cause}")
        parts.append(part)
    moves = [move_between(part.orientation, parts[0].orientation) for part in parts]
    setup, total = _sum_of(parts, moves)
    result_of(total)
    rows = (row for part in parts for row in read_rows(part.run.path, len(part.frames)))
    write_run(out, setup, total, rows, overwrite)
    write_checkpoint(out, replace(read_checkpoint(out), fingerprint=parts[0].orientation.prints()))
    summary = _with_history(read_run(out).summary, parts) | total.state.changes.summary()
    summary["warnings"] += _on_alignment(parts, moves, setup)
    write_json(out / layout.SUMMARY, summary, durable=True)


def _sum_of(parts: list[_Part], moves: list[Move]) -> tuple[Setup, Accumulation]:
    """One run's sums are held at a time, beside the total."""
    setup, total = _common_setup(parts, moves), None
    for number, (part, move) in enumerate(zip(parts, moves, strict=True)):
        state = Accumulation.from_plain(
            part.setup, read_checkpoint(part.run.path).accumulation
        ).state
        _date(state.span, part.run, part.frames["time_s"])
        try:
            if part.run.result is not None:
                move_sums(state, move, part.setup, setup)
            if total is None:
                total = Accumulation(setup, state)
            else:
                first_frame = sum(len(each.frames) for each in parts[:number])
                total.merge(Accumulation(setup, state), first_frame)
        except ValueError:
            raise InputError(
                f"{part.run.path} and {parts[0].run.path} hold sums of different forms; replay "
                "both with one version of rtspeckle"
            ) from None
    assert total is not None
    if any(abs(move.turn_deg) > SAME_DETECTOR_DEG for move in moves):
        forget_detector(total.state)
    return setup, total


def _common_setup(parts: list[_Part], moves: list[Move]) -> Setup:
    """The first run's, with maps that every run covers and with the largest errors of any."""
    setup = parts[0].setup
    config, skies = setup.config, [part.setup.config.sky for part in parts]
    errors = {
        key: max(filter(None, (getattr(sky, key) for sky in skies)), default=None)
        for key in ("north_error_deg", "scale_error_mas")
    }
    changes: dict[str, Any] = {"sky": config.sky.model_copy(update=errors)}
    radii = [(_radius_px(part), move) for part, move in zip(parts, moves, strict=True)]
    covered = min((move.covered_px(radius) for radius, move in radii if radius), default=0)
    if any(radius not in (0, covered) for radius, _ in radii):
        changes["detection"] = config.detection.model_copy(update={"radius_px": max(covered, 4)})
    return replace(setup, config=config.model_copy(update=changes))


def _names(parts: list[_Part]) -> list[str]:
    """Those of the folders; or their paths, as each night names a star's run alike."""
    names = [part.run.path.resolve().name for part in parts]
    return names if len(set(names)) == len(names) else [str(part.run.path) for part in parts]


def _radius_px(part: _Part) -> int:
    return 0 if part.run.result is None else len(part.run.result.snr) // 2


def _on_alignment(parts: list[_Part], moves: list[Move], setup: Setup) -> list[str]:
    names = _names(parts)
    sentences = [
        f"{name} was {move.words()} to match {names[0]}."
        for name, move in zip(names, moves, strict=True)
        if move != Move()
    ]
    radius_px = setup.config.detection.radius_px
    if radius_px and radius_px < max(map(_radius_px, parts)):
        sentences.append(
            f"The maps end at {radius_px} pixels, as far as all the runs cover them. The single "
            "runs reach further."
        )
    known = [
        (name, part.run.result, move)
        for name, part, move in zip(names, parts, moves, strict=True)
        if part.run.result is not None
    ]
    lacking: dict[tuple[str, int], str] = {}
    for (name, result, move), (other, theirs, their_move) in itertools.permutations(known, 2):
        for number, each in enumerate(result.candidates, 1):
            place = complex(their_move.undo(move.of(complex(each.dx_px, each.dy_px))))
            if is_missing(each, place, theirs):
                lacking.setdefault((name, number), other)
    return sentences + [
        f"Candidate {number} of {name} is not at the same place on the sky in {other}, so the sum "
        "shows it too faint. It has moved, it is a ghost, or north is wrong in one of the two."
        for (name, number), other in lacking.items()
    ]


def _open(folder: Path) -> _Part:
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
    orientation = orientation_of(run, checkpoint)
    return _Part(run, setup, frames, digests, origins, bool(span.times_s), orientation)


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
    stated = [each.run.config.sky for each in (one, other)]
    for key in () if all(sky.north_stated for sky in stated) else ("north_angle_deg", "mirror"):
        first, second = (json.dumps(getattr(sky, key)) for sky in stated)
        if first != second:
            return (
                f"the sky orientation differs (sky.{key} is {first} and {second}); to align them, "
                "state sky.north_angle_deg for both with `rtspeckle search`"
            )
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
    if radii[0] != radii[1] and not any(MERGED_FROM in run.summary for run in (one, other)):
        return (
            f"their maps differ in size ({radii[0]} and {radii[1]} pixels from the star); "
            f"replay with --set detection.radius_px={min(radii)}"
        )
    scales = one.result.pixel_scale_mas, other.result.pixel_scale_mas
    is_measured = one.config.sky.scale_mas and other.config.sky.scale_mas
    if abs(scales[0] / scales[1] - 1) > (
        MOST_RESCALING if is_measured else SAME_SCALE_PX / radii[0]
    ):
        how = "measured" if is_measured else "learned"
        return f"the pixel scale differs (it was {how} as {scales[0]:.4g} and {scales[1]:.4g} mas)"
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
    for part, name in zip(parts, _names(parts), strict=True):
        if (result := part.run.result) is not None:
            known = with_reach_warning(list(result.warnings), result)
            own = [text for text in part.run.summary["warnings"] if text not in known]
            summary["warnings"] += [f"In {name}: {text}" for text in own]
        if not part.is_dated and any(each.is_dated for each in parts):
            summary["warnings"].append(f"{name} has no date, so the epoch is that of the others.")
    return summary | {MERGED_FROM: to_plain([each for part in parts for each in part.origins])}
