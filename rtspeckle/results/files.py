"""Atomic writes, and versioned files of plain trees."""

import errno
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results import codec

FORMAT_VERSION = 1
"""Of the run folder, and of every file in it."""
_RESERVE_BYTES = 64_000_000


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error that names it and the cause."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if full else error.strerror or error
        raise RtspeckleError(f"cannot write {path}: {cause}") from error


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole, and on the disk if `durable`."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise


def reserve_space(folder: Path) -> IO[bytes]:
    """A nameless file whose closing frees room for the results, should the disk fill up."""
    with writing(folder):
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    with suppress(OSError, AttributeError):  # Not every system can allocate ahead.
        size = min(_RESERVE_BYTES, shutil.disk_usage(folder).free // 2)
        os.posix_fallocate(file.fileno(), 0, size)
    return file


def write_text(path: Path, text: str, durable: bool = True) -> None:
    """Replace a UTF-8 file."""
    with replacing(path, durable) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, tree: Any, durable: bool = False) -> None:
    """Replace a file of strict JSON."""
    write_text(path, json.dumps(tree, indent=2, allow_nan=False) + "\n", durable)


def write_tree(path: Path, tree: dict[str, Any], durable: bool = True) -> None:
    """Replace an .npz file: `header` holds the tree as msgpack, and `arr_N` its large arrays."""
    header, parts = codec.pack({"format_version": FORMAT_VERSION, **tree})
    with replacing(path, durable) as file:
        np.savez(file, *parts, header=np.frombuffer(header, np.uint8))


def read_tree(path: Path) -> dict[str, Any]:
    """The tree that `write_tree` wrote. A damaged or newer file raises InputError."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            parts = [archive[f"arr_{number}"] for number in range(len(archive.files) - 1)]
            tree = codec.unpack(archive["header"], parts)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_version(tree, path)
    return tree


def check_version(tree: Any, path: Path) -> None:
    """Refuse the content of a file that states no version, or a newer one."""
    version = tree.get("format_version") if isinstance(tree, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by rtspeckle: it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this rtspeckle reads up to "
            f"{FORMAT_VERSION}; upgrade rtspeckle"
        )
