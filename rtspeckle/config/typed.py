"""Tables of numbers that people type or export: spectra, sky angles and frame times."""

import array
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtspeckle.config.text import may_be_thousands, parse_number, read_lines, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

_LINES_TO_JUDGE = 1000
_MAX_TITLE_LINES = 30
_NOT_A_NUMBER = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#.*|-+|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_HEDGED_NUMBER = re.compile(
    r"[\"']?(about|approx\.?|ca?\.?|circa|[~<>\u2248])\s*-?\d", re.IGNORECASE
)
_OTHER_UNITS = frozenset({"rad", "mrad", "arcmin", "arcsec", "um", "\u00b5m", "\u00c5"})
_WAVELENGTH_SECOND = re.compile(r"\W*(photon|flux|count|trans|weight).*[,;\s](wave|lambda)", re.I)

Row = tuple[int, list[str]]


def read_angles(path: Path) -> Array:
    """One number a row, in degrees."""
    table, _, titles = _read_table(Path(path), 1, "one angle in degrees")
    if titles and re.search(r"(\b|_)rad(ians?)?\b", titles[-1], re.IGNORECASE):
        raise InputError(f"{path} is headed {shown(titles[-1])}; give the angles in degrees")
    return table[:, 0]


def read_spectrum(path: Path) -> tuple[Array, Array]:
    """(wavelength_nm, photons per nm), in order of rising wavelength."""
    table, lines, titles = _read_table(Path(path), 2, "a wavelength in nm and the photons per nm")
    if titles and _WAVELENGTH_SECOND.match(titles[-1]):
        table = table[:, ::-1]
    for line, (wavelength, photons) in zip(lines, table, strict=True):
        if not 10 <= wavelength <= 100_000:
            raise InputError(f"{path}, line {line}: {wavelength:g} is not a wavelength in nm")
        if photons < 0:
            raise InputError(f"{path}, line {line}: {photons:g} photons is below zero")
    order = np.argsort(table[:, 0], kind="stable")
    wavelength_nm, photons_per_nm = table[order].T
    if len(table) < 2 or not photons_per_nm.any():
        raise InputError(f"{path}: a spectrum needs at least two rows, and some light")
    for index in np.flatnonzero(np.diff(wavelength_nm) == 0):
        line = lines[order[index + 1]]
        raise InputError(f"{path}, line {line}: {wavelength_nm[index]:g} nm is given twice")
    return wavelength_nm, photons_per_nm


def read_rows(
    path: Path, columns: int | None = None, titles: list[str] | None = None
) -> Iterator[Row]:
    """(line number, cells) of each row from the first that starts with a number.

    `columns`, where it is known, tells a decimal comma from a comma between cells. The lines above
    the first row are appended to `titles`.
    """
    lines = _data_lines(path, [] if titles is None else titles)
    first = list(itertools.islice(lines, _LINES_TO_JUDGE))
    separator = _separator([text for _, text in first], columns)
    for number, text in itertools.chain(first, lines):
        yield number, _cells(text, separator)


def _read_table(path: Path, columns: int, wanted: str) -> tuple[Array, Array, list[str]]:
    """The numbers, each row's line, and the title lines. Words after a row's numbers are notes."""
    values, lines = array.array("d"), array.array("q")
    titles: list[str] = []
    doubt, decimal_commas = None, False
    for line, cells in read_rows(path, columns, titles):
        parsed = [parse_number(cell.removesuffix("\N{DEGREE SIGN}")) for cell in cells]
        numbers = [n for n in parsed[:columns] if n is not None and math.isfinite(n)]
        has_more = any(n is not None for n in parsed[columns : columns + 1])
        if len(numbers) != columns or has_more or _OTHER_UNITS.intersection(cells):
            found = shown(cells[0]) if len(cells) == 1 else f"{len(cells)} cells, {shown(cells)}"
            raise InputError(f"{path}, line {line}: expected {wanted}, found {found}")
        for cell in cells[:columns]:
            if may_be_thousands(cell):
                doubt = doubt or (line, cell)
            else:
                decimal_commas |= cell.rfind(",") > cell.rfind(".")
        values.extend(numbers)
        lines.append(line)
    if not lines:
        raise InputError(f"{path} holds no numbers; each row should have {wanted}")
    # No angle is in the thousands, but a wavelength or a count of photons may be.
    if doubt and not decimal_commas and columns > 1:
        raise InputError(
            f"{path}, line {doubt[0]}: {doubt[1]} is ambiguous; "
            f"write {doubt[1].replace(',', '.')} or {doubt[1].replace(',', '')}"
        )
    return np.array(values).reshape(-1, columns), np.array(lines), titles


def _data_lines(path: Path, titles: list[str]) -> Iterator[tuple[int, str]]:
    """The lines that are left without titles, comments and empty rows."""
    begun = False
    for number, line in enumerate(read_lines(path), 1):
        if not _SPREADSHEET_ERROR.search(line):
            line = line.partition("#")[0]
        text = line.strip()
        if not text.strip(",;\"'` \t"):
            continue
        if not begun and _is_title(text):
            titles.append(text)
            if len(titles) > _MAX_TITLE_LINES:
                return
            continue
        begun = True
        yield number, text


def _is_title(text: str) -> bool:
    """A first row that is wrong must not pass for a title, or every frame would shift by one."""
    words = re.findall(r"[^\s,;|\"']+", text)
    if re.fullmatch(r"[-=_*\s|+,;:]{3,}", text) or not words:
        return True
    if _NOT_A_NUMBER.fullmatch(words[0]) or _HEDGED_NUMBER.match(text):
        return False
    if not re.match(r"[-+\u2212\u2013(]?\.?\d", words[0]):
        return True
    is_date_or_name = parse_number(words[0].removesuffix("\N{DEGREE SIGN}")) is None
    has_words = sum(word.isalpha() and len(word) > 1 for word in words)
    return has_words >= 2 - is_date_or_name and parse_number(words[1]) is None


def _separator(lines: list[str], columns: int | None) -> str:
    """The characters between cells, beside which a comma can only be a decimal one."""
    if columns != 1 and lines and all(";" in line for line in lines):
        return ";"
    if columns == 1 or any(";" in line or "\t" in line for line in lines):
        return r"\s;|"
    lines = [re.sub(r" (?=\d\d:\d\d)", "T", line) for line in lines]  # A date and its time.
    has_commas = any(re.search(r",[\s,]|\s,|\",|,\"|\.\d+,", line) for line in lines) or all(
        re.fullmatch(r"\S+,\S*( +\D.*)?", line) for line in lines
    )
    return r"\s,;|" if has_commas else r"\s;|"


def _cells(text: str, separator: str) -> list[str]:
    quoted = r"\"([^\"]*)\"|'([^']*)'"
    cells = ("".join(parts) for parts in re.findall(rf"{quoted}|([^{separator}]+)", text))
    return [cell for cell in (cell.strip(' \t"').rstrip(",") for cell in cells) if cell]
