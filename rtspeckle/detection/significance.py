"""From the sums to maps of S/N, flux ratio and limit, and to candidates with their evidence."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection import remarks
from rtspeckle.detection.angles import LIMIT_MARGIN, UNTURNED, AngleMismatch, find_angle_mismatch
from rtspeckle.detection.bootstrap import BiasSums, model_bias
from rtspeckle.detection.candidates import Describer, Labels
from rtspeckle.detection.drift import Drift, find_drift
from rtspeckle.detection.grid import OffsetGrid, ring_medians, value_at
from rtspeckle.detection.halo import Pedestal
from rtspeckle.detection.lobes import side_lobes
from rtspeckle.detection.noise import NoiseModel, as_normal
from rtspeckle.detection.patterns import find_patterns
from rtspeckle.detection.peak_fit import CHOSEN_PLACE, Source
from rtspeckle.detection.response import Response
from rtspeckle.detection.result import Candidate, Contrast, Depth, Result
from rtspeckle.detection.scatter import departures, measure_scatter
from rtspeckle.detection.search import FOOTPRINT, Findings, Search
from rtspeckle.detection.streaks import DetectorAxes, covering_variance
from rtspeckle.detection.sums import Sums, add_modelled
from rtspeckle.detection.throughput import Throughput
from rtspeckle.detection.transients import Transient, find_transient
from rtspeckle.frames import Array
from rtspeckle.optics.scene import Companion

__all__ = ["Labels", "Measure", "Significance"]

DEPTH_SEPARATION = 5.0
"""Where the limit is followed against the frames, in lambda/D."""
MODELLED_SNR = 15.0
"""From this S/N against the random noise a candidate goes into the image model. Its side lobes
would otherwise raise the static noise, most of all in a steady image."""
MOVIE_MODELLED_SNR = 8.0
"""A movie absorbs most of a companion that is not in its image model, and planted ones measure that
share only roughly. So a candidate goes in from this S/N against all the noise."""
OWN_LIGHT = 0.15
"""Where the weights come from the frame itself, a companion's speckles lower their own weights and
raise the blocks' scatter. It loses this share of its S/N for each sigma it has in one frame."""
SHARED_TAIL = 0.1
"""Speckle noise is far from normal, and frames that share their speckles average it less. Its
highest peaks then stand higher by up to this share."""
MOST_LIGHT = 0.6
"""The greatest flux ratio of a companion in the model."""


@dataclass(frozen=True)
class Measure:
    """What one method measures at one place."""

    candidate: Candidate
    height: float
    """In sigma, with nothing taken off for the choice of the place."""
    sharp_height: float
    """The same without its pedestal."""


class Significance:
    """Filters the sums, finds their companions and measures their noise.

    A first search shows what is companion. If the rest then holds the bootstrap's bias, a broad
    pattern, or a source that other angles would gather, the search is repeated with that known.
    """

    _found: Findings

    def __init__(
        self,
        grid: OffsetGrid,
        sums: Sums,
        bias: BiasSums,
        throughput: Throughput,
        pedestal: Pedestal | None,
        threshold_snr: float,
        tail: float = 1.0,
        static_ratio: Array | float = 0.0,
    ) -> None:
        """For `tail`, see `NoiseModel`. `static_ratio` is a map of the flux ratio that known
        artefacts can imitate, which counts as static noise."""
        grid = grid.with_fine_rings() if throughput.has_own_template else grid
        self._grid, self._sums, self._threshold_snr = grid, sums, threshold_snr
        self._tail, self._static_ratio = tail, static_ratio
        statistics = np.array([block.statistic for block in sums.blocks])
        self._variances = np.array([grid.crop(block.variance) for block in sums.blocks])
        self._variance = self._variances.sum(axis=0)
        self._statistic = statistics.sum(axis=0)
        self._side_lobes = side_lobes(grid, sums)
        self._axes = DetectorAxes(grid, sums.turn()[0], throughput.beam_px)
        self._blocks = grid.parts(statistics)
        power = np.sum(departures(self._blocks[0], self._variances) ** 2, axis=0)
        power = np.divide(power, self._variance, out=0 * power, where=self._variance > 0)
        self.throughput = throughput = throughput.detailed(grid, power)
        self._response = Response(grid, self._variance, throughput, pedestal)
        self._known = self._modelled_sources()
        self._subtracted = np.zeros_like(self._blocks[:, 0])
        self._measure_noise()
        self._run_search()
        mismatch = self._mismatch = self._find_angle_mismatch()

        rest = self._search.residual(self._found.sources)
        scatter, modelled = (
            departures(self._blocks, self._variances),
            model_bias(bias, grid, self._variance),
        )
        self._subtracted = modelled.confirmed(rest, scatter, self._variance)
        self._bias = modelled.radial + self._subtracted.sum(axis=0)
        levels = np.array([self._found.noise.sharp_random, self._found.noise.sharp])
        rest = (rest[0] - self._subtracted[0]) * self._search.empty(self._found.sources)
        if patterns := find_patterns(grid, rest, scatter[0], self._variance, levels):
            self._response = Response(grid, self._variance, throughput, pedestal, patterns)
            self._blocks[0] -= patterns.of(self._blocks[0])
            self._subtracted[0] -= patterns.of(self._subtracted[0])
            self._known = [
                replace(each, image=self._response.of(each.dx_px, each.dy_px))
                for each in self._known
            ]
            self._measure_noise()
        floor: Array | float = 0.0
        if mismatch and mismatch.multiple != UNTURNED:
            heights = self._search.residual([])[0] / self._search.root_variance
            floor = covering_variance(grid, heights, mismatch.arc)
        if patterns or self._subtracted.any() or np.any(floor):
            self._run_search(floor)

    def companions(self, least_snr: float = MODELLED_SNR) -> list[Companion]:
        """The sources that belong in the model, strongest first: those that are in it, those
        that reach this S/N against the random noise, and a movie's clear candidates."""
        search, noise = self._search, self._found.noise
        random = replace(noise, static=np.zeros_like(noise.static), sharp=noise.sharp_random)
        random = replace(random, penalty=np.minimum(noise.penalty, 1.1))
        is_movie, describer = self.throughput.saturation is not None, self._describer()
        return [
            Companion(source.dx_px, source.dy_px, min(describer.flux_ratio(source), MOST_LIGHT))
            for source in self._sources()
            if source.modelled_ratio
            or search.significance(source, random) >= least_snr
            or (is_movie and search.significance(source, noise) >= MOVIE_MODELLED_SNR)
            if source.flux_ratio > 0
        ]

    def measure(self, places: Sequence[complex], labels: Labels) -> list[Measure | None]:
        """What the sums show at each of these places x + iy; None where they are blind.

        From now on a source stands at each, so that the maps' noise is measured without it.
        """
        search = self._search
        seen = [place for place in places if abs(place) >= search.inner_px]
        # A source that this method put on the wrong side gives way.
        kept = [
            source
            for source in self._found.sources
            if not (search.is_ambiguous(source, self._found) and self._is_opposite(source, seen))
        ]
        missing = [place for place in seen if not any(search.is_at(each, place) for each in kept)]
        self._found = search.pin(replace(self._found, sources=kept), missing)
        noise, describer, measures = self._found.noise, self._describer(), {}
        for place in seen:
            source = min(self._found.sources, key=lambda s: abs(complex(s.dx_px, s.dy_px) - place))
            chosen = CHOSEN_PLACE * (not source.pinned)
            candidate = describer.candidate(source, labels)
            height = float(np.copysign(np.sqrt(candidate.snr**2 + chosen), candidate.snr))
            measures[place] = Measure(candidate, height, search.sharp_significance(source, noise))
        return [measures.get(place) for place in places]

    def _is_opposite(self, source: Source, places: Sequence[complex]) -> bool:
        is_at = self._search.is_at
        return any(is_at(source, -p) for p in places) and not any(is_at(source, p) for p in places)

    def _describer(self) -> Describer:
        return Describer(self._search, self._found, self._response, self._sums, self._blocks)

    def result(self, labels: Labels, settled: Sequence[complex] = ()) -> Result:
        """The maps show each candidate as a clean peak, without its pedestal and negative ring.

        A source at one of the `settled` places x + iy is judged by others, and causes no remark.
        """
        grid, search, found = self._grid, self._search, self._found
        noise, sources = found.noise, self._sources()
        unsettled = [s for s in sources if not any(search.is_at(s, place) for place in settled)]
        linear = noise.combine(self._rest()) / (noise.factor * search.root_variance)
        snr, unmodelled = as_normal(linear, noise.penalty), np.ones(linear.shape)
        for source in sources:
            square = (grid.x - source.dx_px) ** 2 + (grid.y - source.dy_px) ** 2
            peak = np.exp(-square / (2 * self._response.beam_px**2))
            peak *= search.significance(source, noise)
            snr, linear = snr + peak, linear + peak
            unmodelled[square < (FOOTPRINT * grid.resolution_px) ** 2] *= source.unmodelled_share
        share = noise.combine(self._shares).clip(1e-4)
        throughput = self.throughput
        inner_px = search.inner_px if throughput.has_own_template else 0.5 * grid.resolution_px
        blind = (self._variance <= 0) | (grid.separation < inner_px)
        error = np.where(blind, 0, noise.factor / (share * search.root_variance))
        snr[blind] = 0
        lost = OWN_LIGHT * 5 / np.sqrt(self._sums.frames) * throughput.has_own_template
        where = grid.separation, self._variance / self._sums.frames
        limit = np.where(blind, np.inf, throughput.unsaturated(5 * (1 + lost) * error, *where))
        limit = self._allowing_for_doubts(limit, unsettled)
        remarked = replace(found, sources=unsettled)
        warnings = list(remarks.on_findings(search, remarked, grid, labels.pixel_scale_mas))
        warnings += remarks.on_persistence(self._noise_model.scatter)
        if self._mismatch is not None:
            limit = self._mismatch.limit(grid, limit, self._shares[0], self._response.beam_px)
            warnings.insert(0, self._mismatch.sentence())
        describer = self._describer()
        listed = [source for source in sources if search.passes(source, noise)]
        outside = grid.separation >= 2 * grid.resolution_px
        return Result(
            frames_used=self._sums.frames,
            photons=labels.photons,
            pixel_scale_mas=labels.pixel_scale_mas,
            resolution_px=labels.resolution_px,
            snr=snr,
            flux_ratio=throughput.unsaturated(linear * error, *where, unmodelled),
            limit=limit,
            statistic=grid.crop(self._statistic),
            bias=self._bias,
            variance=self._variance,
            empty_sky=outside & ~blind & search.empty(sources),
            contrast=self._contrast(limit, share, labels.pixel_scale_mas),
            depth=self._depth(limit, labels.pixel_scale_mas),
            candidates=tuple(describer.candidate(source, labels) for source in listed),
            warnings=tuple(warnings),
            bootstrap_gain=self._bootstrap_gain(),
            method=labels.method,
            notices=tuple(remarks.on_close_pairs(search, found, grid, labels.pixel_scale_mas)),
        )

    def transient(self) -> Transient | None:
        """A source that is there for a part of the run only, if there is one."""
        total = self._search.residual([])[0]
        return find_transient(self._grid, self._sums, self._blocks[0], self._variances, total)

    def drift(self) -> Drift | None:
        """A source that moves along an arc, unless a fault of the stated angles explains that."""
        if self._mismatch is not None:
            return None
        frames = np.array([block.frames for block in self._sums.blocks])
        noise = self._variances * self._found.noise.sharp_random
        return find_drift(self._grid, self._sharp_blocks(), noise, frames)

    def _sharp_blocks(self) -> Array:
        """With the light of the model's companions put back."""
        shares = self._variances / np.maximum(self._variance, 1e-300)
        return self._blocks[0] + shares * sum(s.flux_ratio * s.image[0] for s in self._known)

    def _allowing_for_doubts(self, limit: Array, sources: list[Source]) -> Array:
        """The limit, raised above any companion that the calibration may have absorbed, and above
        sources that only the fit shows."""
        grid = self._grid
        for source in sources:
            if not self._search.passes(source, self._found.noise):
                separation = np.hypot(source.dx_px, source.dy_px)
                ring = np.abs(grid.separation - separation) <= 0.75 * grid.resolution_px
                limit = np.where(ring, np.maximum(limit, LIMIT_MARGIN * source.flux_ratio), limit)
        return limit / (1 - self._response.hidden(grid.separation))

    def _bootstrap_gain(self) -> float:
        grid, found = self._grid, self._found
        outside = (grid.separation >= 2 * grid.resolution_px) & (self._variance > 0)
        if not (self._subtracted.any() and outside.any()):
            return 1.0
        rest, empty = self._search.residual(found.sources), self._search.empty(found.sources)
        limits = []
        for residual in (rest + self._subtracted, rest):
            noise = self._noise_model.estimate(residual, empty, self._response.uses_pedestal)
            limits.append((noise.factor / noise.combine(self._shares).clip(1e-4))[outside])
        return float(np.median(limits[0] / limits[1]))

    def _measure_noise(self) -> None:
        self._shares = self._response.shares()
        scatter = measure_scatter(
            self._grid, self._blocks, self._variances, self._shares[0], self._response.beam_px
        )
        shared = min(scatter.persistence - 1, 1) * self.throughput.has_own_template
        tail = max(self._tail, 1 + SHARED_TAIL * shared)
        static = (self._static_ratio * self._shares[0]) ** 2 * self._variance
        self._noise_model = NoiseModel(
            self._grid, scatter, self._variance, self._shares, self._axes, tail, static
        )

    def _run_search(self, floor: Array | float = 0.0) -> None:
        total = self._blocks.sum(axis=1) - self._subtracted
        total += sum(source.flux_ratio * source.image for source in self._known)
        self._search = Search(
            self._response,
            self._noise_model,
            self._axes,
            total,
            self._side_lobes,
            self._threshold_snr,
            floor,
        )
        self._found = self._search.run(self._known)

    def _find_angle_mismatch(self) -> AngleMismatch | None:
        if self._sums.turn_difference is None:
            return None
        sharp, random = self._sharp_blocks(), self._found.noise.sharp_random
        return find_angle_mismatch(self._grid, self._sums.blocks, sharp, self._variances, random)

    def _sources(self) -> list[Source]:
        noise = self._found.noise
        return sorted(self._found.sources, key=lambda s: -self._search.significance(s, noise))

    def _rest(self) -> Array:
        """The sums without the sources. A marginal peak keeps its pedestal only under itself."""
        grid, found = self._grid, self._found
        rest = self._search.residual(found.sources, found.marginal)
        for each in found.marginal:
            distance = np.hypot(grid.x - each.dx_px, grid.y - each.dy_px) / grid.resolution_px
            rest[1:] += each.flux_ratio * each.image[1:] * np.exp(-((distance / FOOTPRINT) ** 4))
        return rest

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
            amount *= 1 + self.throughput.at(self.throughput.copied_noise, np.hypot(dx, dy))
            ratio = float(amount.sum() / variances.sum())
            uneven = (amount - ratio * variances) / variances.sum()
            self._blocks += uneven[:, None, None] * image[:, None]
            lacking = 1 - float(
                np.clip(amount.sum() / (variances.sum() * _latest(amount, variances)), 0, 1)
            )
            sources.append(Source(dx, dy, ratio, image, ratio, unmodelled_share=lacking))
        return sources

    def _ring(self, separation_px: float) -> Array:
        return np.abs(self._grid.separation - separation_px) <= 0.5

    def _contrast(self, limit: Array, share: Array, pixel_scale_mas: float) -> Contrast:
        grid = self._grid
        separation = np.arange(min(np.ceil(grid.resolution_px), grid.radius_px), grid.radius_px + 1)
        photon_limit = 5 / self._search.root_variance
        if self.throughput.has_own_template:
            photon_limit = np.full(limit.shape, np.nan)
        limit, photon_limit, share = (
            ring_medians(each, separation) for each in (limit, photon_limit, share)
        )
        return Contrast(separation, separation * pixel_scale_mas, limit, photon_limit, share)

    def _depth(self, limit: Array, pixel_scale_mas: float) -> Depth:
        separation = min(DEPTH_SEPARATION * self._grid.resolution_px, 0.8 * self._grid.radius_px)
        ring, noise = self._ring(separation), self._found.noise
        share = np.cumsum(self._variances[:, ring].sum(axis=1)) / self._variance[ring].sum()
        static = np.median((noise.static / (noise.random + noise.static))[ring])
        limits = np.median(limit[ring]) * np.sqrt((1 - static) / share + static)
        frames = np.cumsum([block.frames for block in self._sums.blocks])
        return Depth(separation * pixel_scale_mas, frames, limits)


def _latest(amounts: Array, variances: Array) -> float:
    """The flux ratio that the image model had in the last block that had any."""
    last = np.flatnonzero(amounts)[-1]
    return float(amounts[last] / variances[last])
