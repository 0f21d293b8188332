"""The search of the filtered sums for companions, strongest first."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.noise import Noise, NoiseModel
from rtspeckle.detection.response import Response
from rtspeckle.detection.throughput import sharp_beam
from rtspeckle.frames import Array

INNER_LIMIT = 1.0
"""No companion is sought nearer than this to the star, in lambda/D."""
FOOTPRINT = 2.0
"""The radius, in lambda/D, of the sky that a companion takes up."""
SHARP_SHARE = 0.7
"""The share of the threshold that a peak's sharp part must reach alone."""
KEPT_SNR = 2.5
"""A source stays in the image model down to this S/N, without Student's penalty."""
SIDE_LOBES = 0.05
"""The rms of what a companion's speckles leave near it, as a share of its unmodelled peak."""
MAX_SOURCES = 12
MAX_FAILURES = 3


@dataclass(frozen=True)
class Source:
    """A companion, with its (2, y, x) image for unit flux ratio."""

    dx_px: float
    dy_px: float
    flux_ratio: float
    image: Array
    modelled_ratio: float = 0.0
    """The part of its flux ratio that the image model had already taken out of the sums."""
    sharp_height: float = 0.0
    """`Search.sample` of the sharp part, without the other sources."""


class Search:
    """Fits and subtracts one peak after another.

    A peak is judged against noise from which it alone is left out. A pattern of several equal
    peaks therefore raises its own noise, and is not listed peak by peak.
    """

    def __init__(self, response: Response, noise_model: NoiseModel, sums: Array) -> None:
        """`sums` is (2, y, x), with the light of the image model's companions put back."""
        self._response, self._noise_model, self._sums = response, noise_model, sums
        self._grid = response.grid
        self.root_variance = np.sqrt(np.maximum(response.variance, 1e-300))

    def run(self, known: list[Source], threshold_snr: float) -> tuple[list[Source], Noise]:
        """The sources, starting from those of the image model, and the noise.

        One of the image model stays while it is not far below the threshold, so not all of them
        need pass it.
        """
        grid = self._grid
        sources, noise = self._settle(known, self.noise(known))
        while failed := [s for s in sources if not self._worth_modelling(s, noise)]:
            weakest = min(failed, key=lambda source: self.significance(source, noise))
            sources, noise = self._settle([s for s in sources if s is not weakest], noise)
        searched = grid.separation >= max(INNER_LIMIT * grid.resolution_px, 1.5)
        failures = 0
        while failures < MAX_FAILURES and len(sources) < MAX_SOURCES:
            residual = self.residual(sources)
            allowed = searched & self.empty(sources, 0.75 * FOOTPRINT)
            # The sharp part ranks the peaks: a pedestal would pull the choice aside. A peak raises
            # its own static noise until it is left out, so only the random noise can dismiss it.
            heights = residual[0] / self.root_variance
            needed = SHARP_SHARE * threshold_snr * np.sqrt(np.minimum(noise.random, noise.sharp))
            allowed &= heights > 0.8 * needed
            if not allowed.any():
                break
            rank = np.where(allowed, heights / np.sqrt(noise.sharp), 0)
            y, x = np.unravel_index(np.argmax(rank), rank.shape)
            dx, dy = float(grid.x[y, x]), float(grid.y[y, x])
            found = self._fit(Source(dx, dy, 0.0, np.zeros_like(residual)), residual, 0.0)
            searched &= np.hypot(grid.x - dx, grid.y - dy) > grid.resolution_px
            if found.sharp_height < 0.9 * needed[y, x]:
                failures += 1
                continue
            trial, trial_noise = self._settle([*sources, found], noise)
            if self.passes(trial[-1], trial_noise, threshold_snr):
                sources, noise = trial, trial_noise
            else:
                failures += 1
        return sources, noise

    def residual(self, sources: list[Source]) -> Array:
        return self._sums - sum(source.flux_ratio * source.image for source in sources)

    def empty(self, sources: list[Source], footprint: float = FOOTPRINT) -> Array:
        """The pixels beyond `footprint` lambda/D from every source."""
        grid = self._grid
        empty = np.ones(grid.separation.shape, bool)
        for source in sources:
            distance = np.hypot(grid.x - source.dx_px, grid.y - source.dy_px)
            empty &= distance > max(footprint * grid.resolution_px, footprint)
        return empty

    def noise(self, sources: list[Source]) -> Noise:
        grid, uses_pedestal = self._grid, self._response.uses_pedestal
        noise = self._noise_model.estimate(
            self.residual(sources), self.empty(sources), uses_pedestal
        )
        lobes = np.zeros(grid.separation.shape)
        for source in sources:
            distance = np.hypot(grid.x - source.dx_px, grid.y - source.dy_px) / grid.resolution_px
            height = (source.flux_ratio - source.modelled_ratio) * self.sample(
                source, source.image[0]
            )
            lobes += (SIDE_LOBES * height) ** 2 * np.exp(-((distance / 4) ** 2)) * (distance > 1.2)
        return replace(noise, static=noise.static + lobes, sharp=noise.sharp + lobes)

    def sample(self, source: Source, maps: Array) -> Array:
        """A map's value, or a stack's values, at the source, over the root of the variance there.

        It is the height of a peak through the nearest pixels, so it holds between pixels too.
        """
        region, weights = self._neighbours(source.dx_px, source.dy_px)
        beam = self._beam(source.dx_px, source.dy_px, region)
        weights = weights * beam / (np.sum(weights * beam**2) * self.root_variance[region])
        return np.sum(maps[(..., *region)] * weights, axis=(-2, -1))

    def significance(self, source: Source, noise: Noise) -> float:
        height = source.flux_ratio * self.sample(source, noise.combine(source.image))
        return float(height / self.nearest(source, noise.factor))

    def sharp_significance(self, source: Source, noise: Noise) -> float:
        """The S/N of the peak without its pedestal."""
        return source.sharp_height / float(np.sqrt(self.nearest(source, noise.sharp)))

    def nearest(self, source: Source, values: Array) -> float:
        radius = self._grid.radius_px
        return float(values[round(source.dy_px) + radius, round(source.dx_px) + radius])

    def passes(self, source: Source, noise: Noise, threshold_snr: float) -> bool:
        outside = np.hypot(source.dx_px, source.dy_px) >= INNER_LIMIT * self._grid.resolution_px
        sharp = self.sharp_significance(source, noise) >= SHARP_SHARE * threshold_snr
        return bool(outside and sharp and self.significance(source, noise) >= threshold_snr)

    def _worth_modelling(self, source: Source, noise: Noise) -> bool:
        snr = self.significance(source, noise) * self.nearest(source, noise.penalty)
        return snr >= KEPT_SNR

    def _settle(self, sources: list[Source], noise: Noise) -> tuple[list[Source], Noise]:
        """Fit each source beside the others, and measure the noise without them all."""
        sources = list(sources)
        for _ in range(2 if sources else 1):
            noise = self.noise(sources)
            for index, source in enumerate(sources):
                sources[index] = self._fit(source, self.residual(sources), noise.pedestal_weight)
        return sources, noise

    def _fit(self, source: Source, residual: Array, pedestal_weight: float) -> Source:
        """The position from the sharp part alone, then the flux from both."""
        light = residual + source.flux_ratio * source.image
        dx, dy = source.dx_px, source.dy_px
        region, weights = self._neighbours(dx, dy)
        # With the ring that the filter took from this source put back, a plain peak is left.
        peak = residual[0][region] + source.flux_ratio * self._response.peak(dx, dy, region)
        root = np.sqrt(weights).ravel()
        heights = (peak / self.root_variance[region]).ravel() * root
        limit = self._grid.radius_px
        for _ in range(6):
            beam = self._beam(dx, dy, region)
            moved = self._beam(dx + 1e-4, dy, region), self._beam(dx, dy + 1e-4, region)
            design = np.reshape([beam, *((other - beam) / 1e-4 for other in moved)], (3, -1)) * root
            height, *steps = np.linalg.lstsq(design.T, heights)[0]
            step_x, step_y = np.clip(np.array(steps) / max(height, 1e-300), -0.25, 0.25)
            dx, dy = np.clip([dx + step_x, dy + step_y], -limit, limit).tolist()
        source = replace(source, dx_px=dx, dy_px=dy, image=self._response.of(dx, dy))
        mix = np.array([1, pedestal_weight])
        measured = self.sample(source, light)
        ratio = mix @ measured / max(mix @ self.sample(source, source.image), 1e-300)
        return replace(source, flux_ratio=float(ratio), sharp_height=float(measured[0]))

    def _neighbours(self, dx_px: float, dy_px: float) -> tuple[tuple[slice, slice], Array]:
        """The pixels about a place, and weights that fall quickly: the map's noise is as smooth as
        a peak, so pixels further out add no information, only errors of the peak's shape."""
        grid, sigma = self._grid, max(0.4 * self._response.beam_px, 0.55)
        reach = int(np.ceil(3 * sigma))
        x, y = round(dx_px) + grid.radius_px, round(dy_px) + grid.radius_px
        region = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        square = (grid.x[region] - dx_px) ** 2 + (grid.y[region] - dy_px) ** 2
        return region, np.exp(-square / (2 * sigma**2)) * (self._response.variance[region] > 0)

    def _beam(self, dx_px: float, dy_px: float, region: tuple[slice, slice]) -> Array:
        """The sharp peak, of unit height."""
        grid, beam_px = self._grid, self._response.beam_px
        distance = np.hypot(grid.x[region] - dx_px, grid.y[region] - dy_px)
        beam = sharp_beam(distance, beam_px, grid.smoothing_px)
        return beam / sharp_beam(0.0, beam_px, grid.smoothing_px)
