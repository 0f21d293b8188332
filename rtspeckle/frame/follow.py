"""Tracking a wavefront from frame to frame, by predicting how the winds carry it on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frame.lock import Lock, Locker, Target
from rtspeckle.frames import Array
from rtspeckle.retrieval.fit import Schedule
from rtspeckle.retrieval.movie_descent import Problem
from rtspeckle.retrieval.movie_start import Forecast, MovieGaussian, from_rough_phases
from rtspeckle.retrieval.registration import correlate_speckles, find_peak

EVALUATIONS = 4
"""The evaluations of a frame's fit, for each moment of the exposure."""
PHASE_ERROR = 0.03
"""The variance of each wave of a fitted phase, in rad^2 for each r0^2."""
REMEMBERED = 2
"""The number of earlier frames from which the next is predicted."""


@dataclass(frozen=True)
class TrackedFrames:
    """The frames that have been followed so far."""

    lock: Lock
    """The last frame's wavefront and misfit."""
    centre_px: Array
    """The (x, y) of its window's centre."""
    phases: Array
    waves: Array
    """The last frames' phases [frame, n, n] and waves [moment, wave], on the coarse grid."""


class Follower:
    """Fits each frame as a movie on a locker's coarse model. It belongs to one caller."""

    def __init__(self, locker: Locker) -> None:
        self._locker, self._bench = locker, locker.bench
        prior = self._bench.movie_prior(locker.prior.r0)
        self._prior = replace(prior, scintillation=locker.prior.scintillation)
        self._fitter = locker.work.movie_fitter(prior.moments)
        self._whole = locker.work.inner(locker.work.sampling)
        information = 2 * locker.fitted_flux * float(np.sum(self._bench.weights**2))
        self._forecasts = [
            Forecast(self._prior, self._fitter.model.waves, information, frames + 1)
            for frames in range(REMEMBERED)
        ]

    def start(self, target: Target, phase: Array, ahead: Sequence[Target]) -> list[TrackedFrames]:
        """Start tracking from a phase that a search found, and continue through the frames `ahead`.

        One image cannot tell a phase from its twin, -phase(-x), so both are tracked. The twin's
        winds blow the other way, so it fits the later frames worse and is dropped.

        Args:
            target: The first frame.
            phase: (n, n), its phase in radians on the coarse grid.
            ahead: The frames that follow it without a gap. There may be none.

        Returns:
            The state after each frame, from `target` on.
        """
        options = []
        for twin in phase, -phase[::-1, ::-1]:
            trails = [self._fitted(target, *self._from_phases(twin[None], sensed=False), 2)]
            for each in ahead:
                trails.append(self.step(trails[-1], each))
            options.append(trails)
        return min(options, key=lambda trails: sum(each.lock.misfit**2 for each in trails))

    def step(self, trail: TrackedFrames, target: Target) -> TrackedFrames:
        """Predict and fit the next frame, and return the new state.

        The tilt is not predicted, but measured from that frame's speckles.
        """
        bench, count = self._bench, self._fitter.model.waves.frequency.size
        # A fit does not constrain the air beyond the pupil, which blows in next. So the waves are
        # estimated again from the fitted phases.
        base, gaussian = self._from_phases(trail.phases, sensed=True)
        earlier = np.hstack([gaussian.start[:, :count], trail.waves[:, count:]])
        gaussian = self._forecasts[len(trail.phases) - 1].after(earlier)
        base += bench.tilt(trail.centre_px - target.centre_px)
        predicted = self._fitter.image(self._problem(target, base, gaussian))
        matches = correlate_speckles(target.exposure.electrons, predicted, bench.resolution_px)
        later = self._fitted(target, base + bench.tilt(find_peak(matches)[0]), gaussian, 1)
        return replace(
            later,
            phases=np.vstack([trail.phases, later.phases])[-REMEMBERED:],
            waves=np.vstack([trail.waves, later.waves])[-REMEMBERED * self._prior.moments :],
        )

    def _from_phases(self, phases: Array, sensed: bool) -> tuple[Array, MovieGaussian]:
        """Split the phases into the last one's low orders, and a prior on the rest as waves."""
        (polynomials, amounts), waves = self._bench.low_orders(phases), self._fitter.model.waves
        amounts[:, 3:] = amounts[-1, 3:]
        bases = np.tensordot(amounts, polynomials, 1)
        error = np.full(waves.shape, PHASE_ERROR * self._prior.r0**2, np.float32)
        rough = phases - bases, self._bench.star.aperture, error
        return bases[-1], from_rough_phases(self._prior, waves, self._whole, *rough, sensed)

    def _problem(self, target: Target, base: Array, gaussian: MovieGaussian) -> Problem:
        bases = np.broadcast_to(base, (1, self._prior.moments, *base.shape))
        exposure, dispersion = self._locker.dimmed(target.exposure), self._locker.prior.dispersion
        return Problem([exposure], [target.scene], bases, gaussian, self._prior.r0, dispersion)

    def _fitted(
        self, target: Target, base: Array, gaussian: MovieGaussian, effort: int
    ) -> TrackedFrames:
        schedule = Schedule(effort * EVALUATIONS * max(self._prior.moments, 2))
        problem = self._problem(target, base, gaussian)
        (fit,) = self._fitter.fit(problem, schedule, soft=True)
        assert fit.knots is not None
        lock = self._locker.lock_of(target, problem.exposures[0], fit)
        return TrackedFrames(lock, target.centre_px, fit.phase[None], fit.knots.waves)
