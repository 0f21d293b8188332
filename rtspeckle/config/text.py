"""Text and numbers as people, Windows and spreadsheets write them."""

import codecs
import io
import re
from collections.abc import Generator
from pathlib import Path

from rtspeckle.config.limits import TABLE_TEXT, TextLimits
from rtspeckle.errors import InputError

_LONGEST_NUMBER = 400
"""Characters; the largest float has 309 digits."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])(?:\d{3}\1)*\d{3}(?!\1)[.,]\d+"
)
_NUMERALS = str.maketrans({",": ".", "d": "e", "D": "e"})
_MINUS = "\N{MINUS SIGN}"


def read_lines(path: Path, limits: TextLimits = TABLE_TEXT) -> Generator[str, None, None]:
    """A text file's lines without their ends. Bytes of a legacy code page become surrogates."""
    try:
        with path.open("rb") as stream:
            encoding = _encoding(stream.peek(256)[:256])
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            with io.TextIOWrapper(stream, encoding, errors) as text:
                if path.is_file():  # Counting is far quicker than parsing. A pipe is read once.
                    _check_whole(path, text, limits)
                lines = characters = 0
                while line := text.readline(limits.line_characters + 2):
                    lines, characters = lines + 1, characters + len(line)
                    _check_part(path, line, lines, characters, limits)
                    if len(line := line.rstrip("\n")) > limits.line_characters:
                        raise InputError(
                            f"{path}, line {lines}: it is longer than {limits.line_characters:,} "
                            f"characters, the limit for {limits.kind}"
                        )
                    yield line.rstrip("\x1a").lstrip("\ufeff")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _check_whole(path: Path, text: io.TextIOWrapper, limits: TextLimits) -> None:
    lines, size = 0, path.stat().st_size
    while part := text.read(2**16):
        lines += part.count("\n")
        _check_part(path, part, lines, size, limits)
    text.seek(0)


def _check_part(path: Path, part: str, lines: int, size: int, limits: TextLimits) -> None:
    if "\0" in part:
        raise InputError(f"{path} is not a text file; save it as plain text")
    if lines > limits.lines or size > limits.size_bytes:
        most = f"{limits.lines:,} lines" if lines > limits.lines else f"{limits.size_bytes:,} bytes"
        raise InputError(f"{path} has more than {most}, the limit for {limits.kind}")


def parse_number(text: str) -> float | None:
    """The number that `text` spells with a decimal point or comma, or None."""
    text = text.strip().replace(_MINUS, "-")
    if len(text) > _LONGEST_NUMBER:
        return None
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
