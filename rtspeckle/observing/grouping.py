"""A night's files, sorted into runs, each with its band, its darks and its flats."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.coordinates import angular_separation

from rtspeckle.config.schema import Config
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.interferometry.answer import LEAST_FRAMES
from rtspeckle.observing import names
from rtspeckle.observing.inventory import File, take_inventory
from rtspeckle.observing.night_table import NightTable, matches
from rtspeckle.sources.files import FORMAT_NAMES
from rtspeckle.sources.header_hints import hinted
from rtspeckle.sources.subjects import is_same_name, name_key

SAME_POINTING_DEG = 0.1
"""Files of one name that point further apart are of two stars: OBJECT was not changed."""
SAME_WAVELENGTH = 0.01
"""The configuration's band is taken for a filter whose name or header is this close to it."""
BIAS_S = 1e-4
"""A dark that is no longer than this stands in where none has the right exposure."""


@dataclass(frozen=True)
class Band:
    """A filter's centre and full width."""

    wavelength_nm: float
    bandwidth_nm: float
    is_nominal: bool = False
    """Whether they are only those that such a filter usually has."""


@dataclass
class Group:
    """The files of one star in one filter, taken with one setting of the camera."""

    files: list[File]
    name: str = ""
    """That of its run folder."""
    band: Band = Band(0.0, 0.0)
    stated: dict[str, Any] = field(default_factory=dict)
    """What the table says of its star."""
    sensor: list[File] = field(default_factory=list)
    darks: list[File] = field(default_factory=list)
    flats: list[File] = field(default_factory=list)
    flat_darks: list[File] = field(default_factory=list)
    lost: list[File] = field(default_factory=list)
    """Files of this star and filter that cannot be used."""

    @property
    def first(self) -> File:
        return (self.files or self.lost)[0]

    @property
    def frames(self) -> int:
        return sum(file.frames for file in self.files)

    @property
    def is_calibrator(self) -> bool:
        return self.first.kind == names.DRIFT or "separation" in self.stated

    @property
    def place(self) -> tuple[float, float] | None:
        if "ra" in self.stated:
            return self.stated["ra"], self.stated["dec"]
        return next((file.place for file in (*self.files, *self.lost) if file.place), None)


@dataclass(frozen=True)
class Grouping:
    """What a night's folder holds."""

    groups: list[Group]
    """The calibrators come first. A star whose files are all lost has a group with no files."""
    remarks: list[str]
    """Sentences on what is left out."""
    side: str | None
    """The side of the pier for which north holds."""


def group_night(folder: Path, config: Config, table: NightTable) -> Grouping:
    """No pixel is read."""
    files = take_inventory(folder, config, table)
    remarks = [f"{file.fault}. It is left out." for file in files if file.fault]
    usable = [file for file in files if not file.fault]
    stars = [file for file in files if file.kind in (names.STAR, names.DRIFT)]
    groups = _groups([file for file in stars if not file.fault])
    lost = [file for file in stars if file.fault and file.kind == names.STAR]
    for group in [each for each in groups if each.frames < LEAST_FRAMES]:
        groups.remove(group)
        lost += group.files
        remarks.append(f"{group.first.name} has too few frames ({group.frames}). It is left out.")
    if not groups:
        why = f": {remarks[0]}" if remarks else f" in a {FORMAT_NAMES} file"
        raise InputError(f"{folder} holds no frames of a star{why}")
    bands = _bands(groups, config, table)
    if all(band.wavelength_nm != config.camera.wavelength_nm for band in bands.values()):
        remarks.append(
            f"No filter has the configuration's {config.camera.wavelength_nm:g} nm. If a band "
            "above is wrong, give it in night.csv."
        )
    _place_lost(lost, groups)
    for group in groups:
        group.band = bands.get(names.filter_key(group.first.filter), group.band)
        group.stated = table.on_star(group.first.target) | group.first.stated
        if group.files:
            _find_helpers(group, usable, config)
    _name(groups)
    remarks += _on_unused(files, groups, table)
    sides = (config.source.science.pier_side, *(file.side for file in stars))
    side = next(filter(None, sides), None)
    return Grouping(sorted(groups, key=lambda group: not group.is_calibrator), remarks, side)


def _place_lost(lost: list[File], groups: list[Group]) -> None:
    """Where headers name the stars, the name of a file that has none makes no further star."""
    has_headers = any(each.first.header.get("OBJECT") for each in groups)
    for file in lost:
        own = [each for each in groups if _key(each.first)[:2] == _key(file)[:2]]
        own = [each for each in own if _key(file)[2] in ("", _key(each.first)[2])]
        for group in own:
            group.lost.append(file)
        if not own and (file.header.get("OBJECT") or "target" in file.stated or not has_headers):
            groups.append(Group([], lost=[file]))


def _key(file: File) -> tuple[Any, ...]:
    subject = file.kind, name_key(file.target), names.filter_key(file.filter)
    is_alone = file.kind == names.DRIFT and file.frames > 1  # Each drift starts anew.
    return (*subject, file.shape, file.exposure_s, file.gain, is_alone and file.path)


def _groups(files: list[File]) -> list[Group]:
    alike: dict[tuple[Any, ...], list[Group]] = {}
    for file in files:
        known = alike.setdefault(_key(file), [])
        if own := [each for each in known if _points_alike(each.first, file)]:
            own[0].files.append(file)
        else:
            known.append(Group([file]))
    return [group for known in alike.values() for group in known]


def _points_alike(one: File, other: File) -> bool:
    if not (one.place and other.place) or one.kind == names.DRIFT:
        return True
    apart = angular_separation(*map(math.radians, (*one.place, *other.place)))
    return math.degrees(apart) <= SAME_POINTING_DEG


def _bands(groups: list[Group], config: Config, table: NightTable) -> dict[str, Band]:
    """By `filter_key`. A wrong wavelength would give wrong separations, so none is made up."""
    camera = config.camera
    own = Band(camera.wavelength_nm, camera.bandwidth_nm)
    firsts = {names.filter_key(each.first.filter): each.first for each in reversed(groups)}
    is_alone, bands = len(firsts.keys() - {""}) < 2, {}
    for key, file in firsts.items():
        stated = table.on_filter(file.filter) | file.stated
        centre, width = (hinted(file.header, name) for name in ("wavelength_nm", "bandwidth_nm"))
        found = (centre[0], width and width[0]) if centre else names.band_in(file.filter)
        nominal = names.nominal_band(file.filter)
        if "wavelength_nm" in stated:
            bands[key] = Band(stated["wavelength_nm"], stated.get("bandwidth_nm", own.bandwidth_nm))
        elif found and abs(found[0] / own.wavelength_nm - 1) > SAME_WAVELENGTH:
            bands[key] = Band(found[0], found[1] or own.bandwidth_nm)
        elif found or is_alone or not key:
            bands[key] = own
        elif nominal:
            bands[key] = Band(*nominal, is_nominal=True)
        else:
            raise InputError(
                f"the band of the filter {shown(file.filter)}, as in {file.name}, is not known; "
                "give it in night.csv, under filter,wavelength_nm,bandwidth_nm"
            )
    # The configuration describes the standard filter that is nearest, if that holds its wavelength.
    offsets = {
        key: abs(band.wavelength_nm - own.wavelength_nm)
        for key, band in bands.items()
        if band.is_nominal and abs(band.wavelength_nm - own.wavelength_nm) <= band.bandwidth_nm / 2
    }
    if offsets and own not in (band for key, band in bands.items() if key):
        bands[min(offsets, key=offsets.__getitem__)] = own
    return bands


def _find_helpers(group: Group, files: list[File], config: Config) -> None:
    first = group.first
    if config.wfs is not None:
        sensors = [file for file in files if file.kind == names.SENSOR]
        twins = {names.without_camera(file.name) for file in group.files}
        group.sensor = [each for each in sensors if names.without_camera(each.name) in twins] or [
            each for each in sensors if _key(each)[1:3] == _key(first)[1:3]
        ]
    if config.camera.dark is None:
        group.darks = _darks_for(first, files)
    if config.camera.flat is None:
        flats = [file for file in files if file.kind == names.FLAT and file.shape == first.shape]
        flats = [each for each in flats if _key(each)[2] == _key(first)[2]] or [
            each for each in flats if not each.filter
        ]
        group.flats = [each for each in flats if _key(each)[4:6] == _key(flats[0])[4:6]]
        group.flat_darks = (_darks_for(flats[0], files) or group.darks) if flats else []


def _darks_for(light: File, files: list[File]) -> list[File]:
    """Those of its size, gain and exposure; or else those that do not say; or else a bias."""

    def rank(dark: File) -> int | None:
        is_other = None not in (dark.gain, light.gain) and dark.gain != light.gain
        if dark.kind != names.DARK or dark.shape != light.shape or is_other:
            return None
        if dark.exposure_s is None or light.exposure_s is None:
            return 1 + ("bias" in str(dark.name).casefold())
        return (
            0 if dark.exposure_s == light.exposure_s else 2 if dark.exposure_s <= BIAS_S else None
        )

    ranked = [(each, dark) for dark in files if (each := rank(dark)) is not None]
    darks = [dark for each, dark in ranked if each == min(each for each, _ in ranked)]
    # Darks that lie beside the star's files, or bear its name, were taken for it.
    darks = [each for each in darks if each.path.parent == light.path.parent] or darks
    darks = [each for each in darks if is_same_name(each.target, light.target)] or darks
    return [each for each in darks if _key(each)[4:6] == _key(darks[0])[4:6]]


def folder_name(text: str) -> str:
    """A name that is safe on any file system."""
    return re.sub(r"[^\w+]+", "-", text).encode()[:80].decode(errors="ignore").strip("-") or "star"


def _name(groups: list[Group]) -> None:
    taken = Counter[str]()
    for group in groups:
        kind = "drift" * (group.first.kind == names.DRIFT)
        name = stem = folder_name(f"{group.first.target} {group.first.filter} {kind}")
        while taken[name.casefold()]:
            taken[stem.casefold()] += 1
            name = f"{stem}-{taken[stem.casefold()]}"
        taken[name.casefold()] += 1
        group.name = name


def _on_unused(files: list[File], groups: list[Group], table: NightTable) -> Iterator[str]:
    used = {f.path for g in groups for f in (*g.sensor, *g.darks, *g.flats, *g.flat_darks)}
    reasons = {
        names.DARK: "no star has its size, exposure and gain, or another dark comes first",
        names.FLAT: "no star has its size and filter, or another flat comes first",
        names.SENSOR: "it has no science file, or the configuration has no [wfs]",
        names.SKIP: "it holds no star",
    }
    for kind, reason in reasons.items():
        if left := [f for f in files if f.kind == kind and not f.fault and f.path not in used]:
            more = f", like {len(left) - 1} more" if len(left) > 1 else ""
            yield f"{left[0].name} is not used{more}: {reason}."
    for row in table.rows:
        if "file" in row and not any(matches(row, file.name) for file in files):
            yield f"{row['place']}: no file matches {shown(row['file'])}."
        elif "target" in row and not any(is_same_name(row["target"], f.target) for f in files):
            yield f"{row['place']}: no file is of {shown(row['target'])}."
