"""The operations of `vector_lanes` on pairs of numbers, in numba's public interface alone."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel

LANES = 2


class Pair(NamedTuple):
    first: float
    second: float


@kernel
def load(array: Array, index: int) -> Pair:
    return Pair(array.flat[index], array.flat[index + 1])


@kernel
def element(array: Array, index: int) -> Pair:
    return Pair(array.flat[index], array.flat[index])


@kernel
def store(array: Array, index: int, vector: Pair) -> None:
    array.flat[index], array.flat[index + 1] = vector


@kernel
def filled(number: float) -> Pair:
    return Pair(float32(number), float32(number))


@kernel
def swapped(vector: Pair) -> Pair:
    return Pair(vector.second, vector.first)


mirrored = swapped


@kernel
def real_parts(vector: Pair) -> Pair:
    return Pair(vector.first, vector.first)


@kernel
def imaginary_parts(vector: Pair) -> Pair:
    return Pair(vector.second, vector.second)


@kernel
def rounded(vector: Pair) -> Pair:
    return Pair(np.rint(vector.first), np.rint(vector.second))


@kernel
def total(vector: Pair) -> float:
    return vector.first + vector.second


def _define(apply: Callable[[Any, Any], Any], in_place: Callable[[Any, Any], Any]) -> None:
    """Arithmetic between two pairs, or a pair and a number."""

    def implement(a: Any, b: Any) -> Any:
        forms = {
            (True, True): lambda a, b: Pair(apply(a[0], b[0]), apply(a[1], b[1])),
            (True, False): lambda a, b: Pair(apply(a[0], float32(b)), apply(a[1], float32(b))),
            (False, True): lambda a, b: Pair(apply(float32(a), b[0]), apply(float32(a), b[1])),
        }
        return forms.get((_is_pair(a), _is_pair(b)))

    for each in apply, in_place:
        overload(each, strict=False, jit_options={"fastmath": True})(implement)


def _is_pair(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Pair


_define(operator.add, operator.iadd)
_define(operator.sub, operator.isub)
_define(operator.mul, operator.imul)
