"""Files, folders and patterns, as an ordered list of files."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from rtspeckle.errors import InputError

FORMAT_NAMES = "FITS, SER, AVI, SPE, SIF, TIFF, PNG, .npy, .npz, HDF5 or xrif"
SPOOL_LAYOUT = "acquisitionmetadata.ini"
"""The file that describes the frames in a folder that Andor's Solis has spooled."""
_IMAGE_NAME = re.compile(
    r".*\.((fits?|fts)(\.(gz|bz2|fz))?|fz|ser|spe|tiff?|npy|h5|hdf5?|nxs|xrif)", re.IGNORECASE
)
_RAW_NAME = re.compile(r".*\.(raw|dat|bin)", re.IGNORECASE)
_PNG_NAME = re.compile(r".*\.png", re.IGNORECASE)
_LAST_CHOICES = (".sif", ".avi", ".npz")
"""Beside other frames these are a copy, a film or a result."""
_SPOOL_NAME = re.compile(r"(.*?)([0-9]{10})spool\.dat", re.IGNORECASE)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts f2 before f10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def spool_number(name: str) -> int | None:
    """The count in the name of an Andor spool's file, which has its digits reversed."""
    found = _SPOOL_NAME.fullmatch(name)
    return int(found[2][::-1]) if found else None


def file_order(name: str) -> tuple[list[str | int], str]:
    """As `natural_key`, but a spool's files come in the order in which they were written."""
    found = _SPOOL_NAME.fullmatch(name)
    return natural_key(f"{found[1]} {found[2][::-1]}" if found else name)


def is_frame_file(name: str, pattern: str | None = None) -> bool:
    """Whether a folder's entry is one to read: hidden files and tables of times are not."""
    if name.startswith(".") or name.endswith(".times.txt"):
        return False
    if pattern is not None:
        return fnmatch.fnmatch(name, pattern)
    kinds = _IMAGE_NAME, _RAW_NAME, _PNG_NAME
    return name.lower().endswith(_LAST_CHOICES) or any(kind.fullmatch(name) for kind in kinds)


def may_be_preview(name: str) -> bool:
    """Whether `without_previews` might leave it out."""
    return name.lower().endswith((".png", *_LAST_CHOICES))


def without_previews(names: list[str]) -> list[str]:
    """Beside files of the main formats, or as many of another, a PNG is a preview."""
    pictures = [name for name in names if _PNG_NAME.fullmatch(name)]
    others = [name for name in names if not may_be_preview(name)]
    for suffix in _LAST_CHOICES:
        others = others or [name for name in names if name.lower().endswith(suffix)]
    has_frames = any(map(_IMAGE_NAME.fullmatch, others)) or len(others) >= len(pictures)
    return others if has_frames else pictures


def expand(entries: Iterable[Path]) -> list[Path]:
    """Entries keep their order, unless they are a spool's files, which a shell sorts wrongly.

    What a folder or pattern holds is sorted by `file_order`.
    """
    files: list[Path] = []
    for entry in entries:
        try:
            files += _expand(Path(entry))
        except OSError as error:
            raise InputError(f"cannot read {entry}: {error.strerror}") from None
    seen: set[Path] = set()
    for path in files:
        if path in seen:
            raise InputError(f"{path} is named twice; its frames would count twice")
        seen.add(path)
    runs = itertools.groupby(files, lambda path: _SPOOL_NAME.fullmatch(path.name) and path.parent)
    return [
        path
        for spool, paths in runs
        for path in (sorted(paths, key=lambda path: file_order(path.name)) if spool else paths)
    ]


def _expand(entry: Path) -> list[Path]:
    if (entry.name == SPOOL_LAYOUT or entry.suffix.lower() == ".sifx") and entry.is_file():
        entry = entry.parent
    if entry.is_dir():
        with os.scandir(entry) as listing:
            names = [item.name for item in listing if is_frame_file(item.name) and item.is_file()]
        # Beside files with headers, a .dat or .bin is a log or a setting.
        names = (
            list(filter(_IMAGE_NAME.fullmatch, names))
            or list(filter(_SPOOL_NAME.fullmatch, names))
            or without_previews(names)
        )
        if not names:
            raise InputError(f"{entry} holds no {FORMAT_NAMES} file, and no raw one")
        return [entry / name for name in sorted(names, key=file_order)]
    if entry.exists():
        return [entry]
    if not re.search(r"[*?[]", str(entry)):
        raise InputError(f"{entry} does not exist")
    # The folders that exist are taken as they are spelled, brackets and all.
    root = next(parent for parent in entry.absolute().parents if parent.is_dir())
    pattern = str(entry.absolute().relative_to(root))
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (skips hidden files)
    found = [root / name for name in sorted(names, key=file_order)]
    found = [path for path in found if is_frame_file(path.name, "*") and path.is_file()]
    if not found:
        raise InputError(f"no file matches {entry}")
    return found
