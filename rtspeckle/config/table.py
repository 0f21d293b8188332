"""Text tables as people type or export them: titles, a header row, and any separator."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from rtspeckle.config.limits import MAX_TITLE_LINES, TABLE_TEXT, TextLimits
from rtspeckle.config.text import parse_number, read_lines, shown
from rtspeckle.errors import InputError

Row = tuple[int, list[str]]
FRAME_NUMBER = re.compile(
    r"^(|#|n|i|k|nr|no|id|num|number|idx|index|row|unnamed 0"
    r"|(frame|image|exposure|img)s? ?(#|n|nr|no|id|num|number|idx|index|count|counter)?|counter)$"
)
"""Matches the name of a column that counts the rows. pandas leaves it empty."""

_LINES_TO_JUDGE = 1000
_CHARACTERS_TO_JUDGE = 200_000
_HEADER_LINES = 3  # The names, their units, and a rule under them.
_NOT_A_NUMBER = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#.*|-+|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_HEDGED_NUMBER = re.compile(
    r"[\"']?(about|approx\.?|ca?\.?|circa|[~<>\u2248])\s*-?\d", re.IGNORECASE
)
_FILE_NAME = re.compile(r"\S+\.(fits?|fts|fz|gz|tiff?|png|npy|ser|spe|raw|h5)", re.IGNORECASE)
_UNIT = re.compile(
    r"(in )?(deg|degrees?|\u00b0|rad|radians?|[mun\u03bc]?s|seconds?|[nu\u03bc]m|\u00e5|utc?)"
)
_CLOCK = re.compile(r"\d\d:\d\d:\d\d.*")
_TWO_WHOLE_NUMBERS = re.compile(r"(\d+),(\d+)")


class Table:
    """The rows of a text file, to be read once.

    A line above them is their header if it has a name for each cell, one of which matches `wanted`.
    It settles what separates the cells, so that `3,5` under `frame,angle` is two numbers. Without
    one, `columns` tells a decimal comma from a comma between cells, where it is known.
    """

    def __init__(
        self,
        path: Path,
        wanted: re.Pattern[str],
        columns: int | None = None,
        limits: TextLimits = TABLE_TEXT,
    ) -> None:
        self.path, self._limits = path, limits
        self.titles: list[str] = []
        """The lines above the rows, without comments."""
        self.names: list[str] = []
        """The columns' names as lower-case words with their units; empty without a header."""
        self._above: list[str] = []
        self._lines = self._data_lines()
        self._first: list[tuple[int, str]] = []
        characters = 0
        for number, text in itertools.islice(self._lines, _LINES_TO_JUDGE):
            self._first.append((number, text))
            if (characters := characters + len(text)) > _CHARACTERS_TO_JUDGE:
                break
        texts = [text for _, text in self._first]
        self._delimiter: str | None = None
        self._separator = _separator(texts, None)
        if texts:
            self._find_header(texts, wanted)
        if len(self.names) < 2:
            self._delimiter, self._separator = None, _separator(texts, columns)
        if columns == 1 and not self.names:
            self._allow_frame_numbers(texts)

    def __iter__(self) -> Iterator[Row]:
        """(line number, cells) of each row."""
        for number, text in itertools.chain(self._first, self._lines):
            cells = self._cells(text)
            if len(self.names) > 1 and self._is_ragged(cells):
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} cells, {shown(cells)}, "
                    f"under a header of {len(self.names)}"
                )
            yield number, cells

    @property
    def has_frame_numbers(self) -> bool:
        """Whether the rows are a number that rises by 1, and one more cell."""
        rows = [self._cells(text) for _, text in self._first]
        return all(len(cells) == 2 for cells in rows) and _count_up([cells[0] for cells in rows])

    def _is_ragged(self, cells: list[str]) -> bool:
        """Words after a row's cells are notes; but a further number is half of a split one."""
        more = cells[len(self.names) : len(self.names) + 1]
        return len(cells) < len(self.names) or any(parse_number(cell) is not None for cell in more)

    def _find_header(self, rows: list[str], wanted: re.Pattern[str]) -> None:
        row, units = rows[0], list[str]()
        for line in reversed(self._above[-_HEADER_LINES:]):
            delimiter = next((mark for mark in ";\t|," if mark in line), None)
            names = _names(line, delimiter)
            if not re.search(r"\w", line) or not any(wanted.search(name) for name in names):
                is_units = all(_UNIT.fullmatch(name) or not name for name in names)
                units = names if is_units and any(names) else units
                continue
            if len(units) == len(names):
                names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            if delimiter == "," and _is_prose(names, wanted) and parse_number(row) is not None:
                continue
            is_used = delimiter and 2 * sum(delimiter in text for text in rows) >= len(rows)
            self._delimiter = delimiter if is_used else None
            if is_used and sum(map(bool, names)) > 1 and choose_column(names, FRAME_NUMBER):
                self.names = names  # Whatever its rows lack, they are no numbers with a comma.
                return
            cells = self._cells(row)
            if self._delimiter is None and len(cells) > 1 and parse_number(row) is not None:
                continue  # Nothing says that this comma separates cells.
            numbers = sum(bool(re.search(r"\d", cell)) for cell in cells[: len(names)])
            if len(cells) >= len(names) and numbers >= min(2, len(names)):
                self.names = names
                if self._delimiter or not self._is_ragged(cells):
                    return
                self.names = []

    def _allow_frame_numbers(self, texts: list[str]) -> None:
        """Without a header, a first column that rises by 1 counts the frames."""
        pairs = [_TWO_WHOLE_NUMBERS.fullmatch(text) for text in texts]
        if all(pairs):
            firsts, seconds = ([pair[part] for pair in pairs if pair] for part in (1, 2))
            if _count_up(firsts) and len(set(seconds)) > 1:
                line, text = self._first[-1]
                raise InputError(
                    f"{self.path}, line {line}: {text} is ambiguous; write decimal points, or put "
                    "a header such as frame,value above a column of frame numbers"
                )
        elif any(parse_number(text) is None for text in texts):
            single, self._separator = self._separator, _separator(texts, None)
            if not self.has_frame_numbers:
                self._separator = single

    def _cells(self, text: str) -> list[str]:
        if self._delimiter:
            return _split(text, self._delimiter)
        quoted = r"\"([^\"]*)\"|'([^']*)'"
        found = ("".join(parts) for parts in re.findall(rf"{quoted}|([^{self._separator}]+)", text))
        cells = [cell for cell in (cell.strip(' \t"').rstrip(",") for cell in found) if cell]
        for index in range(len(cells) - 1, 0, -1):
            if _CLOCK.fullmatch(cells[index]) and "-" in cells[index - 1]:
                cells[index - 1 : index + 1] = [f"{cells[index - 1]}T{cells[index]}"]
        return cells

    def _data_lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are left without titles, comments and empty rows."""
        begun = False
        for number, line in enumerate(read_lines(self.path, self._limits), 1):
            text = (line if _SPREADSHEET_ERROR.search(line) else line.partition("#")[0]).strip()
            is_empty = not text.strip(",;\"'` \t")
            if not is_empty and (begun or not _is_title(text)):
                begun = True
                yield number, text
            elif not begun and line.strip(",;\"'`# \t"):
                self._above = [*self._above[-_HEADER_LINES:], line.lstrip("# ").rstrip()]
                self.titles += [] if is_empty else [text]
                if len(self.titles) > MAX_TITLE_LINES:
                    return


def name_of(label: str) -> str:
    """A column's label as lower-case words: `Angle_[deg]` becomes `angle deg`."""
    return " ".join(re.findall(r"[^\W_]+|[#\u00b0]", label.casefold()))


def choose_column(names: list[str], *patterns: re.Pattern[str]) -> list[int]:
    """The columns that match the first pattern which any of them matches."""
    found = ([i for i, name in enumerate(names) if pattern.search(name)] for pattern in patterns)
    return next(filter(None, found), [])


def _names(line: str, delimiter: str | None) -> list[str]:
    labels = _split(line, delimiter) if delimiter else re.findall(r"[(\[].*?[)\]]|\S+", line)
    while len(labels) > 1 and not labels[-1]:  # A spreadsheet's unused columns.
        labels.pop()
    names: list[str] = []
    for label in labels:
        is_unit = label.startswith(("(", "[")) or _UNIT.fullmatch(name_of(label))
        if is_unit and names and not FRAME_NUMBER.search(names[-1]) and not _is_unit(names[-1]):
            names[-1] += f" {name_of(label)}"
        else:
            names.append(name_of(label))
    return names


def _is_unit(name: str) -> bool:
    return _UNIT.fullmatch(name) is not None


def _is_prose(names: list[str], wanted: re.Pattern[str]) -> bool:
    """Whether a line such as `Sky angles, first night` is a title rather than a header."""
    if choose_column(names, FRAME_NUMBER):
        return False
    others = (name.split() for name in names if not wanted.search(name))
    return any(sum(not _is_unit(word) for word in words) > 1 for words in others)


def _split(text: str, delimiter: str) -> list[str]:
    text = text.strip("|") if delimiter == "|" else text
    try:
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A cell beyond its limit of length.
        row = text.split(delimiter)
    return [cell.strip(" \t'") for cell in row]


def _count_up(cells: list[str]) -> bool:
    numbers = [parse_number(cell) for cell in cells]
    first = numbers[0] if numbers else None
    if first is None or len(numbers) < 3 or not first.is_integer():
        return False
    return all(number == first + place for place, number in enumerate(numbers))


def _is_title(text: str) -> bool:
    """A first row that is wrong must not pass for a title, or every frame would shift by one."""
    words = re.findall(r"[^\s,;|\"']+", text)
    if re.fullmatch(r"[-=_*\s|+,;:]{3,}|,0(,1(,2)?)?", text) or not words:  # A rule, or pandas.
        return True
    if _NOT_A_NUMBER.fullmatch(words[0]) or _HEDGED_NUMBER.match(text):
        return words[0] == "-" and text != "-" and all(w == "-" or _is_unit(w) for w in words)
    if _FILE_NAME.fullmatch(words[0]) and len(words) > 1:
        return not all(re.match(r"[-+\u2212]?\.?\d", word) for word in words[1:])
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
