"""Step 2: find the wavefronts of those frames of a run that have none from a sensor.

With a camera alone in seeing, that is every frame. With a sensor, it is the frames whose sensor
image is missing, unusable, or shared with another frame because the sensor is slower.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.follow import Follower
from rtspeckle.frame.gate import CLOUDED, NO_LOCK
from rtspeckle.frame.lock import Lock, Locker, Target
from rtspeckle.frame.records import Prepared, Tracked
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench, Start

STRETCHES = 4
"""The most stretches of `Locker.search` for a frame that cannot be tracked from its neighbour."""
USUAL_MISFIT = 0.11
"""The highest misfit of a lock, unless the first frames show that a true wavefront leaves more."""
MAX_D_OVER_R0 = 32.0
"""No search has locked beyond this."""
MIN_SPECKLE_PHOTONS = 400.0
"""The least flux / (D/r0)^2 for a lock. With less, a wrong wavefront can fit as well as the true
one."""
MIN_FOLLOWED_PHOTONS = 80.0
"""The same for frames that follow each other, and are fitted as a movie."""
SAME_TWIN = 1.15
"""Twins whose misfits are within this factor cannot be told apart."""


class Tracker:
    """Finds wavefronts from the speckles. It holds work arrays, so threads must not share one."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench

    @functools.cached_property
    def _locker(self) -> Locker:
        return Locker(self.bench)

    @functools.cached_property
    def _follower(self) -> Follower:
        return Follower(self._locker)

    def track(self, run: Sequence[Prepared]) -> list[Prepared]:
        """Return the run's frames in order, with `Prepared.tracked` set where it is needed.

        A frame that does not lock gets a `Prepared.problem`, unless it has a shared sensor image.
        """
        bench, answers = self.bench, list(run)
        if not (wanted := _needing(bench, run)):
            return answers
        tracked, problems = dict[int, Tracked](), dict[int, str]()
        if is_lockable(bench) and _follows_winds(bench):
            self._follow_winds(run, tracked, problems)
        elif is_lockable(bench):
            self._follow_stills(run, wanted, tracked, problems)
        for index in wanted:
            if index in tracked:
                answers[index] = Prepared(run[index].frame, None, tracked[index])
            else:
                answers[index] = _unlocked(run[index], problems.get(index, NO_LOCK))
        return answers

    def _targets(
        self, run: Sequence[Prepared], indices: Iterable[int], problems: dict[int, str]
    ) -> dict[int, Target]:
        targets = {}
        for index in indices:
            try:
                targets[index] = _target(self.bench, self._locker, run[index])
            except UnusableFrameError as error:
                problems[index] = str(error)
        return targets

    def _follow_stills(
        self,
        run: Sequence[Prepared],
        wanted: list[int],
        tracked: dict[int, Tracked],
        problems: dict[int, str],
    ) -> None:
        targets, sensed = self._targets(run, wanted, problems), set(range(len(run))) - set(wanted)
        for index, lock in _lock_run(self.bench, self._locker, run, targets, sensed).items():
            tracked[index] = self._locker.tracked(targets[index], lock)

    def _follow_winds(
        self, run: Sequence[Prepared], tracked: dict[int, Tracked], problems: dict[int, str]
    ) -> None:
        """Predict each frame from those before it. Where that fails, start again with a search."""
        locker, good, trail = self._locker, self.bench.learned.lock_misfit, None
        for index, each in enumerate(run):
            if index in tracked:
                continue
            if trail and each.frame.id == run[index - 1].frame.id + 1 and index - 1 in tracked:
                with contextlib.suppress(UnusableFrameError):
                    target = _target(self.bench, locker, each, tracked[index - 1].star_px)
                    if (trail := self._follower.step(trail, target)).lock.is_within_noise_of(good):
                        tracked[index] = locker.tracked(target, trail.lock)
                        continue
            targets = self._targets(run, range(index, min(index + 3, len(run))), problems)
            if index not in targets:
                continue
            first, *ahead = (
                targets[i]
                for i in itertools.takewhile(targets.__contains__, itertools.count(index))
            )
            rng = np.random.default_rng(each.frame.id)
            lock = locker.search(first, rng, good, STRETCHES)
            trails = self._follower.start(first, lock.phase, ahead)
            for at, later in enumerate(trails, index):
                if not later.lock.is_within_noise_of(good):
                    break
                tracked[at], trail = locker.tracked(targets[at], later.lock), later


def is_lockable(bench: Bench) -> bool:
    return _speckles(bench) <= MAX_D_OVER_R0**2 and _speckle_photons(bench) >= _least_photons(bench)


def _speckle_photons(bench: Bench) -> float:
    """A typical frame's flux / (D/r0)^2."""
    return bench.learned.conditions.flux_e / _speckles(bench)


def _least_photons(bench: Bench) -> float:
    """The least photons a speckle. Keeping a lock along the winds needs fewer than finding one."""
    return MIN_FOLLOWED_PHOTONS / 2 if _follows_winds(bench) else MIN_SPECKLE_PHOTONS


def _follows_winds(bench: Bench) -> bool:
    flow = bench.learned.sky.flow
    return flow is not None and flow.linked and bench.start is Start.TRACKING


def _speckles(bench: Bench) -> float:
    return (bench.instrument.config.telescope.diameter_m / bench.learned.conditions.r0_m) ** 2


def _needing(bench: Bench, run: Sequence[Prepared]) -> list[int]:
    if bench.start is not Start.SENSOR:
        return list(range(len(run))) if bench.start is Start.TRACKING else []

    def is_shared(index: int) -> bool:
        others = (each for each in run[max(index - 1, 0) : index + 2] if each is not run[index])
        return any(shares_sensor(run[index], other) for other in others)

    return [index for index, each in enumerate(run) if each.sensed is None or is_shared(index)]


def shares_sensor(first: Prepared, second: Prepared) -> bool:
    """Whether one sensor image serves both frames."""
    a, b = first.sensed, second.sensed
    return bool(a and b and a.flux_e == b.flux_e and np.array_equal(a.phase_rad, b.phase_rad))


def _target(
    bench: Bench, locker: Locker, prepared: Prepared, near_px: Array | None = None
) -> Target:
    target = locker.target(prepared.frame, near_px)
    if not target.exposure.electrons.sum() > 0.7 * _least_photons(bench) * _speckles(bench):
        raise UnusableFrameError(CLOUDED)
    return target


def _unlocked(prepared: Prepared, reason: str) -> Prepared:
    """Mark a frame that did not lock. One with a shared sensor image is still fitted from that, and
    one whose sensor failed keeps that more specific reason."""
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
    """Choose between a phase and its twin, -phase(-x).

    The one that fits clearly better wins, or else the one that is more like the frame before.
    """
    first, second = sorted(
        [locker.refitted(target, lock), locker.twin(target, lock)], key=lambda each: each.misfit
    )
    if not neighbours or second.misfit > SAME_TWIN * first.misfit:
        return first
    return max(first, second, key=lambda each: locker.coherence(each.phase, neighbours[0]))
