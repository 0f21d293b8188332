"""Limited-memory BFGS in float32, for costs that are already preconditioned.

SciPy's works in float64, and spends longer on an iteration than the image model does.
"""

from collections.abc import Callable

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel

MEMORY = 4
SETTLING_STEPS = 3
Slopes = Callable[[Array], None]
"""A function that overwrites its argument with the gradient at the point last evaluated."""
Cost = Callable[[Array], tuple[float, Slopes]]
"""Maps a point to its cost and its `Slopes`. The gradient is deferred, because neither a rejected
trial nor the final point needs one."""


class Minimiser:
    """Holds the work arrays for problems of one size."""

    def __init__(self, size: int) -> None:
        self._steps = np.zeros((MEMORY, size), np.float32)
        self._changes = np.zeros((MEMORY, size), np.float32)
        self._curvatures = np.zeros((2, MEMORY))
        self._vectors = np.zeros((4, size), np.float32)
        self._stored = 0

    def run(
        self,
        cost: Cost,
        point: Array,
        limit: int,
        settled: float,
        resume: bool = False,
        will_resume: bool = False,
    ) -> tuple[float, int]:
        """Minimise a cost. The last evaluation is always at the final point.

        Args:
            cost: The function to minimise, scaled so that its curvature is near 1.
            point: (size,) float32, the start. It is overwritten with the result.
            limit: No new step begins after this many evaluations.
            settled: It also stops when the last few steps together lower the cost by less.
            resume: Whether to keep the curvature that the last run learned, for a similar cost.
            will_resume: Whether the next run will ask for that.

        Returns:
            The final cost and the number of evaluations.
        """
        gradient, trial_gradient, trial, direction = self._vectors
        value, slopes = cost(point)
        slopes(gradient)
        costs, evaluations, self._stored = [value], 1, self._stored * resume
        is_done = evaluations >= limit
        while not is_done:
            slope = _direction(
                gradient, self._steps, self._changes, self._curvatures, self._stored, direction
            )
            length = 1.0
            for _ in range(6):
                _advance(point, direction, length, trial)
                value, slopes = cost(trial)
                evaluations += 1
                if value <= costs[-1]:
                    break
                to_minimum = -slope * length / (2 * (value - costs[-1] - slope * length))
                length *= min(to_minimum, 0.5) if to_minimum > 0.1 else 0.1
            else:
                return cost(point)[0], evaluations + 1
            costs.append(value)
            has_settled = (
                len(costs) > SETTLING_STEPS and costs[-1 - SETTLING_STEPS] - value < settled
            )
            is_done = has_settled or evaluations >= limit
            if is_done and not will_resume:
                point[:] = trial
                break
            slopes(trial_gradient)
            slot = self._stored % MEMORY
            step, change = self._steps[slot], self._changes[slot]
            curvatures = _remember(point, trial, gradient, trial_gradient, step, change)
            self._curvatures[:, slot] = curvatures
            self._stored = self._stored + 1 if curvatures[0] > 1e-6 * curvatures[1] else 0
        return costs[-1], evaluations


@kernel
def _advance(point: Array, direction: Array, length: float, trial: Array) -> None:
    scale = float32(length)
    for i in range(len(point)):
        trial[i] = point[i] + scale * direction[i]


@kernel
def _remember(
    point: Array, trial: Array, gradient: Array, trial_gradient: Array, step: Array, change: Array
) -> tuple[float, float]:
    """Accept the trial, store the step s and the gradient's change y, and return s.y and y.y."""
    for i in range(len(point)):
        step[i], point[i] = trial[i] - point[i], trial[i]
    for i in range(len(point)):
        change[i], gradient[i] = trial_gradient[i] - gradient[i], trial_gradient[i]
    return _dot(step, change), _dot(change, change)


@kernel
def _dot(left: Array, right: Array) -> float:
    total = float32(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def _add_scaled(target: Array, scale: float, source: Array) -> None:
    factor = float32(scale)
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel
def _direction(
    gradient: Array, steps: Array, changes: Array, curvatures: Array, stored: int, direction: Array
) -> float:
    """The two-loop recursion. Overwrites `direction` and returns the slope along it."""
    memory = len(steps)
    count = min(stored, memory)
    shares = np.empty(memory)
    for i in range(len(gradient)):
        direction[i] = -gradient[i]
    for age in range(count):
        slot = (stored - 1 - age) % memory
        shares[slot] = _dot(steps[slot], direction) / curvatures[0, slot]
        _add_scaled(direction, -shares[slot], changes[slot])
    if count:
        newest = (stored - 1) % memory
        scale = float32(curvatures[0, newest] / curvatures[1, newest])
        for i in range(len(direction)):
            direction[i] *= scale
    for age in range(count - 1, -1, -1):
        slot = (stored - 1 - age) % memory
        back = _dot(changes[slot], direction) / curvatures[0, slot]
        _add_scaled(direction, shares[slot] - back, steps[slot])
    return _dot(gradient, direction)
