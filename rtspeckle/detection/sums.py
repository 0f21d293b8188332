"""The statistic and its variance, summed over blocks of frames."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.frames import Array

MAX_BLOCKS = 64
SAME_COMPANION_PX = 1.5


@dataclass(frozen=True)
class Maps:
    """One frame's wide maps, at sky angle 0."""

    statistic: Array
    variance: Array
    modelled: list[list[float]]
    """For each companion of the image model: its flux ratio times the variance at its place, and
    that times dx and times dy. The statistic lacks its light, which the result puts back."""
    angle_deg: float = 0.0
    on_detector: Array | None = None
    """The statistic before it was turned, if it was."""

    @property
    def turn(self) -> complex:
        return cmath.rect(1, math.radians(self.angle_deg))


@dataclass
class Block:
    """Consecutive frames. The scatter between blocks measures the noise, correlations and all."""

    frames: int
    statistic: Array
    variance: Array
    modelled: list[list[float]] = field(default_factory=list)
    angle_cosines: float = 0.0
    angle_sines: float = 0.0

    @property
    def turn(self) -> complex:
        """The sum of exp(i sky angle) over its frames; 0 in sums that did not keep it."""
        return complex(self.angle_cosines, self.angle_sines)

    def add(self, other: "Block | Maps", frames: int) -> None:
        self.frames += frames
        self.angle_cosines += other.turn.real
        self.angle_sines += other.turn.imag
        self.statistic += other.statistic
        self.variance += other.variance
        for sums in other.modelled:
            add_modelled(self.modelled, sums)


def add_modelled(totals: list[list[float]], sums: list[float]) -> int:
    """Add one entry of `Maps.modelled` to that of the same companion, and return its index."""
    place = complex(*sums[1:]) / sums[0]
    for index, total in enumerate(totals):
        if abs(complex(*total[1:]) / total[0] - place) < SAME_COMPANION_PX:
            totals[index] = [a + b for a, b in zip(total, sums, strict=True)]
            return index
    totals.append(list(sums))
    return len(totals) - 1


@dataclass
class Sums:
    """Up to MAX_BLOCKS float64 blocks, which pair up whenever there would be more."""

    blocks: list[Block] = field(default_factory=list)
    block_frames: int = 1
    frames: int = 0
    turn_difference: Array | None = None
    """What the statistic's sum would be on the detector, minus what it is on the sky."""
    angle_cosines: float = 0.0
    angle_sines: float = 0.0

    def add(self, maps: Maps) -> None:
        if self.blocks and self.blocks[-1].frames >= self.block_frames:
            self._make_room()
        if not self.blocks or self.blocks[-1].frames >= self.block_frames:
            shape = maps.statistic.shape
            self.blocks.append(Block(0, np.zeros(shape), np.zeros(shape)))
        self.blocks[-1].add(maps, 1)
        self.frames += 1
        if maps.on_detector is None:
            self.angle_cosines += 1.0
        else:
            angle = float(np.radians(maps.angle_deg))
            self._add_turn(maps.on_detector - maps.statistic, np.cos(angle), np.sin(angle))

    def merge(self, other: "Sums") -> None:
        """Append a later run. Its blocks are taken over, not copied."""
        self.blocks += other.blocks
        self.frames += other.frames
        self.block_frames = max(self.block_frames, other.block_frames)
        self._make_room()
        self._add_turn(other.turn_difference, other.angle_cosines, other.angle_sines)

    def turn(self) -> tuple[float, float]:
        """The mean sky angle and its rms spread, in radians."""
        mean = complex(self.angle_cosines, self.angle_sines) / self.frames
        return float(np.angle(mean)), float(np.sqrt(-2 * np.log(np.clip(abs(mean), 1e-3, 1))))

    def _add_turn(self, difference: Array | None, cosines: float, sines: float) -> None:
        self.angle_cosines += float(cosines)
        self.angle_sines += float(sines)
        if difference is not None:
            if self.turn_difference is None:
                self.turn_difference = np.zeros(difference.shape)
            self.turn_difference += difference

    def _make_room(self) -> None:
        while len(self.blocks) >= MAX_BLOCKS:
            self.block_frames *= 2
            kept = self.blocks[:1]
            for block in self.blocks[1:]:
                if kept[-1].frames + block.frames <= self.block_frames:
                    kept[-1].add(block, block.frames)
                else:
                    kept.append(block)
            self.blocks = kept
