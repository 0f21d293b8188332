"""A configuration from a file, a mapping or `--set` overrides, and back to TOML."""

import contextlib
import difflib
import os
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from rtspeckle.config.limits import MAX_LIST_ITEMS
from rtspeckle.config.schema import Config, stated_tables
from rtspeckle.config.source import Feed
from rtspeckle.config.text import may_be_thousands, parse_number, shown
from rtspeckle.config.toml import check_sizes, parse_toml, read_toml
from rtspeckle.errors import InputError
from rtspeckle.text import encodable

_MAX_FAULTS_SHOWN = 6


def load_config(path: Path | str, overrides: Sequence[str] = ()) -> Config:
    """Read a TOML file, and change any of its keys.

    Args:
        path: The file. Paths in it are relative to it.
        overrides: Each a `"section.key=value"`, as for `--set`. A path in one is relative to the
            working folder, unless it exists only beside the file.

    Returns:
        The checked configuration.

    Raises:
        InputError: The file cannot be read, or a key is unknown or has an impossible value.
    """
    path = Path(path)
    return _build(read_toml(path), path.absolute().parent, overrides, f"{path}: ")


def config_from_dict(
    data: Mapping[str, Any], base: Path | None = None, overrides: Sequence[str] = ()
) -> Config:
    """As `load_config`, from tables whose paths are relative to `base` or the working folder."""
    return _build(data, Path(base or ".").absolute(), overrides, "")


def config_to_toml(config: Config) -> str:
    """Every setting but a north that was not stated, as text that loads to the same."""
    return encodable(tomli_w.dumps(stated_tables(config)))


def _build(data: Mapping[str, Any], base: Path, overrides: Sequence[str], origin: str) -> Config:
    try:
        check_sizes(data)
        tables = _normalised(Config, data, base, "")
    except InputError as error:
        raise InputError(f"{origin}{error}") from None
    for override in overrides:
        try:
            _override(tables, override, base)
        except InputError as error:
            raise InputError(f"--set {shown(override)}: {error}") from None
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        faults = dict(_fault(detail) for detail in reversed(error.errors()))
        sentences = list(reversed(faults.values()))[:_MAX_FAULTS_SHOWN]
        overridden = {override.partition("=")[0].strip() for override in overrides}
        origin = "--set: " if overridden >= set(faults) else origin
        raise InputError(origin + "; ".join(sentences)) from None


def _normalised(model: type[BaseModel], data: Any, base: Path, prefix: str) -> Any:
    """A copy of `data` with known keys only, absolute paths, and numbers in place of numerals."""
    if model is Feed and isinstance(data, str | Path | list | tuple):
        data = {"files": data}
    if not isinstance(data, Mapping):
        return data
    tables = {}
    for key, value in data.items():
        if key not in model.model_fields:
            raise InputError(_unknown(model, prefix, str(key), isinstance(value, Mapping)))
        annotation = model.model_fields[key].annotation
        if section := _section(annotation):
            tables[key] = _normalised(section, value, base, f"{prefix}{key}.")
        else:
            tables[key] = _value(_types(annotation), value, base, prefix + key)
    return tables


def _value(types: set[Any], value: Any, base: Path, name: str) -> Any:
    if dict in types:
        return dict(value) if isinstance(value, Mapping) else value
    if isinstance(value, list | tuple):
        if len(value) > MAX_LIST_ITEMS and Path not in types:
            raise InputError(f"{name} has {len(value):,} items; the limit is {MAX_LIST_ITEMS:,}")
        return [_value(types, item, base, name) for item in value]
    if Path in types and isinstance(value, str | Path):
        return _absolute(str(value), base, name)
    if types & {int, float} and not types & {str, bool}:
        if isinstance(value, bool):
            raise InputError(f"{name} = {str(value).lower()} must be a number")
        if isinstance(value, str) and may_be_thousands(value):
            raise InputError(f"{name} = {shown(value)} is ambiguous; write it without a comma")
        if isinstance(value, str) and (number := parse_number(value)) is not None:
            return number
    return value


def _absolute(text: str, base: Path, name: str) -> Path:
    if not text.strip():
        raise InputError(f"{name} is empty; give a path, or leave the key out")
    if any(character < " " for character in text):
        raise InputError(
            f"{name} = {shown(text)} holds a control character; "
            "write the path with / or in single quotes"
        )
    path = base / os.path.expanduser(text)  # noqa: PTH111 (Path raises for an unknown user)
    return path if os.path.lexists(path) else Path(str(path).replace("\\", "/"))


def _override(tables: dict[str, Any], override: str, base: Path) -> None:
    name, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not name:
        raise InputError("expected section.key=value")
    model: type[BaseModel] = Config
    annotation: Any = None
    keys = name.split(".")
    for key in keys:
        if key not in model.model_fields:
            break
        annotation = model.model_fields[key].annotation
        model = _section(annotation) or model
    types = _types(annotation)
    value = _parsed(text, is_text=bool(types & {str, Path, Feed}) and dict not in types)
    if types & {Path, Feed} and isinstance(value, str):
        beside_file = os.path.lexists(base / value) and not os.path.lexists(value)
        base = base if beside_file else Path.cwd()
    for key in reversed(keys):
        value = {key: value}
    check_sizes(value)
    _merge(tables, _normalised(Config, value, base, ""))


def _parsed(text: str, is_text: bool) -> Any:
    if is_text and not text.startswith(("'", '"', "[", "{")):
        return text
    with contextlib.suppress(tomllib.TOMLDecodeError):
        value = parse_toml(f"value = {text}")["value"]
        if not is_text or isinstance(value, str | list | dict):
            return value
    return text


def _merge(tables: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(tables.get(key), dict):
            _merge(tables[key], value)
        else:
            tables[key] = value


def _types(annotation: Any) -> set[Any]:
    """Every class that an annotation mentions."""
    origin = typing.get_origin(annotation)
    if origin is typing.Literal:
        return {type(option) for option in typing.get_args(annotation)}
    if origin is typing.Annotated:
        return _types(typing.get_args(annotation)[0])
    return {origin or annotation}.union(*map(_types, typing.get_args(annotation)))


def _section(annotation: Any) -> type[BaseModel] | None:
    types = _types(annotation)
    if types & {tuple, list, dict}:
        return None
    models = (kind for kind in types if isinstance(kind, type) and issubclass(kind, BaseModel))
    return next(models, None)


def _all_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for key, field in model.model_fields.items():
        yield prefix + key
        if section := _section(field.annotation):
            yield from _all_keys(section, f"{prefix}{key}.")


def _unknown(model: type[BaseModel], prefix: str, key: str, is_table: bool) -> str:
    wanted = key.lower().replace("-", "_")
    own = list(model.model_fields)
    stem = wanted.rpartition("_")[0]  # The same quantity in another unit.
    guesses = (
        [prefix + name for name in own if wanted in (name, name.rpartition("_")[0])]
        or [prefix + name for name in difflib.get_close_matches(wanted, own, 1, 0.85)]
        or [name for name in _all_keys(Config) if name.endswith(f".{wanted}")]
        or [prefix + name for name in own if stem and name.rpartition("_")[0] == stem]
        or [prefix + name for name in own if name.startswith(wanted)]
        or [prefix + name for name in difflib.get_close_matches(wanted, own, 1, 0.6)]
    )
    advice = f"did you mean {' or '.join(guesses[:3])}?" if guesses else f"known: {', '.join(own)}"
    return f"unknown {'section' if is_table else 'key'} {shown(prefix + key)}; {advice}"


def _fault(detail: Mapping[str, Any]) -> tuple[str, str]:
    """The key that a pydantic error is about, and a sentence on it."""
    keys = [part for part in detail["loc"] if isinstance(part, str) and part.isidentifier()]
    name, kind = ".".join(keys), detail["type"]
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
    if kind == "missing" and isinstance(detail["loc"][-1], str):
        return name, f"{name} is missing" if len(keys) > 1 else f"the section [{name}] is missing"
    if kind == "value_error" and isinstance(detail["input"], Mapping):
        return name, f"in [{name}], {message}" if name else message
    plain = {
        "missing": "has too few items",
        "too_long": "has too many items",
        "model_type": f"must be a section, [{name}]",
        "tuple_type": "must be a list, in [ ]",
        "path_type": "must be a path, in quotes",
        "float_parsing": "must be a number",
        "int_parsing": "must be a whole number",
        "int_from_float": "must be a whole number",
        "bool_parsing": "must be true or false",
    }
    return name, f"{name} = {shown(detail['input'])} {plain.get(kind, message)}"
