"""Write docs/configuration.md from the configuration's schema.

python -m tools.docs.write_configuration_page
"""

import json
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from rtspeckle.config.schema import Config
from rtspeckle.config.section import Section

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"
INTRODUCTION = """\
<!-- Written by tools/docs/write_configuration_page.py. Edit the docstrings in rtspeckle/config. -->
# Configuration

A configuration is a TOML file. `rtspeckle init` drafts one from a recording, and
[Your own bench](your-own-bench.md) says how to find each value. The smallest one is:

```toml
[telescope]
diameter_m = 2.0

[camera]
wavelength_nm = 600
pixel_scale_mas = 20.6
```

- Paths are relative to the file.
- `--set section.key=value` overrides one key for one command, and may be repeated. A path in it is
  relative to the working folder, unless it exists only beside the file.
- An unknown key or an impossible value is an error that names the key.
"""
_NAMES = {
    bool: "true or false",
    int: "integer",
    float: "number",
    str: "text",
    Path: "path",
    tuple: "list",
    dict: "table",
}
_BOUNDS = {"gt": "above {}", "ge": "at least {}", "le": "at most {}", "lt": "below {}"}


def page() -> str:
    lines = [INTRODUCTION]
    described: dict[type[Section], str] = {}
    for name, section in _sections(Config):
        lines += [f"## `[{name}]`", ""]
        if section in described:
            lines += [f"The same keys as `[{described[section]}]`.", ""]
            continue
        described[section] = name
        lines += [_one_line(section.__doc__), ""]
        lines += ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
        fields = section.model_fields.items()
        lines += [_row(key, field) for key, field in fields if not _section_in(field)] + [""]
    return "\n".join(lines)


def _sections(parent: type[Section], prefix: str = "") -> Iterator[tuple[str, type[Section]]]:
    for key, field in parent.model_fields.items():
        if section := _section_in(field):
            yield prefix + key, section
            yield from _sections(section, f"{prefix}{key}.")


def _options(annotation: Any) -> list[Any]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    options = typing.get_args(annotation) if is_union else (annotation,)
    return [option for option in options if option is not type(None)]


def _section_in(field: FieldInfo) -> type[Section] | None:
    kind = _options(field.annotation)[0]
    return kind if isinstance(kind, type) and issubclass(kind, Section) else None


def _row(key: str, field: FieldInfo) -> str:
    return f"| `{key}` | {_values(field)} | {_default(field)} | {_one_line(field.description)} |"


def _values(field: FieldInfo) -> str:
    kind = _options(field.annotation)[0]
    if typing.get_origin(kind) is typing.Annotated:
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is typing.Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in typing.get_args(kind))
    bounds = {
        name: f"{getattr(bound, name):g}"
        for name in _BOUNDS
        for bound in field.metadata
        if hasattr(bound, name)
    }
    limits = [_BOUNDS[name].format(value) for name, value in bounds.items()]
    if set(bounds) == {"ge", "le"}:
        limits = [f"{bounds['ge']} to {bounds['le']}"]
    return ", ".join([_NAMES[typing.get_origin(kind) or kind], *limits])


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ("", (), {}):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", r"\|")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
