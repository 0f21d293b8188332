"""HDF5 recordings: one dataset of frames, or a dataset for each frame."""

import io
import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.files import natural_key
from rtspeckle.sources.formats.stack import (
    MAX_FRAME_PIXELS,
    CutOffError,
    Stack,
    checked_dtype,
    checked_shape,
    native,
)
from rtspeckle.sources.stamps import COUNTER_NAMES, TIME_NAMES, unix_times

_BLOCK_BYTES = 2**26


class Hdf5Stack(Stack):
    """Frames are read in blocks that follow the chunks, so that each is unpacked few times."""

    format = "HDF5"

    def __init__(self, path: Path, name: str | None = None, key: str | None = None) -> None:
        super().__init__(path)
        self._file: Any = None
        self._padded: _Padded | None = None
        self._block: tuple[int, Array] | None = None
        try:
            self._scan(name, key)
        except (OSError, RuntimeError, KeyError):
            if self._padded is None:
                raise
            raise CutOffError(f"{path} is cut off, and its index is lost") from None
        finally:
            self.close()

    def read(self, index: int) -> Array:
        if not self._leading:
            return native(self._opened()[self._names[index]][()])
        if self._block is None or not 0 <= index - self._block[0] < len(self._block[1]):
            *outer, inner = np.unravel_index(index, self._leading)
            first = inner - inner % self._depth
            self._block = None  # Frees the old block before the new one is read.
            frames = self._opened()[self._names[0]][(*outer, slice(first, first + self._depth))]
            self._block = int(index - inner + first), frames
        return native(self._block[1][index - self._block[0]].copy())

    def header(self) -> dict[str, Any]:
        file = self._opened()
        attributes = {**file.attrs, **file[self._names[0]].attrs}
        return {
            key.upper(): value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            for key, value in attributes.items()
            if np.ndim(value) == 0
        }

    def close(self) -> None:
        for handle in (self._file, self._padded):
            if handle is not None:
                handle.close()
        self._file = self._padded = self._block = None

    def _opened(self) -> Any:
        if self._file is None:
            try:
                self._file = h5py.File(self.path, "r", locking=False)
            except OSError as error:
                if "truncated file" not in str(error) and "already open" not in str(error):
                    raise
                self._padded = _Padded(self.path)
                self._file = h5py.File(self._padded, "r")
        return self._file

    def _scan(self, name: str | None, key: str | None) -> None:
        file = self._opened()
        shapes: dict[str, tuple[int, ...]] = {}

        def note(found: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.shape:
                shapes[found] = item.shape

        file.visititems(note)
        self._names = self._choose(shapes, name)
        first = file[self._names[0]]
        self.shape = checked_shape(self.path, first.shape[-2:])
        self.dtype = checked_dtype(self.path, first.dtype).newbyteorder("=")
        self._leading = first.shape[:-2]
        if first.chunks and math.prod(first.chunks) > 4 * MAX_FRAME_PIXELS:
            raise InputError(f"{self.path} claims chunks of {first.chunks}, too large to unpack")
        fit = max(1, _BLOCK_BYTES // (math.prod(self.shape) * self.dtype.itemsize))
        self._depth = min(first.chunks[-3], fit) if first.chunks and self._leading else 1
        claimed = len(self._names) * math.prod(self._leading)
        size = self.path.stat().st_size
        self.keep_whole_frames(sum(_written(file[n], size) for n in self._names), claimed)
        beside = self._names[0].rpartition("/")[0]
        columns = {
            found.rpartition("/")[2].upper(): found
            for found in sorted(shapes, key=lambda found: found.rpartition("/")[0] == beside)
            if shapes[found] == (claimed,) and self._padded is None
        }
        for label in [label for label in TIME_NAMES if label in columns][:1]:
            self.times_s = unix_times(file[columns[label]][: self.count], label)
        for label in [label for label in COUNTER_NAMES if label in columns][:1]:
            self.counters = file[columns[label]][: self.count].astype(np.int64)
        if key and key.upper() in columns:
            self.key_values = file[columns[key.upper()]][: self.count].astype(np.float64)

    def _choose(self, shapes: dict[str, tuple[int, ...]], name: str | None) -> list[str]:
        images = [found for found in sorted(shapes, key=natural_key) if len(shapes[found]) > 1]
        if not images:
            raise InputError(f"{self.path} holds no image")
        listing = ", ".join(f"{shown(found)} {shapes[found]}" for found in images[:6])
        if name is not None:
            images = [found for found in images if f"{found}/".startswith(f"{name.strip('/')}/")]
            if not images:
                raise InputError(f"{self.path} has no dataset {shown(name)}; it has {listing}")
        cubes = [found for found in images if len(shapes[found]) > 2]
        if len(cubes) == 1:
            return cubes
        families = {(*natural_key(found)[0][::2], shapes[found]) for found in images}
        if cubes or len(families) > 1:
            raise InputError(
                f"{self.path} holds several datasets: {listing}. Name one with `dataset` in "
                "[source.science] or [source.wfs]"
            )
        return images


def _written(dataset: Any, file_bytes: int) -> int:
    """How many of a dataset's frames, from the first on, have all their bytes in the file."""
    claimed = math.prod(dataset.shape[:-2])
    if dataset.chunks is None:
        offset = dataset.id.get_offset()
        if offset is None:  # Compact, virtual or external storage; or nothing was written.
            return claimed if dataset.is_virtual or dataset.id.get_storage_size() else 0
        frame_bytes = math.prod(dataset.shape[-2:]) * dataset.dtype.itemsize
        return max(0, min(claimed, (file_bytes - offset) // frame_bytes))
    present: dict[int, int] = {}

    def note(chunk: Any) -> None:
        if chunk.byte_offset + chunk.size <= file_bytes:
            present[chunk.chunk_offset[0]] = present.get(chunk.chunk_offset[0], 0) + 1

    dataset.id.chunk_iter(note)
    needed = math.prod(-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True))
    if sum(present.values()) == needed:
        return claimed
    layer_chunks = needed // -(-dataset.shape[0] // dataset.chunks[0])
    end = 0
    while dataset.ndim > 2 and present.get(end) == layer_chunks:
        end += dataset.chunks[0]
    return end * math.prod(dataset.shape[1:-2])


class _Padded(io.FileIO):
    """A file that seems to go on with zeros, since HDF5 refuses one shorter than it was."""

    _place = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._place = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: 2**60}[whence]
        )
        return self._place

    def tell(self) -> int:
        return self._place

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        super().seek(min(self._place, os.fstat(self.fileno()).st_size))
        got = super().readinto(view) or 0
        view[got:] = bytes(len(view) - got)
        self._place += len(view)
        return len(view)
