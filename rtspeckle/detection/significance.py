"""From the sums to maps of S/N, flux ratio and limit, and to candidates with their evidence."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtspeckle.config.sky import Sky
from rtspeckle.detection.bootstrap import BiasSums, model_bias
from rtspeckle.detection.grid import OffsetGrid, value_at
from rtspeckle.detection.halo import Pedestal
from rtspeckle.detection.noise import NoiseModel
from rtspeckle.detection.response import Response
from rtspeckle.detection.result import Candidate, Contrast, Depth, Result
from rtspeckle.detection.search import Search, Source
from rtspeckle.detection.sums import Sums, add_modelled
from rtspeckle.detection.throughput import Throughput
from rtspeckle.frames import Array

MODEL_ERROR = 3e-3
"""The floor of a bright companion's errors: as a share of its flux and of its width."""
DEPTH_SEPARATION = 5.0
"""Where the limit is followed against the frames, in lambda/D."""


@dataclass(frozen=True)
class Labels:
    """What a result needs beside the sums."""

    pixel_scale_mas: float
    resolution_px: float
    photons: float
    sky: Sky


class Significance:
    """Filters the sums, finds their companions and measures their noise."""

    def __init__(
        self,
        grid: OffsetGrid,
        sums: Sums,
        bias: BiasSums,
        throughput: Throughput,
        pedestal: Pedestal | None,
        threshold_snr: float,
    ) -> None:
        self._grid, self._sums = grid, sums
        statistics = np.array([block.statistic for block in sums.blocks])
        self._variances = np.array([grid.crop(block.variance) for block in sums.blocks])
        self._variance = self._variances.sum(axis=0)
        self._statistic = statistics.sum(axis=0)
        self._bias = model_bias(bias, grid, self._variance)
        self._response = Response(grid, self._variance, throughput, pedestal)
        self._shares = self._response.shares()
        self._blocks = grid.split(statistics)
        total = self._blocks.sum(axis=1)
        total[0] -= self._bias.pattern
        known = self._modelled_sources()
        total += sum(source.flux_ratio * source.image for source in known)
        noise_model = NoiseModel(
            grid,
            self._blocks,
            self._variances,
            self._shares,
            throughput.beam_px,
            self._bias.pattern_variance,
        )
        self._search = Search(self._response, noise_model, total)
        self.sources, self.noise = self._search.run(known, threshold_snr)
        self._threshold_snr = threshold_snr
        self.sources.sort(key=self.snr_of, reverse=True)

    def snr_of(self, source: Source) -> float:
        return self._search.significance(source, self.noise)

    def result(self, labels: Labels) -> Result:
        """The maps show each candidate as a clean peak, without its pedestal and negative ring."""
        grid, noise, root = self._grid, self.noise, self._search.root_variance
        snr = noise.combine(self._search.residual(self.sources)) / (noise.factor * root)
        for source in self.sources:
            square = (grid.x - source.dx_px) ** 2 + (grid.y - source.dy_px) ** 2
            snr += self.snr_of(source) * np.exp(-square / (2 * self._response.beam_px**2))
        share = noise.combine(self._shares).clip(1e-4)
        blind = (self._variance <= 0) | (grid.separation < 0.5 * grid.resolution_px)
        error = np.where(blind, 0, noise.factor / (share * root))
        snr[blind] = 0
        limit = np.where(blind, np.inf, 5 * error)
        outside = grid.separation >= 2 * grid.resolution_px
        passes = [self._search.passes(s, noise, self._threshold_snr) for s in self.sources]
        listed = list(itertools.compress(self.sources, passes))
        return Result(
            frames_used=self._sums.frames,
            photons=labels.photons,
            pixel_scale_mas=labels.pixel_scale_mas,
            resolution_px=labels.resolution_px,
            snr=snr,
            flux_ratio=snr * error,
            limit=limit,
            statistic=grid.crop(self._statistic),
            bias=self._bias.radial + self._bias.pattern,
            variance=self._variance,
            empty_sky=outside & ~blind & self._search.empty(self.sources),
            contrast=self._contrast(limit, share, labels.pixel_scale_mas),
            depth=self._depth(limit, labels.pixel_scale_mas),
            candidates=tuple(self._candidate(source, labels) for source in listed),
            warnings=(*self._warnings(labels.pixel_scale_mas), *self._doubts(passes)),
        )

    def _modelled_sources(self) -> list[Source]:
        """The companions as the image model had them on average.

        Levels each out over the blocks, so that its entering the model does not count as noise.
        """
        totals: list[list[float]] = []
        amounts: dict[int, Array] = defaultdict(lambda: np.zeros(len(self._variances)))
        for index, block in enumerate(self._sums.blocks):
            for sums in block.modelled:
                amounts[add_modelled(totals, sums)][index] += sums[0]
        sources = []
        for (total, *moments), amount in zip(totals, amounts.values(), strict=True):
            dx, dy = (moment / total for moment in moments)
            variances, image = value_at(self._variances, dx, dy), self._response.of(dx, dy)
            ratio = float(total / variances.sum())
            uneven = (amount - ratio * variances) / variances.sum()
            self._blocks += uneven[:, None, None] * image[:, None]
            sources.append(Source(dx, dy, ratio, image, modelled_ratio=ratio))
        return sources

    def _candidate(self, source: Source, labels: Labels) -> Candidate:
        search, noise, scale = self._search, self.noise, labels.pixel_scale_mas
        snr, separation = self.snr_of(source), float(np.hypot(source.dx_px, source.dy_px))
        sharp_snr = search.sharp_significance(source, noise)
        # Choosing the place at which the peak is highest lifts it by 1 / S/N.
        flux_ratio = source.flux_ratio * (1 - 1 / sharp_snr**2)
        unmodelled = abs(1 - source.modelled_ratio / source.flux_ratio)
        systematic = np.hypot(self._response.relative_error(separation, unmodelled), MODEL_ERROR)
        # A matched filter's peak moves by its width over its S/N. Filtering narrows it a little.
        beam_px, smoothing_px = self._response.beam_px, self._grid.smoothing_px
        width_px = beam_px / np.sqrt(1 + beam_px**2 / (beam_px**2 + smoothing_px**2))
        # That is a lower bound, which a fit to a few pixels misses by 5 %, or more at low S/N.
        wander = 1.05 * np.sqrt(1 + 4 / sharp_snr**2) / sharp_snr
        error_px = float(width_px * np.hypot(wander, systematic))
        # The expected number of such peaks in a smooth Gaussian field of this area. A pedestal may
        # be another source's, so it does not count.
        height = min(snr, sharp_snr)
        peaks = self._variance.size / (2 * np.pi * width_px**2) * height * np.exp(-(height**2) / 2)
        angle = np.degrees(np.arctan2(source.dy_px, source.dx_px)) - labels.sky.north_angle_deg
        frames, growth, halves, difference = self._history(source, snr)
        return Candidate(
            dx_px=source.dx_px,
            dy_px=source.dy_px,
            position_error_px=error_px,
            separation_mas=separation * scale,
            separation_error_mas=error_px * scale,
            position_angle_deg=float((-angle if labels.sky.mirror else angle) % 360),
            position_angle_error_deg=float(np.degrees(error_px / separation)),
            snr=snr,
            flux_ratio=flux_ratio,
            flux_ratio_error=float(source.flux_ratio * np.hypot(1 / snr, systematic)),
            false_alarm_probability=float(-np.expm1(-peaks / np.sqrt(2 * np.pi))),
            growth_frames=tuple(frames.tolist()),
            growth_snr=tuple(growth.tolist()),
            halves_snr=tuple(halves.tolist()),
            halves_difference_sigma=difference,
            turns_with_sky=self._turns_with_sky(source),
        )

    def _history(self, source: Source, snr: float) -> tuple[Array, Array, Array, float]:
        """Frames and S/N after each block; the halves' S/N, and their difference in sigma."""
        search, noise = self._search, self.noise
        shares = value_at(self._variances, source.dx_px, source.dy_px)
        shares = shares / shares.sum()
        heights = search.sample(source, noise.combine(self._blocks))
        # Each block's departure from the mean, on top of its share of the final height.
        heights = (heights - shares * heights.sum()) / search.nearest(source, noise.factor)
        heights += shares * snr
        static = search.nearest(source, noise.static / (noise.random + noise.static))

        def spread(share: Array) -> Array:
            return np.sqrt((1 - static) * share + static * share**2) + 1e-300

        frames = np.cumsum([block.frames for block in self._sums.blocks])
        early = frames <= frames[-1] / 2
        half_heights = np.array([heights[early].sum(), heights[~early].sum()])
        half_shares = np.array([shares[early].sum(), shares[~early].sum()])
        difference = 0.0
        if early.any():
            ratios = half_heights / half_shares
            difference = abs(ratios[0] - ratios[1]) / np.sqrt(
                (1 - static) * np.sum(1 / half_shares)
            )
        growth = np.cumsum(heights) / spread(np.cumsum(shares))
        return frames, growth, half_heights / spread(half_shares), float(difference)

    def _turns_with_sky(self, source: Source) -> bool | None:
        """Whether the peak is higher on the sky than anywhere along its arc on the detector."""
        grid, (mean, spread) = self._grid, self._sums.turn()
        at = complex(source.dx_px, source.dy_px)
        if self._sums.turn_difference is None or spread * abs(at) < 0.4 * grid.resolution_px:
            return None
        fixed = grid.split(self._statistic + self._sums.turn_difference)[0]
        fixed /= self._search.root_variance
        arc = at * np.exp(1j * (mean + spread * np.linspace(-2, 2, 81)))
        # The light that the image model took out lay smeared along the arc.
        smeared = 1 / np.hypot(1, spread * abs(at) / self._response.beam_px)
        modelled = source.sharp_height * source.modelled_ratio / source.flux_ratio * smeared
        highest = max(value_at(fixed, place.real, place.imag) for place in arc)
        return bool(source.sharp_height > highest + modelled)

    def _doubts(self, passes: list[bool]) -> Iterator[str]:
        """Sentences on sources that lie near the threshold, on either side."""
        for source, passed in zip(self.sources, passes, strict=True):
            place = f"({source.dx_px:.1f}, {source.dy_px:.1f}) px"
            sharp_snr = self._search.sharp_significance(source, self.noise)
            if passed and sharp_snr < self._threshold_snr:
                yield (
                    f"The candidate at {place} is marginal: its peak alone has S/N "
                    f"{sharp_snr:.1f}, and a fainter source nearby could have lent it the rest. "
                    "Take more frames."
                )
            elif source.modelled_ratio and not passed:
                yield (
                    f"The frames fit better with a source of flux ratio {source.flux_ratio:.2g} at "
                    f"{place}, but its S/N is {self.snr_of(source):.1f}, so it is no candidate."
                )

    def _ring(self, separation_px: float) -> Array:
        return np.abs(self._grid.separation - separation_px) <= 0.5

    def _contrast(self, limit: Array, share: Array, pixel_scale_mas: float) -> Contrast:
        grid = self._grid
        separation = np.arange(min(np.ceil(grid.resolution_px), grid.radius_px), grid.radius_px + 1)
        maps: Array = np.array([limit, 5 / self._search.root_variance, share])
        medians = np.array(
            [np.median(maps[:, self._ring(r)], axis=1) for r in separation.tolist()]
        ).T
        return Contrast(separation, separation * pixel_scale_mas, *np.ascontiguousarray(medians))

    def _depth(self, limit: Array, pixel_scale_mas: float) -> Depth:
        separation = min(DEPTH_SEPARATION * self._grid.resolution_px, 0.8 * self._grid.radius_px)
        ring, noise = self._ring(separation), self.noise
        share = np.cumsum(self._variances[:, ring].sum(axis=1)) / self._variance[ring].sum()
        static = np.median((noise.static / (noise.random + noise.static))[ring])
        limits = np.median(limit[ring]) * np.sqrt((1 - static) / share + static)
        frames = np.cumsum([block.frames for block in self._sums.blocks])
        return Depth(separation * pixel_scale_mas, frames, limits)

    def _warnings(self, pixel_scale_mas: float) -> tuple[str, ...]:
        grid, noise = self._grid, self.noise
        outside = grid.separation >= 2 * grid.resolution_px
        limited = outside & (noise.static > noise.random) & (grid.separation <= grid.radius_px)
        if not limited.any():
            return ()
        near, far = (pick(grid.separation[limited]) * pixel_scale_mas for pick in (np.min, np.max))
        times = np.sqrt(np.median(1 + noise.static[limited] / noise.random[limited]))
        return (
            f"From {near:.0f} to {far:.0f} mas a static error makes the noise {times:.1f} times "
            "the random one. S/N and limits include it, and more frames will gain little there.",
        )
