"""The two statistics that need no confirmed wavefront, and use the frame as their own template.

They are the weighted statistic of speckle interferometry, and the unconfirmed fit. The throughput
of both is measured by planting copies of the frame in it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.search import OWN_TEMPLATE_LIMIT
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.copies import Estimator, Trial
from rtspeckle.frame.cutout import Cutout, cut_out, find_halo, near_star, pixels_of
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.frame.score import maps_on_sky, reach_of
from rtspeckle.frame.shares import speckle_jobs_for
from rtspeckle.frame.unconfirmed import UnconfirmedFit
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.learned import Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.brightness import PAIR_RATIO
from rtspeckle.interferometry.correlations import Correlations, Pixels, correlate
from rtspeckle.interferometry.lags import lag_grid
from rtspeckle.interferometry.weighted import WeightedStatistic, correlate_images
from rtspeckle.optics.scene import Companion

FAINT_SHARE = 0.1
"""The weighted statistic's planted copies have this share of the usual flux ratio, so that they do
not change their own weights."""


@dataclass(frozen=True)
class Score:
    """One statistic of one frame. A share of the frames has a `recovery`."""

    maps: Maps
    recovery: Recovery | None = None


@dataclass(frozen=True)
class SpeckleScores:
    """What a frame gives without a confirmed wavefront."""

    flux_e: float
    centre_px: tuple[float, ...]
    weighted: Score | None = None
    unconfirmed: Score | None = None
    correlations: Correlations | None = None
    """For the power spectrum."""


class SpeckleScorer:
    """Scores frames under one description of their speckles. It belongs to one caller."""

    def __init__(self, instrument: Instrument, speckles: Speckles) -> None:
        self.speckles, self._instrument = speckles, instrument.with_gain(speckles.gain_e_per_adu)
        self._grid = instrument.grid(speckles.frame_shape)
        self._weighted = WeightedStatistic(speckles.filter, speckles.window_px)
        self._unconfirmed: UnconfirmedFit | None = None

    def scores(self, frame: Frame, frames_used: int, weighted_only: bool) -> SpeckleScores:
        """Compute a frame's statistics, and do its share of the extra work.

        Args:
            frame: The raw frame.
            frames_used: The number of frames that the run has used so far, which sets the shares.
            weighted_only: Whether to skip the unconfirmed fit, and the power spectrum unless the
                star is a pair. That suits a frame with a confirmed wavefront, and one that a live
                run has no time to fit.

        Raises:
            UnusableFrameError: The frame has no star, or another shape than the run's.
        """
        speckles, settings = self.speckles, self._instrument.config.detection
        if frame.science.shape != speckles.frame_shape:
            raise UnusableFrameError(RESIZED)
        pixels = pixels_of(self._instrument, frame)
        cutout = self.cutout(pixels, frame.angle_deg)
        jobs = speckle_jobs_for(frame.id, frames_used, settings)
        weighted = unconfirmed = correlations = None
        if not speckles.spectrum_only:
            weighted = self.weighted(cutout, frame, jobs.injection_weight)
            if speckles.fits and not weighted_only:
                unconfirmed = self._fitted(cutout, frame, jobs.refit_weight, weighted.maps)
        has_pair = any(each.flux_ratio > PAIR_RATIO / 10 for each in speckles.companions)
        if speckles.spectrum_only or (jobs.spectrum and (has_pair or not weighted_only)):
            correlations = correlations_of(
                self._instrument, pixels, cutout.halo.centre_px, speckles.halo_px, frame
            )
        excess = self._instrument.config.camera.excess_noise_factor**2
        centre_px = tuple(cutout.halo.centre_px.tolist())
        return SpeckleScores(cutout.flux * excess, centre_px, weighted, unconfirmed, correlations)

    def cutout(self, pixels: Pixels, angle_deg: float) -> Cutout:
        """Cut out the star, and subtract its companions unless only the power spectrum is used."""
        speckles = self.speckles
        companions = [each.turned(angle_deg) for each in speckles.companions]
        halo = find_halo(pixels, speckles.halo_px, companions)
        sizes_px = speckles.window_px, speckles.filter.resolution_px, speckles.halo_px
        return cut_out(pixels, halo, *sizes_px, () if speckles.spectrum_only else companions)

    def weighted(self, cutout: Cutout, frame: Frame, weight: float) -> Score:
        """The weighted statistic. With a `weight` above 0, its throughput is measured too."""
        return self._score(partial(self._weighted.terms, cover=cutout.cover), cutout, frame, weight)

    def _fitted(self, cutout: Cutout, frame: Frame, weight: float, weighted: Maps) -> Score:
        """The statistic of the unconfirmed fit. `weight` is as in `weighted`."""
        if self._unconfirmed is None:
            self._unconfirmed = UnconfirmedFit(self._instrument, self.speckles)
        start = self._unconfirmed.start(cutout.light, cutout.cover, frame.id)
        estimator = partial(self._unconfirmed.terms, cover=cutout.cover, start=start)
        return self._score(estimator, cutout, frame, weight, weighted.variance)

    def _score(
        self,
        estimator: Estimator,
        cutout: Cutout,
        frame: Frame,
        weight: float,
        information: Array | None = None,
    ) -> Score:
        """Compute one statistic's maps and, if `weight` is above 0, its throughput.

        A fit's result jitters, so its planted copies must be bright. They are scaled by
        `information`, the weighted statistic's variance map. Without it the copies are faint.
        """
        grid, companions, angle_deg = self._grid, self.speckles.companions, frame.angle_deg
        terms, reach_px = estimator(cutout.light), reach_of(grid, angle_deg)
        statistic = correlate_images(terms.template, terms.weighted, reach_px)
        variance = correlate_images(terms.template**2, terms.weights, reach_px)
        # Taking a companion out has given the star all the light, and magnified every other one.
        star_share = np.float32(1 - sum(each.flux_ratio for each in companions))
        searched = [each for each in companions if is_searched(grid, each)]
        maps = maps_on_sky(grid, statistic * star_share, variance, angle_deg, searched)
        if not weight:
            return Score(maps)
        rng = np.random.default_rng([self._instrument.config.detection.seed, frame.id, 2])
        trial = Trial(
            grid, estimator, cutout, angle_deg, terms, statistic, grid.crop(maps.variance)
        )
        information = maps.variance / FAINT_SHARE**2 if information is None else information
        return Score(maps, trial.recovery(grid.crop(information), rng, weight))


def is_searched(grid: OffsetGrid, companion: Companion) -> bool:
    """Whether these statistics can measure a companion: it must be on the maps and not too near the
    star. Any other companion keeps the values with which it entered the model."""
    is_clear = np.hypot(companion.dx_px, companion.dy_px) > OWN_TEMPLATE_LIMIT * grid.resolution_px
    return bool(is_clear) and grid.holds(companion.dx_px, companion.dy_px)


def correlations_of(
    instrument: Instrument, pixels: Pixels, centre_px: Array, halo_px: float, frame: Frame
) -> Correlations:
    """A frame's contribution to the power spectrum and to the third moment.

    `centre_px` is the star's (x, y) in `pixels`, and `halo_px` is its half-light radius.
    """
    grid = lag_grid(instrument.grid(frame.science.shape).radius_px, instrument.resolution_px)
    pixels, origin = near_star(pixels, centre_px, halo_px, grid.radius_px)
    light = pixels.light * instrument.config.camera.excess_noise_factor**2
    return correlate(grid, replace(pixels, light=light), centre_px - origin, frame.angle_deg)
