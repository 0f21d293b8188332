"""Frame times and counters: the names that they go by, and text files of them."""

import array
import contextlib
import re
import warnings
from pathlib import Path

import numpy as np

from rtspeckle.config.limits import limits_for_frames
from rtspeckle.config.source import Feed
from rtspeckle.config.table import FRAME_NUMBER, Table, choose_column
from rtspeckle.config.text import parse_number, read_lines, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.clocks import (
    DATES_S,
    UnknownClockError,
    are_bare_ticks,
    parse_date_s,
    to_utc,
    units_per_second,
    unix_times,
)

TIME_NAMES = (
    "UNIXTIME", "TIME_S", "DATE-AVG", "DATE-OBS", "DATE-BEG", "MJD-AVG", "MJD-OBS", "MJD-BEG",
    "MJD", "JD", "TIMESTAMP", "TIMESTAMPS", "TIME", "TIMES",
)  # fmt: skip
COUNTER_NAMES = ("FRAMENUM", "FRAMENO", "FRAMEID", "FRAME_ID", "COUNTER")
LOST_FRAMES = 1_000_000
"""A table may have rows for so many more frames than a recording that was cut off."""
_TIME_COLUMN = re.compile(
    r"^(unix ?|date ?|frame ?)?(time ?(stamp)?s?|date|utc?|m?jd|t|when|seconds|zeit)\b"
)
_TIME_OR_FRAME = re.compile(f"{_TIME_COLUMN.pattern}|{FRAME_NUMBER.pattern}")


def read_sidecar(recording: Path, count: int) -> tuple[Array, Array | None] | None:
    """(times, sky angles) from the NAME.times.txt that `--record` leaves beside NAME.fits."""
    path = recording.with_name(re.sub(r"\.\w+(\.(gz|bz2|fz))?$", "", recording.name) + ".times.txt")
    if not path.is_file():
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lines = read_lines(path, limits_for_frames(count + LOST_FRAMES))
            with contextlib.closing(lines):
                table = np.loadtxt(lines, ndmin=2, max_rows=count)
    except ValueError as error:
        raise InputError(f"cannot read {path}: {error!s:.200}") from None
    if table.shape[1] > 1 and (np.abs(table[:, 1]) > DATES_S[0]).any():
        raise InputError(f"{path} has times in its second column, which is for the sky angles")
    # After a power cut the pixels may have reached the disk, and the last rows not.
    table = np.pad(table, ((0, count - len(table)), (0, 0)), constant_values=np.nan)
    return table[:, 0], table[:, 1] if table.shape[1] > 1 else None


def read_times(
    path: Path, feed: Feed, most_frames: int | None = None
) -> tuple[Array | None, Array | None]:
    """(times, counters) from the columns of a text file that `feed` or the file's header names."""
    is_stated = bool(feed.time_column or feed.counter_column)
    table = Table(path, _TIME_OR_FRAME, None if is_stated else 1, limits_for_frames(most_frames))
    time_column = feed.time_column if is_stated else _time_column(table)
    width = max(time_column or 1, feed.counter_column or 1)
    times, counters, are_dates = array.array("d"), array.array("q"), False
    for line, cells in table:
        where = f"{path}, line {line}"
        if not is_stated and len(table.names) < 2 and len(cells) > width:
            raise InputError(
                f"{where} has {len(cells)} columns; give time_column or counter_column"
            )
        if len(cells) < width:
            raise InputError(f"{where} has only {len(cells)} columns")
        if time_column:
            cell = cells[time_column - 1]
            are_dates = ":" in cell
            seconds = parse_date_s(cell) if are_dates else parse_number(cell)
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
    name = table.names[time_column - 1] if time_column and width <= len(table.names) else ""
    if name and FRAME_NUMBER.search(name) and not is_stated:
        raise InputError(f"{path} holds only the frames' numbers, and no times")
    try:
        times_s = _in_seconds(np.array(times), name, are_dates, feed) if times else None
    except UnknownClockError as error:
        raise InputError(f"{path} holds no usable times: {error}") from None
    return times_s, np.array(counters) if counters else None


def array_times(
    values: Array, name: str, feed: Feed, unit: str = "", start_s: float | None = None
) -> Array | None:
    """Unix times from an array that is named like one of `TIME_NAMES`, in any group."""
    label = name.rpartition("/")[2].upper()
    unit = unit or ("s" if label == "TIME_S" else feed.time_unit or "")
    if not unit and label.startswith(("TIME", "UNIX")) and are_bare_ticks(values):
        raise UnknownClockError(
            f"{shown(name)} holds ticks with no unit, and is not used; give the unit as "
            "time_unit in [source.science] or [source.wfs]"
        )
    return unix_times(values, label, unit, start_s)


def _time_column(table: Table) -> int:
    """Counted from 1."""
    if len(table.names) < 2:
        return 2 if table.has_frame_numbers else 1
    others = [index for index, name in enumerate(table.names) if not FRAME_NUMBER.search(name)]
    found = choose_column(table.names, _TIME_COLUMN) or others
    if len(found) != 1:
        raise InputError(
            f"{table.path} has the columns {shown(table.names, 100)}; "
            "give time_column or counter_column"
        )
    return found[0] + 1


def _in_seconds(times: Array, name: str, are_dates: bool, feed: Feed) -> Array | None:
    """With the unit and the time scale in the column's name, such as `time ms` or `mjd tai`."""
    words = name.upper().split()
    days = next((word for word in words if word in ("MJD", "JD")), "")
    unit = next((word for word in words if units_per_second(word)), feed.time_unit or "")
    times_s = times if are_dates else unix_times(times, days, unit)
    if "DATE" in words and times_s is not None and times_s[0] < DATES_S[0]:
        raise UnknownClockError("its dates are plain numbers; write them as in 2024-02-13T22:01:02")
    scale = next((word for word in words if word in ("TAI", "TT", "TDB")), "")
    return None if times_s is None else to_utc(times_s, scale)
