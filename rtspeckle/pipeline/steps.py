"""Finding an abrupt step in a noisy series, and telling it from a drift."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

AFTER = 24
"""Values that show a new level. A flash or a gust is over sooner."""
BEFORE, FEWEST_BEFORE = 64, 16
"""Values that show the old level."""
_SETTLED_SHARE = 0.8
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Step:
    """The series rose by `size`, first at the value of index `onset`."""

    onset: int
    size: float


def find_step(values: Sequence[float], smallest: float, scatters: float) -> Step | None:
    """A step between the last `AFTER` values and those before them.

    It must exceed `smallest`, and `scatters` times the scatter on either side. A steady drift
    reaches about twice the scatter that it causes, whatever its speed.
    """
    before, after = values[:-AFTER], values[-AFTER:]
    if len(before) < FEWEST_BEFORE:
        return None
    old, new = statistics.median(before), statistics.median(after)
    size = new - old
    if not abs(size) > smallest:
        return None
    if abs(size) < scatters * max(_scatter(before, old), _scatter(after, new)):
        return None
    is_new = [abs(value - new) < abs(value - old) for value in values]
    if sum(is_new[-AFTER:]) < _SETTLED_SHARE * AFTER:
        return None
    # The split that puts the fewest values on the wrong side.
    onset = min(range(len(values)), key=lambda at: 2 * sum(is_new[:at]) - at)
    return Step(onset, size)


def _scatter(values: Sequence[float], middle: float) -> float:
    return _MAD_TO_SIGMA * statistics.median(abs(value - middle) for value in values)
