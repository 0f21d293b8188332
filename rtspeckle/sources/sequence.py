"""One camera's recording, in any number of files."""

import bisect
import hashlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.files import expand
from rtspeckle.sources.formats.channels import undecided
from rtspeckle.sources.formats.detect import open_stack
from rtspeckle.sources.formats.stack import CutOffError, Stack, cause_of
from rtspeckle.sources.mounts import Flips
from rtspeckle.sources.pixel_values import is_wrapped, unwrapped
from rtspeckle.sources.stamps import LOST_FRAMES, read_sidecar, read_times

_MAX_WARNINGS = 5
_DIGEST_BYTES = 2**28
_DIGEST_BLOCK_BYTES = 2**16


class DamagedFrameError(InputError):
    """One frame cannot be decoded, though the file can be read."""


class FrameSequence:
    """Frames by index, with at most one file open. Flips are applied.

    `times_s`, `counters`, `angles_deg` and `key_values` hold a value a frame, or are None.
    """

    def __init__(self, feed: Feed, key: str | None = None, camera: str = "science") -> None:
        self.feed, self._camera = feed, camera
        self.warnings: list[str] = []
        self.stacks = self._open_all(expand(feed.files), key)
        first = self._current = self.stacks[0]
        self.name = first.path.name + (" and the files after it" if len(self.stacks) > 1 else "")
        self.shape, self.dtype = first.shape, first.dtype
        self.row_order = feed.row_order or first.row_order
        self.from_rtspeckle = all(stack.from_rtspeckle for stack in self.stacks)
        self._starts = [0, *itertools.accumulate(stack.count for stack in self.stacks)]
        self.count = self._starts[-1]
        self.most_frames = self.count + LOST_FRAMES * self.ends_early
        """For how many frames a table of times or angles may have been written."""
        sidecars = [read_sidecar(stack.path, stack.count) for stack in self.stacks]
        self.times_s = _joined(
            [car[0] if car else s.times_s for car, s in zip(sidecars, self.stacks, strict=True)]
        )
        faults = (s.clock_fault for car, s in zip(sidecars, self.stacks, strict=True) if not car)
        self.clock_fault = next(filter(None, faults), "")
        self.angles_deg = _joined([car[1] if car else None for car in sidecars])
        self.counters = _joined([stack.counters for stack in self.stacks])
        self.key_values = _joined([stack.key_values for stack in self.stacks])
        if feed.times:
            times_s, counters = read_times(feed.times, feed, self.most_frames)
            if times_s is not None:
                self.times_s = self.per_frame(times_s, feed.times, "times")
                self.clock_fault = ""
            if counters is not None:
                self.counters = self.per_frame(counters, feed.times, "counters")
        self.warnings += [f"{self.clock_fault}."] if self.clock_fault else []
        self.has_wrapped_pixels = False

    @property
    def paths(self) -> list[Path]:
        """All files that hold its pixels."""
        return [path for stack in self.stacks for path in (stack.path, *stack.linked_files)]

    def read(self, index: int) -> Array:
        number = bisect.bisect_right(self._starts, index) - 1
        stack, index = self.stacks[number], index - self._starts[number]
        if stack is not self._current:
            self._current.close()
            self._current = stack
        try:
            pixels = stack.read(index)
        except Exception as error:  # The formats' libraries raise all kinds on damaged data.
            is_lost = isinstance(error, EOFError) or getattr(error, "errno", None)
            kind = InputError if is_lost or "imagecodecs" in str(error) else DamagedFrameError
            raise kind(f"cannot read frame {index} of {stack.path}: {cause_of(error)}") from None
        pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
        if is_wrapped(pixels):
            pixels, self.has_wrapped_pixels = pixels.view(np.uint16), True
        if stack.row_order and self.row_order and stack.row_order != self.row_order:
            pixels = pixels[::-1].copy()
        return pixels if stack.from_rtspeckle else flipped(pixels, self.feed)

    def bit_depths(self, index: int) -> tuple[int, ...]:
        """What the file of this frame states; see `with_saturation_marked`."""
        return self.stacks[bisect.bisect_right(self._starts, index) - 1].bit_depths

    def follow_mount(self, flips: Flips, first: int = 0) -> None:
        """Show `flips` each header, with the frames counted from `first`."""
        for start, stack in zip(self._starts, self.stacks, strict=False):
            for index, mount in stack.mounts:
                name = f"frame {index} of {stack.path.name}" if index else stack.path.name
                flips.follow(first + start + index, mount, name)

    def remarks_on_pixels(self) -> list[str]:
        """Sentences on the frames that were read so far."""
        wrapped = (
            f"{self.name} stores unsigned pixels as signed ones; those that had turned negative "
            "are read as 32768 to 65535."
        )
        return [wrapped] if self.has_wrapped_pixels else []

    def mean(self, first: int = 0, count: int | None = None) -> Array:
        """The mean of consecutive frames, in float64. A pixel is NaN only if it is so in all."""
        total, weight = np.zeros(self.shape), np.zeros(self.shape, np.int32)
        for index in range(first, min(self.count, first + (count or self.count))):
            pixels = self.read(index)
            known = np.isfinite(pixels)
            np.add(total, pixels, out=total, where=known)
            weight += known
        return np.divide(total, weight, out=np.full(self.shape, np.nan), where=weight > 0)

    def per_frame(self, values: Array, origin: Path, noun: str) -> Array:
        """`values` if they are one a frame. A recording that was cut off may have fewer frames."""
        if len(values) == self.count or (len(values) > self.count and self.ends_early):
            return values[: self.count]
        raise InputError(
            f"{origin} has {len(values)} {noun}, but {self.name} has {self.count} frames"
        )

    def close(self) -> None:
        self._current.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def _open_all(self, paths: list[Path], key: str | None) -> list[Stack]:
        stacks: list[Stack] = []
        for path in paths:
            try:
                follows_mosaics = bool(stacks and stacks[0].mosaic)
                stacks.append(open_stack(path, self.feed, key, self._camera, follows_mosaics))
            except CutOffError as error:
                if not stacks or path != paths[-1]:
                    raise
                self.warnings.append(f"{error}, and is left out.")
                break
            if stacks[-1].shape != stacks[0].shape:
                raise InputError(
                    "{} has frames of {} x {} pixels, but {} has {} x {}; name one camera's files "
                    "with a quoted pattern".format(
                        path, *stacks[-1].shape, paths[0].name, *stacks[0].shape
                    )
                )
        if len(stacks) > 1 and all(stack.may_be_channels for stack in stacks):
            raise InputError(undecided(stacks[0]))
        cut = [stack for stack in stacks if stack.is_cut]
        self.ends_early = cut in ([], stacks[-1:]) and bool(cut or len(stacks) < len(paths))
        remarks = {text: stack.path.name for stack in stacks[::-1] for text in stack.remarks}
        found = [f"{name} {text}." for text, name in remarks.items()]
        found += [warning for stack in stacks for warning in stack.warnings]
        self.warnings[:0] = found[:_MAX_WARNINGS]
        if len(found) > _MAX_WARNINGS:
            self.warnings.append(f"The files gave {len(found) - _MAX_WARNINGS} more such warnings.")
        return stacks


def flipped(pixels: Array, feed: Feed) -> Array:
    if not (feed.flip_x or feed.flip_y):
        return pixels
    return pixels[:: -1 if feed.flip_y else 1, :: -1 if feed.flip_x else 1].copy()


def narrowed(pixels: Array) -> Array:
    """Whole 16-bit numbers in a wider type, as 16-bit integers again; anything else as it is.

    The type tells the pipeline that values were rounded and where they clip, and must not depend
    on how a program chose to save them. Unsigned numbers that were saved as signed are unwrapped.
    """
    if pixels.itemsize > 2:
        with np.errstate(invalid="ignore"):
            for kind in np.uint16, np.int16:
                if (pixels[0].astype(kind) == pixels[0]).all():  # One row settles most cases.
                    narrow = pixels.astype(kind)
                    if (narrow == pixels).all():
                        return unwrapped(narrow)
    return unwrapped(pixels)


def digest(paths: Sequence[Path]) -> str:
    """A hash of the files' sizes and contents; beyond 256 MB, of blocks spread over them."""
    sizes = [path.stat().st_size for path in paths]
    step = _DIGEST_BLOCK_BYTES * max(1, -(-sum(sizes) // _DIGEST_BYTES))
    hashed, place = hashlib.sha256(repr(sizes).encode()), 0
    for path, size in zip(paths, sizes, strict=True):
        if place < size:
            with path.open("rb") as stream:
                while place < size:
                    stream.seek(place)
                    hashed.update(block := stream.read(_DIGEST_BLOCK_BYTES))
                    place += step - _DIGEST_BLOCK_BYTES + max(len(block), 1)
        place -= size
    return hashed.hexdigest()[:32]


def digest_of_arrays(arrays: Sequence[Array | None]) -> str:
    data = b"".join(values.tobytes() for values in arrays if values is not None)
    return hashlib.sha256(data).hexdigest()[:32]


def _joined(parts: list[Any]) -> Array | None:
    if any(part is None for part in parts):
        return None
    joined = np.concatenate(parts)
    return joined if np.isfinite(joined).any() else None
