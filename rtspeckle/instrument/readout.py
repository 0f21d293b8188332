"""What a camera adds as it reads out, as measured in its frames. For the light L it delivers

    D = (1 + line gains) (L + copies of L) + line offsets

A *line* is a row or a column. `axis` is NumPy's: lines of axis 1 are rows, and of axis 0 columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array
from rtspeckle.instrument.line_fits import ONE
from rtspeckle.optics.kernels import kernel

SMEAR, TRAIL, GHOST = "smear", "trail", "ghost"
OFFSET, HALVES, GAIN = "offset", "halves", "gain"
BOTH_AXES = 2


@dataclass(frozen=True)
class Levels:
    """Of the converter."""

    step_adu: float = 0.0
    """All values differ by multiples of this. 0 where that is not known."""
    saturation_adu: float | None = None
    """A level at which pixels pile up."""
    gain_e_per_adu: float | None = None
    """What the photon noise shows, where the stated gain is far from it."""


@dataclass(frozen=True)
class Patch:
    """Where a window lies on the detector."""

    origin_px: tuple[int, int]
    """The (y, x) of its first pixel, which may be off the frame."""
    size_px: int
    frame_shape: tuple[int, ...]

    def places(self, axis: int) -> Array:
        """The frame's indices along this axis, held to the frame."""
        return np.clip(
            self.origin_px[axis] + np.arange(self.size_px), 0, self.frame_shape[axis] - 1
        )

    def halves(self, axis: int) -> Array:
        """-1 in the first half of the frame's lines and +1 in the second, ready to broadcast."""
        signs = np.where(self.places(axis) < self.frame_shape[axis] // 2, -1, 1)
        return np.expand_dims(signs.astype(np.float32), 1 - axis)

    def mirrored(self, image: Array, axis: int) -> Array:
        """What of `image` stays in the window when the frame is mirrored along this axis."""
        source = self.frame_shape[axis] - 1 - 2 * self.origin_px[axis] - np.arange(self.size_px)
        inside = np.expand_dims((source >= 0) & (source < self.size_px), 1 - axis)
        return image.take(source, axis, mode="clip") * inside


@dataclass(frozen=True)
class Copy:
    """A faint copy of the light.

    A *smear* adds `share` of each pixel to every later one of its line. A *trail* spreads `share`
    over the later ones, falling by e in `length_px`. A *ghost* mirrors the frame, as crosstalk
    between amplifiers at opposite ends does.
    """

    kind: str
    axis: int
    """For a ghost also BOTH_AXES."""
    direction: int = 1
    """+1 where later pixels have higher indices, or -1."""
    length_px: float = 0.0
    share: float = 0.0

    def unit_image(self, light: Array, patch: Patch) -> Array:
        """The copy for a share of 1."""
        if self.kind == GHOST:
            for axis in (0, 1) if self.axis == BOTH_AXES else (self.axis,):
                light = patch.mirrored(light, axis)
            return light
        ordered = light if self.direction > 0 else np.flip(light, self.axis)
        if self.kind == SMEAR:
            image = np.cumsum(ordered, self.axis) - ordered / 2
        else:
            lines = np.array(ordered.swapaxes(0, self.axis), np.float32, order="C")
            image = _trail(lines, math.exp(-1 / self.length_px)).swapaxes(0, self.axis)
        return image if self.direction > 0 else np.flip(image, self.axis)


@kernel
def _trail(light: Array, kept: float) -> Array:
    """Each pixel's light spread over the later ones of its column, falling by `kept` a pixel."""
    trail = np.zeros_like(light)
    for y in range(1, light.shape[0]):
        for x in range(light.shape[1]):
            trail[y, x] = kept * trail[y - 1, x] + (1 - kept) * light[y - 1, x]
    return trail


@dataclass(frozen=True)
class Lines:
    """One number for each line: an *offset* in electrons, an offset that is opposite in the line's
    two *halves*, or a relative *gain*. Offsets are also fitted anew in each frame."""

    kind: str
    axis: int
    fixed: Array
    """The part that all frames share, for each of the frame's lines."""
    fresh_rms_e: float = 0.0
    """Of the part that is new in each frame."""

    @property
    def fixed_rms(self) -> float:
        """Over the lines that were measured."""
        return math.sqrt(np.sum(self.fixed**2) / max(np.count_nonzero(self.fixed), 1))

    def on(self, patch: Patch) -> Array:
        """The fixed part in a window, ready to broadcast."""
        values = np.expand_dims(self.fixed[patch.places(1 - self.axis)], self.axis)
        return values * patch.halves(self.axis) if self.kind == HALVES else values


@dataclass(frozen=True)
class Ripple:
    """Interference: a sine along the lines, whose height and phase are fitted for each line."""

    axis: int
    frequency: float
    """In cycles a pixel."""
    rms_e: float


@dataclass(frozen=True)
class Readout:
    """By default, a camera that adds nothing."""

    levels: Levels = Levels()
    offset_error_e: float = 0.0
    """The true offset minus the stated one."""
    extra_variance_e2: float = 0.0
    """Of every pixel, beyond the stated read noise."""
    copies: tuple[Copy, ...] = ()
    lines: tuple[Lines, ...] = ()
    ripples: tuple[Ripple, ...] = ()
    watched: bool = False
    """Whether some copy shows or is suspected, so that more frames should measure it."""

    def remove(self, electrons: Array, variance: Array, valid: Array, patch: Patch) -> None:
        """Take all that is fixed out of a window's `electrons`, and add the noise that was not
        stated to `variance`. Both are overwritten."""
        if self.extra_variance_e2:
            variance += np.float32(self.extra_variance_e2)
        if not (self.offset_error_e or self.copies or self.lines):
            return
        electrons -= np.float32(self.offset_error_e)
        for lines in sorted(self.lines, key=lambda each: each.kind == GAIN):
            if lines.kind == GAIN:
                electrons /= 1 + lines.on(patch)
            else:
                electrons -= lines.on(patch)
        electrons *= valid
        if self.copies:
            seen = filled(electrons, valid)
            added = self.copies_of(seen - self.copies_of(seen, patch), patch)
            electrons -= added * valid
            variance += np.maximum(added, 0)

    def fresh_profiles(self, patch: Patch) -> Iterator[tuple[int, Array, float]]:
        """What is fitted to each line of a frame: the axis, the shape, and its usual height."""
        for lines in self.lines:
            if lines.kind != GAIN:
                shape = patch.halves(lines.axis) if lines.kind == HALVES else ONE
                yield lines.axis, shape, lines.fresh_rms_e
        for ripple in self.ripples:
            angle = 2 * np.pi * ripple.frequency * np.arange(patch.size_px, dtype=np.float32)
            for wave in (np.cos(angle), np.sin(angle)):
                yield ripple.axis, np.expand_dims(wave, 1 - ripple.axis), ripple.rms_e

    def copies_of(self, light: Array, patch: Patch) -> Array:
        total = np.zeros_like(light)
        for copy in self.copies:
            total += np.float32(copy.share) * copy.unit_image(light, patch)
        return total


def filled(electrons: Array, valid: Array) -> Array:
    """A masked pixel had light too: about its neighbours' mean."""
    around, count = (ndimage.uniform_filter(image, 3) for image in (electrons, valid))
    return np.where(valid > 0, electrons, around / np.maximum(count, np.float32(0.1)))
