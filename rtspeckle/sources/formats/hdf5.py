"""HDF5 recordings: one dataset of frames, one in numbered parts, or a dataset for each frame."""

import bisect
import contextlib
import functools
import io
import itertools
import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtspeckle.config.limits import MAX_FRAME_PIXELS
from rtspeckle.config.source import Feed
from rtspeckle.config.text import parse_number, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.angle_files import in_degrees
from rtspeckle.sources.clocks import parse_date_s
from rtspeckle.sources.files import natural_key
from rtspeckle.sources.formats.channels import Layout, layout_of
from rtspeckle.sources.formats.hdf5_tree import Tree, text_of
from rtspeckle.sources.formats.stack import (
    BIT_DEPTH_KEYS,
    CutOffError,
    Stack,
    checked_dtype,
    checked_shape,
    native,
    stated_depth,
)
from rtspeckle.sources.mounts import mount_of
from rtspeckle.sources.stamps import COUNTER_NAMES, TIME_NAMES, array_times

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401 (it registers its compression filters)

_AXIS_LETTERS = {"rgb": "S", "colour": "S", "color": "S", "channel": "C", "time": "T", "frame": "T"}
"""For `layout_of`, by the start of a dimension's label."""
_BLOCK_BYTES = 2**26


class Hdf5Stack(Stack):
    """Frames are read in blocks that follow the chunks, so that each is unpacked few times."""

    format = "HDF5"

    def __init__(self, path: Path, feed: Feed, key: str | None = None) -> None:
        super().__init__(path)
        self._file: Any = None
        self._padded: _Padded | None = None
        self._block: tuple[int, Array] | None = None
        try:
            self._scan(feed, key)
        except (OSError, RuntimeError, KeyError):
            if self._padded is None:
                raise
            raise CutOffError(f"{path} is cut off, and its index is lost") from None
        finally:
            self.close()

    def read(self, index: int) -> Array:
        if self._block is None or not 0 <= index - self._block[0] < len(self._block[1]):
            self._block = None  # Frees the old block before the new one is read.
            self._block = self._read_block(index)
        return native(self._block[1][index - self._block[0]].copy())

    def header(self) -> dict[str, Any]:
        file = self._opened()
        attributes = {**file.attrs, **file[self._names[0]].attrs}
        return {key.upper(): text_of(v) for key, v in attributes.items() if np.size(v) == 1}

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

    def _read_block(self, index: int) -> tuple[int, Array]:
        """The first index of the block that holds this frame, and its frames."""
        number = bisect.bisect_right(self._starts, index) - 1
        dataset, leading = self._opened()[self._names[number]], self._leading[number]
        if not leading:
            return index, dataset[()].reshape(1, *self.shape)
        *outer, inner = np.unravel_index(index - self._starts[number], leading)
        first = inner - inner % self._depth
        frames = dataset[(*outer, slice(first, first + self._depth))]
        return int(index - inner + first), frames.reshape(-1, *self.shape)

    def _scan(self, feed: Feed, key: str | None) -> None:
        file = self._opened()
        tree = Tree(self.path, file)
        self._names = tree.choose(feed.dataset)
        first = file[self._names[0]]
        axes = _axis_letters(first)
        layout = layout_of(first.shape, axes)
        self.shape, self.channels = checked_shape(self.path, layout.shape), layout.channels
        self.dtype = checked_dtype(self.path, first.dtype).newbyteorder("=")
        self._leading = [layout_of(tree.shapes[name], axes).leading for name in self._names]
        self._starts = [0, *itertools.accumulate(map(math.prod, self._leading))]
        self._plan_blocks(first, layout)
        self._count_frames(tree)
        self._check_filters(first)
        columns = {} if self._padded else tree.columns(self._names, self._claimed_moments())
        self._stamp({label: file[name] for label, name in columns.items()}, feed, key)
        stated = self.header() | {
            name.upper(): text_of(item[()])
            for name in map(str.lower, BIT_DEPTH_KEYS)
            if isinstance(item := first.parent.get(name), h5py.Dataset) and item.size == 1
        }
        depths = (stated_depth(parse_number(stated.get(name, ""))) for name in BIT_DEPTH_KEYS)
        self.bit_depths = next(filter(None, depths), ())
        self.mosaic = stated.get("BAYERPAT", "").upper()
        self.mounts = [(0, mount) for mount in [mount_of(stated)] if mount]

    def _claimed_moments(self) -> int:
        channels = self.channels
        is_planar = channels and channels.step and self._starts[-1] > len(channels.names)
        return self._starts[-1] // (len(channels.names) if channels and is_planar else 1)

    def _plan_blocks(self, first: Any, layout: Layout) -> None:
        if first.chunks and math.prod(first.chunks) > 4 * MAX_FRAME_PIXELS:
            raise InputError(f"{self.path} claims chunks of {first.chunks}, too large to unpack")
        fit = max(1, _BLOCK_BYTES // (math.prod(self.shape) * self.dtype.itemsize))
        is_chunked = first.chunks and layout.leading
        self._depth = min(first.chunks[len(layout.leading) - 1], fit) if is_chunked else 1

    def _count_frames(self, tree: Tree) -> None:
        """Up to the first that was not written. A master file may link to parts that never were."""
        missing = tree.missing_parts(self._names)
        if missing and natural_key(missing[0]) < natural_key(self._names[-1]):
            raise InputError(tree.lost(missing[0]))
        whole = 0
        for name, leading in zip(self._names, self._leading, strict=True):
            dataset = self._opened()[name]
            home = self.path if self._padded else Path(dataset.file.filename)
            for path in (home, *_virtual_sources(dataset, home)):
                if not path.is_file():
                    raise InputError(f"{self.path} takes its pixels from {path}, which is missing")
            if home != self.path and home not in self.linked_files:
                self.linked_files.append(home)
            written = _written(dataset, len(leading), home.stat().st_size)
            whole += written
            if written < math.prod(leading):
                break
        self.keep_whole_frames(whole, self._starts[-1])
        if missing:
            self.is_cut = True
            self.warnings.append(f"{tree.lost(missing[0])}; the frames before it are read.")

    def _check_filters(self, dataset: Any) -> None:
        settings = dataset.id.get_create_plist()
        for number in range(settings.get_nfilters()):
            code, _, _, name = settings.get_filter(number)
            if not h5py.h5z.filter_avail(code):
                try:
                    self.read(0)  # The writer may have lacked an optional filter too.
                except OSError:
                    label = f" ({shown(text_of(name), 30)})" if name else ""
                    raise InputError(
                        f"{self.path} is compressed with the HDF5 filter {code}{label}, which is "
                        "not installed; pip install hdf5plugin brings the common ones"
                    ) from None

    def _stamp(self, columns: dict[str, Any], feed: Feed, key: str | None) -> None:
        kept = self.count if self._claimed_moments() == self._starts[-1] else self.moments
        for label in [label for label in TIME_NAMES if label in columns][:1]:
            self.set_times(functools.partial(_times, columns[label], label, kept, feed))
        for label in [label for label in COUNTER_NAMES if label in columns][:1]:
            self.counters = columns[label][:kept].ravel().astype(np.int64)
        if key and (column := columns.get(key.upper())) is not None:
            angles = column[:kept].ravel().astype(np.float64)
            self.key_values = in_degrees(angles, _attribute(column, "units", "unit"), self.path)


def _attribute(dataset: Any, *names: str) -> str:
    """The first of these that it has, in any case of letters."""
    stated = {key.lower(): key for key in dataset.attrs}
    return next((text_of(dataset.attrs[stated[name]]) for name in names if name in stated), "")


def _times(dataset: Any, label: str, count: int, feed: Feed) -> Array | None:
    """With NeXus's attributes `units` and `start`, or a unit such as `ms since 2024-02-03`."""
    start_s = parse_date_s(_attribute(dataset, "start", "offset"))
    name = f"{dataset.parent.name.rstrip('/')}/{label.lower()}"
    unit = _attribute(dataset, "units", "unit")
    return array_times(dataset[:count].ravel(), name, feed, unit, start_s)


def _axis_letters(dataset: Any) -> str:
    """From the dimensions' labels, or the attributes of HDF5's own convention for images."""
    if "TRUECOLOR" in _attribute(dataset, "image_subclass"):
        return "SYX" if "PLANE" in _attribute(dataset, "interlace_mode") else "YXS"
    labels = (text_of(label).lower() for label in dataset.attrs.get("DIMENSION_LABELS", ()))
    return "".join(
        next((letter for start, letter in _AXIS_LETTERS.items() if label.startswith(start)), "?")
        for label in labels
    )


def _virtual_sources(dataset: Any, home: Path) -> list[Path]:
    """The files of a virtual dataset. Where one is missing, HDF5 gives fill values in silence."""
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else ()
    paths = [(home.parent / name, Path(name)) for name in names if name != "." and "%" not in name]
    return [
        next((path for path in (near, given, home.parent / given.name) if path.is_file()), near)
        for near, given in paths
    ]


def _written(dataset: Any, leading_axes: int, file_bytes: int) -> int:
    """How many of a dataset's frames, from the first on, have all their bytes in the file."""
    claimed = math.prod(dataset.shape[:leading_axes])
    if dataset.chunks is None:
        offset = dataset.id.get_offset()
        if offset is None:  # Compact, virtual or external storage; or nothing was written.
            return claimed if dataset.is_virtual or dataset.id.get_storage_size() else 0
        frame_bytes = math.prod(dataset.shape[leading_axes:]) * dataset.dtype.itemsize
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
    while leading_axes and present.get(end) == layer_chunks:
        end += dataset.chunks[0]
    return end * math.prod(dataset.shape[1:leading_axes])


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
