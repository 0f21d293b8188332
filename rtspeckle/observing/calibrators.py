"""The pixel scale and north, from pairs of known separation and angle and from drifting stars."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Candidate, Result
from rtspeckle.errors import InputError

SEPARATION_SHARE, ANGLE_ERROR_DEG = 0.005, 0.3
"""The errors of a known pair for which none are given: those of a good orbit."""
SCALE_TOLERANCE = 0.15
"""A calibrator that gives a scale further from the run's own is taken for a mistake."""
DECISIVE_CHI_SQUARE = 25.0
"""By so much the calibrators must agree better under one handedness to settle it."""
DISCORD = 3.0
"""From this scatter, in units of their errors, the calibrators are said to disagree."""


@dataclass(frozen=True)
class Sighting:
    """A known direction and length on the sky, as the detector saw them at sky angle 0."""

    source: str
    """Sightings of one source share the error of what is known of it."""
    filter: str
    scale_mas: float
    direction_deg: float
    """On the detector, from +x towards +y."""
    position_angle_deg: float
    measured_error: float
    """1 sigma across and along, as a share of the length."""
    known_scale_error: float
    known_angle_error_deg: float
    is_ambiguous: bool = False


@dataclass(frozen=True)
class Astrometry:
    """What the calibrators give. North is None if each may lie on either side of its star."""

    scale_mas: float
    scale_error_mas: float
    north_angle_deg: float | None
    north_error_deg: float | None
    mirror: bool
    scatter: float
    """Of the sources, in units of their errors. Above 1, the errors were raised by it."""

    def settings(self) -> dict[str, Any]:
        """The keys of [sky]."""
        found = {key: value for key, value in vars(self).items() if value is not None}
        return {key: value for key, value in found.items() if key != "scatter"}


def pair_in(result: Result, separation_mas: float) -> Candidate:
    """The strongest candidate that lies near this separation."""
    if result.doubt:
        raise InputError("its result is in doubt")
    for each in result.candidates:
        is_near = abs(each.separation_mas / separation_mas - 1) <= SCALE_TOLERANCE
        if is_near and not each.injected and each.turns_with_sky is not False:
            return each
    found = ", ".join(f"{each.separation_mas / 1000:.3f}" for each in result.candidates)
    raise InputError(
        f"no candidate lies within {SCALE_TOLERANCE:.0%} of {separation_mas / 1000:g} arcsec"
        + (f", only at {found}" if found else "")
    )


def sighting_of(pair: Candidate, known: dict[str, Any], source: str, band: str) -> Sighting:
    """`known` holds the cells of the night's table."""
    place, arcsec = complex(pair.dx_px, pair.dy_px), known["separation"]
    return Sighting(
        source,
        band,
        1000 * arcsec / abs(place),
        math.degrees(cmath.phase(place)),
        known["position_angle"],
        pair.position_error_px / abs(place),
        known.get("separation_error", SEPARATION_SHARE * arcsec) / arcsec,
        known.get("position_angle_error", ANGLE_ERROR_DEG),
        pair.ambiguous,
    )


def settle_mirror(sightings: Sequence[Sighting], sky: Sky) -> bool | None:
    """The handedness, if sources in several directions show it."""
    costs = []
    for mirror in (False, True):
        norths = _by_source(sightings, _norths(sightings, mirror, sky, True) or [], True)
        costs.append(weighted_mean(*norths)[2] ** 2 * (len(norths[0]) - 1))
    best = min(costs)
    return costs[1] == best if max(costs) - best > DECISIVE_CHI_SQUARE * max(best, 1) else None


def solve(sightings: Sequence[Sighting], sky: Sky) -> Astrometry:
    """The weighted means, under `sky.mirror`. A stated north only chooses between two sides."""
    logs = [math.log(each.scale_mas) for each in sightings]
    log_scale, share, scatter = weighted_mean(*_by_source(sightings, logs, False))
    scale_mas = math.exp(log_scale)
    found = Astrometry(
        round(scale_mas, 6), round(scale_mas * share, 6), None, None, sky.mirror, scatter
    )
    if (norths := _norths(sightings, sky.mirror, sky)) is None:
        return found
    north, error, north_scatter = weighted_mean(*_by_source(sightings, norths, True))
    return replace(
        found,
        north_angle_deg=round(math.degrees(north) % 360, 5),
        north_error_deg=round(min(math.degrees(error), 180), 5),
        scatter=max(scatter, north_scatter),
    )


def _norths(
    sightings: Sequence[Sighting], mirror: bool, sky: Sky, any_side: bool = False
) -> list[float] | None:
    """Each one's north in radians, without wraps between them; None if no side is known."""
    sign = 1 if mirror else -1
    norths = [math.radians(s.direction_deg + sign * s.position_angle_deg) for s in sightings]
    sure = [north for north, each in zip(norths, sightings, strict=True) if not each.is_ambiguous]
    sure += [math.radians(sky.north_angle_deg)] * sky.north_stated + norths[:1] * any_side
    if not sure:
        return None
    return [
        sure[0] + math.remainder(north - sure[0], math.pi if each.is_ambiguous else math.tau)
        for north, each in zip(norths, sightings, strict=True)
    ]


def _by_source(
    sightings: Sequence[Sighting], values: Sequence[float], is_angle: bool
) -> tuple[list[float], list[float]]:
    """One value and error for each source, in which the known value's error enters once."""
    own: dict[str, list[tuple[Sighting, float]]] = defaultdict(list)
    for each, value in zip(sightings, values, strict=True):
        own[each.source].append((each, value))
    means, errors = [], []
    for seen in own.values():
        mean, error, _ = weighted_mean(
            [v for _, v in seen], [each.measured_error for each, _ in seen]
        )
        first = seen[0][0]
        known = math.radians(first.known_angle_error_deg) if is_angle else first.known_scale_error
        means.append(mean)
        errors.append(math.hypot(error, known))
    return means, errors


def weighted_mean(values: Sequence[float], errors: Sequence[float]) -> tuple[float, float, float]:
    """The weighted mean, its error as raised by any excess scatter, and that scatter in sigma."""
    weights = 1 / np.square(errors)
    mean = float(np.average(values, weights=weights))
    scatter = math.sqrt(weights @ (np.array(values) - mean) ** 2 / max(len(values) - 1, 1))
    return mean, max(scatter, 1) / math.sqrt(weights.sum()), scatter
