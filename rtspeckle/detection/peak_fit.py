"""One peak of the filtered sums: its place, its height and its significance."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.noise import Noise, as_normal
from rtspeckle.detection.response import Response
from rtspeckle.detection.throughput import sharp_beam
from rtspeckle.frames import Array

CHOSEN_PLACE = 2.0
"""Choosing the x and the y at which a peak is highest adds this to the square of its S/N."""
_NUDGE_PX = 1e-4
_NUDGES = np.array([[0], [_NUDGE_PX], [1j * _NUDGE_PX]])


@dataclass(frozen=True)
class Source:
    """A companion, with its (part, y, x) image for unit flux ratio."""

    dx_px: float
    dy_px: float
    flux_ratio: float
    image: Array
    modelled_ratio: float = 0.0
    """The part of its flux ratio that the image model had already taken out of the sums."""
    sharp_height: float = 0.0
    """`Search.sample` of the sharp part, without the other sources."""
    lifted_share: float = 0.0
    """The share of its flux ratio that is spurious if the marginal peaks are only noise."""
    unmodelled_share: float = 1.0
    """The share of the variance at its place that comes from frames fitted without it."""
    pinned: bool = False
    """Whether its place is given, because another method shows it better."""


class PeakFit:
    """Measures peaks between the pixels of a map, by the shape that the response gives them."""

    def __init__(self, response: Response) -> None:
        self._response, self._grid = response, response.grid
        self.root_variance = np.sqrt(np.maximum(response.variance, 1e-300))
        self._widths_px = response.beam_px, self._grid.smoothing_px
        self._beam_height = sharp_beam(0.0, *self._widths_px)

    def sample(self, source: Source, parts: Array) -> Array:
        """The value of each of (part, ..., y, x) at the source, over the root of the variance.

        In the sharp part it is the height of a peak through the nearest pixels, so it holds between
        pixels too.
        """
        region, weights = self._neighbours(source.dx_px, source.dy_px)
        values = parts[(..., *region)] / self.root_variance[region]
        sampled = np.sum(values * weights / (weights.sum() + 1e-300), axis=(-2, -1))
        sampled[0] = np.sum(values[0] * self._peak_weights(source)[1], axis=(-2, -1))
        return sampled

    def significance(self, source: Source, noise: Noise) -> float:
        height = source.flux_ratio * noise.combine(self.sample(source, source.image))
        variance = self.nearest(source, noise.random) + self.nearest(source, noise.static)
        variance += (self._spread(source) ** 2 - 1) * self.nearest(source, noise.sharp)
        penalty = self.nearest(source, noise.penalty)
        snr = float(as_normal(height / (np.sqrt(variance) * penalty), penalty))
        if snr <= 0 or source.pinned:
            return snr
        return float(np.sqrt(max(snr**2 - CHOSEN_PLACE, 0)))

    def sharp_significance(self, source: Source, noise: Noise) -> float:
        """The S/N of the peak without its pedestal."""
        spread = self._spread(source) * np.sqrt(self.nearest(source, noise.sharp))
        return float(source.sharp_height / spread)

    def nearest(self, source: Source, values: Array) -> float:
        radius = self._grid.radius_px
        return float(values[round(source.dy_px) + radius, round(source.dx_px) + radius])

    def _height_opposite(self, source: Source, parts: Array) -> float:
        return float(self.sample(mirrored(source), parts)[0])

    def _fit(self, source: Source, residual: Array, mix: Array) -> Source:
        """The side and the position from the sharp part, then the flux from the `mix` of parts."""
        light = residual + source.flux_ratio * source.image
        if not source.pinned:
            has_sides = self._response.throughput.has_own_template
            if has_sides and self._height_opposite(source, light) > self.sample(source, light)[0]:
                source, residual = replace(mirrored(source), flux_ratio=0.0), light
            source = self._placed(source, residual)
        source = replace(source, image=self._response.of(source.dx_px, source.dy_px))
        measured = self.sample(source, light)
        ratio = mix @ measured / max(mix @ self.sample(source, source.image), 1e-300)
        return replace(source, flux_ratio=float(ratio), sharp_height=float(measured[0]))

    def _placed(self, source: Source, residual: Array) -> Source:
        dx, dy = source.dx_px, source.dy_px
        region, weights = self._neighbours(dx, dy)
        # With the ring that the filter took from this source put back, a plain peak is left.
        peak = residual[0][region] + source.flux_ratio * self._response.peak(dx, dy, region)
        root = np.sqrt(weights).ravel()
        heights = (peak / self.root_variance[region]).ravel() * root
        limit, places = self._grid.radius_px, self._places(region)
        for _ in range(6):
            beams = self._shape(np.abs(places - (complex(dx, dy) + _NUDGES)))
            beams[1:] = (beams[1:] - beams[0]) / _NUDGE_PX
            design = beams * root
            height, *steps = np.linalg.lstsq(design.T, heights)[0]
            step_x, step_y = np.clip(np.array(steps) / max(height, 1e-300), -0.25, 0.25)
            dx, dy = np.clip([dx + step_x, dy + step_y], -limit, limit).tolist()
        return replace(source, dx_px=dx, dy_px=dy)

    def _peak_weights(self, source: Source) -> tuple[tuple[slice, slice], Array]:
        region, weights = self._neighbours(source.dx_px, source.dy_px)
        beam = self._beam(source.dx_px, source.dy_px, region)
        return region, weights * beam / (np.sum(weights * beam**2) + 1e-300)

    def _spread(self, source: Source) -> float:
        """The noise of a peak's height over that of one pixel. Noise has the shape of a peak."""
        region, weights = self._peak_weights(source)
        places = self._places(region)
        shape = self._shape(np.abs(places - places[:, None]))
        return max(float(np.sqrt(weights.ravel() @ shape @ weights.ravel())), 1.0)

    def _neighbours(self, dx_px: float, dy_px: float) -> tuple[tuple[slice, slice], Array]:
        """The pixels about a place, and weights that fall quickly: the map's noise is as smooth as
        a peak, so pixels further out add no information, only errors of the peak's shape."""
        grid, sigma = self._grid, max(0.4 * self._response.beam_px, 0.55)
        reach = int(np.ceil(3 * sigma))
        x, y = round(dx_px) + grid.radius_px, round(dy_px) + grid.radius_px
        region = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        square = (grid.x[region] - dx_px) ** 2 + (grid.y[region] - dy_px) ** 2
        return region, np.exp(-square / (2 * sigma**2)) * (self._response.variance[region] > 0)

    def _places(self, region: tuple[slice, slice]) -> Array:
        return (self._grid.x[region] + 1j * self._grid.y[region]).ravel()

    def _beam(self, dx_px: float, dy_px: float, region: tuple[slice, slice]) -> Array:
        """The sharp peak, of unit height."""
        grid = self._grid
        return self._shape(np.hypot(grid.x[region] - dx_px, grid.y[region] - dy_px))

    def _shape(self, distance_px: Array) -> Array:
        return sharp_beam(distance_px, *self._widths_px) / self._beam_height


def mirrored(source: Source) -> Source:
    return replace(source, dx_px=-source.dx_px, dy_px=-source.dy_px)
