"""The maximum a posteriori movie of the wavefront over consecutive frames, with their levels."""

import functools
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.movie import MovieModel, quarters_of
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, Wavefront, moments_of
from rtspeckle.retrieval.blocks import Information
from rtspeckle.retrieval.chain import Chain, less_curvature
from rtspeckle.retrieval.draft import WIDEST_BAND, Drafts
from rtspeckle.retrieval.fit import Fit, Knots, Schedule, background_spread, fit_of, guess_levels
from rtspeckle.retrieval.lbfgs import Minimiser, Slopes
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost
from rtspeckle.retrieval.movie_start import Belief
from rtspeckle.retrieval.prior import AMPLITUDE_CURVATURE, Dispersion

MEAN_SHARE = 0.6
"""Of a frame's information, that which is on the mean of its moments. The rest is on each alone."""
DRAFT_WAVELENGTHS = 0.6
"""The share of the wavelengths with which the first steps are taken."""
LAST_STEPS = 4
"""On the full model."""


@dataclass(frozen=True)
class Problem:
    """Consecutive frames, and what is believed of the air in them."""

    exposures: Sequence[Exposure]
    scenes: Sequence[Scene]
    base: Array
    """[frame, moment, y, x]: the phase to which the waves add."""
    belief: Belief
    r0: float
    """In pupil samples."""
    dispersion: Dispersion | None = None
    """One for all the frames."""


@dataclass(frozen=True)
class _Stage:
    """A model, with the scenes and the frames on its samples."""

    model: MovieModel
    scenes: Sequence[Scene]
    exposures: Sequence[Exposure]


class MovieFitter:
    """L-BFGS on all the frames at once. It holds work arrays, and belongs to one caller."""

    def __init__(self, sampling: Sampling, band: Band, moments: int) -> None:
        self.model = MovieModel(sampling, band, 1.0, moments)
        self._minimiser = functools.lru_cache(maxsize=2)(Minimiser)

        @functools.cache
        def drafts(resolution_px: float) -> tuple[Drafts, MovieModel]:
            made = Drafts(sampling, band, resolution_px)
            return made, MovieModel(made.with_share(DRAFT_WAVELENGTHS), band, made.zoom, moments)

        self._drafts = drafts

    def image(self, problem: Problem) -> Array:
        """The borrowed image of the first frame, as the belief's start has it."""
        base, scene = quarters_of(problem.base[0]), problem.scenes[0]
        waves = problem.belief.start[: len(base)].reshape(len(base), -1, *self.model.waves.shape)
        dispersion_px = None if problem.dispersion is None else problem.dispersion.centre_px
        return self.model.expose(waves, base, quarters_of(scene.aperture), dispersion_px, scene)

    def fit(
        self, problem: Problem, schedule: Schedule, start: Sequence[Fit] = (), soft: bool = False
    ) -> list[Fit]:
        """Minimise the Poisson costs plus the belief's. `start` are earlier fits on the same base;
        the fit goes on from them if they are of a movie like this one."""
        limit, settled_sigma, resolution_px, steps = astuple(schedule)
        stages = [_Stage(self.model, problem.scenes, problem.exposures)]
        if resolution_px is not None and self.model.band.width < WIDEST_BAND:
            drafts, model = self._drafts(resolution_px)
            sampled = [e for each in problem.exposures if (e := drafts.exposure(each)) is not None]
            if len(sampled) == len(problem.exposures):
                stages.insert(0, _Stage(model, list(map(drafts.scene, problem.scenes)), sampled))
        descent = _Descent(problem, self.model, stages[0], start)
        minimiser, taken = self._minimiser(len(descent.point)), list[int]()
        settled = 0.0 if steps else descent.measured * settled_sigma**2 / 2
        for stage, most in zip(stages, steps or (limit, LAST_STEPS), strict=False):
            cost = functools.partial(descent.cost, stage, soft)
            is_last = stage is stages[-1]
            count = minimiser.run(cost, descent.point, most, settled, bool(taken), not is_last)[1]
            taken.append(count)
        return descent.solution(tuple(taken))


class _Descent:
    """The point holds the waves' white noise, then each frame's flux and background over their
    spreads, and then the dispersion's unknowns."""

    def __init__(
        self, problem: Problem, model: MovieModel, first: _Stage, start: Sequence[Fit]
    ) -> None:
        self._problem, self._model, belief = problem, model, problem.belief
        frames, moments = problem.base.shape[:2]
        self._shares = moments_of(moments)[1].astype(np.float32)
        self._base, self._aperture = map(quarters_of, (problem.base, problem.scenes[0].aperture))
        self._shape = frames, moments, -1, *model.waves.shape
        self._departure, self._gradient = np.zeros((2, *belief.start.shape), np.complex64)
        self._costs, self._white_size = np.zeros(frames), 2 * belief.start.size
        self._dispersion_px = None if problem.dispersion is None else problem.dispersion.centre_px
        if not start:
            self._levels = self._guessed_levels(first)
        else:
            self._levels = np.array([(max(fit.flux, 1.0), fit.background) for fit in start])
        fluxes, backgrounds = self._levels.T
        spreads = [background_spread(each.electrons, each.variance) for each in problem.exposures]
        self._spreads = np.transpose([np.sqrt(fluxes), spreads])

        noise = max(backgrounds.mean(), 0) + problem.exposures[0].variance[::8, ::8].mean()
        information = functools.partial(Information, model.sampling, model.waves, problem.scenes[0])
        usual = information(fluxes.mean(), noise, problem.r0)
        of_phase = usual.per_mode.ravel()
        of_waves = np.append(of_phase, AMPLITUDE_CURVATURE * of_phase)[: belief.start.shape[1]]
        curvature = np.outer(fluxes / fluxes.mean(), of_waves).astype(np.float32)
        of_mean, of_each = MEAN_SHARE * curvature, (1 - MEAN_SHARE) * curvature
        self._chain = Chain(belief.precision, self._shares, of_mean + belief.sensed, of_each)
        self._curvatures = np.repeat([of_mean, of_each], 2, axis=2).swapaxes(0, 1)
        ratio = of_phase * usual.spectrum.ravel()
        self.measured = frames * usual.area * float(np.mean(ratio / (1 + ratio)))
        """How many unknowns the frames determine, rather than the prior."""

        self._dispersion = None
        if problem.dispersion is not None:
            self._dispersion = problem.dispersion.block(
                information(fluxes.sum(), noise, problem.r0)
            )
        self._levels_end = self._white_size + 2 * frames
        extra = 0 if self._dispersion is None else len(self._dispersion.spread)
        self.point = np.zeros(self._levels_end + extra, np.float32)
        earlier = np.array([each.knots.waves for each in start if each.knots])
        if earlier.shape == (frames, moments, belief.start.shape[1]):
            white = self._chain.whiten(earlier.reshape(belief.start.shape) - belief.start)
            self.point[: self._white_size] = white.view(np.float32).ravel()

    def _guessed_levels(self, stage: _Stage) -> Array:
        waves, levels = self._problem.belief.start.reshape(self._shape), []
        for index, (scene, exposure) in enumerate(zip(stage.scenes, stage.exposures, strict=True)):
            light = waves[index], self._base[index], self._aperture, self._dispersion_px
            levels.append(guess_levels(exposure, stage.model.expose(*light, scene)))
        return np.array(levels) * (1, stage.model.zoom**2)

    def _levels_at(self, point: Array) -> Array:
        steps = point[self._white_size : self._levels_end]
        return self._levels + self._spreads * steps.reshape(-1, 2)

    def cost(self, stage: _Stage, soft: bool, point: Array) -> tuple[float, Slopes]:
        """Each frame's gradient is taken at once, while its fields are still in the cache."""
        belief, model, area = self._problem.belief, stage.model, stage.model.zoom**-2
        white, extra = point[: self._white_size], point[self._levels_end :]
        self._chain.colour(white.view(np.complex64).reshape(belief.start.shape), self._departure)
        arrays = belief.start, self._departure, self._gradient
        start, departure, gradient = (each.reshape(self._shape) for each in arrays)
        parts = [
            each.view(np.float32).reshape(*self._shape[:3])
            for each in (self._departure, belief.slope, self._gradient)
        ]
        if self._dispersion is not None:
            self._dispersion_px = self._dispersion.value(extra)
        by_image, waves = np.empty_like(stage.exposures[0].electrons), np.empty_like(start[0])
        by_levels, by_dispersion = np.empty_like(self._levels), np.zeros((2, 2))
        # The white noise's square holds the frames' assumed curvature too, which is taken out.
        value = float(white @ white) / 2
        for index, (flux, background) in enumerate(self._levels_at(point).tolist()):
            scene, exposure = stage.scenes[index], stage.exposures[index]
            np.add(start[index], departure[index], out=waves)
            light = waves, self._base[index], self._aperture, self._dispersion_px
            pixels = exposure.electrons, exposure.variance, exposure.weight
            self._costs[index], *by_levels[index] = poisson_cost(
                model.expose(*light, scene), flux, background * area, *pixels, soft, by_image
            )
            by_dispersion += model.expose_back(scene, by_image, gradient[index])
            value += less_curvature(
                self._shares, *self._curvatures[index], *(each[index] for each in parts)
            )
        stiffness = 0.0 if self._dispersion is None else self._dispersion.stiffness
        self._prior_cost = value + float(np.sum(stiffness * extra**2)) / 2

        def slopes(by_point: Array) -> None:
            self._chain.colour_adjoint(self._gradient)
            np.add(white, parts[2].ravel(), out=by_point[: self._white_size])
            by_levels[:] *= self._spreads * (1, area)
            by_point[self._white_size : self._levels_end] = by_levels.ravel()
            if self._dispersion is not None:
                self._dispersion.adjoint(by_dispersion, by_point[self._levels_end :])
                by_point[self._levels_end :] += stiffness * extra

        return self._prior_cost + float(self._costs.sum()), slopes

    def solution(self, steps: tuple[int, ...]) -> list[Fit]:
        """At the last point whose cost was taken. The frames share the prior's cost evenly."""
        problem, model, belief = self._problem, self._model, self._problem.belief
        waves = belief.start + self._departure
        maps = model.waves.to_grids(waves.reshape(self._shape))
        maps[:, :, 0] += problem.base
        means = np.einsum("m,fm...->f...", self._shares, maps)
        motions = np.zeros((*maps.shape[:2], 2, *maps.shape[3:]), np.float32)
        motions[:, :, 2 - maps.shape[2] :] = (maps - means[:, None])[:, :, ::-1]
        at_start = np.vdot(belief.start, belief.slope).real / 2
        costs, fits = self._costs + (self._prior_cost + at_start) / len(maps), []
        for index, (flux, background) in enumerate(self._levels_at(self.point).tolist()):
            phase, log_amplitude = means[index, 0], means[index, 1] if len(means[0]) > 1 else None
            wavefront = Wavefront(phase, log_amplitude, motions[index], self._dispersion_px)
            evaluation = model.evaluate(wavefront, problem.scenes[index])
            fit = fit_of(wavefront, evaluation, flux, background, float(costs[index]), steps)
            knots = Knots(problem.base[index], waves.reshape(*self._shape[:3])[index])
            fits.append(replace(fit, knots=knots))
        return fits
