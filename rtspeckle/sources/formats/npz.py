"""NumPy's .npz archives, packed or not. An array is read a frame at a time, as from a .npy file."""

import contextlib
import functools
import math
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtspeckle.config.limits import MAX_FRAME_PIXELS
from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.files import natural_key
from rtspeckle.sources.formats.packed import npy_header, npy_layout
from rtspeckle.sources.formats.stack import (
    CutOffError,
    Stack,
    check_unpacking,
    checked_dtype,
    checked_shape,
    native,
    read_pixels,
)
from rtspeckle.sources.stamps import COUNTER_NAMES, TIME_NAMES, array_times


class NpzStack(Stack):
    """One array of frames, or an array for each frame."""

    format = "npz"

    def __init__(self, path: Path, feed: Feed, key: str | None = None) -> None:
        super().__init__(path)
        self._open = contextlib.ExitStack()
        self._archive: zipfile.ZipFile | None = None
        self._member: tuple[str, IO[bytes], int] | None = None
        self._whole: tuple[str, Array] | None = None
        try:
            self._scan(feed, key)
        except zipfile.BadZipFile as error:
            raise CutOffError(f"{path} is cut off or damaged: {error}") from None
        finally:
            self.close()

    def read(self, index: int) -> Array:
        number, index = divmod(index, self.count // len(self._names))
        name = self._names[number]
        _, is_column_major, stored = self._headers[name]
        if is_column_major:
            if self._whole is None or self._whole[0] != name:
                self._whole = name, self._load(name).reshape(-1, *self.shape)
            return native(self._whole[1][index].copy())
        stream, start = self._pixels(name)
        offset = start + index * math.prod(self.shape) * stored.itemsize
        return read_pixels(stream, offset, self.shape, stored)

    def close(self) -> None:
        self._open.close()
        self._archive = self._member = self._whole = None

    def _opened(self) -> zipfile.ZipFile:
        self._archive = self._archive or self._open.enter_context(zipfile.ZipFile(self.path))
        return self._archive

    def _pixels(self, name: str) -> tuple[IO[bytes], int]:
        """A stream of the array, and where its values begin."""
        if self._member is None or self._member[0] != name:
            if self._member:
                self._member[1].close()
            entry = self._opened().getinfo(f"{name}.npy")
            stream: IO[bytes]
            if entry.compress_type == zipfile.ZIP_STORED:  # zipfile would seek by reading.
                stream = self.path.open("rb")
                stream.seek(entry.header_offset + 26)
                stream.seek(sum(struct.unpack("<2H", stream.read(4))), 1)
            else:
                stream = self._opened().open(entry)
            self._open.enter_context(stream)
            npy_header(stream)
            self._member = name, stream, stream.tell()
        return self._member[1:]

    def _load(self, name: str) -> Array:
        with self._opened().open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream)

    def _scan(self, feed: Feed, key: str | None) -> None:
        archive = self._opened()
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        methods = {entry.compress_type for entry in entries}
        if not entries or not methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise InputError(f"{self.path} is a ZIP archive that NumPy did not write; unpack it")
        check_unpacking(self.path, self.path.stat().st_size, sum(e.file_size for e in entries))
        self._headers: dict[str, tuple[tuple[int, ...], bool, np.dtype[Any]]] = {}
        for entry in entries:
            with archive.open(entry) as stream:
                shape, _, dtype = self._headers[entry.filename[:-4]] = npy_header(stream)
            if not dtype.hasobject and math.prod(shape) * dtype.itemsize > entry.file_size:
                raise InputError(f"{self.path} has too few bytes for {shown(entry.filename)}")
        self._names = self._choose(feed.dataset)
        shape, is_column_major, dtype = self._headers[self._names[0]]
        layout = npy_layout(shape)
        self.shape, self.channels = checked_shape(self.path, layout.shape), layout.channels
        self.dtype = checked_dtype(self.path, dtype).newbyteorder("=")
        if is_column_major and math.prod(shape) > MAX_FRAME_PIXELS:
            raise InputError(
                f"{self.path} is in Fortran order, for which the limit is {MAX_FRAME_PIXELS:,} "
                "pixels in all; save it in C order"
            )
        count = len(self._names) * math.prod(layout.leading)
        self.keep_whole_frames(count, count)
        first = archive.getinfo(f"{self._names[0]}.npy")
        self.is_sequential = first.compress_type != zipfile.ZIP_STORED and len(self._names) == 1
        self._stamp(feed, key)

    def _choose(self, name: str | None) -> list[str]:
        """The named array; or the only cube; or images that differ only in their names' digits."""
        shapes = {found: header[0] for found, header in self._headers.items()}
        images = [found for found in sorted(shapes, key=natural_key) if len(shapes[found]) > 1]
        if not images:
            raise InputError(f"{self.path} holds no image")
        if name in images:
            return [str(name)]
        chosen = [found for found in images if len(shapes[found]) > 2] or images
        families = {(*natural_key(found)[0][::2], self._headers[found]) for found in chosen}
        are_frames = len(families) == 1 and not npy_layout(shapes[chosen[0]]).leading
        if name is None and (len(chosen) == 1 or are_frames):
            return chosen
        listing = ", ".join(f"{shown(found)} {shapes[found]}" for found in images[:6])
        fault = "holds several arrays" if name is None else f"has no array {shown(name)}"
        raise InputError(
            f"{self.path} {fault}: {listing}. Name one with `dataset` in [source.science] or "
            "[source.wfs]"
        )

    def _stamp(self, feed: Feed, key: str | None) -> None:
        columns = {
            name.upper(): name
            for name, (shape, _, dtype) in self._headers.items()
            if shape == (self.moments,) and dtype.kind in "iuf"
        }
        for label in [label for label in TIME_NAMES if label in columns][:1]:
            values = self._load(columns[label])
            self.set_times(functools.partial(array_times, values, columns[label], feed))
        for label in [label for label in COUNTER_NAMES if label in columns][:1]:
            self.counters = self._load(columns[label]).astype(np.int64)
        if key and key.upper() in columns:
            self.key_values = self._load(columns[key.upper()]).astype(np.float64)
