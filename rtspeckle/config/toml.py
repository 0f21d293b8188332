"""TOML as people type it: slips that have only one meaning are mended, the others are named."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtspeckle.config.limits import (
    CONFIG_TEXT,
    MAX_CONFIG_DEPTH,
    MAX_CONFIG_ITEMS,
    MAX_TITLE_LINES,
    WHOLE_NUMBERS,
)
from rtspeckle.config.text import may_be_thousands, read_lines, shown
from rtspeckle.errors import InputError

_SETTING = re.compile(
    r"(?P<key>\s*+[\w.\-\"' ]++=\s*+)(?P<value>.*?)(?<![\s;])[\s;]*+(?P<comment>#[^\"']*+)?"
)
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_WINDOWS_PATH = re.compile(r'"([^"\']*\\[^"\']*)"')
_LOOKALIKES = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2212\u00a0", '"""\'\'- ')
_LEGACY_BYTE = re.compile("[\udc80-\udcff]")
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\[^\n])*+"?|'
    r"'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_CONFIG_DEPTH}}}")
_TOO_DEEP = f"keys or lists are nested more than {MAX_CONFIG_DEPTH} deep, which is the limit"
_TOO_LARGE = "a whole number has more than 64 bits, which is the limit"
_MOST_REPARSED_CHARACTERS = 3_000_000
"""The text is parsed anew after each mend, so a long file gets few of them."""
_LONGEST_MENDED_LINE = 10_000


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a configuration file. InputError names the line that cannot be read."""
    typed = list(read_lines(path, CONFIG_TEXT))
    lines, titles, reparsed = list(typed), 0, 0
    while True:
        text = "\n".join(lines) + "\n"
        try:
            data = parse_toml(text)
            break
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.match(r"line (\d+)", place)
            index = min(int(found[1]) if found else len(lines), len(lines)) - 1
        where = f"{path}, line {index + 1}"
        at_top = all(not line.strip() or line.lstrip()[0] == "#" for line in lines[:index])
        mended = _mended(lines[index], at_top, where)
        titles += at_top and not mended and bool(lines[index].strip(", \t;`"))
        reparsed += len(text) + 1000
        if titles > MAX_TITLE_LINES or (titles > 1 and reparsed > _MOST_REPARSED_CHARACTERS):
            raise InputError(
                f"{path} is no configuration: it begins with {shown(typed[0].strip())}, and has "
                f"no [section] and no key = value up to line {index + 1}"
            )
        if mended == lines[index]:
            raise InputError(f"{where}: {_advice(cause)}: {shown(typed[index].strip())}")
        if reparsed > _MOST_REPARSED_CHARACTERS:
            raise InputError(
                f"{where}: {shown(typed[index].strip())} is not TOML, and a file of this length "
                "has too many such lines to mend"
            )
        lines[index] = mended
    _refuse_legacy_bytes(path, lines)
    return data


def parse_toml(text: str) -> dict[str, Any]:
    """As `tomllib.loads`, but with InputError for what would cost it minutes or gigabytes."""
    code = _STRING_OR_COMMENT.sub("s", text)
    if _DEEP_KEY.search(code):
        raise InputError(_TOO_DEEP)
    if sum(map(code.count, "\n,.[{")) > MAX_CONFIG_ITEMS:
        raise InputError(
            f"it has more than {MAX_CONFIG_ITEMS:,} lines and items, the limit for a configuration"
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:  # Python converts only some thousands of digits.
        raise InputError(_TOO_LARGE) from None


def check_sizes(value: object, name: str = "", depth: int = 0) -> None:
    """Refuse tables, from a file or a program, that nest too deeply or hold too large a number."""
    if depth > MAX_CONFIG_DEPTH:
        raise InputError(f"in {shown(name)}, {_TOO_DEEP}")
    if isinstance(value, Mapping):
        for key, item in value.items():
            check_sizes(item, f"{name:.100}.{key}" if name else str(key), depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            check_sizes(item, name, depth + 1)
    elif isinstance(value, int) and int(value) not in WHOLE_NUMBERS:
        raise InputError(f"in {shown(name)}, {_TOO_LARGE}")


def _mended(line: str, at_top: bool, where: str) -> str:
    if len(line) > _LONGEST_MENDED_LINE:
        return line
    bare = line.strip()
    is_title = at_top and "=" not in bare and not bare.startswith("[")
    if is_title or bare.startswith((";", "```")) or not bare.strip(","):
        return ""
    if line != line.translate(_LOOKALIKES):
        return line.translate(_LOOKALIKES)
    setting = _SETTING.fullmatch(line)
    if setting is None:
        return line.rstrip("; \t")
    value = setting["value"]
    if may_be_thousands(value):
        raise InputError(
            f"{where}: {value} is ambiguous; "
            f"write {value.replace(',', '.')} or {value.replace(',', '')}"
        )
    if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", value):
        value = value.replace(",", ".")
    elif re.fullmatch(r"\[[-+\d\s.,;eE\[\]]*;[-+\d\s.,;eE\[\]]*\]", value):
        value = _DECIMAL_COMMA.sub(".", value).replace(";", ",")
    elif re.fullmatch(r"[+-]?(\.\d+|\d+\.)", value):
        value = repr(float(value))
    elif value.lower() in ("true", "false"):
        value = value.lower()
    else:
        value = _WINDOWS_PATH.sub(r"'\1'", value)
    return setting["key"] + value


def _advice(cause: str) -> str:
    if cause.startswith("Cannot overwrite"):
        return "this key is given twice"
    if cause.startswith("Cannot declare"):
        return "this section is given twice"
    if cause.startswith(("Invalid value", "Expected newline")):
        return "expected a number without a unit, true, false, or text in quotes"
    return cause[0].lower() + cause[1:]


def _refuse_legacy_bytes(path: Path, lines: list[str]) -> None:
    """Which code page a byte belongs to cannot be known, so only comments may hold one."""
    for number, line in enumerate(lines, 1):
        if not _LEGACY_BYTE.search(line):
            continue
        code = re.sub(r"(\"[^\"]*\"|'[^']*')|#.*", lambda found: found[1] or "", line)
        if _LEGACY_BYTE.search(code):
            raise InputError(
                f"{path}, line {number}: an accent is in an unknown encoding; "
                "save the file as UTF-8"
            )
