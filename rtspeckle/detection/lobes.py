"""The side lobes that a companion's speckles leave about it, until they average away."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Sums

FRAME_LOBES = 0.28
"""Their rms in one frame, as a share of the companion's peak there."""
LEAST_LOBES = 0.05
"""What any number of frames leaves: the peak's own rings."""
PER_ROUGHNESS = 2.2
"""The lobes and the variance's fine structure are both the speckles' autocorrelation."""
MEASURED_BETWEEN = (2.0, 5.0)
REACH = 4.5
"""In lambda/D, like `MEASURED_BETWEEN`: their variance has fallen by e at this distance."""


@dataclass(frozen=True)
class SideLobes:
    """Each is an rms, as a share of the companion's summed peak."""

    total: float
    random: float
    """What new speckles in each frame would leave."""

    @property
    def under_peak(self) -> float:
        """What the few patterns of a short run add to the peak itself, or take from it."""
        return (self.total**2 - LEAST_LOBES**2) ** 0.5


def side_lobes(grid: OffsetGrid, sums: Sums) -> SideLobes:
    """In a slow wind a short run sees few patterns, and its lobes can reach a third of the peak."""
    variance = np.sum([block.variance for block in sums.blocks], axis=0)
    inner, outer = np.multiply(MEASURED_BETWEEN, grid.resolution_px)
    ring = (grid.separation > inner) & (grid.separation < outer) & (grid.crop(variance) > 0)
    ratios = grid.split(variance)[0][ring] / grid.crop(variance)[ring]
    roughness = float(np.sqrt(np.mean(ratios**2))) if ring.any() else 0.0
    total = min(max(PER_ROUGHNESS * roughness, LEAST_LOBES), FRAME_LOBES)
    return SideLobes(total, FRAME_LOBES / sums.frames**0.5)
