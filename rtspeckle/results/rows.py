"""frames.ecsv row by row or column by column, for tables too long to hold whole."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.results import layout
from rtspeckle.results.ledger import COLUMNS

_TYPES = {"int64": int, "float64": float, "string": str}
_PARSERS = {
    name: next(parse for kind, parse in _TYPES.items() if f"datatype: {kind}" in text)
    for name, text in COLUMNS.items()
}
EXPOSURE = np.dtype(
    [("time_s", "f8"), ("flux_e", "f8"), ("r0_m", "f8"), ("digest", "i8"), ("is_used", "?")]
)
"""What tells one exposure from another. The digest is 0 where it is not known."""


def rows_path(folder: Path) -> Path | None:
    """The journal of a run that has not ended, or else the table."""
    paths = (folder / name for name in (layout.JOURNAL, layout.FRAMES))
    return next((path for path in paths if path.exists()), None)


def read_rows(folder: Path, count: int) -> Iterator[dict[str, Any]]:
    """The first rows, each by the names of its columns. Older tables lack `digest`."""
    if (path := rows_path(folder)) is None:
        return
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        lines = itertools.dropwhile(lambda line: line.startswith("#"), file)
        table = csv.reader((line for line in lines if line.endswith("\n")), delimiter=" ")
        try:
            names = next(table, [])
            if missing := sorted(COLUMNS.keys() - {*names, "digest"}):
                raise ValueError(f"it has no column {missing[0]}")
            known = [(name, _PARSERS[name], names.index(name)) for name in COLUMNS if name in names]
            for cells in itertools.islice(table, count):
                yield {name: parse(cells[place]) for name, parse, place in known}
        except (ValueError, IndexError, csv.Error) as error:
            raise InputError(f"{path} is damaged: {error}") from error


def read_exposures(folder: Path, count: int) -> Array:
    """The first rows as an array of `EXPOSURE`."""
    exposures = (
        (row["time_s"], row["flux_e"], row["r0_m"], row.get("digest", 0), row["outcome"] == "used")
        for row in read_rows(folder, count)
    )
    try:
        return np.fromiter(exposures, EXPOSURE)
    except OverflowError as error:
        raise InputError(f"{rows_path(folder)} is damaged: {error}") from error
