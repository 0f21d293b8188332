"""The winds and the coherence time, in a user's units."""

import cmath
import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from rtspeckle.air.flow import Flow
from rtspeckle.detection.result import Layer, SkyState
from rtspeckle.frame.contribution import FrameRecord
from rtspeckle.instrument.learned import Learned

COHERENCE = 0.314
"""Roddier's coherence time, in units of r0 over the 5/3 mean of the layers' speeds."""
SAME_LAYER = 0.45
"""Winds that differ by less than this share of their speed are neighbours among those tried."""
LEAST_SHARE = 0.05
"""Of the turbulence. A weaker layer is not listed."""
LAG = 8
"""In frames. Times that were stamped in software jitter, so the interval is taken over several."""


def with_winds(sky: SkyState, learned: Learned, latest: Sequence[FrameRecord]) -> SkyState:
    """They need frames that follow each other, and the `latest` ones' times."""
    flow, interval_s = learned.sky.flow, frame_interval_s(latest)
    if flow is None or not flow.linked or interval_s is None or len(flow.winds) < 2:
        return sky
    seen = flow.winds[:-1]  # The last stands for those that were not.
    powers = (each.phase_share * math.hypot(each.x_m, each.y_m) ** (5 / 3) for each in seen)
    speed_m_s = (sum(powers) / sum(each.phase_share for each in seen)) ** (3 / 5) / interval_s
    coherence_ms = 1e3 * COHERENCE * learned.conditions.r0_m / speed_m_s if speed_m_s else None
    return replace(sky, coherence_time_ms=coherence_ms, winds=_layers(flow, interval_s))


def frame_interval_s(records: Sequence[FrameRecord]) -> float | None:
    """From records in the order of their ids, which may have gaps."""
    timed = [each for each in records if math.isfinite(each.time_s)]
    lag = min(LAG, len(timed) - 1)
    steps_s = [
        (later.time_s - earlier.time_s) / (later.id - earlier.id)
        for earlier, later in zip(timed, timed[lag:], strict=False)
        if later.id > earlier.id
    ]
    return step_s if steps_s and (step_s := statistics.median(steps_s)) > 0 else None


def _layers(flow: Flow, interval_s: float) -> tuple[Layer, ...]:
    """Each wind joins the strongest that is near it."""
    groups: list[tuple[complex, float]] = []
    seen = [each for each in flow.winds[:-1] if each.phase_share > 0]
    total = sum(each.phase_share for each in seen)
    for wind in sorted(seen, key=lambda each: -each.phase_share):
        velocity, share = complex(wind.x_m, wind.y_m) / interval_s, wind.phase_share / total
        for index, (mean, held) in enumerate(groups):
            if abs(velocity - mean) <= SAME_LAYER * max(abs(velocity), abs(mean)):
                groups[index] = (mean * held + velocity * share) / (held + share), held + share
                break
        else:
            groups.append((velocity, share))
    return tuple(
        Layer(abs(velocity), math.degrees(cmath.phase(velocity)) % 360, share)
        for velocity, share in sorted(groups, key=lambda each: -each[1])
        if share >= LEAST_SHARE
    )
