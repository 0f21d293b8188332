"""Step 2: a wavefront for the frames of a run that no sensor gives one.

That is all of them on a bench with a camera alone, in seeing. With a sensor, it is those whose
sensor image is missing, unusable, or shared with another frame because the sensor is slower.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.gate import CLOUDED, NO_LOCK
from rtspeckle.frame.lock import Lock, Locker, Target
from rtspeckle.frame.records import Prepared
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench

STRETCHES = 4
"""Of a search, for a frame that could not be followed from its neighbour."""
USUAL_MISFIT = 0.11
"""What counts as a lock, unless the first frames show that a right wavefront leaves more."""
MAX_D_OVER_R0 = 32.0
"""No search has locked beyond this."""
MIN_SPECKLE_PHOTONS = 400.0
"""For each (D/r0)^2. With fewer, a wrong wavefront can fit as well as the right one."""
SAME_TWIN = 1.15
"""Twins whose misfits are within this factor cannot be told apart."""


def track(bench: Bench, run: Sequence[Prepared]) -> list[Prepared]:
    """The run, in which each frame that needs it is `tracked`, or else has a `problem`."""
    wanted = _needing(bench, run)
    if not wanted:
        return list(run)
    if not is_lockable(bench):
        return [_unlocked(each, NO_LOCK) if i in wanted else each for i, each in enumerate(run)]
    locker, answers, targets = Locker(bench), list(run), {}
    for index in wanted:
        try:
            targets[index] = _target(bench, locker, run[index])
        except UnusableFrameError as error:
            answers[index] = _unlocked(run[index], str(error))
    locks = _lock_run(bench, locker, run, targets, sensed=set(range(len(run))) - set(wanted))
    for index, target in targets.items():
        if index in locks:
            answers[index] = Prepared(run[index].frame, None, locker.tracked(target, locks[index]))
        else:
            answers[index] = _unlocked(run[index], NO_LOCK)
    return answers


def is_lockable(bench: Bench) -> bool:
    typical = bench.learned.conditions
    return _speckles(bench) <= min(MAX_D_OVER_R0**2, typical.flux_e / MIN_SPECKLE_PHOTONS)


def _speckles(bench: Bench) -> float:
    return (bench.instrument.config.telescope.diameter_m / bench.learned.conditions.r0_m) ** 2


def _needing(bench: Bench, run: Sequence[Prepared]) -> list[int]:
    if bench.instrument.sensor is None:
        return list(range(len(run))) if bench.learned.lock_misfit else []

    def is_shared(index: int) -> bool:
        others = (each for each in run[max(index - 1, 0) : index + 2] if each is not run[index])
        return any(shares_sensor(run[index], other) for other in others)

    return [index for index, each in enumerate(run) if each.sensed is None or is_shared(index)]


def shares_sensor(first: Prepared, second: Prepared) -> bool:
    """Whether one sensor image serves both frames."""
    a, b = first.sensed, second.sensed
    return bool(a and b and a.flux_e == b.flux_e and np.array_equal(a.phase_rad, b.phase_rad))


def _target(bench: Bench, locker: Locker, prepared: Prepared) -> Target:
    target = locker.target(prepared.frame)
    if not target.exposure.electrons.sum() > 0.7 * MIN_SPECKLE_PHOTONS * _speckles(bench):
        raise UnusableFrameError(CLOUDED)
    return target


def _unlocked(prepared: Prepared, reason: str) -> Prepared:
    """A shared sensor image is still worth a try, and a sensor's own problem says more."""
    return prepared if prepared.sensed or prepared.problem else replace(prepared, problem=reason)


def _lock_run(
    bench: Bench,
    locker: Locker,
    run: Sequence[Prepared],
    targets: dict[int, Target],
    sensed: set[int],
) -> dict[int, Lock]:
    """Follow the wavefront forwards, search where that fails, and then follow it backwards."""
    learned, locks = bench.learned, dict[int, Lock]()
    good = learned.lock_misfit or USUAL_MISFIT

    def sensors(index: int) -> Array:
        return locker.coarse(
            bench.align(run[index].sensed, learned.alignment) + learned.static_phase_rad
        )

    def known(indices: Iterable[int]) -> list[Array]:
        return [
            locks[i].phase if i in locks else sensors(i)
            for i in indices
            if i in locks or i in sensed
        ]

    def follow(index: int, starts: list[Array]) -> None:
        for start in starts:
            if index not in locks and (lock := locker.follow(targets[index], start)).misfit < good:
                locks[index] = lock

    for index, target in targets.items():
        starts = known([index - 1]) + ([sensors(index)] if run[index].sensed else [])
        follow(index, starts)
        if index not in locks:
            rng = np.random.default_rng(run[index].frame.id)
            lock = locker.search(target, rng, good, STRETCHES)
            if (lock := _right_twin(locker, target, lock, starts)).misfit < good:
                locks[index] = lock
    for index in reversed(targets):
        follow(index, known([index + 1]))
    return locks


def _right_twin(locker: Locker, target: Target, lock: Lock, neighbours: list[Array]) -> Lock:
    """The one that fits clearly better, or else the one more like the frame before."""
    first, second = sorted(
        [locker.refitted(target, lock), locker.twin(target, lock)], key=lambda each: each.misfit
    )
    if not neighbours or second.misfit > SAME_TWIN * first.misfit:
        return first
    return max(first, second, key=lambda each: locker.coherence(each.phase, neighbours[0]))
