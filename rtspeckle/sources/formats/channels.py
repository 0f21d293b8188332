"""One colour or channel of a file that holds several."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.stack import Channels, Stack
from rtspeckle.sources.pixel_values import unwrapped

Choice = str | int | None
RGB = ("red", "green", "blue")
_PER_FRAME = ("times_s", "counters", "key_values")
_MOSAIC_ROUGHNESS = 1.2
"""Noise alone gives 1, and an interpolated picture less."""


@dataclass(frozen=True)
class Layout:
    """An array's axes as planes of rows and columns. Interleaved colours lengthen the rows."""

    leading: tuple[int, ...]
    shape: tuple[int, int]
    channels: Channels | None


def layout_of(shape: tuple[int, ...], axes: str = "") -> Layout:
    """The meaning of an array's axes, by their letters where the file labels them.

    `S` is an axis of colours, `C` one of other channels, and `T` one of frames. Without letters, a
    last axis of 3 or 4 is one of colours, and an axis of 3 between frames and rows may be.
    """
    *leading, rows, columns = shape
    axes = axes.rjust(len(shape), "?")
    if leading and (axes[-1] == "S" or (axes[-1] in "?C" and columns in (3, 4) and rows > 4)):
        return Layout(shape[:-3], (shape[-3], rows * columns), Channels(colours(columns), 0))
    channels = None
    is_alone = sum(length > 1 for length in leading) < 2
    for axis, (length, letter) in enumerate(zip(leading, axes, strict=False)):
        step = math.prod(leading[axis + 1 :])
        if length < 2 or (channels and channels.is_certain):
            continue
        if letter == "S":
            channels = Channels(colours(length), step)
        elif letter == "C" and not is_alone:
            channels = Channels(("",) * length, step)
        elif letter in "?C" and step == 1 and (length == 3 or (letter == "C" and length == 2)):
            channels = Channels(RGB if length == 3 else ("", ""), step, is_certain=False)
        elif letter == "?" and step == 1 and not is_alone:
            channels = Channels(("",) * length, step, is_certain=False)
    return Layout(tuple(leading), (rows, columns), channels)


def colours(count: int) -> tuple[str, ...]:
    """The names of a pixel's samples. A further one is its opacity."""
    return (*RGB, *[""] * (count - 3)) if count > 2 else ("grey", *[""] * (count - 1))


def one_channel(stack: Stack, choice: Choice, follows_mosaics: bool = False) -> Stack:
    """The stack's frames in the chosen channel. A monochrome stack stays as it is.

    `follows_mosaics` says that the recording's earlier files hold raw frames of a colour camera.
    """
    if follows_mosaics and stack.mosaic and stack.channels and not stack.channels.is_certain:
        stack.channels = stack.channels if stack.count > 3 else None
    if stack.channels and _has_channels(stack, stack.channels, choice):
        return _Channel(stack, stack.channels, choice)
    for name in _PER_FRAME:  # What a file states of each moment does not fit its planes.
        if (values := getattr(stack, name)) is not None and len(values) != stack.count:
            setattr(stack, name, None)
    if stack.mosaic and stack.camera == "wfs" and choice is None:  # Spots need all their pixels.
        stack.remarks.append("is a Bayer mosaic, and is read as monochrome")
        return stack
    return _Mosaic(stack, choice) if stack.mosaic and choice != "all" else stack


def _has_channels(stack: Stack, channels: Channels, choice: Choice) -> bool:
    """Whether the planes are channels, rather than frames."""
    count = len(channels.names)
    is_alone = stack.count <= count
    if channels.step and choice == "all":
        return False
    if channels.is_certain:
        return True
    is_timed = stack.times_s is not None and len(stack.times_s) == stack.count
    if stack.from_rtspeckle or (is_alone and is_timed):
        return False
    if is_alone and stack.mosaic:  # Programs keep BAYERPAT in a picture that they have demosaiced.
        return stack.count == count == 3 and not _shows_mosaic(stack)
    if choice is not None and (isinstance(choice, int) or choice in channels.names):
        return True
    if count == 3 and not is_alone:
        raise InputError(undecided(stack))
    stack.remarks.append(
        f"has an axis of {count} that may be colours or channels, and each plane is taken as a "
        f"frame; set {_key(stack)} to a number from 0, or to 'all' to confirm that"
    )
    stack.may_be_channels = is_alone
    return False


def _shows_mosaic(stack: Stack) -> bool:
    """Whether adjacent pixels differ more than those of one filter, which lie two apart."""
    try:
        pixels = np.nan_to_num(stack.read(0)[:, :4096].astype(np.float32), posinf=0, neginf=0)
    finally:
        stack.close()
    adjacent, alike = (np.abs(pixels[:, step:] - pixels[:, :-step]).sum() for step in (1, 2))
    return bool(min(pixels.shape) > 8 and adjacent > _MOSAIC_ROUGHNESS * alike)


def undecided(stack: Stack) -> str:
    """The refusal of planes that may be frames or channels."""
    return (
        f"{stack.path} has planes that may be colours or frames; set {_key(stack)} to 'red', "
        "'green', 'blue' or a number from 0, or to 'all' if each plane is a frame"
    )


def _key(stack: Stack) -> str:
    flag = " (--channel, for init and inspect)" if stack.camera == "science" else ""
    return f"source.{stack.camera}.channel{flag}"


def _filter_letter(pattern: str, choice: Choice) -> str:
    """Cyan, magenta and yellow filters are chosen by their place in the pattern."""
    if isinstance(choice, int):
        return ("RGB" if set(pattern) <= set("RGB") else pattern)[choice : choice + 1]
    return (choice or "green")[0].upper()


class _Derived(Stack):
    """Frames that are made from another stack's."""

    def __init__(self, whole: Stack) -> None:
        vars(self).update({key: value for key, value in vars(whole).items() if key[0] != "_"})
        self.format, self.channels, self._whole = whole.format, None, whole

    def header(self) -> dict[str, Any]:
        return self._whole.header()

    def close(self) -> None:
        self._whole.close()


class _Channel(_Derived):
    def __init__(self, whole: Stack, channels: Channels, choice: Choice) -> None:
        super().__init__(whole)
        self._count, self._step = len(channels.names), channels.step
        self._index = self._chosen(channels.names, choice)
        self.channel = channels.names[self._index] or self._index
        self.mosaic = ""
        self.mounts = [(at // (self._count if self._step else 1), m) for at, m in whole.mounts]
        if not self._step:
            self.shape = whole.shape[0], whole.shape[1] // self._count
        else:
            groups, rest = divmod(whole.count, self._count * self._step)
            rest = min(max(rest - self._index * self._step, 0), self._step)
            self.keep_whole_frames(groups * self._step + rest, groups * self._step + rest)
            for name in _PER_FRAME:
                if (values := getattr(whole, name)) is not None and len(values) == whole.count:
                    values = values[self._plane(np.arange(self.count))]
                is_whole = values is not None and len(values) >= self.count
                setattr(self, name, values[: self.count] if is_whole else None)
        if choice is None and self.channel == "green":
            self.remarks.append(
                f"holds colour frames, of which green is used; choose with {_key(self)}"
            )

    def read(self, index: int) -> Array:
        if self._step:
            return self._whole.read(self._plane(index))
        return self._whole.read(index)[:, self._index :: self._count].copy()

    def _plane(self, index: Any) -> Any:
        return (index // self._step * self._count + self._index) * self._step + index % self._step

    def _chosen(self, names: tuple[str, ...], choice: Choice) -> int:
        if isinstance(choice, int) and choice < len(names):
            return choice
        for name in (choice or "green", "grey"):
            if name in names and not isinstance(choice, int):
                return names.index(str(name))
        known = [name or str(number) for number, name in enumerate(names)]
        listing = ", ".join(known if len(known) < 6 else [f"0 to {len(known) - 1}"])
        fault = f"{len(names)} channels" if choice is None else f"no channel {shown(choice)}"
        raise InputError(f"{self.path} has {fault}; choose one of {listing} with {_key(self)}")


class _Mosaic(_Derived):
    """The pixels behind one colour's filters. The others are NaN, which masks them."""

    def __init__(self, whole: Stack, choice: Choice) -> None:
        super().__init__(whole)
        pattern = whole.mosaic
        letter = _filter_letter(pattern, choice)
        if len(pattern) != 4 or not letter or letter not in pattern:
            choices = "'red', 'green' or 'blue'" if "G" in pattern else "a place in it, from 0"
            choices = f"{choices}, or to " if len(pattern) == 4 else ""
            raise InputError(
                f"{self.path} is a colour mosaic with the pattern {shown(pattern.rstrip('?'))}; "
                f"set {_key(self)} to {choices}'all' to read it as monochrome"
            )
        self._others = [divmod(cell, 2) for cell in range(4) if pattern[cell] != letter]
        self.channel = "green" if choice is None else choice
        self.dtype = np.promote_types(whole.dtype, np.float32)
        if whole.dtype.kind in "iu" and whole.dtype.itemsize <= 2:
            self.bit_depths = (*whole.bit_depths, 8 * whole.dtype.itemsize)
        if choice is None:
            self.remarks.append(
                f"is a Bayer mosaic ({pattern}), of which the green pixels are used and the "
                f"others masked; choose with {_key(self)}"
            )

    def read(self, index: int) -> Array:
        pixels = unwrapped(self._whole.read(index)).astype(self.dtype)
        for row, column in self._others:
            pixels[row::2, column::2] = np.nan
        return pixels
