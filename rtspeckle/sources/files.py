"""Files, folders and patterns, as an ordered list of files."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from rtspeckle.errors import InputError

_IMAGE_NAME = re.compile(
    r".*\.((fits?|fts)(\.(gz|bz2|fz))?|fz|ser|spe|tiff?|npy|h5|hdf5?|nxs|xrif)", re.IGNORECASE
)
_RAW_NAME = re.compile(r".*\.(raw|dat|bin)", re.IGNORECASE)
_PNG_NAME = re.compile(r".*\.png", re.IGNORECASE)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts f2 before f10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def is_frame_file(name: str, pattern: str | None = None) -> bool:
    """Whether a folder's entry is one to read: hidden files and tables of times are not."""
    if name.startswith(".") or name.endswith(".times.txt"):
        return False
    if pattern is not None:
        return fnmatch.fnmatch(name, pattern)
    return any(kind.fullmatch(name) for kind in (_IMAGE_NAME, _RAW_NAME, _PNG_NAME))


def without_previews(names: list[str]) -> list[str]:
    """Beside files of the other formats, or as many raw ones, a PNG is a preview."""
    others = [name for name in names if not _PNG_NAME.fullmatch(name)]
    has_frames = any(map(_IMAGE_NAME.fullmatch, others)) or 2 * len(others) >= len(names)
    return others if has_frames else [name for name in names if _PNG_NAME.fullmatch(name)]


def expand(entries: Iterable[Path]) -> list[Path]:
    """Entries keep their order. What a folder or pattern holds is sorted by `natural_key`."""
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
    return files


def _expand(entry: Path) -> list[Path]:
    if entry.is_dir():
        with os.scandir(entry) as listing:
            names = [item.name for item in listing if is_frame_file(item.name) and item.is_file()]
        # Beside files with headers, a .dat or .bin is a log or a setting.
        names = [name for name in names if _IMAGE_NAME.fullmatch(name)] or without_previews(names)
        if not names:
            raise InputError(
                f"{entry} holds no FITS, SER, SPE, TIFF, PNG, .npy, HDF5, xrif or raw file"
            )
        return [entry / name for name in sorted(names, key=natural_key)]
    if entry.exists():
        return [entry]
    if not re.search(r"[*?[]", str(entry)):
        raise InputError(f"{entry} does not exist")
    # The folders that exist are taken as they are spelled, brackets and all.
    root = next(parent for parent in entry.absolute().parents if parent.is_dir())
    pattern = str(entry.absolute().relative_to(root))
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (skips hidden files)
    found = [root / name for name in sorted(names, key=natural_key)]
    found = [path for path in found if is_frame_file(path.name, "*") and path.is_file()]
    if not found:
        raise InputError(f"no file matches {entry}")
    return found
