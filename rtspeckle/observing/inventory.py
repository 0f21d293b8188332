"""The files of a night's folder, each with what its header, its name and the table say of it."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.config.text import parse_number
from rtspeckle.errors import InputError
from rtspeckle.observing import names
from rtspeckle.observing.night_table import NightTable
from rtspeckle.results import layout
from rtspeckle.sources.files import expand, file_order, is_frame_file, may_be_preview
from rtspeckle.sources.formats.detect import open_stack
from rtspeckle.sources.formats.fits_header import open_stream, read_header
from rtspeckle.sources.header_hints import hinted, pointing
from rtspeckle.sources.subjects import name_key
from rtspeckle.text import encodable

NIGHT_LOCK = ".night"
"""Marks a folder of results, and keeps it to one command at a time."""
_KIND_KEYS = ("IMAGETYP", "OBSTYPE", "FRAMETYP", "IMGTYPE")
_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE")
_GAIN_KEYS = ("EMGAIN", "EM_GAIN", "GAIN")


@dataclass(frozen=True)
class File:
    """One file of frames."""

    path: Path
    name: PurePath
    """Its path within the night's folder."""
    kind: str
    target: str = ""
    filter: str = ""
    frames: int = 0
    shape: tuple[int, ...] = ()
    header: dict[str, str] = field(default_factory=dict)
    stated: dict[str, Any] = field(default_factory=dict)
    """What the table says of it."""
    side: str | None = None
    """Of the pier, in its first frame."""
    is_cut: bool = False
    fault: str = ""
    """Why it cannot be used."""

    @property
    def exposure_s(self) -> float | None:
        return self._number(_EXPOSURE_KEYS)

    @property
    def gain(self) -> float | None:
        """The camera's setting, in any unit."""
        return self._number(_GAIN_KEYS)

    @property
    def place(self) -> tuple[float, float] | None:
        """Right ascension and declination in degrees."""
        return (
            (self.stated["ra"], self.stated["dec"])
            if "ra" in self.stated
            else pointing(self.header)
        )

    def _number(self, keys: tuple[str, ...]) -> float | None:
        numbers = (parse_number(self.header.get(key, "")) for key in keys)
        return next((float(f"{each:.3g}") for each in numbers if each is not None), None)


def take_inventory(folder: Path, config: Config, table: NightTable) -> list[File]:
    """In the order of their names, without results and the files that the configuration names."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; `rtspeckle replay` takes a single recording")
    own = {path.resolve() for path in _named_by(config)}
    paths = [
        path
        for path in _walk(folder.absolute())
        if not own & {path.resolve(), *path.resolve().parents}
    ]
    paths.sort(key=lambda path: file_order(str(path)))
    files = [_describe(path, path.relative_to(folder.absolute()), config, table) for path in paths]
    return _told_apart(files, table, encodable(folder.resolve().name))


def _named_by(config: Config) -> Iterator[Path]:
    for section in (config.telescope, config.camera, config.wfs, config.calibration):
        yield from (value for _, value in section or () if isinstance(value, Path))


def _walk(folder: Path) -> Iterator[Path]:
    seen: set[Path] = set()
    for root, folders, entries in os.walk(folder, followlinks=True):
        is_result = Path(root) != folder and {NIGHT_LOCK, layout.LOCK, layout.CHECKPOINT} & {
            *entries
        }
        if is_result or Path(root).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(root).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        with contextlib.suppress(InputError):  # It holds no frames.
            found = {path.name for path in expand([Path(root)])}
            # Beside a FITS dark, a star's AVI or .sif file is no copy of anything.
            stems = {Path(name).stem for name in found}
            found |= {
                name
                for name in entries
                if is_frame_file(name) and may_be_preview(name) and Path(name).stem not in stems
                if not name.lower().endswith(".png")
            }
            yield from (Path(root, name) for name in found)


def _describe(path: Path, name: PurePath, config: Config, table: NightTable) -> File:
    stated = table.on_file(name)
    file = File(path, name, stated.get("kind") or names.read_name(name).kind, stated=stated)
    if file.kind == names.SKIP:
        return file
    is_sensor = file.kind == names.SENSOR
    feed = (config.source.wfs or Feed()) if is_sensor else config.source.science
    try:
        stack = open_stack(path, feed, camera="wfs" if is_sensor else "science")
        with contextlib.closing(stack):
            header = {key: str(value).strip() for key, value in stack.header().items()}
        side = next((mount.side for _, mount in stack.mounts), None)
        file = replace(file, frames=stack.count, shape=stack.shape, is_cut=stack.is_cut, side=side)
    except InputError as error:
        header = _what_is_left(path)
        file = replace(file, fault=str(error).replace(str(path), str(name)))
    kinds = (names.kind_in(header.get(key, "")) for key in _KIND_KEYS)
    subject = header.get("OBJECT", "")
    kind = stated.get("kind") or next(filter(None, kinds), file.kind) or names.kind_in(subject)
    target = stated.get("target") or ("" if names.is_generic(subject) else subject)
    band = stated.get("filter") or header.get("FILTER", "")
    centre_nm = stated.get("wavelength_nm") or (hinted(header, "wavelength_nm") or (None,))[0]
    band = band or (f"{centre_nm:g}nm" if centre_nm else "")
    return replace(file, kind=kind or names.STAR, target=target, filter=band, header=header)


def _what_is_left(path: Path) -> dict[str, str]:
    """The header of a FITS file that holds no whole frame, which still names its star."""
    with contextlib.suppress(Exception), open_stream(path) as stream:  # Damage raises all kinds.
        if header := read_header(stream):
            return {key: header.text(key) for key in header}
    return {}


def _told_apart(files: list[File], table: NightTable, folder_name: str) -> list[File]:
    """With the stars and filters that the names give where nothing else does.

    Files of one name in the folders of several stars belong to those stars.
    """
    filters = {*table.filters, *(file.filter for file in files if file.filter)}
    named = [names.read_name(file.name, filters, file.frames == 1) for file in files]
    folders: dict[str, set[str]] = defaultdict(set)
    for file, each in zip(files, named, strict=True):
        if file.kind == names.STAR:
            folders[name_key(each.target)].add(name_key(each.folder_target))
    complete = []
    for file, each in zip(files, named, strict=True):
        target = each.target
        if len(folders[name_key(target)]) > 1 and name_key(each.folder_target) != name_key(target):
            target = f"{each.folder_target} {target}".strip()
        # With no star in its name, a cube may be any star's.
        target = target or (folder_name if file.frames == 1 else str(file.name.with_suffix("")))
        target, band = (
            encodable(text) for text in (file.target or target, file.filter or each.filter)
        )
        complete.append(replace(file, target=target, filter=band))
    return complete
