"""A frame's part in the statistics that take the frame as their own template.

Both have their throughput measured as the fit's is: by planting copies of the frame in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.search import OWN_TEMPLATE_LIMIT
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery, choose_sites, measure_recovery
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.cutout import Cutout, cut_out, find_halo, pixels_of
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.frame.score import maps_on_sky, reach_of, to_sky
from rtspeckle.frame.shares import speckle_jobs_for
from rtspeckle.frame.unconfirmed import UnconfirmedFit
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.learned import Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.brightness import PAIR_RATIO
from rtspeckle.interferometry.correlations import Correlations, Pixels, correlate
from rtspeckle.interferometry.lags import lag_grid
from rtspeckle.interferometry.weighted import Terms, WeightedStatistic, correlate_images
from rtspeckle.optics.scene import Companion

FAINT_SHARE = 0.02
"""Of the planted companions' flux ratios: so faint, they leave their own weights as they are."""
Estimator = Callable[[Array], Terms]
"""From the light of a cutout."""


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

    def scores(self, frame: Frame, frames_used: int, is_fitted: bool) -> SpeckleScores:
        """A frame that `is_fitted` with a confirmed wavefront needs no other fit.

        Raises UnusableFrameError for a frame with no star, or of another size.
        """
        speckles, settings = self.speckles, self._instrument.config.detection
        if frame.science.shape != speckles.frame_shape:
            raise UnusableFrameError(RESIZED)
        pixels = pixels_of(self._instrument, frame)
        cutout = self.cutout(pixels, frame.angle_deg)
        jobs = speckle_jobs_for(frame.id, frames_used, settings)
        rng = np.random.default_rng([settings.seed, frame.id, 2])
        weighted = unconfirmed = correlations = None
        if not speckles.spectrum_only:
            weighted = self.weighted(cutout, frame.angle_deg, rng, jobs.injection_weight)
        if speckles.fits and not (is_fitted or speckles.spectrum_only):
            fit = self._unconfirmed = self._unconfirmed or UnconfirmedFit(
                self._instrument, speckles
            )

            def terms(light: Array) -> Terms:
                return fit.terms(light, cutout.cover, frame.id)

            unconfirmed = self._score(terms, cutout, frame.angle_deg, rng, jobs.refit_weight, False)
        has_pair = any(each.flux_ratio > PAIR_RATIO / 10 for each in speckles.companions)
        if speckles.spectrum_only or (jobs.spectrum and (has_pair or not is_fitted)):
            correlations = correlations_of(self._instrument, pixels, cutout.halo.centre_px, frame)
        excess = self._instrument.config.camera.excess_noise_factor**2
        centre_px = tuple(cutout.halo.centre_px.tolist())
        return SpeckleScores(cutout.flux * excess, centre_px, weighted, unconfirmed, correlations)

    def cutout(self, pixels: Pixels, angle_deg: float) -> Cutout:
        """The star, without its companions unless they rival it."""
        speckles = self.speckles
        companions = [each.turned(angle_deg) for each in speckles.companions]
        halo = find_halo(pixels, speckles.halo_px, companions)
        sizes_px = speckles.window_px, speckles.filter.resolution_px, speckles.halo_px
        return cut_out(pixels, halo, *sizes_px, () if speckles.spectrum_only else companions)

    def weighted(
        self, cutout: Cutout, angle_deg: float, rng: np.random.Generator, weight: float
    ) -> Score:
        """The weighted statistic. With a `weight` above 0, its throughput is measured too."""

        def terms(light: Array) -> Terms:
            return self._weighted.terms(light, cutout.cover)

        return self._score(terms, cutout, angle_deg, rng, weight, is_smooth=True)

    def _score(
        self,
        estimator: Estimator,
        cutout: Cutout,
        angle_deg: float,
        rng: np.random.Generator,
        weight: float,
        is_smooth: bool,
    ) -> Score:
        """A statistic that `is_smooth` in the light shows the faintest planted companion. A fit
        from a random start is not, and shows only those that stand above its jitter."""
        grid, companions = self._grid, self.speckles.companions
        terms, reach_px = estimator(cutout.light), reach_of(grid, angle_deg)
        statistic = correlate_images(terms.template, terms.weighted, reach_px)
        variance = correlate_images(terms.template**2, terms.weights, reach_px)
        # Taking a companion out has given the star all the light, and magnified every other one.
        magnified = np.float32(1 / (1 - sum(each.flux_ratio for each in companions)))
        searched = [each for each in companions if is_searched(grid, each)]
        maps = maps_on_sky(grid, statistic / magnified, variance, angle_deg, searched)
        variance = grid.crop(maps.variance)
        if not weight or not (sites := choose_sites(grid, variance, rng, True, mirrored=True)):
            return Score(maps)

        def change(planted: list[tuple[int, int, float]]) -> Array:
            turned = [Companion(*site).turned(angle_deg) for site in planted]
            after = estimator(
                cutout.light + shifted_copies(cutout.light, turned) * (cutout.cover > 0)
            )
            changed = correlate_images(after.template, after.weighted, reach_px) - statistic
            return to_sky(grid, changed, angle_deg)

        noise = correlate_images(terms.template_noise, terms.weights, reach_px)
        light_share = 1 - grid.crop(to_sky(grid, noise, angle_deg)) / (variance + 1e-30)
        faint = bright = [(dx, dy, abs(ratio)) for dx, dy, ratio in sites]
        changes = [change(bright)] * 2
        if is_smooth:
            faint = [(dx, dy, FAINT_SHARE * ratio) for dx, dy, ratio in sites]
            changes[0] = change(faint)
        return Score(maps, _recovery(grid, (faint, bright), changes, variance, light_share, weight))


def is_searched(grid: OffsetGrid, companion: Companion) -> bool:
    """Whether these statistics can measure it. Any other stays in the model as it was found."""
    is_clear = np.hypot(companion.dx_px, companion.dy_px) > OWN_TEMPLATE_LIMIT * grid.resolution_px
    return bool(is_clear) and grid.holds(companion.dx_px, companion.dy_px)


def _recovery(
    grid: OffsetGrid,
    sites: tuple[list[tuple[int, int, float]], ...],
    changes: list[Array],
    variance: Array,
    light_share: Array,
    weight: float,
) -> Recovery:
    """From faint and from bright copies. A copy brings the frame's noise along, which the template
    matches too, so a real companion has only the `light_share` of a copy's response."""
    opposite = [(-dx, -dy, ratio) for dx, dy, ratio in sites[0]]
    faint, mirrored, bright = (
        measure_recovery(grid, planted, change, variance, None, weight)
        for planted, change in (
            (sites[0], changes[0]),
            (opposite, changes[0]),
            (sites[1], changes[1]),
        )
    )
    shares = np.array(
        [light_share[dy + grid.radius_px, dx + grid.radius_px] for dx, dy, _ in sites[0]]
    )
    peaks, copied = faint.peaks.copy(), faint.peaks[:, 2]
    peaks[:, 2:] *= shares[:, None]
    ratios = [ratio for *_, ratio in sites[1]]
    more = [mirrored.peaks[:, 2] * shares, copied, bright.peaks[:, 2] * shares, ratios]
    return replace(faint, peaks=peaks, own_template=np.transpose(more))


def correlations_of(
    instrument: Instrument, pixels: Pixels, centre_px: Array, frame: Frame
) -> Correlations:
    """A frame's part of the power spectrum and of the third moment."""
    grid = lag_grid(instrument.grid(frame.science.shape).radius_px, instrument.resolution_px)
    light = pixels.light * instrument.config.camera.excess_noise_factor**2
    return correlate(grid, replace(pixels, light=light), centre_px, frame.angle_deg)
