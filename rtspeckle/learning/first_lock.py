"""The first wavefronts of a bench that has a camera alone, under seeing."""

import math
from dataclasses import dataclass

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.lock import Lock, Locker, Target
from rtspeckle.frame.records import Prepared
from rtspeckle.frame.survey import Survey
from rtspeckle.frame.track import STRETCHES, USUAL_MISFIT
from rtspeckle.instrument.bench import Bench
from rtspeckle.learning.first_look import Look
from rtspeckle.learning.rough import EQUAL_RATIO
from rtspeckle.optics.scene import Companion

NEEDS_SENSOR = "speckles but no wavefront sensor"
SURE_MISFIT = 0.07
"""A frame with no more than this is worth confirming at once."""
CONFIRMATIONS = 4
SAME_WAVEFRONT = 0.75
"""The coherence of two searches that have found the same one. Of others it is under 0.4."""
MISFIT_ROOM, MISFIT_MARGIN = 1.5, 0.03
"""A frame counts as locked up to this multiple of a confirmed lock's misfit, plus this."""
TRACKED_RUN_FRAMES = 16
"""A run's first frame needs a search, which costs as much as following four to ten."""
SEARCH_BUDGET = 40 * 20.0**4
"""The most stretches of search for a first lock, times (D/r0)^4, as their cost grows. That is about
10 s on one core."""


@dataclass(frozen=True)
class FirstLock:
    """What the first wavefront shows."""

    good_misfit: float
    """Up to this a frame counts as locked."""
    r0_m: float
    companions: tuple[Companion, ...]


def first_lock(bench: Bench, samples: list[Prepared], look: Look) -> FirstLock:
    """No wavefront fits a bright pair as one star, so the first look has placed the pair.

    Raises UnusableFrameError if no frame locks.
    """
    scenes = [look.speckles.companions]
    if look.pair and look.pair.ambiguous and look.pair.flux_ratio < EQUAL_RATIO:
        scenes.append(tuple(each.turned(180) for each in scenes[0]))
    stretches = SEARCH_BUDGET / look.speckles.d_over_r0**4 / len(scenes)
    searches = max(round(stretches / STRETCHES), 3)
    locks = [_confirmed_lock(bench.changed(companions=each), samples, searches) for each in scenes]
    if not any(locks):
        raise UnusableFrameError(NEEDS_SENSOR)
    return min(filter(None, locks), key=lambda each: each.good_misfit)


def _confirmed_lock(bench: Bench, samples: list[Prepared], searches: int) -> FirstLock | None:
    """A low misfit alone proves nothing, since soft or faint speckles fit many wavefronts. So a
    frame must give the same wavefront from two unrelated starts, within so many searches."""
    locker, rng = Locker(bench), np.random.default_rng(0)
    tried: list[tuple[Target, Lock]] = []
    for sample in samples[: searches // 2]:
        target = locker.target(sample.frame)
        tried.append((target, locker.search(target, rng, SURE_MISFIT, STRETCHES)))
        if tried[-1][1].misfit < SURE_MISFIT:
            break
    target, lock = min(tried, key=lambda pair: pair[1].misfit)
    found = [lock]
    for _ in range(min(CONFIRMATIONS, searches - len(tried))):
        other = locker.search(target, rng, 1.2 * lock.misfit, STRETCHES)
        for earlier in found:
            twins = other.phase, -other.phase[::-1, ::-1]
            if max(locker.coherence(earlier.phase, each) for each in twins) > SAME_WAVEFRONT:
                best = min(earlier, other, key=lambda each: each.misfit)
                good = max(MISFIT_ROOM * best.misfit + MISFIT_MARGIN, USUAL_MISFIT)
                # One frame's seeing is uncertain, and grids for too good a one would lose others.
                r0_m, halo_r0_m = locker.tracked(target, best).r0_m, bench.learned.conditions.r0_m
                r0_m = min(r0_m, math.sqrt(r0_m * halo_r0_m))
                return FirstLock(good, r0_m, bench.learned.companions)
        found.append(other)
    return None


def tracking(bench: Bench, lock: FirstLock, surveys: list[Survey]) -> Bench:
    """Twins differ from run to run, so no static phase is kept."""
    static = np.zeros_like(bench.learned.static_phase_rad)
    return bench.changed(
        lock_misfit=lock.good_misfit,
        companions=lock.companions,
        star_px=tuple(np.median([seen.centre_px for seen in surveys], axis=0).tolist()),
        static_phase_rad=static,
        run_frames=TRACKED_RUN_FRAMES,
    )
