"""From a sensor image to the spots' shifts."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rtspeckle.frames import Array
from rtspeckle.sensor import kernels

HOT_SHARPNESS = 1.5
"""A pixel this many times its four neighbours' sum is not light. A spot two pixels wide has 0.6."""
_TAPER = 0.75
"""How far the window falls towards its sides, where noise outweighs the spot."""


@dataclass(frozen=True)
class Spots:
    """The spots of one image, in the order of the sites."""

    shift_px: Array
    """(n, 2) from the site, (x, y). A lost spot has its neighbours' shift."""
    strength: Array
    """(n,) modulus of the first Fourier coefficient, somewhat under the counts; 0 if lost."""
    spread: Array
    """(n,) the variance that photon noise gives that coefficient across its direction."""


class SpotTracker:
    """Centroids with unit gain, which follow the spots out of their cells.

    A spot's position is the phase of the first Fourier coefficient of a window that is one pitch
    wide and centred on it. A uniform background adds nothing to that coefficient.
    """

    def __init__(self, sites_px: Array, pitch_px: float, brightness: Array) -> None:
        """`sites_px` (n, 2) are the spots at rest. The brighter ones guide the fainter."""
        self.sites_px = np.ascontiguousarray(sites_px, np.float64)
        self.width = int(pitch_px + 0.25)
        angle = 2 * np.pi * (np.arange(self.width) - (self.width - 1) / 2) / self.width
        taper = 1 - _TAPER * np.sin(angle / 2) ** 2
        self._window = np.array([np.cos(angle), np.sin(angle), taper], np.float32)
        self.read_noise_gain = float(np.sqrt(self.width / 2 * np.sum(taper**2)))
        """The noise of a spot's strength for a unit of noise in each pixel."""
        self._order, self._guides = _brightest_first(self.sites_px, pitch_px, brightness)

    def track(self, image: Array, floor: Array, start_px: Array | None = None) -> Spots:
        """The spots of a finite float32 image that are stronger than `floor` (n,).

        The first spot is sought at the shift `start_px`, which decides which spot is whose.
        """
        out = np.empty((len(self.sites_px), 4))
        start = np.zeros(2) if start_px is None else start_px
        kernels.track(
            image, self.sites_px, self._order, self._guides, start, floor, self._window, out
        )
        return Spots(out[:, :2], out[:, 2], out[:, 3])

    def realign(self, image: Array, floor: Array, spots: Spots, basis_px: Array) -> Spots:
        """Move the whole pattern of `spots` by lattice vectors until it holds the most light.

        Spots look alike, so only the pupil's outline shows a tilt of more than half a pitch.
        """
        steps = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1]]) @ basis_px
        # A true step wins about 0.5 / sqrt(n) of the light. Noise must not take one.
        margin = 1 + 0.15 / np.sqrt(len(self.sites_px))
        while True:
            first = self._order[np.argmax(spots.strength[self._order] > 0.3 * spots.strength.max())]
            starts = spots.shift_px[first] + steps
            trials = [self.track(image, floor, start) for start in starts]
            best = max(trials, key=lambda trial: trial.strength.sum())
            if best.strength.sum() <= margin * spots.strength.sum():
                return spots
            spots = best


def pairs_within(points: Array, distance: float) -> Array:
    """(m, 2) indices of the points (n, 2) that are closer than `distance`, each pair once."""
    return KDTree(points).query_pairs(distance, output_type="ndarray")


def _brightest_first(sites: Array, pitch: float, brightness: Array) -> tuple[Array, Array]:
    """An order that grows from the middle through the brightest neighbours, and who guides whom."""
    neighbours: list[list[int]] = [[] for _ in sites]
    for first, second in pairs_within(sites, 1.55 * pitch).tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    # Among the well lit, distance decides, so that the front stays compact and has many guides.
    dimness = 1 - np.minimum(brightness / (0.6 * np.percentile(brightness, 90) + 1e-30), 1)
    distance = np.hypot(*(sites - np.average(sites, 0, brightness + 1e-30)).T)
    seed = sites[np.lexsort((distance, dimness))[0]]
    keys = list(zip(dimness.tolist(), np.hypot(*(sites - seed).T).tolist(), strict=True))
    guides = np.full((len(sites), max(map(len, neighbours)) + 1), -1, np.int64)
    done: dict[int, None] = {}
    for island in sorted(range(len(sites)), key=keys.__getitem__):
        front = [(keys[island], island)]
        while front:
            _, spot = heapq.heappop(front)
            if spot in done:
                continue
            earlier = [other for other in neighbours[spot] if other in done]
            if done and not earlier:  # Cut off by a wide vane: the nearest known spot guides it.
                known = np.array(list(done))
                earlier = [known[np.hypot(*(sites[known] - sites[spot]).T).argmin()]]
            guides[spot, : len(earlier)] = earlier
            done[spot] = None
            for other in neighbours[spot]:
                if other not in done:
                    heapq.heappush(front, (keys[other], other))
    return np.array(list(done), np.int64), guides
