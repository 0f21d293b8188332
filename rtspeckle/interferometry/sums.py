"""The correlations of a run, in blocks of consecutive frames whose scatter measures the noise."""

import functools
import operator
from dataclasses import dataclass, field

from rtspeckle.errors import InputError
from rtspeckle.interferometry.correlations import Correlations

MOST_BLOCKS = 12


@dataclass
class SpeckleSums:
    """Blocks join in pairs as the run grows, so they soon outlast the speckles."""

    blocks: list[Correlations] = field(default_factory=list)
    block_frames: int = 1

    @property
    def frames(self) -> int:
        return sum(block.frames for block in self.blocks)

    def add(self, correlations: Correlations) -> None:
        if self.blocks and self.blocks[-1].frames < self.block_frames:
            self.blocks[-1] = self.blocks[-1] + correlations
        else:
            self.blocks.append(correlations)
        if len(self.blocks) > MOST_BLOCKS:
            self._regroup(2 * self.block_frames)

    def merge(self, other: "SpeckleSums") -> None:
        """Add a later run on the same target."""
        if len({block.overlap.shape for block in self.blocks + other.blocks}) > 1:
            raise InputError(
                "the runs' maps differ in size: they need the same detection.radius_px"
            )
        for block in other.blocks:
            self.add(block)

    def total(self) -> Correlations:
        return functools.reduce(operator.add, self.blocks)

    def _regroup(self, block_frames: int) -> None:
        blocks, self.blocks, self.block_frames = self.blocks, [], block_frames
        for block in blocks:
            self.add(block)
