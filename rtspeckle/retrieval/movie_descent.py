"""A movie's cost and its gradient, in unknowns whose curvature is near 1."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.movie import MovieModel, Shots, expose, expose_back
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.shutter import moments_of
from rtspeckle.retrieval.blocks import Information
from rtspeckle.retrieval.chain import Chain, less_curvature
from rtspeckle.retrieval.fit import Fit, Knots, background_spread, fit_of, guess_levels
from rtspeckle.retrieval.lbfgs import Slopes
from rtspeckle.retrieval.likelihood import Exposure, poisson_cost
from rtspeckle.retrieval.movie_start import MovieGaussian
from rtspeckle.retrieval.prior import AMPLITUDE_CURVATURE, Dispersion

MEAN_SHARE = 0.6
"""The share of a frame's information that constrains the mean of its moments. The rest constrains
each moment separately."""


@dataclass(frozen=True)
class Problem:
    """Consecutive frames, each with its scene, and the prior on their wavefronts."""

    exposures: Sequence[Exposure]
    scenes: Sequence[Scene]
    base: Array
    """[frame, moment, n, n]: the fixed phase, in radians, to which the fitted waves are added."""
    gaussian: MovieGaussian
    r0: float
    """In pupil samples."""
    dispersion: Dispersion | None = None
    """The prior on the dispersion, which all the frames share."""


@dataclass(frozen=True)
class Estimate:
    """The unknowns of a movie's fit. A part that is None starts from the prior or from a guess."""

    levels: Array | None = None
    """[frame]: the flux, and the background in a pixel."""
    waves: Array | None = None
    """As in the `MovieGaussian`."""
    dispersion_px: Array | None = None


class MovieDescent:
    """One problem on one model. The `point` holds the waves' white noise, then each frame's flux
    and background over their spreads, and then the dispersion's unknowns."""

    def __init__(self, problem: Problem, model: MovieModel, start: Estimate) -> None:
        self._problem, self._model, gaussian = problem, model, problem.gaussian
        frames, moments = problem.base.shape[:2]
        self._shares = moments_of(moments)[1].astype(np.float32)
        self._shots = model.shots(problem.base, problem.scenes)
        self._pixels = np.array([(e.electrons, e.variance, e.weight) for e in problem.exposures])
        self._area = np.array([1, model.zoom**-2])
        """The factors of the flux and of the background on the model's samples."""
        self._shape = frames, moments, -1, *model.waves.shape
        self._departure, self._gradient = np.zeros((2, *gaussian.start.shape), np.complex64)
        self._costs, self._white_size = np.zeros(frames), 2 * gaussian.start.size
        self._dispersion_px = None if problem.dispersion is None else problem.dispersion.centre_px
        self._levels = self._guessed_levels() if start.levels is None else start.levels * self._area
        fluxes, backgrounds = self._levels.T
        spreads = [background_spread(*each[:2]) for each in self._pixels]
        self._spreads = np.transpose([np.sqrt(fluxes), spreads])

        noise = max(backgrounds.mean(), 0) + problem.exposures[0].variance[::8, ::8].mean()
        information = functools.partial(Information, model.sampling, model.waves, problem.scenes[0])
        usual = information(fluxes.mean(), noise, problem.r0)
        of_phase = usual.per_mode.ravel()
        of_waves = np.append(of_phase, AMPLITUDE_CURVATURE * of_phase)[: gaussian.start.shape[1]]
        curvature = np.outer(fluxes / fluxes.mean(), of_waves).astype(np.float32)
        of_mean, of_each = MEAN_SHARE * curvature, (1 - MEAN_SHARE) * curvature
        self._chain = Chain(gaussian.precision, self._shares, of_mean + gaussian.sensed, of_each)
        self._curvatures = np.repeat(np.stack([of_mean, of_each], axis=1), 2, axis=2)
        ratio = of_phase * usual.spectrum.ravel()
        self.measured = frames * usual.area * float(np.mean(ratio / (1 + ratio)))
        """How many unknowns the frames determine, rather than the prior."""

        self._dispersion = None
        if problem.dispersion is not None:
            in_all = information(fluxes.sum(), noise, problem.r0)
            self._dispersion = problem.dispersion.block(in_all, model.zoom)
        self._levels_end = self._white_size + 2 * frames
        extra = 0 if self._dispersion is None else len(self._dispersion.spread)
        self.point = np.zeros(self._levels_end + extra, np.float32)
        if start.waves is not None:
            white = self.point[: self._white_size].view(np.complex64).reshape(start.waves.shape)
            self._chain.whiten(start.waves - gaussian.start, white)
        if self._dispersion is not None and start.dispersion_px is not None:
            self._dispersion.locate(start.dispersion_px, self.point[self._levels_end :])

    def estimate(self) -> tuple[Array, Array, Array | None]:
        """The parts of an `Estimate`, at the last point whose cost was taken."""
        waves = self._problem.gaussian.start + self._departure
        return self._levels_at(self.point) / self._area, waves, self._dispersion_px

    def _guessed_levels(self) -> Array:
        waves, levels = self._problem.gaussian.start.reshape(self._shape), []
        for index, exposure in enumerate(self._problem.exposures):
            expose(self._shots, index, waves[index], self._model.tilts_of(self._dispersion_px))
            levels.append(guess_levels(exposure, self._shots.image))
        return np.array(levels)

    def _levels_at(self, point: Array) -> Array:
        steps = point[self._white_size : self._levels_end]
        return self._levels + self._spreads * steps.reshape(-1, 2)

    def cost(self, soft: bool, point: Array) -> tuple[float, Slopes]:
        """A `Cost`, once `soft` is given."""
        gaussian, model = self._problem.gaussian, self._model
        white, extra = point[: self._white_size], point[self._levels_end :]
        self._chain.colour(white.view(np.complex64).reshape(gaussian.start.shape), self._departure)
        arrays = gaussian.start, self._departure, gaussian.slope, self._gradient
        movies = tuple(each.view(np.float32).reshape(*self._shape[:3]) for each in arrays)
        if self._dispersion is not None:
            self._dispersion_px = self._dispersion.value(extra)
        tilts, by_levels = model.tilts_of(self._dispersion_px), self._levels_at(point)
        by_tilts, prior = np.zeros(tilts.shape, np.float32), (self._shares, self._curvatures)
        value = _frame_costs(
            self._shots,
            self._pixels,
            soft,
            *prior,
            *movies,
            tilts,
            by_tilts,
            by_levels,
            self._costs,
        )
        stiffness = 0.0 if self._dispersion is None else self._dispersion.stiffness
        # The white noise's square holds the frames' assumed curvature too, which is taken out.
        self._prior_cost = value + float(white @ white + extra @ (stiffness * extra)) / 2

        def slopes(by_point: Array) -> None:
            self._chain.colour_adjoint(self._gradient)
            np.add(white, movies[-1].ravel(), out=by_point[: self._white_size])
            by_point[self._white_size : self._levels_end] = (by_levels * self._spreads).ravel()
            if self._dispersion is not None:
                by_extra = by_point[self._levels_end :]
                self._dispersion.adjoint(model.by_dispersion(by_tilts), by_extra)
                by_extra += stiffness * extra

        return self._prior_cost + float(self._costs.sum()), slopes

    def solution(self, steps: tuple[int, ...]) -> list[Fit]:
        """The fits at the point last evaluated. Each has an equal share of the prior's cost."""
        problem, model, gaussian = self._problem, self._model, self._problem.gaussian
        levels, waves, dispersion_px = self.estimate()
        maps = model.waves.to_grids(waves.reshape(self._shape))
        maps[:, :, 0] += problem.base
        means = np.einsum("m,fm...->f...", self._shares, maps)
        motions = np.zeros((*maps.shape[:2], 2, *maps.shape[3:]), np.float32)
        motions[:, :, 2 - maps.shape[2] :] = (maps - means[:, None])[:, :, ::-1]
        at_start = np.vdot(gaussian.start, gaussian.slope).real / 2
        costs, fits = self._costs + (self._prior_cost + at_start) / len(maps), []
        for index, (flux, background) in enumerate(levels.tolist()):
            phase, log_amplitude = means[index, 0], means[index, 1] if len(means[0]) > 1 else None
            wavefront = Wavefront(phase, log_amplitude, motions[index], dispersion_px)
            evaluation = model.evaluate(wavefront, problem.scenes[index])
            fit = fit_of(wavefront, evaluation, flux, background, float(costs[index]), steps)
            knots = Knots(problem.base[index], waves.reshape(*self._shape[:3])[index])
            fits.append(replace(fit, knots=knots))
        return fits


@kernel
def _frame_costs(
    shots: Shots,
    pixels: Array,
    soft: bool,
    shares: Array,
    curvatures: Array,
    start: Array,
    departure: Array,
    slope: Array,
    gradient: Array,
    tilts: Array,
    by_tilts: Array,
    levels: Array,
    costs: Array,
) -> float:
    """Overwrite `costs` with each frame's Poisson cost, and `gradient` and `levels` with the
    derivatives in the waves and in those levels. Returns the sum of `less_curvature`.

    The four movies are [frame, moment, wave], seen as float32. Each frame's gradient is taken at
    once, while its fields are still in the cache.
    """
    half, value = shots.fields.pupil_half, 0.0
    shape = len(shares), -1, 2, half, half
    waves, by_image = np.empty_like(start[0]), np.empty_like(shots.image)
    for index in range(len(pixels)):
        for moment in range(len(waves)):
            for i in range(waves.shape[1]):
                waves[moment, i] = start[index, moment, i] + departure[index, moment, i]
        expose(shots, index, waves.view(np.complex64).reshape(shape), tilts)
        (flux, background), frame = levels[index], pixels[index]
        costs[index], levels[index, 0], levels[index, 1] = poisson_cost(
            shots.image, flux, background, frame[0], frame[1], frame[2], soft, by_image
        )
        by_waves = gradient[index]
        expose_back(shots, index, by_image, by_waves.view(np.complex64).reshape(shape), by_tilts)
        of_mean, of_each = curvatures[index, 0], curvatures[index, 1]
        value += less_curvature(shares, of_mean, of_each, departure[index], slope[index], by_waves)
    return value
