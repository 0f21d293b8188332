"""The source that replays a recording."""

import bisect
import json
import math
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame
from rtspeckle.plain import to_plain
from rtspeckle.sources.angle_files import read_sky_angles
from rtspeckle.sources.crop import recorded_window
from rtspeckle.sources.mounts import Flips, Mount
from rtspeckle.sources.pixel_values import with_saturation_marked
from rtspeckle.sources.recorded_pairs import NO_PARTNER, Pairs, pair_recordings, with_unpaired
from rtspeckle.sources.remarks import remarks_on_recording
from rtspeckle.sources.rewrites import RewriteWatch
from rtspeckle.sources.sequence import (
    DamagedFrameError,
    FrameSequence,
    digest,
    digest_of_arrays,
    narrowed,
)
from rtspeckle.sources.sky_angles import SkyAngles
from rtspeckle.sources.subjects import MOUNT, is_same_name, subject_of

_POLL_S = 0.1
_LONGEST_PAUSE_S = 10.0


class RecordingSource:
    """Frames from files. Ids count the pairs within the range, so any id can be sought."""

    live = False
    wfs_reference: Array | None = None

    def __init__(self, config: Config) -> None:
        source = self._source = config.source
        _check_cameras(config)
        self._states_saturation = config.camera.saturation_adu is not None
        self._sky = SkyAngles(config.sky)
        self._science = FrameSequence(source.science, self._sky.key)
        self._sensor = None
        if source.wfs and source.wfs.files:
            self._sensor = FrameSequence(source.wfs, camera="wfs")
        self.warnings = self._science.warnings + (self._sensor.warnings if self._sensor else [])
        self._watches = {part: RewriteWatch(part) for part in (self._science, self._sensor) if part}
        self._pairs = self._choose_pairs()
        self._subject = self._checked_subject(config.sky)
        self.length: int | None = len(self._pairs.science)
        self._angles = self._stated_angles()
        if source.pace and self._science.times_s is None:
            raise InputError(
                f"{self._science.name} has no time for each frame, so its pace is unknown; "
                "give source.science.times"
            )
        with self._science:
            self._window = recorded_window(source, self._science)
            self.warnings += remarks_on_recording(self._science, config)
        self._flips = flips = Flips(source.science.pier_side)
        self._science.follow_mount(flips)
        self._has_angles = self._angles is not None or self._sky.from_time
        self.warnings += flips.remarks(self._has_angles)
        rows, columns = self._science.shape
        size = (source.crop_px if self._window else None) or max(rows, columns)
        self.shape: tuple[int, int] | None = (min(rows, size), min(columns, size))
        self._damaged: set[int] = set()
        self._opening_warnings, self._first_damage = list(self.warnings), ""

    def frames(self, start: int = 0) -> Iterator[Frame | None]:
        due, previous_s = time.monotonic(), None
        for frame_id in range(start, len(self._pairs.science)):
            frame = self._frame(frame_id)
            if self._source.pace and frame.time_s is not None:
                step_s = 0.0 if previous_s is None else frame.time_s - previous_s
                due, previous_s = due + min(max(step_s, 0.0), _LONGEST_PAUSE_S), frame.time_s
                while (wait_s := due - time.monotonic()) > 0:
                    time.sleep(min(wait_s, _POLL_S))
                    if wait_s > _POLL_S:
                        yield None
            yield frame

    @property
    def mount(self) -> Mount | None:
        """The orientation of sky angle 0, unless the user's own angles define that."""
        return None if self._has_angles else self._flips.reference

    def fingerprint(self) -> dict[str, str]:
        """A hash of each input, by a name that a message can use; and its `SUBJECT_KEYS`."""
        prints = dict(self._subject)
        if mount := self.mount:
            prints[MOUNT] = json.dumps(to_plain(mount))
        for name, part in (("science", self._science), ("sensor", self._sensor)):
            if part:
                prints[f"the {name} recording"] = digest(part.paths)
                stamps = [part.times_s, part.counters]
                if any(values is not None for values in stamps):
                    prints[f"the {name} frames' times"] = digest_of_arrays(stamps)
        if self._angles is not None:
            prints["the sky angles"] = digest_of_arrays([self._angles])
        return prints

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._science.close()
        if self._sensor:
            self._sensor.close()

    def _frame(self, frame_id: int) -> Frame:
        index = int(self._pairs.science[frame_id])
        science = self._read(self._science, index, frame_id)
        wfs = self._sensor_frame(frame_id)
        time_s = self._time_s(index)
        if self._angles is not None:
            angle_deg = float(self._angles[index])
        else:
            angle_deg = (
                self._sky.at_time(time_s) if self._sky.from_time else self._flips.turn_deg(index)
            )
        science = narrowed(science[self._window].copy() if self._window else science)
        if not self._states_saturation:
            science = with_saturation_marked(science, self._science.bit_depths(index))
        self._update_warnings()
        return Frame(frame_id, science, wfs, time_s, angle_deg)

    def _sensor_frame(self, frame_id: int) -> Array | None:
        index = int(self._pairs.sensor[frame_id])
        if self._sensor is None or index == NO_PARTNER:
            return None
        pixels = self._read(self._sensor, index, frame_id)
        # `--record` keeps the place of a missing sensor frame with a blank one.
        return None if self._source.pairing.keep_unpaired and not pixels.any() else pixels

    def _time_s(self, index: int) -> float | None:
        times_s = self._science.times_s
        return None if times_s is None or math.isnan(times_s[index]) else float(times_s[index])

    def _read(self, part: FrameSequence, index: int, frame_id: int) -> Array:
        """A damaged frame goes on as a blank one, so that it is counted and stops nothing."""
        try:
            return part.read(index)
        except DamagedFrameError as error:
            self._first_damage = self._first_damage or str(error)
            self._damaged.add(frame_id)
            return np.zeros(part.shape, part.dtype)
        finally:
            self._watches[part].check(index)

    def _update_warnings(self) -> None:
        parts = (part for part in (self._science, self._sensor) if part)
        found = [remark for part in parts for remark in part.remarks_on_pixels()]
        if self._damaged:
            found.append(
                f"Damaged frames are rejected as blank ({len(self._damaged)} so far): "
                f"{self._first_damage}."
            )
        self.warnings[:] = self._opening_warnings + found

    def _choose_pairs(self) -> Pairs:
        science, sensor, stated = self._science, self._sensor, self._source.range or (0,)
        first, end = stated[0], min(stated[1] if len(stated) > 1 else science.count, science.count)
        if first >= science.count:
            raise InputError(
                f"the range starts at frame {first}, but {science.name} has {science.count} frames"
            )
        if len(stated) > 1 and stated[1] > end:
            self.warnings.append(f"The range ends at {stated[1]}, but there are {end} frames.")
        pairs = Pairs(range(science.count), range(science.count))
        if sensor:
            pairs = pair_recordings(science, sensor, self._source.pairing)
        kept = slice(*(bisect.bisect_left(pairs.science, index) for index in (first, end)))
        self.warnings += pairs.warnings
        pairs = Pairs(pairs.science[kept], pairs.sensor[kept])
        if not len(pairs.science):
            raise InputError(f"no science frame from {first} to {end - 1} has a sensor frame")
        alone, is_kept = end - first - len(pairs.science), self._source.pairing.keep_unpaired
        self.unpaired = 0 if is_kept else alone
        if alone:
            self.warnings.append(
                f"{alone} of {end - first} science frames have no sensor frame of the same moment, "
                + ("and are fitted without one." if is_kept else "and are left out.")
            )
        return with_unpaired(pairs, range(first, end)) if alone and is_kept else pairs

    def _checked_subject(self, sky: Sky) -> dict[str, str]:
        if not sky.trust_headers:
            return {}
        indices = self._pairs.science
        subject = subject_of(self._science, int(indices[0]), int(indices[-1]) + 1)
        if sky.target and not is_same_name(sky.target, subject.get("OBJECT", sky.target)):
            self.warnings.append(
                f"The results bear the name {shown(sky.target)}, from sky.target, but the "
                f"recording's OBJECT is {shown(subject['OBJECT'])}."
            )
        return subject

    def _stated_angles(self) -> Array | None:
        """An angle for each science frame, or None where they follow from the times or are 0."""
        science, sky = self._science, self._sky
        if path := self._source.angles:
            angles, doubts = read_sky_angles(path, self._source.angles_sign, science.most_frames)
            self.warnings += doubts
            return science.per_frame(angles, path, "angles")
        if sky.from_time:
            if science.clock_fault:
                raise InputError(
                    f"{science.clock_fault}. Sky angles from the site need UTC; "
                    "give source.science.times, or --angles"
                )
            sky.at_time(self._time_s(int(self._pairs.science[0])))
            return None
        values = science.key_values
        if science.angles_deg is not None and (values is None or not sky.key):
            known = np.flatnonzero(np.isfinite(science.angles_deg))
            latest = np.searchsorted(known, np.arange(science.count), side="right") - 1
            return science.angles_deg[known[latest.clip(0)]]
        if not sky.key:
            return None
        if values is None or not np.isfinite(values).all():
            lacking = (s for s in science.stacks if s.key_values is None)
            raise InputError(
                f"{next(lacking, science.stacks[0]).path} has no number under {shown(sky.key)} "
                "for each frame, in a header or a table; [sky] names it for the angles"
            )
        if science.count > 1 and np.ptp(values) == 0:
            self.warnings.append(
                f"{sky.key} is {values[0]:g} in every frame: the sky stands still."
            )
        return sky.of_key(1.0) * values


def _check_cameras(config: Config) -> None:
    source = config.source
    has_sensor_files = bool(source.wfs and source.wfs.files)
    if not source.science.files:
        raise InputError(
            'source.kind is "recording", but source.science.files is missing; name the recording '
            "there or with `rtspeckle replay`, or set the kind of your live camera"
        )
    if config.wfs and not has_sensor_files:
        raise InputError(
            "the configuration has a [wfs] section, but no sensor recording is named; "
            "give --wfs, or remove the section to fit without a sensor"
        )
    if has_sensor_files and not config.wfs:
        raise InputError("a sensor recording is named, but the configuration has no [wfs] section")


def replay_config(
    config: Config,
    science: Sequence[Path],
    wfs: Sequence[Path] = (),
    angles: Path | None = None,
    frame_range: str | None = None,
    crop_px: int | None = None,
    pace: bool = False,
    raw_shape: str | None = None,
    raw_dtype: str | None = None,
) -> Config:
    """`config` with `replay`'s arguments in its [source] section. What is not given is kept."""
    tables = config.model_dump(exclude_none=True)
    source = tables["source"]
    if "wfs" in source and source["wfs"].get("kind", source["kind"]) == "folder":
        source["wfs"]["files"] = ()  # What a live run watches is not this recording.
    science, found = split_recording_folder(science)
    wfs = wfs or (found if config.wfs else ())
    stated = {"angles": angles, "crop_px": crop_px, "range": _range(frame_range)}
    source |= {key: value for key, value in stated.items() if value is not None}
    source |= {"kind": "recording", "pace": pace or source["pace"]}
    source["science"] |= raw_layout(raw_shape, raw_dtype) | ({"files": science} if science else {})
    if wfs:
        source.setdefault("wfs", {})["files"] = list(wfs)
    return config_from_dict(tables)


def split_recording_folder(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """(science, sensor) files of a folder that `--record` or `simulate` wrote; else (paths, [])."""
    if len(paths) == 1 and (folder := Path(paths[0])).is_dir():
        for ending in ("_" + "[0-9]" * 6 + ".fits", ".fits"):
            science, wfs = (
                [folder / (name + ending)] if any(folder.glob(name + ending)) else []
                for name in ("science", "wfs")
            )
            if science:
                return science, wfs
    return list(paths), []


def raw_layout(raw_shape: str | None, raw_dtype: str | None) -> dict[str, Any]:
    """The keys of a camera's section that `--raw-shape` and `--raw-dtype` stand for."""
    layout: dict[str, Any] = {"raw_dtype": raw_dtype} if raw_dtype else {}
    if raw_shape:
        found = re.fullmatch(r"\s*([1-9]\d{0,17})\s*[xX,]\s*([1-9]\d{0,17})\s*", raw_shape)
        if found is None:
            raise InputError(f"--raw-shape {shown(raw_shape)} must be ROWSxCOLUMNS, as in 512x640")
        layout["raw_shape"] = (int(found[1]), int(found[2]))
    return layout


def _range(text: str | None) -> list[int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)
    if found is None:
        raise InputError(f"--range {shown(text)} must be FIRST:END, as in 100:300, 100: or :300")
    return [int(found[1] or 0), *([int(found[2])] if found[2] else [])]
