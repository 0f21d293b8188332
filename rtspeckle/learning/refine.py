"""Rounds of fitting a few frames and correcting the bench from what the fits leave."""

import copy
from dataclasses import replace

import numpy as np

from rtspeckle.frame.lines import without_lines
from rtspeckle.frame.movie import sequences_of
from rtspeckle.frame.predict import observe, shifted
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Observation, Prepared, Solution
from rtspeckle.frame.sensitivity import (
    Equations,
    OpticsProbe,
    alignment_equations,
    alignment_slopes,
)
from rtspeckle.frame.sky_evidence import sky_evidence
from rtspeckle.frame.solve import OUTLIER_PASSES, fit_sequence
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.instrument.learned import Learned, SkyModel
from rtspeckle.instrument.tolerances import alignment_spread, bounded, optics_spread
from rtspeckle.learning.rough import register
from rtspeckle.learning.sky_updates import follow_sky, with_sky
from rtspeckle.learning.static_phase import smooth_static
from rtspeckle.optics.scene import Companion
from rtspeckle.optics.warp import rotation
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.goodness import find_outliers


class Refinement:
    """Alternates between the frames' phases and what they share, and keeps both."""

    def __init__(self, bench: Bench, work: Workspace, samples: list[Prepared]) -> None:
        self.bench, self.work, self.samples = bench, work, samples
        self.fitted: list[Solution] = []
        self._outliers: dict[int, Array] = {}
        self._last: tuple[Array, Array] | None = None
        self._curvature = np.zeros((0, 0))

    @property
    def goodness(self) -> float:
        return float(np.median([fitted.goodness for fitted in self.fitted]))

    def fit_frames(self, evaluations: int, afresh: bool = False) -> None:
        """Go on from the last fits or, if `afresh`, start from the predictions."""
        if afresh:
            observations, self._outliers = register(self.bench, self.work, self.samples), {}
            self.fitted = self._fit(observations, [], evaluations)
        else:
            self.fitted = self._fit_again(self.fitted, evaluations)

    def mask_outliers(self, evaluations: int) -> None:
        """Go on without cosmic rays and hot pixels, which a freer sky would fit better."""
        for _ in range(OUTLIER_PASSES):
            for index, each in enumerate(self.fitted):
                exposure, frame = each.observation.exposure, each.observation.prepared.frame
                if (found := find_outliers(exposure, each.fit.expected, each.goodness)) is not None:
                    self._outliers[frame.id] = found | self._outliers.get(frame.id, False)
                    (self.fitted[index],) = self._fit_again([each], evaluations)

    def of_frames(self, samples: list[Prepared], evaluations: int) -> "Refinement":
        """Another, with the same bench and these frames, which it has fitted."""
        other = Refinement(self.bench, self.work, samples)
        other.fit_frames(evaluations, afresh=True)
        other.mask_outliers(evaluations)
        return other

    def trying(self, sky: SkyModel) -> "Refinement":
        """A copy with another model of the sky, whose frames have yet to be fitted with it."""
        other = copy.copy(self)
        other.adopt(with_sky(self.bench.instrument, self.bench.learned, sky))
        return other

    def adopt(self, learned: Learned) -> None:
        self.bench = self.bench.knowing(learned)
        if not self.work.serves(learned.sampling, self.bench.instrument.band):
            self.work = Workspace(learned.sampling, self.bench.instrument.band)

    def take_frames(self, frames: list[Frame]) -> None:
        """Go on with these pixels for the frames of their ids, and without the other frames."""
        by_id, fitted = {each.id: each for each in frames}, []
        for each in self.fitted:
            if frame := by_id.get(each.observation.prepared.frame.id):
                frame = prepare(self.bench.instrument, frame, frame.science.shape).frame
                prepared = replace(each.observation.prepared, frame=frame)
                fitted.append(
                    replace(each, observation=replace(each.observation, prepared=prepared))
                )
        self.fitted, self.samples = fitted, [each.observation.prepared for each in fitted]

    def correct(self) -> float:
        """Update all that is shared. Returns the fall in a frame's cost that this should bring."""
        limit = 1.5 * self.goodness
        good = [index for index, fitted in enumerate(self.fitted) if fitted.goodness <= limit]
        sky = [sky_evidence(self.bench, self.work, self.fitted[i]) for i in good]
        if self.bench.start is not Start.TRACKING:
            self._correct_prediction([self.fitted[index] for index in good])
        gain = self._correct_optics(good)
        self.adopt(follow_sky(self.bench.instrument, self.bench.learned, sky))
        return gain

    def _fit_again(self, last: list[Solution], evaluations: int) -> list[Solution]:
        return self._fit(list(map(self._observed_anew, last)), [s.fit for s in last], evaluations)

    def _observed_anew(self, last: Solution) -> Observation:
        """With the new prediction in the old window, and the tilt that was fitted."""
        bench, origin_px = self.bench, last.observation.origin_px
        observation = observe(bench, last.observation.prepared, origin_px=origin_px)
        shift_px = bench.split_tilt(last.fit.phase - observation.prior.centre)[0]
        observation = shifted(bench, observation, shift_px)
        if (outliers := self._outliers.get(observation.prepared.frame.id)) is not None:
            observation = replace(observation, exposure=observation.exposure.without(outliers))
        return observation

    def _fit(self, frames: list[Observation], start: list[Fit], evaluations: int) -> list[Solution]:
        bench, work, fitted = self.bench, self.work, list[Solution]()
        for sequence in sequences_of(bench, work, frames):
            earlier = start[len(fitted) : len(fitted) + len(sequence)]
            fitted += fit_sequence(
                bench, work, sequence, earlier, limit=evaluations, settled_sigma=0.1, thorough=True
            )
        return [without_lines(bench, each) for each in fitted]

    def _correct_prediction(self, good: list[Solution]) -> None:
        """Regress fit - prediction on the alignment, with the static phase as the intercept."""
        bench, learned = self.bench, self.bench.learned
        parts = [bench.split_tilt(each.fit.phase - each.observation.prior.centre) for each in good]
        places = [
            each.observation.star_px + part[0] for each, part in zip(good, parts, strict=True)
        ]
        residuals = np.array([residual for _, residual in parts])
        slopes = np.array([alignment_slopes(bench, each.observation) for each in good])
        centred = zip(slopes - slopes.mean(axis=0), residuals - residuals.mean(axis=0), strict=True)
        first, *others = (alignment_equations(bench, *pair) for pair in centred)
        values = learned.alignment.vector()
        step = sum(others, first).solve(values, alignment_spread(bench.instrument)) - values
        mean = residuals.mean(axis=0) - np.tensordot(step, slopes.mean(axis=0), 1)
        self.bench = bench.changed(
            star_px=tuple(np.median(places, axis=0).tolist()),
            static_phase_rad=smooth_static(
                bench.instrument, learned.static_phase_rad + mean, len(good)
            ),
            alignment=learned.alignment.with_vector(values + step),
        )

    def _correct_optics(self, good: list[int]) -> float:
        """A quasi-Newton step in the optics and the companions.

        The gradient at fixed phases is exact, but the curvature depends on what the phases absorb.
        Behind adaptive optics that is most of it, and successive gradients measure it (BFGS).
        """
        bench, learned = self.bench, self.bench.learned
        known = [(c.flux_ratio, c.dx_px, c.dy_px) for c in learned.companions]
        values = np.append(learned.optics.vector(), known)
        count = len(values) - 3 * len(known)
        spread = np.append(
            optics_spread(bench.instrument) * (not learned.is_faint_lock),
            [(0.1, 0.5, 0.5)] * len(known),
        )
        matrix, slope = np.zeros((len(values),) * 2), np.zeros(len(values))
        probe = OpticsProbe(bench)
        for index in good:
            to_detector = np.eye(len(values))
            for row in range(count + 1, len(values), 3):
                turn = rotation(self.samples[index].frame.angle_deg)
                to_detector[row : row + 2, row : row + 2] = turn
            fitted = self.fitted[index]
            equations = probe.equations(
                self.work, fitted.observation, fitted.fit, with_companions=True
            )
            equations = equations.scaled(1 / len(good))
            matrix += to_detector.T @ equations.matrix @ to_detector
            slope += to_detector.T @ (equations.vector - equations.matrix @ to_detector @ values)
        curvature = self._update_curvature(matrix, values, slope)
        expected = np.append(bench.instrument.stated_optics.vector(), known)
        weight = len(good) / max(self.goodness, 1)
        equations = Equations(curvature, curvature @ values + slope).scaled(weight)
        step = equations.solve(expected, spread) - values
        step /= max(np.max(np.abs(step) / (spread + 1e-30)), 1)
        values = values + step
        rows = values[count:].reshape(-1, 3).tolist()
        companions = tuple(
            Companion(dx, dy, min(ratio, 0.6)) for ratio, dx, dy in rows if ratio > 0
        )
        optics = bounded(bench.instrument, values[:count])
        self.bench = bench.changed(optics=optics, companions=companions)
        return float(step @ curvature @ step / 2)

    def _update_curvature(self, matrix: Array, values: Array, slope: Array) -> Array:
        last, self._last = self._last, (values, slope)
        if last is None or len(last[0]) != len(values) or self.bench.start is not Start.STEADY_CORE:
            self._curvature = matrix
            return self._curvature
        self._curvature = updated_curvature(self._curvature, values - last[0], last[1] - slope)
        return self._curvature + 0.02 * matrix


def updated_curvature(curvature: Array, step: Array, change: Array) -> Array:
    """BFGS, after a `step` that brought this `change` of the cost's gradient."""
    pushed = curvature @ step
    if not (expected := step @ pushed) > 0:
        return curvature
    # Powell's damping keeps it positive when the fits had not converged.
    share = min(0.7 * expected / max(expected - step @ change, 1e-30), 1)
    change = share * change + (1 - share) * pushed
    return (
        curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)
    )
