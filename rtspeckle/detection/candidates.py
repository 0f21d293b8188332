"""A source as a candidate: its errors, and the evidence that tells it from an artefact."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.config.sky import Sky
from rtspeckle.detection.grid import value_at
from rtspeckle.detection.peak_fit import CHOSEN_PLACE, Source
from rtspeckle.detection.response import Response
from rtspeckle.detection.result import WAVEFRONT_FIT, Candidate
from rtspeckle.detection.search import Findings, Search
from rtspeckle.detection.sums import Sums
from rtspeckle.detection.throughput import Throughput
from rtspeckle.frames import Array

SATURATION_ERROR = 0.25
"""The relative error of the correction for saturation, even if its onset is known."""
MODEL_ERROR = 3e-3
"""The floor of a bright companion's errors: as a share of its flux and of its width."""


@dataclass(frozen=True)
class Labels:
    """What a result needs beside the sums."""

    pixel_scale_mas: float
    resolution_px: float
    photons: float
    sky: Sky
    method: str = WAVEFRONT_FIT


def position_angle_deg(dx_px: float, dy_px: float, sky: Sky) -> float:
    """East of north."""
    angle = np.degrees(np.arctan2(dy_px, dx_px)) - sky.north_angle_deg
    return float((-angle if sky.mirror else angle) % 360)


def false_alarm_probability(height: float, area: float) -> float:
    """That a smooth Gaussian field has a peak of so many sigma. Its area is in units of the square
    of a peak's Gaussian sigma."""
    return float(-np.expm1(-area * height * np.exp(-(height**2) / 2) / (2 * np.pi) ** 1.5))


class Describer:
    """Turns the sources of one search into candidates."""

    def __init__(
        self, search: Search, found: Findings, response: Response, sums: Sums, blocks: Array
    ) -> None:
        """`blocks` is (part, block, y, x), as filtered."""
        self._search, self._found, self._response = search, found, response
        self._noise = found.noise
        self._grid, self._sums, self._blocks = response.grid, sums, blocks
        self._variances = np.array([self._grid.crop(block.variance) for block in sums.blocks])

    def flux_ratio(
        self, source: Source, factor: float = 1.0, throughput: Throughput | None = None
    ) -> float:
        """The true flux ratio of a source, corrected for the response's saturation.

        Its linear estimate is first multiplied by `factor`. `throughput` replaces the run's.
        """
        variance = value_at(self._variances, source.dx_px, source.dy_px).sum() / self._sums.frames
        linear, throughput = factor * source.flux_ratio, throughput or self._response.throughput
        separation_px = np.hypot(source.dx_px, source.dy_px)
        return float(
            throughput.unsaturated(linear, separation_px, variance, source.unmodelled_share)
        )

    def candidate(self, source: Source, labels: Labels) -> Candidate:
        """Also of a source that is weak or negative here, which another method has found."""
        search, noise, scale = self._search, self._noise, labels.pixel_scale_mas
        snr = search.significance(source, noise)
        separation = float(np.hypot(source.dx_px, source.dy_px))
        sharp_snr = max(search.sharp_significance(source, noise), 1.0)
        # Choosing the place at which the peak is highest lifts it by 1 / S/N.
        unlifted = 1.0 if source.pinned else 1 - 1 / sharp_snr**2
        flux_ratio, noise_error = self.flux_ratio(source, unlifted), 1 / max(abs(snr), 1e-9)
        higher = self.flux_ratio(source, unlifted, self._response.throughput.more_saturated())
        correction = flux_ratio - unlifted * source.flux_ratio
        saturated = np.hypot(SATURATION_ERROR * correction, higher - flux_ratio)
        unmodelled = abs(1 - source.modelled_ratio / (source.flux_ratio or np.inf))
        systematic = np.hypot(self._response.relative_error(separation, unmodelled), MODEL_ERROR)
        own_scatter = unmodelled * search.lobes.under_peak
        systematic = np.hypot(systematic, own_scatter)
        # Saturation makes the upper error the larger one.
        upper = self.flux_ratio(source, unlifted + np.hypot(noise_error, systematic))
        # A matched filter's peak moves by its width over its S/N. Filtering narrows it a little.
        beam_px, smoothing_px = self._response.beam_px, self._grid.smoothing_px
        width_px = beam_px / np.sqrt(1 + beam_px**2 / (beam_px**2 + smoothing_px**2))
        # That is a lower bound, which a fit to a few pixels misses at low S/N.
        wander = np.sqrt(1 + 4 / sharp_snr**2) / sharp_snr
        error_px = float(width_px * np.hypot(wander, np.hypot(own_scatter, MODEL_ERROR)))
        # A pedestal may be another source's, so it does not count against chance.
        height = min(np.sqrt(snr**2 + CHOSEN_PLACE), sharp_snr)
        frames, growth, halves, difference = self._history(source, snr, own_scatter)
        return Candidate(
            dx_px=source.dx_px,
            dy_px=source.dy_px,
            position_error_px=error_px,
            separation_mas=separation * scale,
            separation_error_mas=error_px * scale,
            position_angle_deg=position_angle_deg(source.dx_px, source.dy_px, labels.sky),
            position_angle_error_deg=float(np.degrees(error_px / separation)),
            snr=snr,
            flux_ratio=flux_ratio,
            flux_ratio_error=float(np.hypot(upper - flux_ratio, saturated)),
            false_alarm_probability=false_alarm_probability(
                height, self._grid.x.size / width_px**2
            ),
            growth_frames=tuple(frames.tolist()),
            growth_snr=tuple(growth.tolist()),
            halves_snr=tuple(halves.tolist()),
            halves_difference_sigma=difference,
            turns_with_sky=self._turns_with_sky(source),
            method=labels.method,
            ambiguous=search.is_ambiguous(source, self._found),
        )

    def _history(
        self, source: Source, snr: float, own_scatter: float
    ) -> tuple[Array, Array, Array, float]:
        """Frames and S/N after each block; the halves' S/N, and their difference in sigma.

        `own_scatter` is the share by which the source's own speckles make its peak uncertain.
        """
        search, noise = self._search, self._noise
        shares = value_at(self._variances, source.dx_px, source.dy_px)
        shares = shares / shares.sum()
        heights = noise.combine(search.sample(source, self._blocks))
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
            variance = (1 - static + (own_scatter * snr) ** 2) * np.sum(1 / half_shares)
            difference = abs(ratios[0] - ratios[1]) / np.sqrt(variance)
        growth = np.cumsum(heights) / spread(np.cumsum(shares))
        return frames, growth, half_heights / spread(half_shares), float(difference)

    def _turns_with_sky(self, source: Source) -> bool | None:
        """Whether the peak is higher on the sky than anywhere along its arc on the detector."""
        grid, (mean, spread) = self._grid, self._sums.turn()
        at = complex(source.dx_px, source.dy_px)
        if self._sums.turn_difference is None or spread * abs(at) < 0.4 * grid.resolution_px:
            return None
        statistic = sum(block.statistic for block in self._sums.blocks)
        fixed = grid.split(statistic + self._sums.turn_difference)[0]
        fixed /= self._search.root_variance
        reach, beam = min(2 * spread, np.pi), self._response.beam_px / abs(at)
        arc = at * np.exp(1j * (mean + np.linspace(-reach, reach, 81 + int(4 * reach * abs(at)))))
        # The light that the image model took out lay smeared along the arc, or after a meridian
        # flip at two places.
        turns = np.array([block.turn for block in self._sums.blocks])
        apart = np.angle(turns * turns[:, None].conj()) / beam
        gathered = np.max(np.exp(-(apart**2) / 2) @ np.abs(turns)) / self._sums.frames
        smeared = max(1 / np.hypot(1, spread / beam), gathered * (spread > 1))
        share = source.modelled_ratio / (source.flux_ratio or np.inf)
        modelled = source.sharp_height * share * smeared
        highest = max(value_at(fixed, place.real, place.imag) for place in arc)
        return bool(source.sharp_height > highest + modelled)
