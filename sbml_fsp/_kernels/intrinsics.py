"""Operations that kernels need and numba lacks, spelled out for LLVM: vectors of doubles, and atomic counters.

numba vectorizes simple loops only. A value of the type `Lanes` holds `WIDTH` doubles in the processor's vector
registers. Arrays must be contiguous, and a position counts their elements in C order. Nothing is checked.
"""

import os
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
Lanes = Any  # for annotations; it exists only inside kernels

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_HALF = WIDTH // 2
_LOW, _HIGH = list(range(_HALF)), list(range(_HALF, WIDTH))


class _LanesType(types.Type):  # type: ignore[misc]
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES, _ARRAY = _LanesType("Lanes"), None


def _operation(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes an operation out of a function that emits its code. It gets an array as the address of its data."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(given)(context, builder, value).data if kind is _ARRAY else value
                for kind, given, value in zip(kinds, signature.args, args, strict=True)
            ]
            return emit(builder, *values) or context.get_dummy_value()

        def typed(*given: Any) -> Any:
            return result(*(kind or own for kind, own in zip(kinds, given, strict=True))), generate

        # numba reads the number of arguments from the function's signature.
        by_arity = [
            lambda _: typed(),
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
        ]
        return intrinsic(by_arity[len(kinds)])

    return decorate


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), args)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))


@_operation(_LANES, _ARRAY, types.int64)
def load(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(data, [position]), _VECTOR.as_pointer()), align=8)


@_operation(types.void, _ARRAY, types.int64)
def prefetch(builder: Any, data: Any, position: Any) -> None:
    """Ask for memory that will soon be read. The position may lie outside the array."""
    address, word = builder.bitcast(builder.gep(data, [position]), ir.IntType(8).as_pointer()), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(3), word(1)])


@_operation(types.float64, _ARRAY, types.int64)
def element(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(builder.gep(data, [position]))


@_operation(types.void, _ARRAY, types.int64, types.float64)
def set_element(builder: Any, data: Any, position: Any, value: Any) -> None:
    builder.store(value, builder.gep(data, [position]))


@_operation(types.void, _ARRAY, types.int64, _LANES)
def store(builder: Any, data: Any, position: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(data, [position]), _VECTOR.as_pointer()), align=8)


@_operation(_LANES, types.float64)
def splat(builder: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _shuffle(builder, builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0)), [0] * WIDTH)


@_operation(_LANES, _LANES, _LANES)
def add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@_operation(_LANES, _LANES, _LANES)
def subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b)


@_operation(_LANES, _LANES, _LANES)
def times(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_operation(_LANES, _LANES, _LANES, _LANES)
def times_plus(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c, fused where the processor can."""
    return _call(builder, "fmuladd", a, b, c)


@_operation(_LANES, _LANES)
def absolute(builder: Any, a: Any) -> Any:
    return _call(builder, "fabs", a)


@_operation(types.float64, _LANES)
def total(builder: Any, a: Any) -> Any:
    for distance in (4, 2, 1):
        a = builder.fadd(a, _shuffle(builder, a, [lane ^ distance for lane in range(WIDTH)]))
    return builder.extract_element(a, ir.IntType(32)(0))


@_operation(_LANES, _LANES, _LANES)
def complex_times(builder: Any, a: Any, b: Any) -> Any:
    """For four complex numbers: their real parts fill the lower lanes, and their imaginary parts the upper."""
    turned = builder.fmul(_shuffle(builder, b, _HIGH + _LOW), _VECTOR([-1.0] * _HALF + [1.0] * _HALF))
    from_imaginary = builder.fmul(_shuffle(builder, a, _HIGH * 2), turned)
    return _call(builder, "fmuladd", _shuffle(builder, a, _LOW * 2), b, from_imaginary)


@_operation(_LANES, _LANES)
def complex_reciprocal(builder: Any, a: Any) -> Any:
    squares = builder.fmul(a, a)
    conjugate = builder.fmul(a, _VECTOR([1.0] * _HALF + [-1.0] * _HALF))
    return builder.fdiv(conjugate, builder.fadd(squares, _shuffle(builder, squares, _HIGH + _LOW)))


@_operation(_LANES)
def dual_unit(builder: Any) -> Any:
    return _VECTOR([1.0] + [0.0] * (WIDTH - 1))


@_operation(_LANES, _LANES, _LANES)
def dual_times(builder: Any, a: Any, b: Any) -> Any:
    """For a value in the first lane, with its derivatives in the others: the product rule."""
    slopes = builder.shuffle_vector(
        a, _VECTOR([0.0] * WIDTH), ir.VectorType(ir.IntType(32), WIDTH)([WIDTH, *range(1, WIDTH)])
    )
    return _call(
        builder,
        "fmuladd",
        _shuffle(builder, a, [0] * WIDTH),
        b,
        builder.fmul(_shuffle(builder, b, [0] * WIDTH), slopes),
    )


@_operation(_LANES, _LANES)
def dual_reciprocal(builder: Any, a: Any) -> Any:
    inverse = builder.fdiv(_VECTOR([1.0] * WIDTH), _shuffle(builder, a, [0] * WIDTH))
    signs = _VECTOR([1.0] + [-1.0] * (WIDTH - 1))
    return builder.fmul(builder.fmul(builder.fmul(a, inverse), inverse), signs)


@_operation(types.int64, _ARRAY, types.int64)
def atomic_read(builder: Any, data: Any, position: Any) -> Any:
    return builder.load_atomic(builder.gep(data, [position]), "acquire", 8)


@_operation(types.void, _ARRAY, types.int64)
def atomic_increment(builder: Any, data: Any, position: Any) -> None:
    builder.atomic_rmw("add", builder.gep(data, [position]), position.type(1), "acq_rel")


@_operation(types.boolean, _ARRAY, types.int64, types.int64)
def atomic_advance(builder: Any, data: Any, position: Any, expected: Any) -> Any:
    """Add 1 to a counter if it holds `expected`. Returns whether it did."""
    following = builder.add(expected, expected.type(1))
    return builder.extract_value(
        builder.cmpxchg(builder.gep(data, [position]), expected, following, "acq_rel", "acquire"), 1
    )


@_operation(types.void)
def give_way(builder: Any) -> None:
    """Let the system run another thread on this core."""
    if os.name == "posix":
        builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield"), []
        )
