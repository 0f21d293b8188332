"""TIFF stacks, through tifffile."""

import json
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.stack import (
    CutOffError,
    PackedStack,
    Stack,
    checked_dtype,
    checked_shape,
    native,
)

# What tifffile would print about a damaged file is reported as the stack's warnings.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_tiff(path: Path) -> Stack:
    with tifffile.TiffFile(path) as file:
        pages = _whole_pages(file)
        if not len(file.pages):
            raise CutOffError(f"{path} ends before its first whole frame")
        first: Any = file.pages.first
        # tifffile stores an array of three or four frames as the planes of one colour page.
        planes = first.shape[0] if first.axes == "SYX" and first.is_shaped else 1
        if len(first.shape) != 2 and planes == 1:
            raise InputError(f"{path} holds colour frames; record in monochrome")
        shape = checked_shape(path, first.shape[-2:])
        checked_shape(path, (planes * shape[0], shape[1]))
        claimed = _claimed_frames(file, first)
        stack: Stack
        if claimed > pages * planes and _is_packed(file, first, pages):
            # ImageJ beyond 4 GB, or a file that lost the directories at its end.
            stored = first.dtype.newbyteorder(file.byteorder)
            stack = PackedStack(path, "TIFF", shape, stored, first.dataoffsets[0])
            stack.keep_whole_frames(min(claimed, stack.frames_in_file()), claimed)
            return stack
        stack = _PagedStack(path, shape, checked_dtype(path, first.dtype), planes)
        is_cut = pages < len(file.pages) or _points_onwards(file)
        while pages > 1 and file.pages[pages - 1].shape != first.shape:  # A thumbnail.
            pages -= 1
        stack.keep_whole_frames(pages * planes, None if is_cut else max(claimed, pages * planes))
        return stack


class _PagedStack(Stack):
    format = "TIFF"

    def __init__(
        self, path: Path, shape: tuple[int, int], dtype: np.dtype[Any], planes: int
    ) -> None:
        super().__init__(path)
        self.shape, self.dtype, self._planes = shape, dtype, planes
        self._file: tifffile.TiffFile | None = None

    def read(self, index: int) -> Array:
        if self._file is None:
            self._file = tifffile.TiffFile(self.path)
            self._file.pages.cache = False
        page = self._file.pages[index // self._planes]
        if page.shape[-2:] != self.shape or page.size != self._planes * math.prod(self.shape):
            raise ValueError(f"its shape is {page.shape}, where the first frame's is {self.shape}")
        pixels = page.asarray(maxworkers=1).reshape(self._planes, *self.shape)
        return native(pixels[index % self._planes])

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None


def _whole_pages(file: tifffile.TiffFile) -> int:
    for index in reversed(range(len(file.pages))):
        try:
            page = file.pages[index]
            ends = [sum(part) for part in zip(page.dataoffsets, page.databytecounts, strict=True)]
        except Exception:  # A directory that is cut off can fail in any way.
            continue
        if ends and min(page.dataoffsets) > 0 and max(ends) <= file.filehandle.size:
            return index + 1
    return 0


def _points_onwards(file: tifffile.TiffFile) -> bool:
    """Whether the last directory names a next one, which is not there."""
    place = file.pages.next_page_offset
    if place is None:
        return True
    file.filehandle.seek(place)
    return file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)


def _claimed_frames(file: tifffile.TiffFile, first: Any) -> int:
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    if first.is_shaped and first.shaped_description.startswith("{"):
        size = math.prod(json.loads(first.shaped_description)["shape"])
        return size // math.prod(first.shape[-2:])
    return 1


def _is_packed(file: tifffile.TiffFile, first: Any, pages: int) -> bool:
    follows = pages < 2 or file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes
    return bool(first.is_final and follows)
