"""The datasets of an HDF5 file, through its soft and external links, and the choice among them."""

import re
from pathlib import Path
from typing import Any

import h5py

from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.sources.files import natural_key

_PART = re.compile(r"(.*\D)\d{3,}")
"""A recording in several parts, as in a NeXus master file's data_000001, data_000002."""


class Tree:
    """What an open file holds. A dataset that several links lead to has several names."""

    def __init__(self, path: Path, file: Any) -> None:
        self._path, self._file = path, file
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.broken: dict[str, str] = {}
        """Where each link points that leads nowhere."""
        self._identity: dict[str, Any] = {}
        self._walk(file, "", {})

    def choose(self, name: str | None) -> list[str]:
        """The datasets that hold the frames, in order."""
        shapes = self.shapes
        images = [found for found in sorted(shapes, key=natural_key) if len(shapes[found]) > 1]
        listing = ", ".join(f"{shown(found)} {shapes[found]}" for found in images[:6])
        broken = list(self.broken)
        if name is not None:
            images, broken = (
                [found for found in names if f"{found}/".startswith(f"{name.strip('/')}/")]
                for names in (images, broken)
            )
        images = self._distinct(images)
        cubes = [found for found in images if len(shapes[found]) > 2]
        if broken and not cubes and (len(images) < 2 or len(_families(images, shapes)) > 1):
            raise InputError(self.lost(broken[0]))
        if not listing:
            raise InputError(f"{self._path} holds no image")
        if not images:
            raise InputError(f"{self._path} has no dataset {shown(name)}; it has {listing}")
        if len(cubes) == 1 or (cubes and self._are_parts(cubes)):
            return cubes
        if signal := self._signal(cubes):
            return signal
        if cubes or len(_families(images, shapes)) > 1:
            raise InputError(
                f"{self._path} holds several datasets: {listing}. Name one with `dataset` in "
                "[source.science] or [source.wfs]"
            )
        return images

    def missing_parts(self, chosen: list[str]) -> list[str]:
        """The broken links that belong among these datasets, in order."""
        family = natural_key(chosen[0])[0][::2]
        found = [name for name in self.broken if natural_key(name)[0][::2] == family]
        return sorted(found, key=natural_key)

    def lost(self, link: str) -> str:
        return f"{self._path} links {shown(link)} to {shown(self.broken[link])}, which is missing"

    def columns(self, chosen: list[str], length: int) -> dict[str, str]:
        """The datasets with a value a frame, by upper-case name. Another camera's are left out."""
        own = {self._identity[name] for name in chosen}
        cubes = [name for name, shape in self.shapes.items() if len(shape) > 2]
        homes = {_group(name) for name in self.shapes if self._identity[name] in own}
        others = {_group(name) for name in cubes} - homes
        names = sorted(self.shapes, key=lambda name: _group(name) in homes)
        return {
            name.rpartition("/")[2].upper(): name
            for name in names
            if self.shapes[name] in ((length,), (length, 1)) and _group(name) not in others
        }

    def _walk(self, group: Any, prefix: str, visits: dict[Any, int]) -> None:
        """A group is entered by two names at most, which also ends a loop of links."""
        visits[group.id] = visits.get(group.id, 0) + 1
        for name in group:
            try:
                item = group[name]
            except (KeyError, OSError, RuntimeError):
                link = group.get(name, getlink=True)
                if isinstance(link, h5py.HardLink):
                    raise
                self.broken[prefix + name] = getattr(link, "filename", None) or link.path
                continue
            if isinstance(item, h5py.Group) and visits.get(item.id, 0) < 2:
                self._walk(item, f"{prefix}{name}/", visits)
            elif isinstance(item, h5py.Dataset) and item.shape:
                self.shapes[prefix + name] = item.shape
                self._identity[prefix + name] = item.file.filename, h5py.h5o.get_info(item.id).addr

    def _distinct(self, names: list[str]) -> list[str]:
        first = {self._identity[name]: name for name in reversed(names)}
        return [name for name in names if first[self._identity[name]] == name]

    def _are_parts(self, cubes: list[str]) -> bool:
        """Whether these are numbered parts of one recording, or a colour frame each."""
        if len({self.shapes[name][1:] for name in cubes}) > 1:
            return False
        if len(self.shapes[cubes[0]]) == 3 and self.shapes[cubes[0]][-1] in (3, 4):
            return len(_families(cubes, self.shapes)) == 1
        stems = {found and found[1] for found in map(_PART.fullmatch, cubes)}
        return len(stems) == 1 and None not in stems

    def _signal(self, cubes: list[str]) -> list[str]:
        """The one cube that NeXus's attributes `default` and `signal` lead to, if there is one."""
        group, name = self._file, ""
        for key in ("default", "default", "signal"):
            step = text_of(group.attrs.get(key, ""))
            if step and isinstance(group, h5py.Group) and group.get(step) is not None:
                group, name = group[step], f"{name}/{step}".lstrip("/")
        return [cube for cube in cubes if self._identity[cube] == self._identity.get(name)]


def text_of(value: Any) -> str:
    """An attribute as text. Some programs store an array of one item."""
    value = value.ravel()[0] if getattr(value, "size", 0) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _families(names: list[str], shapes: dict[str, tuple[int, ...]]) -> set[Any]:
    return {(*natural_key(name)[0][::2], shapes[name]) for name in names}
