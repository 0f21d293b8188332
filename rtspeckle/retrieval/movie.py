"""The maximum a posteriori wavefront over consecutive frames, with their fluxes and backgrounds."""

import functools
from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.movie import MovieModel, expose
from rtspeckle.optics.sampling import Sampling
from rtspeckle.retrieval.draft import WIDEST_BAND, Drafts
from rtspeckle.retrieval.fit import Fit, Schedule
from rtspeckle.retrieval.inner import Inner
from rtspeckle.retrieval.lbfgs import Minimiser
from rtspeckle.retrieval.movie_descent import Estimate, MovieDescent, Problem

DRAFT_WAVELENGTHS = 0.6
"""The share of the wavelengths with which the first steps are taken."""
LAST_STEPS = 4
"""The most evaluations on the full model, after a draft."""


class MovieFitter:
    """Fits consecutive frames jointly by L-BFGS, with `moments` instants in each exposure.

    It holds work arrays, so threads must not share one.
    """

    def __init__(self, sampling: Sampling, band: Band, moments: int) -> None:
        self.model = MovieModel(sampling, band, 1.0, moments)
        self._minimiser = functools.lru_cache(maxsize=2)(Minimiser)

        @functools.lru_cache(maxsize=2)
        def drafts(inner: Sampling, resolution_px: float) -> tuple[Drafts, MovieModel]:
            made = Drafts(inner, band, resolution_px)
            return made, MovieModel(made.with_share(DRAFT_WAVELENGTHS), band, made.zoom, moments)

        self._drafts = drafts

    def image(self, problem: Problem) -> Array:
        """The first frame's (window, window) image of unit flux, at `problem.gaussian.start`."""
        model, moments = self.model, problem.base.shape[1]
        shots = model.shots(problem.base[:1], problem.scenes[:1])
        waves = problem.gaussian.start[:moments].reshape(moments, -1, *model.waves.shape)
        dispersion_px = None if problem.dispersion is None else problem.dispersion.centre_px
        expose(shots, 0, waves, model.tilts_of(dispersion_px))
        return shots.image

    def fit(
        self,
        problem: Problem,
        schedule: Schedule,
        start: Sequence[Fit] = (),
        inner: Inner | None = None,
        soft: bool = False,
    ) -> list[Fit]:
        """Minimise the frames' Poisson costs plus the prior's, and return one fit for each frame.

        Args:
            problem: The frames and the prior.
            schedule: When to stop. With its `resolution_px`, most steps are taken on a draft.
            start: Earlier fits of these frames on the same base. They give the first fluxes and
                backgrounds, and also the first waves if their movie had the same shape.
            inner: The smaller sampling that the draft uses. There is no draft without it.
            soft: As in `poisson_cost`.
        """
        limit, settled_sigma, resolution_px, steps = astuple(schedule)
        limits, settled_sigma = list(steps or (limit, LAST_STEPS)), 0.0 if steps else settled_sigma
        begun, taken = _estimate_of(start, problem), []
        if inner and (draft := self._draft_of(problem, inner, resolution_px)):
            narrowed = None if begun.waves is None else inner.narrowed(begun.waves)
            descent = MovieDescent(*draft, replace(begun, waves=narrowed))
            taken.append(self._descend(descent, limits.pop(0), settled_sigma, soft))
            levels, found, dispersion_px = descent.estimate()
            waves = problem.gaussian.start.copy() if begun.waves is None else begun.waves
            inner.insert(found, waves)
            begun = Estimate(levels, waves, dispersion_px)
        descent = MovieDescent(problem, self.model, begun)
        taken.append(self._descend(descent, limits[0], settled_sigma, soft))
        return descent.solution(tuple(taken))

    def _draft_of(
        self, problem: Problem, inner: Inner, resolution_px: float | None
    ) -> tuple[Problem, MovieModel] | None:
        """None for a wide band, or if a frame has too many masked pixels."""
        if resolution_px is None or self.model.band.width >= WIDEST_BAND:
            return None
        drafts, model = self._drafts(inner.sampling, resolution_px)
        sampled = [drafts.exposure(inner.exposure(each)) for each in problem.exposures]
        if len(exposures := [each for each in sampled if each is not None]) < len(sampled):
            return None
        scenes = [drafts.scene(inner.scene(each)) for each in problem.scenes]
        base, gaussian = inner.maps(problem.base), problem.gaussian.narrowed(inner)
        r0 = problem.r0 * inner.share
        return Problem(exposures, scenes, base, gaussian, r0, problem.dispersion), model

    def _descend(self, descent: MovieDescent, limit: int, settled_sigma: float, soft: bool) -> int:
        """Returns the number of evaluations."""
        cost, settled = (
            functools.partial(descent.cost, soft),
            descent.measured * settled_sigma**2 / 2,
        )
        return self._minimiser(len(descent.point)).run(cost, descent.point, limit, settled)[1]


def _estimate_of(fits: Sequence[Fit], problem: Problem) -> Estimate:
    if not fits:
        return Estimate()
    levels = np.array([(max(fit.flux, 1.0), fit.background) for fit in fits])
    knots, movie = np.array([fit.knots.waves for fit in fits if fit.knots]), problem.gaussian.start
    is_alike = knots.shape == (*problem.base.shape[:2], movie.shape[1])
    return Estimate(levels, knots.reshape(movie.shape) if is_alike else None)
