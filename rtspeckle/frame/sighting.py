"""What a fitted frame shows to someone who is aligning the bench."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.frame.sensitivity import alignment_equations, alignment_slopes
from rtspeckle.frame.wavefront import PupilGrid, resampled
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment
from rtspeckle.instrument.tolerances import alignment_spread
from rtspeckle.optics.warp import rotation

GRID_SAMPLES = 48
SHOWN = slice(2, 10)
"""Selects Noll's modes 4 to 11, focus to spherical aberration, from a list that starts at mode
2."""
SHOWN_NAMES = (
    *("focus", "astigmatism at 45 degrees", "astigmatism at 0 degrees", "coma along y"),
    *("coma along x", "trefoil along y", "trefoil along x", "spherical aberration"),
)
MOST_STEPS, SETTLED = 6, 0.1
"""The registration ends when its step is under this share of each value's spread."""
MEASURED = 0.5
"""A frame measures the registration if it narrows each value's spread to this share. One with
hardly any turbulence does not."""


@dataclass(frozen=True)
class Sighting:
    """One frame's aberrations, as the Zernike coefficients of `SHOWN` in radians rms."""

    camera_rad: Array
    static_rad: Array | None = None
    """What the camera sees and the sensor does not."""
    alignment: Alignment | None = None
    """The sensor's registration as this frame alone measures it, if it can."""


def measure_alignment(bench: Bench, grid: PupilGrid, solution: Solution) -> Sighting:
    """Measure the aberrations and the sensor's registration in one fitted frame.

    The calibrated values are not used for this, as they take many frames to follow an adjustment.
    """

    def zernikes(phase: Array) -> Array:
        return grid.zernikes(resampled(bench.instrument, bench.learned, phase, len(grid.aperture)))[
            SHOWN
        ]

    phase, sensed = solution.fit.phase, solution.observation.prepared.sensed
    if sensed is None:
        return Sighting(zernikes(phase))
    alignment = _registered(bench, solution)
    static = phase - bench.align(sensed, alignment or bench.learned.alignment)
    return Sighting(zernikes(phase), zernikes(static), alignment)


def pupil_shift_m(alignment: Alignment) -> tuple[float, float]:
    """The (x, y) of the camera's pupil that the sensor sees at its centre."""
    matrix = alignment.magnification * rotation(alignment.turn_deg)
    x_m, y_m = np.linalg.solve(matrix, [-alignment.offset_x_m, -alignment.offset_y_m]).tolist()
    return x_m, -y_m if alignment.mirrored else y_m


def _registered(bench: Bench, solution: Solution) -> Alignment | None:
    """The alignment that best matches the sensor's phase to the fitted one, ignoring the low
    orders. It is None if this frame does not constrain it."""
    observation, spread = solution.observation, alignment_spread(bench.instrument)
    phase = solution.fit.phase - bench.learned.static_phase_rad
    for _ in range(MOST_STEPS):
        before = bench.learned.alignment
        residual = phase - bench.align(observation.prepared.sensed, before)
        maps = np.array([*alignment_slopes(bench, observation), residual])
        polynomials, amounts = bench.low_orders(maps, degree=2)
        maps -= np.tensordot(amounts, polynomials, 1)
        equations = alignment_equations(bench, maps[:-1], maps[-1])
        values = equations.solve(before.vector(), spread)
        bench = bench.changed(alignment=before.with_vector(values))
        if np.all(np.abs(values - before.vector()) < SETTLED * spread):
            break
    narrowed = np.linalg.inv(equations.matrix * np.outer(spread, spread) + np.eye(len(spread)))
    return bench.learned.alignment if narrowed.diagonal().max() < MEASURED**2 else None
