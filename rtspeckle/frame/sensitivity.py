"""What one fitted frame says about the optics and about the sensor's alignment.

Both are least-squares problems, linearised about the values with which the frame was fitted. Their
normal equations are written for the values themselves, not for the steps, so that those of frames
fitted with different values can be added.
"""

import functools
from dataclasses import dataclass

import numpy as np

from rtspeckle.frame.records import Observation
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Optics
from rtspeckle.instrument.tolerances import alignment_spread, optics_spread
from rtspeckle.optics.scene import Scene
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import weights_of

UNABSORBED = 0.7
"""The share of an error of the optics that remains in the residual after the phase is fitted."""
BLUR = 1
"""The blur's index in `Optics.vector`."""
STEP_SHARE = 0.05
"""Finite differences step by this share of a value's spread."""


@dataclass(frozen=True)
class Equations:
    """The normal equations of a least-squares problem, matrix @ values = vector."""

    matrix: Array
    vector: Array

    @classmethod
    def about(cls, values: Array, slopes: Array, weights: Array, residual: Array) -> "Equations":
        """The equations of a model that is linearised about `values`.

        Args:
            values: (k,), the parameters with which the model was computed.
            slopes: (k, points), the model's derivatives in them.
            weights: (points,), the data's inverse variances.
            residual: (points,), the data minus the model.
        """
        weighted = slopes * weights
        matrix = (weighted @ slopes.T).astype(float)
        return cls(matrix, matrix @ values + weighted @ residual)

    @classmethod
    def beside_levels(
        cls, values: Array, slopes: Array, image: Array, weights: Array, residual: Array
    ) -> "Equations":
        """As `about`, for the pixels of a frame whose flux and background were also fitted.

        The model's `image` and a constant are projected out of the slopes, since the fit has
        absorbed whatever those can imitate.
        """
        levels = np.array([image.ravel() / image.max(), np.ones_like(weights)])
        weighted = levels * weights
        slopes = slopes - np.linalg.solve(weighted @ levels.T, weighted @ slopes.T).T @ levels
        return cls.about(values, slopes, weights, residual)

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.matrix + other.matrix, self.vector + other.vector)

    def scaled(self, factor: float) -> "Equations":
        return Equations(self.matrix * factor, self.vector * factor)

    def solve(self, expected: Array, spread: Array) -> Array:
        """The most probable values under independent Gaussian priors.

        `expected` and `spread` are (k,): the priors' means and standard deviations. A value whose
        spread is 0 stays as expected.
        """
        matrix = self.matrix * np.outer(spread, spread) + np.eye(len(spread))
        pull = spread * (self.vector - self.matrix @ expected)
        return expected + spread * np.linalg.solve(matrix, pull)


class OpticsProbe:
    """Derivatives of the image in the optics, by finite differences at a fixed phase."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    @functools.cached_property
    def _moved(self) -> dict[int, tuple[np.float32, Scene]]:
        """For each value that is learned, a step and the scene that it gives."""
        bench = self._bench
        values, steps = bench.learned.optics.vector(), STEP_SHARE * optics_spread(bench.instrument)
        steps[BLUR] = np.float32(steps[BLUR])  # The very step by which the slope is divided.
        return {
            index: (np.float32(steps[index]), bench.star_through(Optics.from_vector(values + step)))
            for index, step in enumerate(np.diag(steps))
            if steps[index]
        }

    def equations(
        self, work: Workspace, observation: Observation, fit: Fit, with_companions: bool
    ) -> Equations:
        """One fitted frame's equations for the values of `Optics.vector`.

        If `with_companions`, each companion's flux ratio, dx and dy follow, with the offsets in
        pixels on the detector.
        """
        evaluation = work.optics.evaluate(fit.wavefront, observation.scene)
        base = evaluation.image.ravel().copy()
        companions = observation.scene.companions if with_companions else ()
        values = self._bench.learned.optics.vector().tolist()
        slopes = np.zeros((len(values) + 3 * len(companions), len(base)), np.float32)
        star = evaluation.point_image() if companions else base
        for known in companions:
            here = evaluation.point_image(known.dx_px, known.dy_px)
            right = evaluation.point_image(known.dx_px + 0.02, known.dy_px)
            above = evaluation.point_image(known.dx_px, known.dy_px + 0.02)
            moved = [known.flux_ratio * (other - here) / 0.02 for other in (right, above)]
            slopes[len(values) : len(values) + 3] = np.reshape([here - star, *moved], (3, -1))
            values += [known.flux_ratio, known.dx_px, known.dy_px]
        for index, (step, scene) in self._moved.items():
            scene = scene.with_companions(observation.scene.companions)
            slopes[index] = (work.optics.evaluate(fit.wavefront, scene).image.ravel() - base) / step
        weights = weights_of(observation.exposure, fit.expected).ravel()
        residual = (observation.exposure.electrons - fit.expected).ravel()
        slopes *= np.float32(fit.flux)
        return Equations.beside_levels(
            np.array(values), slopes, base, UNABSORBED * weights, residual / UNABSORBED
        )


def alignment_slopes(bench: Bench, observation: Observation) -> Array:
    """The predicted phase's derivatives in `Alignment.vector`, without tilt: (5, size, size)."""
    alignment, sensed = bench.learned.alignment, observation.prepared.sensed
    base, values = bench.align(sensed, alignment), alignment.vector()
    steps = np.maximum(STEP_SHARE * alignment_spread(bench.instrument), 1e-9)
    moved = (bench.align(sensed, alignment.with_vector(values + step)) for step in np.diag(steps))
    slopes = [bench.split_tilt(phase - base)[1] for phase in moved]
    return np.array(slopes) / steps.astype(np.float32)[:, None, None]


def alignment_equations(bench: Bench, slopes: Array, residual: Array) -> Equations:
    """One frame's equations for the values of `Alignment.vector`.

    `slopes` is from `alignment_slopes`, and `residual` is the (n, n) fitted phase minus the
    predicted one, in radians.
    """
    # As if the sensor's error were 0.3 rad in each of some hundreds of patches.
    weights = bench.weights.ravel() * np.float32(3000)
    values = bench.learned.alignment.vector()
    return Equations.about(values, slopes.reshape(len(values), -1), weights, residual.ravel())
