"""Sources that are there for one part of a run only, as the companions of two stars are.

Such a source scatters between the blocks, which raises its own noise, so the search may miss it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Sums
from rtspeckle.frames import Array

THRESHOLD_SIGMA = 7.0
"""Above that of candidates, as every place is tried at several moments."""
FAINT_SHARE = 0.35
"""Seeing changes the share of a companion that the fit absorbs, but never by this much."""
SIDE_LOBES = 0.1
"""Of a steady companion's S/N. Its side lobes vanish when it enters the image model."""
INNER_RESOLUTIONS = 2.0
FLANK_RESOLUTIONS = 1.5
"""Within this of a steady companion, a change is one of its shape, as with a new focus."""
_FEWEST_FRAMES, _SPLITS = 16, 12
_MEDIAN_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Transient:
    """A source that appears or vanishes after so many used frames."""

    dx_px: int
    dy_px: int
    frames: int
    appears: bool
    sigma: float


def find_transient(
    grid: OffsetGrid, sums: Sums, blocks: Array, variances: Array, total: Array
) -> Transient | None:
    """The clearest one, from the (block, y, x) sharp statistic and variance.

    `total` is the blocks' sum with the light of the image model's companions put back.
    """
    frames = np.cumsum([block.frames for block in sums.blocks])
    splits = [
        n for n, count in enumerate(frames, 1) if min(count, frames[-1] - count) >= _FEWEST_FRAMES
    ]
    # Where the sky turns, a spot on the detector passes by and is gone.
    is_still = grid.separation * sums.turn()[1] < grid.resolution_px / 4
    counted = (variances.min(axis=0) > 0) & (
        grid.separation >= INNER_RESOLUTIONS * grid.resolution_px
    )
    if len(blocks) < 4 or not (counted & is_still).any():
        return None
    variances = np.where(counted, variances, 1.0)
    blocks = blocks + (total - blocks.sum(axis=0)) * variances / variances.sum(axis=0)
    running, weights = np.cumsum(blocks, axis=0), np.cumsum(variances, axis=0)
    power = np.sum(blocks**2 / variances, axis=0)
    rings = (grid.separation / grid.resolution_px).astype(int)
    found = []
    for split in splits[:: max(1, len(splits) // _SPLITS)]:
        early, late = weights[split - 1], weights[-1] - weights[split - 1]
        before, after = running[split - 1] / early, (running[-1] - running[split - 1]) / late
        unit = np.sqrt(1 / early + 1 / late)
        change = (after - before) / unit
        scatter = (power - before**2 * early - after**2 * late) / (len(blocks) - 2)
        noise = np.full(change.shape, np.inf)
        for ring in np.unique(rings[counted]):
            within = counted & (rings == ring)
            static = _MEDIAN_TO_SIGMA * np.median(np.abs(change[within]))
            noise[within] = max(static, np.sqrt(max(np.median(scatter[within]), 1e-300)))
        weak, strong = np.minimum(before, after), np.maximum(before, after)
        sigma = np.abs(change) / noise
        needed = max(THRESHOLD_SIGMA, SIDE_LOBES * float(np.max(weak / unit / noise)))
        sigma *= is_still & (sigma > needed) & (np.abs(weak) < FAINT_SHARE * strong)
        is_steady = (weak > THRESHOLD_SIGMA * unit * noise) & (weak > FAINT_SHARE * strong)
        if sigma.any() and is_steady.any():
            distance_px = ndimage.distance_transform_edt(~is_steady)
            sigma *= distance_px > FLANK_RESOLUTIONS * grid.resolution_px
        if sigma.any():
            # A source's side lobes raise its ring's noise, most at the right moment and place.
            at = np.unravel_index(np.argmax(np.abs(change) * (sigma > 0)), sigma.shape)
            found.append((abs(change[at]), at, sigma[at]))
    if not found:
        return None
    _, at, sigma = max(found)
    sums_at, weights_at = running[:, at[0], at[1]], weights[:, at[0], at[1]]
    share = weights_at[:-1] / weights_at[-1]
    steps = (share * sums_at[-1] - sums_at[:-1]) / np.sqrt(share * (1 - share))
    last = int(np.argmax(np.abs(steps)))
    return Transient(int(grid.x[at]), int(grid.y[at]), int(frames[last]), steps[last] > 0, sigma)
