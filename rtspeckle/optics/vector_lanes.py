"""A vector register of float32 as a type of numba's, for the innermost loops.

The model's rows are a few registers long. The compiler's own vectorising spends most of such a loop
on its ragged end, and cannot keep the sums of a matrix product in registers. Indices are flat, into
C-contiguous float32 arrays, and are not checked.
"""

import operator
import os
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel


def _count_lanes() -> int:
    """Numba keeps its compiled code apart by these features too. Any width runs on any processor,
    so the tests ask for each."""
    if (asked := os.environ.get("RTSPECKLE_LANES")) in ("4", "8", "16"):
        return int(asked)
    stated = getattr(config, "CPU_FEATURES", None)
    features = (codegen.get_host_cpu_features() if stated is None else stated).split(",")
    if "+avx512f" in features:
        return 16
    # Arm has twice the registers, of half the width.
    return 8 if "+avx" in features or platform.machine() in ("arm64", "aarch64") else 4


LANES = _count_lanes()
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_inline: Callable[[Any], Callable[..., Any]] = intrinsic
"""Callers leave out the first parameter, which is numba's."""


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]], inbounds=True), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    return _shuffled(builder, builder.insert_element(_VECTOR(None), number, _INDEX(0)), [0] * LANES)


@_inline
def load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, types.intp), build) if _is_flat(array) else None


@_inline
def element(_: Any, array: Any, index: Any) -> Any:
    """One element, in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        number = builder.load(builder.bitcast(address, ir.FloatType().as_pointer()))
        return _as_vector(context, builder, number, types.float32)

    return (_LANES(array, types.intp), build) if _is_flat(array) else None


@_inline
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.void(array, types.intp, _LANES), build) if _is_flat(array) else None


@_inline
def filled(_: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], number)

    return _LANES(number), build


def _permutation(order: list[int]) -> Callable[..., Any]:
    @_inline
    def permute(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffled(builder, values[0], order)

        return _LANES(_LANES), build

    return permute


mirrored = _permutation(list(reversed(range(LANES))))
swapped = _permutation([lane ^ 1 for lane in range(LANES)])
real_parts = _permutation([lane & ~1 for lane in range(LANES)])
imaginary_parts = _permutation([lane | 1 for lane in range(LANES)])
"""These three are for complex numbers, each of which fills two lanes."""


@_inline
def rounded(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.rint.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _LANES(_LANES), build


@_inline
def total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, span = values[0], LANES
        while span := span // 2:
            other = _shuffled(builder, sums, [lane ^ span for lane in range(LANES)])
            sums = builder.fadd(sums, other)
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_LANES), build


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    """Arithmetic between two vectors, or a vector and a number."""

    @_inline
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            vectors = [_as_vector(context, builder, *pair) for pair in pairs]
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return _LANES(left, right), build

    def implement(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    for each in operators:
        overload(each, strict=False)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)


@kernel
def try_out(values: Array) -> float:
    """It uses every operation, so all kernels can be compiled if this one can."""
    vector = mirrored(swapped(load(values, 0))) * element(values, 0) + filled(1)
    store(values, 0, rounded(real_parts(vector) - imaginary_parts(vector)))
    return float(total(vector))
