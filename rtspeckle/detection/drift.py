"""A sky that turns though no angles say so: a companion then moves along an arc about its star."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.angles import MIN_GAIN, MIN_SQUARE_GAIN
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.levels import robust_level
from rtspeckle.frames import Array

GROUPS = 8
"""The run is split into this many groups of consecutive blocks, each with one sky angle."""
TURNS_DEG = np.arange(-90, 91, 2)
"""The steady turns that are tried, from the run's start to its end."""
MIN_SNR = 7.0
"""So many more maps are searched that a source needs more than a candidate does."""
MEDIAN_MARGIN = 1.5
"""The groups' mean counts up to this multiple of their median."""
INNER = 3.0
"""The least separation that is searched, in lambda/D."""


@dataclass(frozen=True)
class Drift:
    """A source that stands out far better if the sky turns steadily."""

    dx_px: float
    dy_px: float
    """In the middle of the run."""
    turn_deg: float
    snr: float
    still_snr: float

    def sentence(self) -> str:
        return (
            f"A source near ({self.dx_px:.0f}, {self.dy_px:.0f}) px moves along an arc about the "
            f"star, by about {self.turn_deg:+.0f} degrees. It has S/N {self.snr:.1f} if the sky "
            f"rotates so, and {self.still_snr:.1f} as it is, so fluxes read low and limits are too "
            "deep. Give the sky angles, with source.angles or the keys of [sky]."
        )


def find_drift(grid: OffsetGrid, sharp: Array, noise: Array, frames: Array) -> Drift | None:
    """From each block's sharp statistic, the variance of its random noise, and its frames."""
    radii = np.arange(np.ceil(INNER * max(grid.resolution_px, 1.5)), grid.radius_px + 1)
    if len(frames) < GROUPS or not len(radii):
        return None
    middles = (np.cumsum(frames) - frames / 2) / frames.sum()
    groups = [
        members for n in range(GROUPS) if (members := (middles * GROUPS).astype(int) == n).any()
    ]
    places = radii[:, None] * np.exp(1j * np.radians(np.arange(360)))
    at = np.array([places.imag, places.real]) + grid.radius_px
    rings = np.array(
        [
            [
                ndimage.map_coordinates(maps[members].sum(axis=0), at, order=order)
                for members in groups
            ]
            for maps, order in ((sharp, 3), (noise, 1))
        ]
    )
    times = np.array([np.average(middles[members], weights=frames[members]) for members in groups])
    variance = np.maximum(rings[1].sum(axis=0), 1e-300)

    still = rings[0].sum(axis=0) / np.sqrt(variance)
    # Static errors raise a whole ring, and a source only a few of its places.
    spread = np.sqrt(robust_level(still**2, lambda values: values.mean(axis=1, keepdims=True)))
    still, sigma = still / spread, spread * np.sqrt(variance)

    def snr_under(turn_deg: float) -> Array:
        """A source is in most of the groups, while an error of the model may fill one of them."""
        shifts = np.rint(turn_deg * (0.5 - times)).astype(int)
        turned = np.array([np.roll(rings[0][n], shift, 1) for n, shift in enumerate(shifts)])
        total = turned.sum(axis=0)
        high = total >= MIN_SNR * sigma
        most = MEDIAN_MARGIN * len(turned) * np.abs(np.median(turned[:, high], axis=0))
        total[high] = np.minimum(total[high], most)
        return np.asarray(total / sigma)

    maps = np.array([snr_under(each) for each in TURNS_DEG.tolist()])
    turn, ring, angle = np.unravel_index(np.argmax(maps), maps.shape)
    reach = int(np.ceil(grid.resolution_px))
    snr, rival = maps[turn, ring, angle], still[max(ring - reach, 0) : ring + reach + 1].max()
    if snr < max(MIN_SNR, MIN_GAIN * rival, np.sqrt(rival**2 + MIN_SQUARE_GAIN)):
        return None
    place = places[ring, angle]
    return Drift(place.real, place.imag, float(TURNS_DEG[turn]), float(snr), float(rival))
