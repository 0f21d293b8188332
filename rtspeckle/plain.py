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
    if keys := _keys(value.__class__):
        return {
            key: item if type(item := getattr(value, name)) in _LEAVES else to_plain(item)
            for name, key in keys
        }
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [item if type(item) in _LEAVES else to_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {}
    raise TypeError(f"a plain tree cannot hold {value!r:.60}")


def from_plain(kind: type[T], tree: Any) -> T:
    """The inverse of `to_plain`. A tree of another form raises TypeError or ValueError."""
    return _builder(typing.cast(Any, kind))(tree)


@functools.cache
def _keys(kind: Any) -> tuple[tuple[str, str], ...]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple((each.name, each.metadata.get("key", each.name)) for each in fields)


@functools.cache
def _builder(kind: Any) -> Callable[[Any], Any]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        build = _builder(next(option for option in arguments if option is not type(None)))
        return lambda tree: None if tree is None else build(tree)
    if origin in (list, tuple):  # Tuples hold items of one type.
        build = _builder(arguments[0])
        return lambda tree: origin(map(build, _checked(tree, (list, tuple))))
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
    fields = [(name, key, _ready(hints[name]), _builder(hints[name])) for name, key in _keys(kind)]

    def build(tree: Any) -> Any:
        _checked(tree, dict)
        return kind(
            **{
                name: item if type(item := tree[key]) in ready else part(item)
                for name, key, ready, part in fields
                if key in tree
            }
        )

    return build


def _ready(kind: Any) -> frozenset[type]:
    """The types of the trees that are a value of this kind as they stand."""
    is_union = typing.get_origin(kind) in (types.UnionType, typing.Union)
    options = typing.get_args(kind) if is_union else (kind,)
    return _LEAVES.intersection(typing.get_origin(each) or each for each in options)


def _checked(tree: Any, kind: Any) -> Any:
    if not isinstance(tree, kind):
        raise TypeError(f"expected {kind}, found {type(tree).__name__}")
    return tree
