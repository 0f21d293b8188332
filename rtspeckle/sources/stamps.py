"""Frame times and counters, from headers, tables and text files."""

import array
import re
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.config.text import parse_number, shown
from rtspeckle.config.typed import read_rows
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

TIME_NAMES = (
    "UNIXTIME", "TIME_S", "DATE-AVG", "DATE-OBS", "MJD-AVG", "MJD-OBS", "MJD", "JD",
    "TIMESTAMP", "TIMESTAMPS", "TIME", "TIMES",
)  # fmt: skip
COUNTER_NAMES = ("FRAMENUM", "FRAMENO", "FRAMEID", "FRAME_ID", "COUNTER")
_DAY_AT_1970 = {"MJD": 40587.0, "JD": 2440587.5}
_CLOCK = re.compile(r"\d\d:\d\d:\d\d.*")


def parse_date_s(text: str) -> float | None:
    """The Unix time of an ISO 8601 date with a time of day. Without a zone it is UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if ":" in text else None


def header_time_s(text_of: Callable[[str], str]) -> float | None:
    """The Unix time in a FITS header. A date that is cut to whole seconds is the last choice."""
    if (seconds := parse_number(text_of("UNIXTIME"))) is not None:
        return seconds
    date = text_of("DATE-AVG") or text_of("DATE-OBS")
    if date and ":" not in date:
        date += "T" + (text_of("TIME-OBS") or text_of("UT") or text_of("UTC"))
    seconds = parse_date_s(date)
    if seconds is not None and re.search(r"[.,]\d", date):
        return seconds
    for key in ("MJD-AVG", "MJD-OBS", "MJD", "JD"):
        if (days := parse_number(text_of(key))) is not None:
            from_days = (days - _DAY_AT_1970[key.partition("-")[0]]) * 86400
            if seconds is None or abs(from_days - seconds) < 1:
                return from_days
    return seconds


def unix_times(values: Array, name: str = "") -> Array | None:
    """Seconds from a column of dates, (modified) Julian days, or Unix s, ms, us or ns."""
    if values.dtype.kind not in "uif":
        texts = (cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in values)
        dates = [parse_date_s(str(text)) for text in texts]
        return None if None in dates else np.array(dates)
    times = values.astype(np.float64)
    if not np.isfinite(times).all():
        return None
    if (epoch := _DAY_AT_1970.get(name.partition("-")[0])) is not None:
        return (times - epoch) * 86400
    units = (unit for unit in (1e3, 1e6, 1e9) if 5e8 < times[0] / unit < 5e9)
    return times / next(units, 1.0)


def read_sidecar(recording: Path, count: int) -> tuple[Array, Array | None] | None:
    """(times, sky angles) from the NAME.times.txt that `--record` leaves beside NAME.fits."""
    path = recording.with_name(re.sub(r"\.\w+(\.(gz|bz2|fz))?$", "", recording.name) + ".times.txt")
    if not path.is_file():
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = np.loadtxt(path, ndmin=2, max_rows=count)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    # After a power cut the pixels may have reached the disk, and the last rows not.
    table = np.pad(table, ((0, count - len(table)), (0, 0)), constant_values=np.nan)
    return table[:, 0], table[:, 1] if table.shape[1] > 1 else None


def read_times(path: Path, feed: Feed) -> tuple[Array | None, Array | None]:
    """(times, counters) from the columns of a text file that `feed` names."""
    times, counters = array.array("d"), array.array("q")
    single = not (feed.time_column or feed.counter_column)
    for line, cells in read_rows(path, 1 if single else None):
        where = f"{path}, line {line}"
        for index in range(len(cells) - 1, 0, -1):
            if _CLOCK.fullmatch(cells[index]) and "-" in cells[index - 1]:
                cells[index - 1 : index + 1] = [f"{cells[index - 1]}T{cells[index]}"]
        if single and len(cells) > 1:
            raise InputError(
                f"{where} has {len(cells)} columns; give time_column or counter_column"
            )
        if len(cells) < max(feed.time_column or 1, feed.counter_column or 1):
            raise InputError(f"{where} has only {len(cells)} columns")
        if single or feed.time_column:
            cell = cells[(feed.time_column or 1) - 1]
            seconds = parse_date_s(cell) if ":" in cell else parse_number(cell)
            if seconds is None:
                raise InputError(f"{where}: {shown(cell)} is neither seconds nor an ISO 8601 date")
            times.append(seconds)
        if feed.counter_column:
            cell = cells[feed.counter_column - 1]
            if not re.fullmatch(r"-?\d{1,18}", cell):
                raise InputError(f"{where}: {shown(cell)} is not a frame counter")
            counters.append(int(cell))
    if not times and not counters:
        raise InputError(f"{path} holds no times")
    return unix_times(np.array(times)) if times else None, np.array(counters) if counters else None
