"""What one fitted frame says about the optics and about the sensor's alignment.

Both are least-squares problems, linearised about the values with which the frame was fitted. Their
normal equations are written for the values themselves, not for the steps, so that those of frames
fitted with different values can be added.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.calibration.bench import Optics
from rtspeckle.calibration.frame_model import FrameModel, Sighting
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.frames import Array
from rtspeckle.optics.pupil import ILLUMINATION_MODES
from rtspeckle.optics.sampling import SCALE_ROOM
from rtspeckle.optics.turbulence import CosineModes
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import weights_of

UNABSORBED = 0.7
"""The share of an error of the optics that is left in view once a frame's phase is fitted."""
BLUR = 1
"""The blur's index in `Optics.vector`."""


@dataclass(frozen=True)
class Equations:
    """matrix x values = vector"""

    matrix: Array
    vector: Array

    @classmethod
    def about(cls, values: Array, slopes: Array, weights: Array, residual: Array) -> "Equations":
        """From the derivatives (values, points) of a model, and its weighted misfit."""
        weighted = slopes * weights
        matrix = (weighted @ slopes.T).astype(float)
        return cls(matrix, matrix @ values + weighted @ residual)

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.matrix + other.matrix, self.vector + other.vector)

    def scaled(self, factor: float) -> "Equations":
        return Equations(self.matrix * factor, self.vector * factor)

    def solve(self, expected: Array, spread: Array) -> Array:
        """The values, under a Gaussian prior. Those of spread 0 stay as expected."""
        matrix = self.matrix * np.outer(spread, spread) + np.eye(len(spread))
        pull = spread * (self.vector - self.matrix @ expected)
        return expected + spread * np.linalg.solve(matrix, pull)


def optics_spread(instrument: Instrument) -> Array:
    """How wrong each of the stated optics may be; 0 for what is not to be learned."""
    stated, telescope = instrument.stated_optics, instrument.config.telescope
    drawn = instrument.images.pupil is None
    vanes = drawn and telescope.spiders > 0 and telescope.spider_width_m > 0
    spread = Optics(
        pixel_scale_mas=0.02 * stated.pixel_scale_mas,
        blur_variance_px2=0.2,
        obscuration=0.04 * (drawn and telescope.obscuration > 0),
        spider_width_m=0.3 * stated.spider_width_m * vanes,
        spider_angle_deg=2.0 * vanes,
        illumination=(0.05,) * ILLUMINATION_MODES,
    )
    return spread.vector() * instrument.config.calibration.learn


def bounded(instrument: Instrument, vector: Array) -> Optics:
    """The nearest optics that the model can draw."""
    optics, scale = Optics.from_vector(vector), instrument.stated_optics.pixel_scale_mas
    return replace(
        optics,
        pixel_scale_mas=float(
            np.clip(optics.pixel_scale_mas, 0.9 * scale, 1.01 * SCALE_ROOM * scale)
        ),
        blur_variance_px2=float(np.clip(optics.blur_variance_px2, -0.1, 4.0)),
        obscuration=float(np.clip(optics.obscuration, 0, 0.9)),
        spider_width_m=max(optics.spider_width_m, 0.0),
        illumination=tuple(np.clip(optics.illumination, -1, 1).tolist()),
    )


class OpticsProbe:
    """Derivatives of the image in the optics, by finite differences at a fixed phase."""

    def __init__(self, model: FrameModel) -> None:
        self.model, self.optics = model, model.learned.optics
        self._steps = 0.05 * optics_spread(model.instrument)
        values = self.optics.vector()
        self._apertures = {
            int(index): model.aperture_of(Optics.from_vector(values + np.diag(self._steps)[index]))
            for index in np.flatnonzero(self._steps)
            if index != BLUR
        }

    def equations(self, sighting: Sighting, fit: Fit, with_companions: bool) -> Equations:
        """For `Optics.vector`, then for each companion's flux ratio, dx and dy on the detector."""
        model, image, blur = self.model, self.model.image, self.optics.blur_variance_px2
        model.attend(sighting)
        aperture, base = model.aperture, image.forward(fit.phase).ravel().copy()
        companions = sighting.companions if with_companions else ()
        slopes = np.zeros((len(self._steps) + 3 * len(companions), len(base)), np.float32)
        values = self.optics.vector().tolist()
        star = image.point_image() if companions else base
        for known in companions:
            here = image.point_image(known.dx_px, known.dy_px)
            right = image.point_image(known.dx_px + 0.02, known.dy_px)
            above = image.point_image(known.dx_px, known.dy_px + 0.02)
            moved = [known.flux_ratio * (other - here) / 0.02 for other in (right, above)]
            slopes[len(values) : len(values) + 3] = np.reshape([here - star, *moved], (3, -1))
            values += [known.flux_ratio, known.dx_px, known.dy_px]
        for index in np.flatnonzero(self._steps).tolist():
            step = np.float32(self._steps[index])
            model.show(self._apertures.get(index, aperture), blur + float(step) * (index == BLUR))
            slopes[index] = (image.forward(fit.phase).ravel() - base) / step
        model.show(aperture, blur)
        weights = weights_of(sighting.exposure, fit.expected).ravel()
        # Flux and background are fitted for each frame, so what they can imitate tells nothing.
        levels = np.array([base / base.max(), np.ones_like(base)])
        weighted = levels * weights
        slopes -= np.linalg.solve(weighted @ levels.T, weighted @ slopes.T).T @ levels
        residual = (sighting.exposure.electrons - fit.expected).ravel()
        slopes *= np.float32(fit.flux)
        return Equations.about(
            np.array(values), slopes, UNABSORBED * weights, residual / UNABSORBED
        )


def alignment_spread(instrument: Instrument) -> Array:
    """How wrong each value of `Alignment.vector` may be."""
    offset_m = 0.02 * instrument.config.telescope.diameter_m
    return np.array([0.1, 3.0, 0.03, offset_m, offset_m]) * (instrument.config.wfs is not None)


def alignment_slopes(model: FrameModel, sighting: Sighting) -> Array:
    """The predicted phase's derivatives in `Alignment.vector`, without tilt: (5, size, size)."""
    alignment, sensed = model.learned.alignment, sighting.sensed
    base, values = model.align(sensed, alignment), alignment.vector()
    steps = np.maximum(0.05 * alignment_spread(model.instrument), 1e-9)
    moved = (model.align(sensed, alignment.with_vector(values + step)) for step in np.diag(steps))
    slopes = [model.split_tilt(phase - base)[1] for phase in moved]
    return np.array(slopes) / steps.astype(np.float32)[:, None, None]


def alignment_equations(model: FrameModel, slopes: Array, residual: Array) -> Equations:
    """From `alignment_slopes` and the fitted minus the predicted phase."""
    # As if the sensor's error were 0.3 rad in each of some hundreds of patches.
    weights = model.weights.ravel() * np.float32(3000)
    values = model.learned.alignment.vector()
    return Equations.about(values, slopes.reshape(len(values), -1), weights, residual.ravel())


def smooth_static(instrument: Instrument, mean: Array, frames: float) -> Array:
    """The static phase, from the mean of fitted minus sensed phase over so many frames.

    It keeps the scales at which it stands above what is left of the sensor's errors. Without a
    sensor it keeps only the lowest orders: in a steady image, a ripple could imitate a companion.
    """
    modes = CosineModes(len(mean))
    cycles = 2 if instrument.config.wfs is None else 4 * frames**0.25
    cutoff = np.float32(cycles / len(mean))
    return modes.to_grid(
        modes.to_modes(mean.astype(np.float32)) / (1 + (modes.frequency / cutoff) ** 6)
    )
