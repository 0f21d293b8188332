"""The converter's step and its top, from raw pixels alone."""

from collections.abc import Sequence

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.instrument.readout import Levels

MIN_DISTINCT = 4
"""So many different values are needed before their common step is believed."""
LARGEST_RANGE = 2.0**32
"""No converter spans more."""
LATTICE_TOLERANCE = 0.02
"""In steps: how far scaled values, stored as floats, may lie from whole ones."""
PILE_PIXELS = 3
PILE_EXCESS = 10.0
"""A top is believed if it holds so many times more pixels than the values just under it."""
NEAR_TOP = 0.1
"""Of the frame's range: the values that count as just under the top."""


def measure_levels(frames: Sequence[Array]) -> Levels:
    """From a run's first frames."""
    steps = [step_of(frame) for frame in frames[:: max(len(frames) // 4, 1)]]
    step = float(np.median(steps))
    tops = (piled_top(frame, step) for frame in frames)
    top = max((top for top in tops if top is not None), default=None)
    if top is not None and any(np.any(_measured(frame) > top) for frame in frames):
        top = None
    return Levels(step, top)


def step_of(frame: Array) -> float:
    """The largest number of which all differences are multiples; 0 if the values are continuous."""
    values = np.unique(_measured(frame[:: max(len(frame) // 64, 1)])).astype(float)
    whole = bool(np.all(values == np.rint(values)) and np.all(np.abs(values) < 2**53))
    if len(values) < MIN_DISTINCT:
        return float(frame.dtype.kind in "iu")
    if values[-1] - values[0] > LARGEST_RANGE:
        return 0.0
    if whole:
        # The highest may be a clipped one.
        return float(np.gcd.reduce(np.diff(values[:-1]).astype(np.int64)))
    gaps = np.diff(values[:256])
    counts = gaps / gaps.min()
    on_lattice = np.abs(counts - np.rint(counts)) < LATTICE_TOLERANCE * counts
    return float(gaps.min()) if on_lattice.all() and np.median(counts) < 4 else 0.0


def piled_top(pixels: Array, step_adu: float) -> float | None:
    """The highest value, if far more pixels have it than light would put there."""
    top = pixels.max(initial=0)
    if not top < (np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else np.inf):
        return piled_top(_measured(pixels), step_adu)
    count = np.count_nonzero(pixels == top)
    if not PILE_PIXELS <= count < pixels.size / 2:
        return None
    near = NEAR_TOP * (float(top) - float(pixels.min()))
    under = np.count_nonzero(pixels > float(top) - near) - count
    # Stuck pixels pile up too, but with nothing under them; they are masked all the better.
    return float(top) if count * near > PILE_EXCESS * step_adu * (under + PILE_PIXELS) else None


def _measured(frame: Array) -> Array:
    """The values that are not marks of a masked or saturated pixel."""
    whole = frame.dtype.kind in "iu"
    return frame[frame < np.iinfo(frame.dtype).max if whole else np.isfinite(frame)]
