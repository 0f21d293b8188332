"""A check of the stated sky angles: the blocks of frames are summed again under other angles."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Block
from rtspeckle.frames import Array
from rtspeckle.optics.warp import rotation, warp

OPPOSITE, UNTURNED, RADIANS = -1.0, 0.0, 180 / np.pi
"""What the true angles might be, as multiples of the stated ones."""
MIN_SNR = 6.0
"""Three more maps are searched, so a source needs more than a candidate does."""
MIN_GAIN, MIN_SQUARE_GAIN = 1.1, 16.0
"""By how much its S/N must exceed the best under the stated angles: as a factor, and in squares."""
LIMIT_MARGIN = 1.6
"""The limit at such a source's separation is at least this many times its flux ratio. The image
model cannot hold the source, so that flux reads about a quarter low, and is good to a tenth."""


@dataclass(frozen=True)
class AngleMismatch:
    """A source that stands out better if the true angles are `multiple` times the stated ones."""

    multiple: float
    dx_px: float
    dy_px: float
    snr: float
    stated_snr: float
    height: float
    """The height of its sharp peak, divided by the summed variance."""
    arc: Array
    """The pixels over which the stated angles spread it."""
    turns_rad: Array
    """Each block's rotation, relative to the stated angles."""

    def limit(self, grid: OffsetGrid, stated: Array, share: Array, beam_px: float) -> Array:
        """The limit that holds under either angles. `share` is the sharp part's throughput."""
        separation = np.hypot(self.dx_px, self.dy_px)
        ring = np.abs(grid.separation - separation) <= 1.5 * max(grid.resolution_px, 1)
        # A ghost also stays on the detector, and says nothing against the angles.
        if self.multiple != UNTURNED:
            chords = np.abs(np.exp(1j * self.turns_rad) - np.exp(1j * self.turns_rad)[:, None])
            overlap = np.exp(-0.5 * (grid.rings_px[:, None, None] * chords / beam_px) ** 2)
            stated = stated / grid.spread(overlap.mean(axis=2).max(axis=1))
        flux_ratio = self.height / np.median(share[ring])
        return np.where(ring, np.maximum(stated, LIMIT_MARGIN * flux_ratio), stated)

    def sentence(self) -> str:
        start = (
            f"A source at ({self.dx_px:.1f}, {self.dy_px:.1f}) px has S/N {self.snr:.1f} {{}}, and "
            f"only {self.stated_snr:.1f} with the sky's angles as given. "
        )
        if self.multiple == UNTURNED:
            return start.format("on the detector, with no rotation") + (
                "It is a ghost, or the sky does not rotate on this camera. The limit at its "
                "separation is raised above it."
            )
        reading, remedy = ("if the angles are radians", "Give them in degrees")
        if self.multiple == OPPOSITE:
            reading, remedy = "with the opposite sign", "Reverse source.angles_sign"
        return start.format(reading) + f"{remedy} and run again. The limits allow for the smear."


def find_angle_mismatch(
    grid: OffsetGrid, blocks: list[Block], sharp: Array, variances: Array, random: Array
) -> AngleMismatch | None:
    """The best source that is more significant under other angles than the stated ones, if any.

    `sharp` and `variances` are [block, y, x]: the sharp part of the statistic, and V. `random` is
    the sharp sum's random variance, as a multiple of the summed V.
    """
    dated = np.array([block.turn != 0 for block in blocks])
    angles = np.angle([block.turn for block in blocks])[dated]
    if len(angles) < 4 or not np.ptp(angles):
        return None
    multiples = [OPPOSITE, UNTURNED]
    if np.abs(angles).max() * RADIANS <= 2 * np.pi:
        multiples.append(RADIANS)
    maps = np.array([sharp[dated], variances[dated], variances[dated] * random])
    found = [_best_source(grid, maps, multiple, (multiple - 1) * angles) for multiple in multiples]
    return max((each for each in found if each), key=lambda each: each.snr, default=None)


def _best_source(
    grid: OffsetGrid, maps: Array, multiple: float, turns: Array
) -> AngleMismatch | None:
    """`maps` holds the blocks' sharp statistic, its variance, and the variance of its noise."""
    if np.ptp(np.unwrap(turns)) * grid.radius_px < grid.resolution_px:
        return None
    size, turned = len(grid.x), np.zeros((3, *grid.x.shape))
    for index, turn in enumerate(turns):
        at = (grid.x + 1j * grid.y) * np.exp(1j * turn)
        inside = np.maximum(np.abs(at.real), np.abs(at.imag)) <= grid.radius_px - 1
        for total, each in zip(turned, maps[:, index].astype(np.float32), strict=True):
            total += inside * warp(each, rotation(np.degrees(turn)), np.zeros(2), size)
    counted = (turned[2] > 0) & (grid.separation >= 1.5 * grid.resolution_px)
    snr = np.where(counted, turned[0], 0) / np.sqrt(np.maximum(turned[2], 1e-300))
    stated = maps[0].sum(axis=0) / np.sqrt(np.maximum(maps[2].sum(axis=0), 1e-300))
    crests = np.argwhere((snr == ndimage.maximum_filter(snr, 5)) & (snr >= MIN_SNR))
    for y, x in sorted(map(tuple, crests), key=lambda at: -snr[at])[:8]:
        place = complex(grid.x[y, x], grid.y[y, x])
        # Errors of the model stay on the detector too, so its ring must not show the like.
        others = counted & (np.abs(grid.x + 1j * grid.y - place) > 2 * grid.resolution_px)
        width_px = 0.3 * grid.resolution_px + 0.08 * grid.rings_px
        spread = np.sqrt(max(grid.spread(grid.ring_mean(snr**2, others, width_px)[0])[y, x], 1))
        path = place * np.exp(1j * turns)
        distance = np.min([np.abs(grid.x + 1j * grid.y - at) for at in path], axis=0)
        arc = distance <= max(grid.resolution_px, 1.5)
        best = np.argwhere(arc)[np.argmax(stated[arc])]
        own, rival = _crest(snr, y, x) / spread, max(_crest(stated, *best), 0) / spread
        if own >= max(MIN_SNR, MIN_GAIN * rival, np.sqrt(rival**2 + MIN_SQUARE_GAIN)):
            height = float(turned[0, y, x] / turned[1, y, x] * own * spread / snr[y, x])
            return AngleMismatch(multiple, place.real, place.imag, own, rival, height, arc, turns)
    return None


def _crest(image: Array, y: int, x: int) -> float:
    """The greatest value within half a pixel, wherever the pixels lie."""
    offsets = np.mgrid[-0.5:0.5:5j, -0.5:0.5:5j]
    return float(ndimage.map_coordinates(image, offsets + np.array([y, x])[:, None, None]).max())
