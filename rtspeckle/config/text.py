"""Text and numbers as people, Windows and spreadsheets write them."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from rtspeckle.errors import InputError

MAX_LINE_CHARACTERS = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])(?:\d{3}\1)*\d{3}(?!\1)[.,]\d+"
)
_NUMERALS = str.maketrans({",": ".", "d": "e", "D": "e"})
_MINUS = "\N{MINUS SIGN}"


def read_lines(path: Path) -> Iterator[str]:
    """A text file's lines without their ends. Bytes of a legacy code page become surrogates."""
    try:
        with path.open("rb") as stream:
            encoding = _encoding(stream.peek(256)[:256])
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            with io.TextIOWrapper(stream, encoding, errors) as text:
                while line := text.readline(MAX_LINE_CHARACTERS):
                    if "\0" in line or len(line) == MAX_LINE_CHARACTERS:
                        raise InputError(f"{path} is not a text file; save it as plain text")
                    yield line.rstrip("\n\x1a").lstrip("\ufeff")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def parse_number(text: str) -> float | None:
    """The number that `text` spells with a decimal point or comma, or None."""
    text = text.strip().replace(_MINUS, "-")
    if grouped := _GROUPED_WITH_DECIMALS.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.translate(_NUMERALS)) if _NUMBER.fullmatch(text) else None


def may_be_thousands(text: str) -> bool:
    """Whether the comma of a number such as 1,500 may be a separator of thousands."""
    return _GROUPED.fullmatch(text.strip()) is not None


def shown(value: object, limit: int = 60) -> str:
    """A user's value, quoted, short and free of control characters, for a message."""
    text = repr(str(value) if isinstance(value, Path) else value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of Latin text is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"
