"""A fitted phase as users get it: on one grid for the whole run, and as Zernike coefficients."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtspeckle.frame.predict import place_in_frame
from rtspeckle.frame.records import Solution
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.pupil import sample_aperture
from rtspeckle.optics.warp import warp

LAST_MODE = 36
"""In Noll's order. It completes the seventh radial degree."""
FEWEST_SAMPLES, MOST_SAMPLES = 64, 128
"""The range of the number of samples across the diameter, in the phases that users get."""
LEAST_AMPLITUDE = 0.1
"""A lower amplitude is only the ringing of the aperture's edges, and counts as outside the
pupil."""
UNSEEN_MODE = 1e-4
"""A mixture of modes with less than this share of its variance in the pupil is left at 0."""


@dataclass(frozen=True)
class FittedPhase:
    """A frame's fitted phase, as a worker returns it."""

    phase_rad: Array
    """On a `PupilGrid`, with its tilt."""
    confirmed: bool


def noll_indices(mode: int) -> tuple[int, int]:
    """The radial degree n and the azimuthal frequency m, which is negative for a sine."""
    degree = (math.isqrt(8 * mode - 7) - 1) // 2
    place = mode - degree * (degree + 1) // 2
    frequency = 2 * ((place - degree % 2) // 2) + degree % 2
    return degree, -frequency if mode % 2 else frequency


def zernike(mode: int, x: Array, y: Array) -> Array:
    """Noll's polynomial, whose rms over the unit disc is 1."""
    degree, signed = noll_indices(mode)
    frequency, place = abs(signed), x + 1j * y
    order = (degree - frequency) // 2
    radial = special.eval_jacobi(order, 0, frequency, 2 * np.abs(place) ** 2 - 1)
    angular = (place**frequency).imag if signed < 0 else (place**frequency).real
    return np.asarray(math.sqrt((degree + 1) * (2 if frequency else 1)) * radial * angular)


class PupilGrid:
    """`size` samples that span the telescope's diameter, with the pupil as it is stated."""

    def __init__(self, instrument: Instrument, size: int) -> None:
        axis = (np.arange(size) - (size - 1) / 2) / size
        self.x_m = axis * instrument.config.telescope.diameter_m
        fine = sample_aperture(instrument.pupil(instrument.stated_optics), 2 * size, 2 * size)
        aperture = fine.reshape(size, 2, size, 2).mean(axis=(1, 3)).clip(0, 1)
        self.aperture = aperture * (aperture > LEAST_AMPLITUDE)
        self.weights = self.aperture**2 / np.sum(self.aperture**2)
        x, y = np.meshgrid(2 * axis, 2 * axis)
        modes = np.array([zernike(mode, x, y).ravel() for mode in range(1, LAST_MODE + 1)])
        weighted = modes * self.weights.ravel()
        inverse = np.linalg.pinv(weighted @ modes.T, UNSEEN_MODE, hermitian=True)
        self._solver = (inverse @ weighted)[1:].astype(np.float32)

    def levelled(self, phase: Array) -> Array:
        """The (size, size) phase minus its mean over the pupil, with 0 outside the pupil."""
        return (phase - np.vdot(self.weights, phase)) * (self.aperture > 0)

    def zernikes(self, phase: Array) -> Array:
        """Fit Noll's modes to a (size, size) phase by least squares over the pupil.

        Returns the rms coefficients of modes 2 to `LAST_MODE`, in the phase's unit.
        """
        return self._solver @ phase.ravel()


def samples_across(bench: Bench) -> int:
    """The side of the `PupilGrid` on which a run's phases are saved.

    Within the limits, it has a sample for each lambda/D of the frame's width, which is all that a
    frame can show. It depends on nothing that is learned, so it is constant through a run.
    """
    width = max(bench.learned.frame_shape) / bench.grid.resolution_px
    return min(max(16 * math.ceil(width / 16), FEWEST_SAMPLES), MOST_SAMPLES)


def resampled(instrument: Instrument, learned: Learned, phase: Array, size: int) -> Array:
    """Resample a fitted (n, n) phase to a `PupilGrid` of (size, size)."""
    diameter = (
        learned.sampling.period_px * learned.optics.pixel_scale_mas / instrument.resolution_mas
    )
    return warp(phase, diameter / size * np.eye(2), np.zeros(2), size)


def fitted_phase(bench: Bench, solution: Solution, confirmed: bool) -> FittedPhase:
    """A solution's phase on the run's `PupilGrid`, with zero tilt at the frame's centre pixel.

    The calibrated position of the star would be a poor zero, because it drifts.
    """
    learned, phase = bench.learned, solution.fit.phase
    zero_px = np.array(learned.frame_shape[::-1]) // 2
    shift_px = place_in_frame(bench, solution.observation, phase) - zero_px
    phase = bench.split_tilt(phase)[1] + bench.tilt(shift_px)
    return FittedPhase(
        resampled(bench.instrument, learned, phase, samples_across(bench)), confirmed
    )
