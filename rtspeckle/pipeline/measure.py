"""The statistic of a fitted frame, and the refits that measure its bias and its throughput."""

import functools
from dataclasses import replace

import numpy as np

from rtspeckle.calibration.bench import Learned
from rtspeckle.calibration.frame_model import FrameModel
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.calibration.solve import Solution
from rtspeckle.detection import bootstrap
from rtspeckle.detection.grid import value_at
from rtspeckle.detection.halo import MIN_D_OVER_R0, Pedestal, Seeing
from rtspeckle.detection.statistic import Statistic
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery, choose_sites, measure_recovery
from rtspeckle.frames import Array
from rtspeckle.optics.image import Companion
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.pipeline.planting import shifted_copies
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.goodness import goodness_of_fit
from rtspeckle.retrieval.likelihood import Exposure, weights_of

_statistic = functools.lru_cache(maxsize=2)(Statistic)
_pedestal = functools.lru_cache(maxsize=2)(Pedestal)


def pedestal_of(instrument: Instrument, learned: Learned) -> Pedestal | None:
    """The shape of a companion's pedestal, where the seeing is known and wide enough for one."""
    typical = learned.conditions
    d_over_r0 = instrument.config.telescope.diameter_m / typical.r0_m
    if instrument.config.wfs is None or d_over_r0 < MIN_D_OVER_R0:
        return None
    seeing = Seeing(
        d_over_r0, typical.flux_e, typical.noise_variance_e2, learned.sampling.window_px
    )
    return _pedestal(instrument.grid(learned.frame_shape), seeing)


class FrameStatistic:
    """Made while the image model is still at the solution's phase."""

    def __init__(self, model: FrameModel, solution: Solution, angle_deg: float) -> None:
        self._model, self._solution, self._angle_deg = model, solution, angle_deg
        self._grid = grid = model.instrument.grid(model.learned.frame_shape)
        # The corners of a turned map come from further out.
        reach = int(np.ceil(np.sqrt(2) * grid.reach_px)) if angle_deg else grid.reach_px
        self._statistic = _statistic(model.learned.sampling.window_px, reach)
        exposure, fit = solution.sighting.exposure, solution.fit
        self._star, weights = self._star_of(fit), weights_of(exposure, fit.expected)
        residual = (exposure.electrons - fit.expected) * weights
        score, variance = self._statistic.score_and_variance(self._star, residual, weights)
        trim = reach - grid.reach_px
        on_detector = score[trim:-trim, trim:-trim].copy() if trim else None
        variance = np.maximum(self._to_sky(variance), 0)
        modelled = []
        for known in model.learned.companions:
            amount = known.flux_ratio * float(value_at(variance, known.dx_px, known.dy_px))
            if amount > 0:
                modelled.append([amount, amount * known.dx_px, amount * known.dy_px])
        self.maps = Maps(self._to_sky(score), variance, modelled, angle_deg, on_detector)

    def draw_bias(self, rng: np.random.Generator) -> Array:
        """One bootstrap estimate of this frame's bias."""
        model, fit, sighting = self._model, self._solution.fit, self._solution.sighting
        settings = model.instrument.config

        def draw(phase: Array) -> tuple[Array, Array]:
            expected = model.image.forward(phase) * np.float32(fit.flux) + np.float32(
                fit.background
            )
            truth = Fit(phase, fit.flux, fit.background, expected, 0.0, 0)
            exposure = bootstrap.draw_frame(sighting.exposure, expected, rng)
            true_score = self._score(exposure, truth)
            # From the same start and by the same rule, so that stopping early is part of the bias.
            refit = model.fit(replace(sighting, exposure=exposure))
            return self._score(exposure, refit) - true_score, refit.phase

        estimator = (
            bootstrap.three_term
            if settings.detection.bootstrap == "three-term"
            else bootstrap.one_draw
        )
        return self._to_sky(estimator(draw, fit.phase))

    def recover(self, rng: np.random.Generator, weight: float) -> Recovery | None:
        """Plant companions in the frame, fit it again, and see what comes back."""
        grid, solution, model = self._grid, self._solution, self._model
        exposure, variance = solution.sighting.exposure, grid.crop(self.maps.variance)
        sites = choose_sites(grid, variance, rng, signed=solution.sighting.sensed is not None)
        if not sites:
            return None
        # The two fits must go step for step, or their difference would be mostly jitter.
        plain, before = solution.fit, self.maps.statistic
        if solution.evaluations != plain.evaluations:
            plain = model.fit(solution.sighting)
            if goodness_of_fit(exposure, plain.expected, model.core) > 1.2 * solution.goodness:
                return None
            before = self._to_sky(self._score(exposure, plain))
        # The star as the camera saw it, with whatever the model misses of it.
        star = self._star + (exposure.electrons - solution.fit.expected) * exposure.valid
        planted = [Companion(*site).turned(self._angle_deg) for site in sites]
        light = shifted_copies(star, planted) - np.float32(sum(site[2] for site in sites)) * star
        exposure = exposure.with_electrons(exposure.electrons + light * exposure.valid)
        refit = model.fitter.fit(exposure, solution.sighting.prior, limit=plain.evaluations)
        change = self._to_sky(self._score(exposure, refit)) - before
        pedestal = pedestal_of(model.instrument, model.learned)
        return measure_recovery(grid, sites, change, variance, pedestal, weight)

    def _star_of(self, fit: Fit) -> Array:
        """The template: all the light as one star."""
        if self._model.image.companions:
            return self._model.image.point_image() * np.float32(fit.flux)
        return fit.expected - np.float32(fit.background)

    def _score(self, exposure: Exposure, fit: Fit) -> Array:
        residual = (exposure.electrons - fit.expected) * weights_of(exposure, fit.expected)
        return self._statistic.score(self._star_of(fit), residual)

    def _to_sky(self, on_detector: Array) -> Array:
        if not self._angle_deg:
            return on_detector
        return warp(
            on_detector, rotation(self._angle_deg), np.zeros(2), 2 * self._grid.reach_px + 1
        )
