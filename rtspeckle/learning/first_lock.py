"""The first wavefronts of a bench that has a camera alone, under seeing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.air.flow import Flow, Wind
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.follow import Follower
from rtspeckle.frame.lock import Lock, Locker, Target
from rtspeckle.frame.records import Prepared
from rtspeckle.frame.survey import Survey
from rtspeckle.frame.track import MIN_SPECKLE_PHOTONS, STRETCHES, USUAL_MISFIT
from rtspeckle.instrument.bench import Bench
from rtspeckle.learning.first_look import Look
from rtspeckle.learning.rough import EQUAL_RATIO
from rtspeckle.optics.scene import Companion

NEEDS_SENSOR = "speckles but no wavefront sensor"
SURE_MISFIT = 0.07
"""Once a frame's misfit is below this, no further frames are tried, and that one is confirmed."""
CONFIRMATIONS = 4
SAME_WAVEFRONT = 0.75
"""Two searches agree if their phases' coherence exceeds this. Unrelated phases give under 0.4."""
MISFIT_ROOM, MISFIT_MARGIN = 1.5, 0.03
"""A frame counts as locked up to this multiple of a confirmed lock's misfit, plus this."""
FEWEST_FOLLOWED = 12
USUAL_WIND, USUAL_BOILING = 0.17, 0.02
"""The flow that is assumed when faint frames are first tracked: the rms wind along each axis, in r0
a frame, and `Flow.boiling`."""
TRACKED_RUN_FRAMES = 16
"""The frames in a run. Its first one needs a search, which costs as much as tracking four to
ten."""
SEARCH_BUDGET = 40 * 20.0**4
"""The most stretches of search for a first lock, times (D/r0)^4, as their cost grows. That is about
10 s on one core."""


@dataclass(frozen=True)
class FirstLock:
    """What the first wavefront shows."""

    good_misfit: float
    """The highest `Lock.misfit` at which a later frame counts as locked."""
    r0_m: float
    companions: tuple[Companion, ...]
    flow: Flow | None = None
    """The flow that was assumed, if the frames are too faint to lock one by one."""


def first_lock(
    bench: Bench, samples: list[Prepared], usable: list[Prepared], look: Look
) -> FirstLock:
    """Find and confirm the first wavefront from the speckles alone.

    Args:
        bench: The bench with its first guesses of r0 and the flux.
        samples: The frames that are searched one by one, if they are bright enough.
        usable: All the first frames in order, which are tracked together if they are faint.
        look: It gives the bright companions, without which no wavefront would fit a pair. If a
            companion's side is ambiguous, both sides are tried.

    Raises:
        UnusableFrameError: No frame locks.
    """
    scenes = [look.speckles.companions]
    if look.pair and look.pair.ambiguous and look.pair.flux_ratio < EQUAL_RATIO:
        scenes.append(tuple(each.turned(180) for each in scenes[0]))
    stretches = SEARCH_BUDGET / look.speckles.d_over_r0**4 / len(scenes)
    searches = max(round(stretches / STRETCHES), 3)
    benches = [bench.changed(companions=each) for each in scenes]
    if look.speckles.flux_e >= MIN_SPECKLE_PHOTONS * look.speckles.d_over_r0**2:
        locks = [_confirmed_lock(each, samples, searches) for each in benches]
    else:
        locks = [_followed_lock(each, usable) for each in benches if searches > 3]
    if not any(locks):
        raise UnusableFrameError(NEEDS_SENSOR)
    return min(filter(None, locks), key=lambda each: each.good_misfit)


def _confirmed_lock(bench: Bench, samples: list[Prepared], searches: int) -> FirstLock | None:
    """Lock one frame from two independent starts, within this number of `searches`.

    A low misfit alone proves nothing, since many wavefronts fit blurred or faint speckles.
    """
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
            if _alike(locker, earlier, other) > SAME_WAVEFRONT:
                best = min(earlier, other, key=lambda each: each.misfit)
                good = _good_misfit(best.misfit)
                # One frame's r0 is uncertain, and grids chosen for too large an r0 would be too
                # small for other frames.
                r0_m, halo_r0_m = locker.tracked(target, best).r0_m, bench.learned.conditions.r0_m
                r0_m = min(r0_m, math.sqrt(r0_m * halo_r0_m))
                return FirstLock(good, r0_m, bench.learned.companions)
        found.append(other)
    return None


def _followed_lock(bench: Bench, usable: list[Prepared]) -> FirstLock | None:
    """Track independent searches forwards and back through the frames, until two of them agree.

    Many wavefronts fit one faint frame, but few of those continue into the next frames.
    """
    if len(usable) < FEWEST_FOLLOWED or usable[-1].frame.id - usable[0].frame.id >= len(usable):
        return None
    r0_m = bench.learned.conditions.r0_m
    flow = Flow((Wind(0.0, 0.0, USUAL_WIND * r0_m, 1.0, 1.0),), USUAL_BOILING, 1.0)
    locker = Locker(bench.changed(sky=replace(bench.learned.sky, flow=flow)))
    follower, rng, found = Follower(locker), np.random.default_rng(0), list[list[Lock]]()
    targets = [locker.target(each.frame) for each in usable]
    for _ in range(CONFIRMATIONS):
        (trail,) = follower.start(targets[0], locker.search(targets[0], rng, 0, 2).phase, [])
        locks: list[Lock] = []
        for target in *targets[1:], *targets[-2::-1]:
            trail = follower.step(trail, target)
            locks = [*locks, trail.lock][-len(targets) // 2 :]
        for earlier in found:
            pairs = zip(earlier, locks, strict=True)
            alike = np.median([_alike(locker, *pair) for pair in pairs])
            if alike > SAME_WAVEFRONT:
                misfit = float(np.median([each.misfit for each in locks]))
                return FirstLock(_good_misfit(misfit), r0_m, bench.learned.companions, flow)
        found.append(locks)
    return None


def _alike(locker: Locker, first: Lock, second: Lock) -> float:
    """The coherence of two phases, or of one with the other's twin."""
    twins = second.phase, -second.phase[::-1, ::-1]
    return max(locker.coherence(first.phase, each) for each in twins)


def _good_misfit(confirmed: float) -> float:
    return max(MISFIT_ROOM * confirmed + MISFIT_MARGIN, USUAL_MISFIT)


def tracking(bench: Bench, lock: FirstLock, surveys: list[Survey]) -> Bench:
    """Twins differ from run to run, so no static phase is kept."""
    static = np.zeros_like(bench.learned.static_phase_rad)
    return bench.changed(
        lock_misfit=lock.good_misfit,
        companions=lock.companions,
        star_px=tuple(np.median([seen.centre_px for seen in surveys], axis=0).tolist()),
        static_phase_rad=static,
        is_faint_lock=lock.flow is not None,
        sky=replace(bench.learned.sky, flow=lock.flow),
        run_frames=TRACKED_RUN_FRAMES,
    )
