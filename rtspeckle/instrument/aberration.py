"""The learned static phase as Zernike polynomials, in Noll's order and norm."""

import math

import numpy as np
from scipy import special

from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument

FIRST, LAST = 4, 15
"""Noll's numbers: from focus to the end of the fourth radial order."""
FITTED = 28
"""Two more orders are fitted, since an obscured pupil would mix them into the others."""


def static_zernikes(instrument: Instrument, learned: Learned | None) -> tuple[float, ...]:
    """In radians rms over the whole disc, from `FIRST` to `LAST`.

    Empty without a sensor: a camera alone cannot tell the sign of an even aberration.
    """
    if learned is None or instrument.config.wfs is None:
        return ()
    bench, sampling = Bench(instrument, learned), learned.sampling
    radius = sampling.period_px / bench.resolution_px / 2
    axis = (np.arange(sampling.pupil_size) - (sampling.pupil_size - 1) / 2) / radius
    lit = bench.weights > 0.5 * np.percentile(bench.weights, 90)
    places = (axis + 1j * axis[:, None])[lit]
    modes = np.transpose([_zernike(number, places) for number in range(1, FITTED + 1)])
    amounts = np.linalg.lstsq(modes, learned.static_phase_rad[lit], rcond=1e-3)[0]
    return tuple(amounts[FIRST - 1 : LAST].tolist())


def _zernike(number: int, places: Array) -> Array:
    """At x + iy on the unit disc. Even numbers go with the cosine of the angle from +x."""
    order = (math.isqrt(8 * number - 7) - 1) // 2
    rank = number - order * (order + 1) // 2
    turns = rank - (rank + order) % 2
    radial = special.eval_jacobi((order - turns) // 2, 0, turns, 2 * np.abs(places) ** 2 - 1)
    wave = places**turns
    return (
        math.sqrt((order + 1) * (2 if turns else 1))
        * radial
        * (wave.imag if turns and number % 2 else wave.real)
    )
