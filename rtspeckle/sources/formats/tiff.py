"""TIFF stacks, through tifffile."""

import json
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rtspeckle.config.source import RowOrder
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.channels import colours, layout_of
from rtspeckle.sources.formats.stack import (
    Channels,
    CutOffError,
    PackedStack,
    Stack,
    checked_dtype,
    checked_shape,
    native,
    stated_depth,
)

# What tifffile would print about a damaged file is reported as the stack's warnings.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_ROW_ORDERS: dict[int, RowOrder] = {1: "top-down", 4: "bottom-up"}
"""By the tag Orientation."""
_CFA_PATTERN_TAG = 33422


def open_tiff(path: Path) -> Stack:
    with tifffile.TiffFile(path) as file:
        if not len(file.pages):
            raise CutOffError(f"{path} ends before its first whole frame")
        first: Any = file.pages.first
        stack = _planes(path, file, first)
        stack.channels = _channels(file, first)
        stack.row_order = _ROW_ORDERS.get(first.tags.valueof("Orientation", 1))
        stack.mosaic = "".join("RGBCMYW"[n] for n in first.tags.valueof(_CFA_PATTERN_TAG, ()))
        significant = re.search(r'\sSignificantBits="(\d+)"', first.description)
        largest = np.max(first.tags.valueof("MaxSampleValue", 0))
        if first.dtype.kind in "iu":
            bits = math.log2(int(largest) + 1) or first.bitspersample
            stack.bit_depths = stated_depth(int(significant[1]) if significant else bits)
        return stack


def _planes(path: Path, file: tifffile.TiffFile, first: Any) -> Stack:
    """All planes of all pages, with a pixel's samples side by side if they are stored so."""
    pages = _whole_pages(file)
    if first.axes not in ("YX", "YXS", "SYX"):
        raise InputError(f"{path} has pages with the axes {first.axes}, which are not read")
    planes = first.shape[0] if first.axes == "SYX" else 1
    shape = checked_shape(path, (first.imagelength, first.size // planes // first.imagelength))
    checked_shape(path, (planes * shape[0], shape[1]))
    claimed = _claimed_planes(file, first, planes, shape)
    is_negative = first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and first.dtype.kind == "u"
    stack: Stack
    if claimed > pages * planes and _is_packed(file, first, pages) and not is_negative:
        # ImageJ beyond 4 GB, or a file that lost the directories at its end.
        stored = first.dtype.newbyteorder(file.byteorder)
        stack = PackedStack(path, "TIFF", shape, stored, first.dataoffsets[0])
        stack.keep_whole_frames(min(claimed, stack.frames_in_file()), claimed)
        return stack
    white = 2**first.bitspersample - 1 if is_negative else None
    stack = _PagedStack(path, shape, checked_dtype(path, first.dtype), first.shape, white)
    is_cut = pages < len(file.pages) or _points_onwards(file)
    while pages > 1 and file.pages[pages - 1].shape != first.shape:  # A thumbnail.
        pages -= 1
    stack.keep_whole_frames(pages * planes, None if is_cut else max(claimed, pages * planes))
    return stack


def _channels(file: tifffile.TiffFile, first: Any) -> Channels | None:
    """From the pages' samples, or from the axes that ImageJ, OME or tifffile describe."""
    if first.axes == "YXS":
        return Channels(colours(first.samplesperpixel), 0)
    shape, axes = _described_axes(file, first)
    if first.axes == "SYX":
        # tifffile stores an array of three or four frames as the planes of one colour page.
        is_certain = not first.is_shaped or "S" in axes
        if is_certain or first.samplesperpixel == 3 or len(shape) > 3:
            return Channels(colours(first.samplesperpixel), 1, is_certain)
        return None
    return layout_of(shape, axes).channels if axes.endswith("YX") else None


def _described_axes(file: tifffile.TiffFile, first: Any) -> tuple[tuple[int, ...], str]:
    """The whole array's shape, and a letter for each axis; `?` where it has no known meaning."""
    if file.is_imagej:
        counts = file.imagej_metadata or {}
        channels = int(counts.get("channels", 1))
        return (int(counts.get("images", 1)) // channels, channels, *first.shape[-2:]), "TCYX"
    if pixels := file.is_ome and re.search(r"<(?:\w+:)?Pixels\s[^>]*", first.description):
        stated = dict(re.findall(r'(\w+)="([^"]*)"', pixels[0]))
        stated["SizeC"] = "1" if _has_one_channel(file, first) else stated.get("SizeC", "1")
        axes = stated.get("DimensionOrder", "XYCZT")[::-1]
        return tuple(int(stated.get(f"Size{letter}", 1)) for letter in axes), axes
    if first.is_shaped and first.shaped_description.startswith("{"):
        stated = json.loads(first.shaped_description)
        shape, axes = tuple(stated["shape"]), stated.get("axes", "").replace("Q", "?")
        while len(shape) > 2 and shape[-1] == 1:
            shape, axes = shape[:-1], axes[:-1]
        return shape, axes or "YX"
    return first.shape, ""


def _has_one_channel(file: tifffile.TiffFile, first: Any) -> bool:
    """Whether this is one of an OME set that has a file for each channel."""
    channels: dict[str, set[str]] = {}
    for tag, name in re.findall(r'TiffData([^>]*)>\s*<[^>]*FileName="([^"]*)"', first.description):
        channels.setdefault(name, set()).update(re.findall(r'FirstC="(\d+)"', tag) or ["0"])
    return len(set().union(*channels.values())) > 1 == len(channels.get(file.filename, ()))


class _PagedStack(Stack):
    format = "TIFF"

    def __init__(
        self,
        path: Path,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        page_shape: tuple[int, ...],
        white: int | None,
    ) -> None:
        """`white` is the largest value, of a file in which 0 stands for the most light."""
        super().__init__(path)
        self.shape, self.dtype, self._page_shape, self._white = shape, dtype, page_shape, white
        self._planes = math.prod(page_shape) // math.prod(shape)
        self._file: tifffile.TiffFile | None = None

    def read(self, index: int) -> Array:
        if self._file is None:
            self._file = tifffile.TiffFile(self.path)
            self._file.pages.cache = False
        page = self._file.pages[index // self._planes]
        if page.shape != self._page_shape:
            raise ValueError(f"its shape is {page.shape}, where the first's is {self._page_shape}")
        pixels = page.asarray(maxworkers=1).reshape(self._planes, *self.shape)
        pixels = native(pixels[index % self._planes])
        return pixels if self._white is None else self._white - pixels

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


def _claimed_planes(
    file: tifffile.TiffFile, first: Any, planes: int, shape: tuple[int, int]
) -> int:
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1)) * planes
    if first.is_shaped and first.shaped_description.startswith("{"):
        return math.prod(json.loads(first.shaped_description)["shape"]) // math.prod(shape)
    return 1


def _is_packed(file: tifffile.TiffFile, first: Any, pages: int) -> bool:
    follows = pages < 2 or file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes
    return bool(first.is_final and follows)
