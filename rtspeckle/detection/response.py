"""The image that a companion makes in the filtered sums."""

import numpy as np

from rtspeckle.detection.grid import OffsetGrid, by_symmetry, value_at
from rtspeckle.detection.halo import Pedestal
from rtspeckle.detection.patterns import Patterns
from rtspeckle.detection.throughput import Throughput, sharp_beam
from rtspeckle.frames import Array

HIDDEN, MOST_HIDDEN = 0.75, 0.6
"""In a steady image the static phase and the illumination take up this share of a companion at
lambda/D, falling with the square of its separation: 19 % at 2 lambda/D, and 33 % at 1.5."""
MOVIE_ERROR = 0.03
"""The relative error of a flux from a movie, even if the companion is in the image model. The prior
leaves the speckles slightly too smooth, so a bright companion reads 2 to 3 % high."""


class Response:
    """A peak and a pedestal, with the heights that injections measured."""

    def __init__(
        self,
        grid: OffsetGrid,
        variance: Array,
        throughput: Throughput,
        pedestal: Pedestal | None,
        patterns: Patterns | None = None,
    ) -> None:
        self.grid, self.variance, self.throughput = grid, variance, throughput
        self.beam_px = throughput.beam_px
        self.uses_pedestal = pedestal is not None
        self._pedestal, self._patterns = pedestal, patterns
        self._root_variance = np.sqrt(variance)

    def peak(self, dx_px: float, dy_px: float, region: tuple[slice, slice]) -> Array:
        """The shape of `of`'s sharp part near the companion, before its ring is removed."""
        distance = np.hypot(self.grid.x[region] - dx_px, self.grid.y[region] - dy_px)
        beam = sharp_beam(distance, self.beam_px, self.grid.smoothing_px)
        return beam * self._root_variance[region] * self._height(dx_px, dy_px)

    def of(self, dx_px: float, dy_px: float) -> Array:
        """The maps of the parts, as `OffsetGrid.parts` gives them, for unit flux ratio."""
        grid = self.grid
        # The filter's negative ring is left out: the peak's own rings and skirt fill most of it,
        # and subtracting too deep a ring would raise false peaks beside a companion.
        parts = np.zeros((2, *self.variance.shape))
        peak = self.peak(dx_px, dy_px, np.s_[:, :])
        if mirror := self.mirror(dx_px, dy_px):
            opposite = self.peak(-dx_px, -dy_px, np.s_[:, :])
            peak += mirror * opposite
        parts[0] = np.maximum(peak, 0)
        if self._pedestal is not None:
            shapes = self._pedestal.of([(dx_px, dy_px, 1.0)], self.variance)
            parts[1] = np.tensordot(self.throughput.pedestal, shapes, 1)
        parts -= grid.radial(parts)
        if self._patterns is not None:
            parts[0] -= self._patterns.of(peak - grid.radial(peak))
        return by_symmetry(parts)

    def mirror(self, dx_px: float, dy_px: float) -> float:
        """The height of a companion's peak on the star's opposite side, over that on its own."""
        return float(self.throughput.at(self.throughput.mirror, np.hypot(dx_px, dy_px)))

    def relative_error(self, separation_px: float, unmodelled_share: float) -> float:
        """The relative error of a companion's flux that the throughput's uncertainty causes.

        A companion in the image model needs no throughput. If the model is a copy of the frame,
        though, the correction for the copied noise comes from the same planted companions.
        """
        measured = self.throughput
        whole = measured.at(measured.sharp_error / measured.sharp, separation_px)
        copied = min(whole, measured.at(measured.copied_noise, separation_px))
        error = max(unmodelled_share * whole, copied)
        error = np.hypot(error, MOVIE_ERROR * (measured.smoothing is not None))
        return float(np.hypot(error, self.hidden(separation_px)))

    def hidden(self, separation_px: Array | float) -> Array:
        """The share of a companion that the learned bench may hold, unseen by any injection."""
        separation = np.maximum(separation_px, 1e-3) / self.grid.resolution_px
        return np.asarray(
            np.minimum(HIDDEN / separation**2, MOST_HIDDEN) * (not self.throughput.sensed)
        )

    def shares(self) -> Array:
        """Each part at a companion's own place, as a share of the variance: (part, y, x)."""
        grid = self.grid
        radii = np.geomspace(max(0.7 * grid.resolution_px, 1.5), 1.3 * grid.radius_px, 10)
        # Near the diagonal, so that the largest radius is still inside the square.
        sites = {(round(0.74 * radius), round(0.67 * radius)) for radius in radii}
        separations, shares = [], []
        for dx, dy in sorted(sites):
            x, y = dx + grid.radius_px, dy + grid.radius_px
            separations.append(np.hypot(dx, dy))
            measured = float(self.throughput.sharp_at(dx, dy))
            shares.append(self.of(dx, dy)[:, y, x] / max(self.variance[y, x] * measured, 1e-300))
        kept = [np.interp(grid.separation, separations, share) for share in np.transpose(shares)]
        return np.array(kept) * self.throughput.sharp_at(grid.x, grid.y)

    def _height(self, dx_px: float, dy_px: float) -> float:
        unfiltered = 1 / sharp_beam(0.0, self.beam_px, self.grid.smoothing_px)
        root = value_at(self._root_variance, dx_px, dy_px)
        return float(self.throughput.sharp_at(dx_px, dy_px) * unfiltered * root)
