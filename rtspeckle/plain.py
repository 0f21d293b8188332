"""Dataclasses to and from plain trees, which messages and checkpoints carry without pickle.

A plain tree is made of dicts with string keys, lists, None, booleans, numbers, strings and NumPy
arrays. A key that a tree lacks takes the field's default, so a format can gain fields. A field
is stored under its name, or under `metadata["key"]`, so it can be renamed while its format stays.
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_LEAVES = frozenset({type(None), bool, int, float, str, np.ndarray})


def to_plain(value: Any) -> Any:
    """The plain tree of a dataclass, or of containers of them. Arrays are shared, not copied."""
    if type(value) in _LEAVES:
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    return {key: to_plain(getattr(value, name)) for name, key in _keys(value.__class__)}


def from_plain(kind: type[T], tree: Any) -> T:
    """The inverse of `to_plain`. A tree of another form raises TypeError or ValueError."""
    return _builder(typing.cast(Any, kind))(tree)


@functools.cache
def _keys(kind: Any) -> tuple[tuple[str, str], ...]:
    return tuple((f.name, f.metadata.get("key", f.name)) for f in dataclasses.fields(kind))


@functools.cache
def _builder(kind: Any) -> Callable[[Any], Any]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        build = _builder(next(option for option in arguments if option is not type(None)))
        return lambda tree: None if tree is None else build(tree)
    if origin in (list, tuple):  # Tuples hold items of one type.
        build = _builder(arguments[0])
        return lambda tree: origin(build(item) for item in _checked(tree, list | tuple))
    if origin is dict:
        build = _builder(arguments[1])
        return lambda tree: {key: build(item) for key, item in _checked(tree, dict).items()}
    if dataclasses.is_dataclass(kind):
        return _dataclass_builder(kind)
    if kind is float:
        return float
    if kind in (bool, int, str):
        return lambda tree: _checked(tree, kind)
    if origin is np.ndarray:
        return lambda tree: _checked(tree, np.ndarray)
    return lambda tree: tree


def _dataclass_builder(kind: Any) -> Callable[[Any], Any]:
    hints = typing.get_type_hints(kind)
    builders = [(name, key, _builder(hints[name])) for name, key in _keys(kind)]

    def build(tree: Any) -> Any:
        _checked(tree, dict)
        return kind(**{name: part(tree[key]) for name, key, part in builders if key in tree})

    return build


def _checked(tree: Any, kind: Any) -> Any:
    if not isinstance(tree, kind):
        raise TypeError(f"expected {kind}, found {type(tree).__name__}")
    return tree
