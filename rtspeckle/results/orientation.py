"""How the sky lay on the detector in a run, and how two runs are brought to agree."""

import contextlib
import json
from dataclasses import dataclass

from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Candidate, Result
from rtspeckle.errors import InputError
from rtspeckle.pipeline.moves import Move
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results.checkpoint import Checkpoint
from rtspeckle.results.folder import RunFolder
from rtspeckle.sources.mounts import Flips, Mount
from rtspeckle.sources.recording import RecordingSource
from rtspeckle.sources.subjects import MOUNT

SAME_MOUNTING_DEG = 10.0
"""Norths that differ by less were stated for one side of the pier, whichever a run began on."""
SURE_LIMITS = 2.0
"""A source this many times brighter than a run's limit would be among its candidates."""


@dataclass(frozen=True)
class Orientation:
    """What a run's configuration and its recording's headers say."""

    sky: Sky
    mount: Mount | None
    """That of sky angle 0."""
    is_side_stated: bool

    def prints(self) -> dict[str, str]:
        """As a checkpoint's fingerprint keeps it."""
        return {MOUNT: json.dumps(to_plain(self.mount))}


def orientation_of(run: RunFolder, checkpoint: Checkpoint) -> Orientation:
    """Older checkpoints do not have the mount, so their recording is asked if it is still there."""
    config, mount = run.config, None
    if MOUNT in checkpoint.fingerprint:
        tree = json.loads(checkpoint.fingerprint[MOUNT])
        mount = tree and from_plain(Mount, tree)
    elif config.source.kind == "recording":
        with contextlib.suppress(InputError), RecordingSource(config) as source:
            mount = source.mount
    return Orientation(config.sky, mount, config.source.science.pier_side is not None)


def move_between(one: Orientation, other: Orientation) -> Move:
    """What takes an offset on the maps of `one` to the same sky on those of `other`."""
    is_mirrored = one.sky.mirror != other.sky.mirror
    north_deg = -one.sky.north_angle_deg if is_mirrored else one.sky.north_angle_deg
    turn_deg = _wrapped(other.sky.north_angle_deg - north_deg)
    is_as_before = abs(turn_deg) < SAME_MOUNTING_DEG and not is_mirrored
    if (
        is_as_before
        and one.mount
        and other.mount
        and not (one.is_side_stated and other.is_side_stated)
    ):
        flips = Flips()
        flips.follow(0, other.mount, "")
        flips.follow(1, one.mount, "")
        turn_deg = _wrapped(turn_deg + flips.turn_deg(1))
    scales_mas = one.sky.scale_mas, other.sky.scale_mas
    stretch = scales_mas[0] / scales_mas[1] if scales_mas[0] and scales_mas[1] else 1.0
    return Move(turn_deg, is_mirrored, stretch)


def would_show(result: Result, place: complex, flux_ratio: float) -> bool:
    """Whether the run would surely have listed such a source at x + iy."""
    x, y = (round(offset) + len(result.limit) // 2 for offset in (place.real, place.imag))
    is_inside = min(x, y) > 0 and max(x, y) < len(result.limit) - 1
    return is_inside and bool(flux_ratio > SURE_LIMITS * result.limit[y, x])


def listed_at(result: Result, place: complex, either_side: bool = False) -> Candidate | None:
    """The candidate within half of lambda/D of x + iy, or within its errors."""
    for each in result.candidates:
        reach_px = max(result.resolution_px / 2, 3 * each.position_error_px)
        sides = (1, -1) if either_side or each.ambiguous else (1,)
        if any(abs(side * complex(each.dx_px, each.dy_px) - place) <= reach_px for side in sides):
            return each
    return None


def is_missing(candidate: Candidate, place: complex, result: Result) -> bool:
    """Whether another run lacks the candidate at x + iy, though it is deep enough there."""
    return would_show(result, place, candidate.flux_ratio) and not listed_at(
        result, place, candidate.ambiguous
    )


def _wrapped(angle_deg: float) -> float:
    return 180 - (180 - angle_deg) % 360
