"""The small table in which an observer says what headers and names do not."""

import csv
import fnmatch
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from rtspeckle.config.limits import MAX_TITLE_LINES, TextLimits
from rtspeckle.config.table import name_of
from rtspeckle.config.text import may_be_thousands, parse_number, read_lines, shown
from rtspeckle.errors import InputError
from rtspeckle.observing.names import KINDS, STAR, filter_key, kind_in
from rtspeckle.sources.header_hints import degrees
from rtspeckle.sources.subjects import name_key
from rtspeckle.text import encodable

DEFAULT_NAME = "night.csv"
_LIMITS = TextLimits("a night's table", 10_000, 2**22)
_COLUMNS = {
    "file": r"files?|file ?name|pattern",
    "target": r"target|object|star|name",
    "filter": r"filter",
    "kind": r"kind|type",
    "wavelength_nm": r"wavelength( nm)?",
    "bandwidth_nm": r"bandwidth( nm)?",
    "ra": r"ra( deg)?",
    "dec": r"dec( deg)?",
    "separation": r"(separation|sep|rho)( arcsec)?",
    "separation_error": r"(separation|sep|rho) err(or)?( arcsec)?",
    "position_angle": r"(position angle|pa|theta)( deg)?",
    "position_angle_error": r"(position angle|pa|theta) err(or)?( deg)?",
    "note": r"notes?|comments?|remarks?|",
}
_RANGES = {
    "wavelength_nm": (100, 30_000),
    "bandwidth_nm": (0, 10_000),
    "ra": (0, 360),
    "dec": (-90, 90),
    "separation": (1e-3, 100),
    "separation_error": (0, 10),
    "position_angle": (-360, 360),
    "position_angle_error": (0, 90),
}
_OF_STAR = ("ra", "dec", "separation", "separation_error", "position_angle", "position_angle_error")
_OF_FILTER = ("wavelength_nm", "bandwidth_nm")
_NEEDS = {
    "ra": "dec",
    "dec": "ra",
    "separation": "position_angle",
    "position_angle": "separation",
    "separation_error": "separation",
    "position_angle_error": "position_angle",
    "bandwidth_nm": "wavelength_nm",
}


@dataclass
class NightTable:
    """Each row speaks of the files that match its pattern, of its star, and of its filter."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    """The cells that are filled, by their columns; and `place`, the file and line for a message."""

    def on_file(self, path: PurePath) -> dict[str, Any]:
        """The cells of all rows that match a path within the night's folder. Later rows win."""
        return _united([row for row in self.rows if matches(row, path)])

    def on_star(self, target: str) -> dict[str, Any]:
        rows = [row for row in self.rows if name_key(row.get("target", "")) == name_key(target)]
        return {key: cell for key, cell in _united(rows).items() if key in _OF_STAR}

    def on_filter(self, name: str) -> dict[str, Any]:
        rows = [
            r for r in self.rows if "filter" in r and filter_key(r["filter"]) == filter_key(name)
        ]
        return {key: cell for key, cell in _united(rows).items() if key in _OF_FILTER}

    @property
    def filters(self) -> list[str]:
        return [row["filter"] for row in self.rows if "filter" in row]


def matches(row: dict[str, Any], path: PurePath) -> bool:
    """Whether the row's pattern names the file, with or without its folders, or one of those."""
    pattern = row.get("file", "").replace("\\", "/").removeprefix("./").rstrip("/").casefold()
    names = [each.casefold() for each in (path.name, *map(str, (path, *path.parents[:-1])))]
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in names)


def read_night_table(path: Path) -> NightTable:
    """Cells are separated by commas, semicolons, tabs or bars, under a row of column names."""
    lines = _lines(path)
    delimiter, columns = _header(path, lines)
    table = NightTable()
    for number, line in lines:
        place, cells = f"{path}, line {number}", _cells(line, delimiter)
        if line.count('"') % 2 and not any('"' in cell for cell in cells):
            raise InputError(f"{place}: a quote is not closed; keep each row on one line")
        if any(cells[len(columns) :]):
            raise InputError(f"{place}: {len(cells)} cells under a header of {len(columns)}")
        if all(re.fullmatch(r"[-:=`]*", cell) for cell in cells):
            continue
        row = {
            column: _value(column, cell, place)
            for column, cell in zip(columns, cells, strict=False)
            if cell not in ("", "-") and column != "note"
        }
        _check_row(row, place)
        table.rows += [row | {"place": place}] if row else []
    return table


def _united(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: cell for row in rows for key, cell in row.items()}


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_lines(path, _LIMITS), 1):
        if line.strip() and not line.lstrip(' \t"').startswith("#"):
            yield number, encodable(line)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip().removeprefix("|") if delimiter == "|" else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _column(label: str) -> str | None:
    return next((key for key, each in _COLUMNS.items() if re.fullmatch(each, name_of(label))), None)


def _header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[str, list[str]]:
    for number, line in lines:
        delimiter = max(",;\t|", key=line.count)
        labels = _cells(line, delimiter)
        columns = [_column(label) for label in labels]
        known = [column for column in columns if column not in (None, "note")]
        if len(known) >= 2:
            if None in columns:
                raise InputError(
                    f"{path}, line {number}: unknown column {shown(labels[columns.index(None)])}; "
                    f"known: {', '.join(_COLUMNS)}"
                )
            if twice := [column for column in known if known.count(column) > 1]:
                raise InputError(f"{path}, line {number}: two columns stand for {twice[0]}")
            return delimiter, [column or "" for column in columns]
        if number > MAX_TITLE_LINES:
            break
    raise InputError(f"{path} has no row of column names, such as target,separation,position_angle")


def _value(column: str, cell: str, place: str) -> Any:
    if column == "kind":
        kind = STAR if cell.casefold() in ("science", "light") else kind_in(cell) or cell.casefold()
        if kind not in KINDS:
            raise InputError(f"{place}: kind {shown(cell)} must be one of {', '.join(KINDS)}")
        return kind
    if column not in _RANGES:
        return cell
    if column == "wavelength_nm" and may_be_thousands(cell):
        raise InputError(f"{place}: {column} {shown(cell)} is ambiguous; write it without a comma")
    is_place = column in ("ra", "dec")
    cell = cell.replace("\N{MINUS SIGN}", "-").removesuffix("\N{DEGREE SIGN}")
    number = degrees(cell, hours=column == "ra") if is_place else parse_number(cell)
    low, high = _RANGES[column]
    if number is None or not low <= number <= high:
        unit = " arcsec" * column.startswith("separation")
        raise InputError(
            f"{place}: {column} {shown(cell)} must be a number from {low:g} to {high:g}{unit}"
        )
    return number


def _check_row(row: dict[str, Any], place: str) -> None:
    for column, needed in _NEEDS.items():
        if column in row and needed not in row:
            raise InputError(f"{place}: {column} needs {needed} too")
    for columns, subject in ((_OF_STAR, "target"), (_OF_FILTER, "filter"), (("kind",), "file")):
        stated = [column for column in columns if column in row]
        if stated and not {subject, "file"} & row.keys():
            raise InputError(f"{place}: {stated[0]} needs a {subject} in its row")
