"""A vane's spike is a copy of the star's speckles too. The weighted statistic, or a fit that misses
the true wavefront, takes it for a row of faint companions until it shows as a streak."""

import numpy as np

from rtspeckle.config.instrument import Telescope
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Sums
from rtspeckle.frames import Array

SPIKE_FROM, SPIKE_ERROR = 4.0, 0.03
"""A spike stands out from so many lambda/D, and within so many radians of its stated direction."""


def spike_ratios(telescope: Telescope, grid: OffsetGrid, sums: Sums) -> Array:
    """The flux ratio that the stated vanes' spikes can imitate at each place, and 0 off them.

    Beside the star's peak, a spike has the square of its vanes' share of the pupil's area.
    """
    fields = np.zeros(grid.x.shape)
    turn, spread = sums.turn() if sums.frames else (0.0, 0.0)
    width_px = grid.resolution_px + grid.separation * (spread + SPIKE_ERROR)
    for vane in range(telescope.spiders):
        angle = np.radians(telescope.spider_angle_deg + 360 * vane / telescope.spiders) - turn
        across_px = grid.x * np.cos(angle) + grid.y * np.sin(angle)
        fields += np.abs(across_px) < width_px
    share = (
        2 * telescope.spider_width_m / (np.pi * telescope.diameter_m * (1 + telescope.obscuration))
    )
    # A sky that turns spreads a spike over its arc.
    diluted = grid.resolution_px / (grid.resolution_px + grid.separation * spread)
    return (share * fields) ** 2 * diluted * (grid.separation > SPIKE_FROM * grid.resolution_px)
