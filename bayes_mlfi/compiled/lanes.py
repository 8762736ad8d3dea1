"""Explicit SIMD for Numba: a vector of `WIDTH` floats, which takes ``+``, ``-``, ``*`` and ``/``.

LLVM vectorises only innermost loops, and not ``exp`` at all. With these, a kernel is written as if
for one person and runs for `WIDTH` of them, in the widest registers that the processor has. Vectors
live in flat float arrays, and `load` and `store` count in whole vectors. `numpy_lanes` has
the same operations for kernels that are not compiled.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, overload, register_model

from bayes_mlfi.compiled.interpreted import INTERPRETED, interpreted
from bayes_mlfi.compiled.kernels import kernel

WIDTH = 32  # several registers, so that one addition need not wait for the last

type Vector = Any  # for annotations: only a kernel ever holds one

_FLOATS, _INTEGERS = (ir.VectorType(one, WIDTH) for one in (ir.DoubleType(), ir.IntType(64)))
_FUSED = ("contract",)
_SERIES = [1 / math.factorial(k) for k in range(12)]  # of exp, to 1e-14 within half of log 2


def step[R](function: Callable[..., R]) -> Callable[..., R]:
    """Compile an inner step of a kernel, which only a kernel can call.

    A step may allocate nothing, so it need not count references to arrays, which threads would
    fight over.
    """
    if INTERPRETED:
        return interpreted(function)
    return numba.njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )(function)


@kernel
def aligned_zeros(vectors: int) -> np.ndarray:
    """Zeros, (vector, lane), that start on a cache line. A load across two costs a fifth more."""
    room = np.zeros(vectors * WIDTH + 8)
    first = -np.int64(room.ctypes.data) % 64 // 8
    return room[first : first + vectors * WIDTH].reshape(vectors, WIDTH)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_VECTOR = _Vector()


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.gep(data, [builder.mul(index, index.type(WIDTH))])
    return builder.bitcast(first, _FLOATS.as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if kind == _VECTOR:
        return value
    value, zero = context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    first = builder.insert_element(_FLOATS(ir.Undefined), value, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, WIDTH)([0] * WIDTH))


def _elementwise(build: Callable[..., Any]) -> Any:
    """An operation on two vectors, either of which may be a number."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

        return _VECTOR(left, right), generate

    return operation


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    operation = _elementwise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED)
    )
    for one in operators:

        @overload(one)
        def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba matches signatures)
            return (lambda a, b: operation(a, b)) if _VECTOR in (a, b) else None


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")

maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
equal = _elementwise(
    lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), _FLOATS)
)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a contiguous float array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number `index` of a contiguous float array. A number goes into every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(context, builder, array, *values[:2])
        builder.store(_spread(context, builder, values[2], value), place, align=8)

    return types.none(array, types.intp, value), generate


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """A vector with this number in every lane."""
    return _VECTOR(number), lambda context, builder, _, values: _spread(
        context, builder, values[0], number
    )


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """The largest number in a vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, half = values[0], WIDTH // 2
        while half:
            order = ir.VectorType(ir.IntType(32), WIDTH)([i ^ half for i in range(WIDTH)])
            other, half = builder.shuffle_vector(value, value, order), half // 2
            value = builder.select(builder.fcmp_ordered(">", value, other), value, other)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), generate


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Each lane's exponential, to about 1e-14. Lanes are clipped to ±700, and NaN counts as 700."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def constant(number: float) -> Any:
            return _FLOATS([number] * WIDTH)

        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

        x = values[0]
        for order, bound in ("<", constant(700.0)), (">", constant(-700.0)):
            x = builder.select(builder.fcmp_ordered(order, x, bound), x, bound)
        # Adding 1.5 * 2**52 rounds x / log 2, and leaves it in the low bits with its bias.
        magic = constant(1.5 * 2**52 + 1023)
        rounded = fused(x, constant(1 / math.log(2)), magic)
        # Without an explicit flag, a kernel's licence to reorder sums would undo the rounding.
        rest = fused(builder.fsub(rounded, magic, flags=_FUSED), constant(-math.log(2)), x)
        series = constant(_SERIES[-1])
        for coefficient in _SERIES[-2::-1]:
            series = fused(series, rest, constant(coefficient))
        power = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.fmul(series, builder.bitcast(power, _FLOATS))

    return _VECTOR(vector), generate


if INTERPRETED:
    from bayes_mlfi.compiled.numpy_lanes import NumPyLanes

    _plain = NumPyLanes(WIDTH)
    load, store, filled = _plain.load, _plain.store, _plain.filled
    maximum, equal, largest, exp = _plain.maximum, _plain.equal, _plain.largest, _plain.exp
