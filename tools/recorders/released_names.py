"""Print the names that users can rely on, as JSON: those of Python, the commands and the keys.

    python -m tools.recorders.released_names > tests/compatibility/VERSION/names.json

Run it once for each release. tests/compatibility holds every later one to the list.
"""

import dataclasses
import inspect
import json
import typing
from collections.abc import Iterator
from typing import Any

import typer

import rtspeckle
from rtspeckle.cli import build_app


def names() -> list[str]:
    """A parameter that can be given by position has its place in its name."""
    found = [name for each in rtspeckle.__all__ for name in _python(each, getattr(rtspeckle, each))]
    return sorted([*found, *_commands(), *_keys("key ", rtspeckle.Config)])


def _python(name: str, value: Any) -> Iterator[str]:
    yield name
    if inspect.isfunction(value):
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            yield f"{name}({each.name}{'' if each.kind == each.KEYWORD_ONLY else f' at {place}'})"
    elif dataclasses.is_dataclass(value):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
    elif value is rtspeckle.Publisher:
        for member, method in vars(value).items():
            if inspect.isfunction(method) and (member == "__init__" or member[0] != "_"):
                yield from _python(f"{name}.{member}", method)


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(build_app())
    for name, command in group.commands.items():
        yield f"rtspeckle {name}"
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield from (f"rtspeckle {name} {flag}" for flag in flags if flag[0] == "-")


def _keys(prefix: str, section: Any) -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if (
                not typing.get_origin(kind)
                and inspect.isclass(kind)
                and hasattr(kind, "model_fields")
            ):
                yield from _keys(f"{prefix}{name}.", kind)


if __name__ == "__main__":
    print(json.dumps(names(), indent=0))
