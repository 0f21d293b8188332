"""TOML as people type it: slips that have only one meaning are mended, the others are named."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rtspeckle.config.text import may_be_thousands, read_lines, shown
from rtspeckle.errors import InputError

_SETTING = re.compile(r"(?P<key>\s*[\w.\-\"' ]+=\s*)(?P<value>.*?)[\s;]*(?P<comment>#[^\"']*)?")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_WINDOWS_PATH = re.compile(r'"([^"\']*\\[^"\']*)"')
_LOOKALIKES = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2212\u00a0", '"""\'\'- ')
_LEGACY_BYTE = re.compile("[\udc80-\udcff]")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a configuration file. InputError names the line that cannot be read."""
    typed = list(read_lines(path))
    lines = list(typed)
    while True:
        try:
            data = tomllib.loads("\n".join(lines) + "\n")
            break
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.match(r"line (\d+)", place)
            index = min(int(found[1]) if found else len(lines), len(lines)) - 1
        where = f"{path}, line {index + 1}"
        at_top = all(not line.strip() or line.lstrip()[0] == "#" for line in lines[:index])
        mended = _mended(lines[index], at_top, where)
        if mended == lines[index]:
            raise InputError(f"{where}: {_advice(cause)}: {shown(typed[index].strip())}")
        lines[index] = mended
    _refuse_legacy_bytes(path, lines)
    return data


def _mended(line: str, at_top: bool, where: str) -> str:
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
        code = re.sub(r"(\"[^\"]*\"|'[^']*')|#.*", lambda found: found[1] or "", line)
        if _LEGACY_BYTE.search(code):
            raise InputError(
                f"{path}, line {number}: an accent is in an unknown encoding; "
                "save the file as UTF-8"
            )
