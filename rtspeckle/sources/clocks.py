"""Dates, days and ticks in any unit and time scale, as Unix time."""

import re
import warnings
from datetime import UTC, datetime

import erfa
import numpy as np

from rtspeckle.config.text import parse_number
from rtspeckle.frames import Array

DAY_AT_1970 = {"MJD": 40587.0, "JD": 2440587.5}
DATES_S = (1e8, 1e10)
"""Times outside these count from some start of their own, and are no dates."""
_UNITS_PER_SECOND = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e3,
    r"[u\u03bc]s|[u\u03bc]secs?|microseconds?": 1e6,
    r"ns|nsecs?|nanoseconds?": 1e9,
    r"min|minutes?": 1 / 60,
    r"h|hr|hours?": 1 / 3600,
    r"d|days?|m?jd": 1 / 86400,
}
_UNIX_TIMES_S = (5e8, 5e9)
_LONGEST_INTERVAL_S = 2.0
"""Of a speckle camera's frames. Ticks that would mean more are in a finer unit."""
_AHEAD_OF_TAI_S = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(
    ("TT", "TDT", "ET", "TDB"),
    32.184,  # TDB keeps within 2 ms of TT.
)
_AS_UTC = ("", "UTC", "UT", "UT1", "GMT")  # UT1 keeps within 0.9 s of UTC.


class UnknownClockError(ValueError):
    """Times cannot be turned into seconds, or into UTC. The message is a phrase that says why."""


def parse_date_s(text: str) -> float | None:
    """The Unix time of an ISO 8601 date with a time of day. Without a zone it is UTC."""
    text = re.sub(r"\s*UTC?$", "", text.strip())
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if ":" in text else None


def parse_epoch_s(text: str) -> float | None:
    """As `parse_date_s`, but a date alone stands for its midnight."""
    return parse_date_s(text if ":" in text else f"{text.strip()}T00:00:00")


def units_per_second(unit: str) -> float | None:
    """How many of a unit of time make a second; None if it is no such unit."""
    word = unit.strip().casefold()
    return next((n for name, n in _UNITS_PER_SECOND.items() if re.fullmatch(name, word)), None)


def unix_times(
    values: Array, name: str = "", unit: str = "", epoch_s: float | None = None
) -> Array | None:
    """Seconds from a column of dates, of (modified) Julian days, or of numbers in `unit`.

    `unit` may name its epoch, as in `ms since 2024-02-03`. Numbers without a unit are seconds, or
    Unix time in ms, us or ns if only that makes them dates. None if a value is missing.
    """
    if values.dtype.kind not in "uif":
        texts = [c.decode("latin-1") if isinstance(c, bytes) else str(c) for c in values]
        dates = [parse_date_s(text) for text in texts]
        if None not in dates:
            return np.array(dates)
        values = np.array([parse_number(text) for text in texts], np.float64)
    times = values.astype(np.float64)
    if not np.isfinite(times).all():
        return None
    if (day := DAY_AT_1970.get(re.split(r"[-_ ]", name)[0])) is not None:
        return (times - day) * 86400
    unit, _, since = unit.partition(" since ")
    if since and (epoch_s := parse_epoch_s(since)) is None:
        raise UnknownClockError(f"they count from {since!r}, which is no ISO 8601 date")
    rate = units_per_second(unit) if unit else (epoch_s is None and _unix_rate(times)) or 1.0
    if rate is None:
        raise UnknownClockError(f"their unit {unit!r} is unknown")
    if epoch_s is None and rate == units_per_second("d"):  # Days alone are Julian ones.
        epoch_s = -86400 * DAY_AT_1970["JD" if times[0] > 2e6 else "MJD"]
    return times / rate if epoch_s is None else times / rate + epoch_s


def are_bare_ticks(values: Array) -> bool:
    """Whether these are whole numbers that are no Unix times, so that their unit is unknown."""
    is_whole = values.dtype.kind in "uif" and bool((values % 1 == 0).all())
    return is_whole and _unix_rate(values.astype(np.float64)) is None


def to_utc(times_s: Array, scale: str) -> Array:
    """Unix time from the seconds since 1970 that a clock of a FITS time scale shows."""
    scale = scale.upper().partition("(")[0].strip()  # As in TT(TAI).
    if scale in _AS_UTC or not DATES_S[0] < np.min(times_s) < DATES_S[1]:
        return times_s
    if scale in ("TCG", "TCB"):
        days = times_s / 86400
        whole, part = (erfa.tcgtt if scale == "TCG" else erfa.tcbtdb)(DAY_AT_1970["JD"], days)
        times_s, scale = times_s + (whole - DAY_AT_1970["JD"] + part - days) * 86400, "TT"
    if scale not in _AHEAD_OF_TAI_S:
        raise UnknownClockError(f"their TIMESYS is {scale!r}")
    tai_s = times_s - _AHEAD_OF_TAI_S[scale]
    return tai_s - _leap_seconds(tai_s - _leap_seconds(tai_s))


def is_tai_lead(time_s: float, utc_s: float) -> bool:
    """Whether a time is ahead of one in UTC as TAI is, if it was taken up to 3 s before that."""
    if not DATES_S[0] < utc_s < DATES_S[1]:
        return False
    return -3 < time_s - utc_s - float(_leap_seconds(np.array(utc_s))) < 1


def _leap_seconds(times_s: Array) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # A year beyond the library's table.
        return erfa.dat(*erfa.jd2cal(DAY_AT_1970["JD"], times_s / 86400))


def _unix_rate(times: Array) -> float | None:
    """The units a second in which these are Unix times. A camera's own ticks have none."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    for rate in (1.0, 1e3, 1e6, 1e9):
        is_date = _UNIX_TIMES_S[0] < times[0] / rate < _UNIX_TIMES_S[1]
        if is_date and (step / rate <= _LONGEST_INTERVAL_S or rate == 1e9):
            return rate
    return None
