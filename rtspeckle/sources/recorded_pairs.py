"""Which frames of a science recording and a sensor recording belong together."""

import array
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.config.source import Pairing
from rtspeckle.config.toml import read_toml
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.clocks import is_tai_lead
from rtspeckle.sources.pairing import Pairer, wrap_modulus
from rtspeckle.sources.sequence import FrameSequence

NO_PARTNER = -1


@dataclass(frozen=True)
class Pairs:
    """Indices into the two recordings, of equal length. The sensor's may be `NO_PARTNER`."""

    science: range | Array
    sensor: range | Array
    warnings: list[str] = field(default_factory=list)


def pair_recordings(science: FrameSequence, sensor: FrameSequence, settings: Pairing) -> Pairs:
    method = settings.by
    if science.from_rtspeckle and sensor.from_rtspeckle:  # Paired before they were written.
        ends = science.ends_early or sensor.ends_early or abs(science.count - sensor.count) <= 1
        if ends:
            return _in_order(science, sensor, _further_offset(science, settings))
    has_times = _rises(science.times_s) and _rises(sensor.times_s)
    has_counters = _changes(science.counters) and _changes(sensor.counters)
    if method == "auto":
        method = "time" if has_times else "counter" if has_counters else "order"
    counts = f"{science.name} has {science.count} frames and {sensor.name} has {sensor.count}"
    if method == "order":
        spare = sensor.count - science.count
        if spare not in (0, settings.counter_offset) and settings.by == "auto":
            raise InputError(
                f"{counts}, and there are no times to pair them by; give source.science.times and "
                "source.wfs.times, or --set source.pairing.by=order if they start together and "
                "neither lost a frame"
            )
        return _in_order(science, sensor, settings.counter_offset)
    if not (has_times if method == "time" else has_counters):
        raise InputError(
            f"source.pairing.by = '{method}' needs a rising {method} for each frame of both "
            "recordings; give source.science.times and source.wfs.times"
        )
    stamps = [part.times_s if method == "time" else part.counters for part in (science, sensor)]
    assert stamps[0] is not None and stamps[1] is not None
    pairs = pair_stamps(stamps[0], stamps[1], settings, by_time=method == "time")
    if len(pairs.science):
        if method == "time" and not settings.clock_offset_s:
            pairs.warnings.extend(_remarks_on_clocks(stamps[0], stamps[1]))
        if method == "time" and settings.counter_offset:
            offset_s = settings.counter_offset * float(np.median(np.diff(stamps[1])))
            pairs.warnings.append(
                "The frames are paired by time, so source.pairing.counter_offset has no effect; "
                f"the same shift is source.pairing.clock_offset_s = "
                f"{settings.clock_offset_s + offset_s:.6g}."
            )
        return pairs
    key = "clock_offset_s" if method == "time" else "counter_offset"
    fault = (
        f"no {method} of the sensor matches one of the science camera "
        f"(the sensor's first is {stamps[1][0] - stamps[0][0]:+.6g} from the camera's)"
    )
    if settings == Pairing() and science.count == sensor.count:
        return _in_order(science, sensor, 0, f"The frames are paired in order, because {fault}.")
    raise InputError(f"{counts}, but {fault}; set source.pairing.{key}")


def _remarks_on_clocks(science_s: Array, sensor_s: Array) -> list[str]:
    """Long recordings overlap even if one clock is TAI, and all their pairs are then wrong."""
    for name, ahead, behind in (
        ("science camera", science_s, sensor_s),
        ("sensor", sensor_s, science_s),
    ):
        if all(is_tai_lead(ahead[end], behind[end]) for end in (0, -1)):
            return [
                f"The {name}'s times begin and end {ahead[0] - behind[0]:.0f} s after the other "
                "camera's, as if they were TAI. If so, every pair is wrong: set its time_scale, or "
                "source.pairing.clock_offset_s."
            ]
    return []


def with_unpaired(pairs: Pairs, science: range) -> Pairs:
    """The pairs, among all of these science frames."""
    sensor = np.full(len(science), NO_PARTNER)
    sensor[np.asarray(pairs.science) - science.start] = pairs.sensor
    return Pairs(science, sensor)


def pair_stamps(science: Array, sensor: Array, settings: Pairing, by_time: bool) -> Pairs:
    """Pair two whole lists of times or counters, by the same rule as live cameras."""
    if by_time and settings.tolerance_s is None and len(sensor) > 1:
        half_interval_s = float(np.quantile(np.diff(sensor), 0.5, method="lower")) / 2
        settings = settings.model_copy(update={"tolerance_s": half_interval_s})
    pairer: Pairer[int] = Pairer(settings, by_time)
    if not by_time:
        science, sensor = science.astype(np.int64), sensor.astype(np.int64)
        pairer.modulus = _modulus(sensor, _modulus(science, pairer.modulus))
    found, added, taken = array.array("q"), 0, 0
    while added < len(science) or not pairer.wants_science:
        if pairer.wants_science:
            pairer.add_science(science[added].item(), added)
            added += 1
        else:
            pairer.add_sensor(sensor[taken].item(), taken)
            taken += 1
        for pair in pairer.pairs(final=taken == len(sensor)):
            found.extend(pair)
    indices = np.array(found).reshape(-1, 2)
    return Pairs(indices[:, 0], indices[:, 1])


def _modulus(counters: Array, modulus: int | None) -> int | None:
    for index in np.flatnonzero(np.diff(counters) < 0):
        before, after = counters[index : index + 2].tolist()
        modulus = wrap_modulus(before, after, modulus)
        if modulus is None:
            raise InputError(
                f"a frame counter falls from {before} to {after} at frame {index + 1}, which is "
                "no wrap; replay each part alone, or pair by time"
            )
    return modulus


def _in_order(science: FrameSequence, sensor: FrameSequence, offset: int, *warnings: str) -> Pairs:
    """Science frame i with sensor frame i + offset."""
    first = max(0, -offset)
    end = max(first, min(science.count, sensor.count - offset))
    return Pairs(range(first, end), range(first + offset, end + offset), list(warnings))


def _further_offset(science: FrameSequence, settings: Pairing) -> int:
    """What `counter_offset` adds to that of the run which recorded these pairs; 0 if it is gone."""
    if not settings.counter_offset:
        return 0
    try:
        run = read_toml(science.paths[0].absolute().parents[1] / "config.toml")
        return settings.counter_offset - int(run["source"]["pairing"]["counter_offset"])
    except (InputError, ValueError, LookupError, TypeError):
        return 0


def _rises(times_s: Array | None) -> bool:
    return times_s is not None and bool((np.diff(times_s) > 0).all())


def _changes(counters: Array | None) -> bool:
    return counters is not None and bool((np.diff(counters) != 0).all())
