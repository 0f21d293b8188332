"""Tables of numbers that people type or export: spectra, sky angles and frame times."""

import array
import itertools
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

Row = tuple[int, list[str]]


def read_angles(path: Path) -> Array:
    """One number a row, in degrees."""
    return _read_table(Path(path), 1, "one angle in degrees")[0][:, 0]


def read_spectrum(path: Path) -> tuple[Array, Array]:
    """(wavelength_nm, photons per nm), in order of rising wavelength."""
    table, lines = _read_table(Path(path), 2, "a wavelength in nm and the photons per nm")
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


def read_rows(path: Path, columns: int | None = None) -> Iterator[Row]:
    """(line number, cells) of each row from the first that starts with a number.

    `columns`, where it is known, tells a decimal comma from a comma between cells.
    """
    lines = _data_lines(path)
    first = list(itertools.islice(lines, _LINES_TO_JUDGE))
    commas_separate = _commas_separate([text for _, text in first], columns)
    for number, text in itertools.chain(first, lines):
        yield number, _cells(text, commas_separate)


def _read_table(path: Path, columns: int, wanted: str) -> tuple[Array, Array]:
    values, lines = array.array("d"), array.array("q")
    doubt, decimal_commas = None, False
    for line, cells in read_rows(path, columns):
        numbers = [parse_number(cell.removesuffix("\N{DEGREE SIGN}")) for cell in cells]
        if len(cells) != columns or None in numbers or not np.isfinite(sum(numbers)):  # type: ignore[arg-type]
            found = shown(cells[0]) if len(cells) == 1 else f"{len(cells)} cells, {shown(cells)}"
            raise InputError(f"{path}, line {line}: expected {wanted}, found {found}")
        for cell in cells:
            if may_be_thousands(cell):
                doubt = doubt or (line, cell)
            else:
                decimal_commas |= "," in cell
        values.extend(numbers)  # type: ignore[arg-type]
        lines.append(line)
    if not lines:
        raise InputError(f"{path} holds no numbers; each row should have {wanted}")
    # No angle is in the thousands, but a wavelength or a count of photons may be.
    if doubt and not decimal_commas and columns > 1:
        raise InputError(
            f"{path}, line {doubt[0]}: {doubt[1]} is ambiguous; "
            f"write {doubt[1].replace(',', '.')} or {doubt[1].replace(',', '')}"
        )
    return np.array(values).reshape(-1, columns), np.array(lines)


def _data_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are left without titles, comments and empty rows."""
    titles, begun = 0, False
    for number, line in enumerate(read_lines(path), 1):
        if not _SPREADSHEET_ERROR.search(line):
            line = line.partition("#")[0]
        text = line.strip()
        if not text.strip(",;\"' \t"):
            continue
        if not begun and _is_title(text):
            titles += 1
            if titles > _MAX_TITLE_LINES:
                return
            continue
        begun = True
        yield number, text


def _is_title(text: str) -> bool:
    """A first row that is wrong must not pass for a title, or every frame would shift by one."""
    words = re.findall(r"[^\s,;|\"']+", text)
    if re.fullmatch(r"[-=_*\s|+]{3,}", text) or not words:
        return True
    if _NOT_A_NUMBER.fullmatch(words[0]):
        return False
    if not re.match(r"[-+\u2212\u2013(]?\.?\d", words[0]):
        return True
    return sum(word.isalpha() and len(word) > 1 for word in words) >= 2


def _commas_separate(lines: list[str], columns: int | None) -> bool:
    if columns == 1 or any(";" in line or "\t" in line for line in lines):
        return False
    return any(re.search(r",\s|\s,|\",|,\"", line) for line in lines) or all(
        "," in line and len(line.split()) == 1 for line in lines
    )


def _cells(text: str, commas_separate: bool) -> list[str]:
    separators = r"\s,;|" if commas_separate else r"\s;|"
    quoted = r"\"([^\"]*)\"|'([^']*)'"
    cells = ("".join(parts) for parts in re.findall(rf"{quoted}|([^{separators}]+)", text))
    return [cell for cell in (cell.strip().rstrip(",") for cell in cells) if cell]
