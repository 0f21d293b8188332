"""The times in FITS headers and tables, by section 9 of the FITS standard."""

import re

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.sources.clocks import (
    DAY_AT_1970,
    UnknownClockError,
    parse_date_s,
    parse_epoch_s,
    units_per_second,
    unix_times,
)
from rtspeckle.sources.formats.fits_header import Header


def header_time(header: Header, default_scale: str) -> tuple[float | None, str]:
    """Seconds since 1970, and their time scale. A date in whole seconds is the last choice."""
    if (seconds := header.number("UNIXTIME")) is not None:
        return seconds, "UTC"
    scale = header.text("TIMESYS") or default_scale
    date = header.text("DATE-AVG") or header.text("DATE-OBS") or header.text("DATE-BEG")
    date_scale = scale
    if date and ":" not in date:
        date += "T" + (header.text("TIME-OBS") or header.text("UT") or header.text("UTC"))
        date_scale = scale if header.text("TIME-OBS") else "UTC"
    seconds = parse_date_s(date)
    if seconds is not None and re.search(r"[.,]\d", date):
        return seconds, date_scale
    for key in ("MJD-AVG", "MJD-OBS", "MJD-BEG", "MJD", "JD"):
        if (days := header.number(key)) is not None:
            from_days = (days - DAY_AT_1970[key.partition("-")[0]]) * 86400
            if seconds is None or abs(from_days - seconds) < 1:
                return from_days, scale
    return seconds, date_scale


def column_times(values: Array, name: str, header: Header, unit: str) -> tuple[Array | None, str]:
    """Seconds since 1970 from a table's column, and their time scale. `unit` is the default."""
    number = column_number(header, name)
    if values.shape[1:] == (2,):  # A whole part and a fraction, for precision.
        values = values.sum(axis=1, dtype=np.float64)
    values = values.reshape(len(values))
    if name == "UNIXTIME":
        return unix_times(values, name, header.text(f"TUNIT{number}")), "UTC"
    scale = header.text(f"TCTYP{number}")
    scale = header.text("TIMESYS") if scale in ("", "TIME") else scale
    stated = (header.text(key) for key in (f"TCUNI{number}", f"TUNIT{number}", "TIMEUNIT"))
    unit = next(filter(None, stated), "s" if name == "TIME_S" else unit)
    epoch_s = _reference_s(header)
    if offset := header.number("TIMEOFFS") or header.number("TIMEZERO"):
        rate = units_per_second(header.text("TIMEUNIT") or "s")
        if rate is None:
            raise UnknownClockError(f"their unit {header.text('TIMEUNIT')!r} is unknown")
        epoch_s = (epoch_s or 0.0) + offset / rate
    return unix_times(values, name, unit, epoch_s), scale


def column_number(header: Header, name: str) -> str:
    """The digits that end the keys of the column with this upper-case name."""
    return next(
        key[5:] for key in header if key[:5] == "TTYPE" and header.text(key).upper() == name
    )


def _reference_s(header: Header) -> float | None:
    for name, day_at_1970 in DAY_AT_1970.items():
        whole, fraction = (header.number(f"{name}REF{part}") for part in "IF")
        days = header.number(f"{name}REF")
        if whole is not None and (fraction is not None or days is None):
            return (whole - day_at_1970 + (fraction or 0.0)) * 86400
        if days is not None:
            return (days - day_at_1970) * 86400
    return parse_epoch_s(header.text("DATEREF"))
