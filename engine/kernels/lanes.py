"""Four numbers that move as one: a vector type for kernels, with + − × ÷ lane by lane.

No lane ever sees another, so a result does not depend on which lane computed it, nor on its neighbours.
An array of them is a float64 array whose last axis has length LANES. `lanes(array, i)` points at its
i-th vector, and `flat(array)` at the numbers of any contiguous array. Neither checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from data2ld.engine.base.arrays import Array

LANES = 4

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
intrinsic: Any = extending.intrinsic  # callers do not pass the typing context
_Emit = tuple[Any, Callable[..., Any]]


def allocate(count: int) -> Array:
    """`count` zero vectors, none of which straddles a cache line."""
    raw = np.zeros((count + 1) * LANES)
    skip = -raw.ctypes.data % (8 * LANES) // 8
    return raw[skip : skip + count * LANES].reshape(count, LANES)


class _Vector(types.Type):
    pass


class _Pointer(types.Type):
    pass


_vector, _pointer = _Vector("data2ld.vector"), _Pointer("data2ld.vector*")
register_model(_Vector)(lambda manager, own: models.PrimitiveModel(manager, own, _VECTOR))
register_model(_Pointer)(lambda manager, own: models.PrimitiveModel(manager, own, _VECTOR.as_pointer()))


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@intrinsic
def splat(typing: Any, value: Any) -> _Emit:
    """`value` in every lane."""
    return _vector(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0])


@intrinsic
def first_lane(typing: Any, vector: Any) -> _Emit:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.IntType(32)(0))

    return types.float64(_vector), emit


@intrinsic
def flat(typing: Any, array: Any) -> _Emit:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    assert array.layout == "C"
    return types.CPointer(array.dtype)(array), emit


@intrinsic
def lanes(typing: Any, array: Any, first: Any) -> _Emit:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])

    assert array.layout == "C" and array.dtype == types.float64
    return _pointer(array, types.int64), emit


@intrinsic
def registers(typing: Any) -> _Emit:
    """Room for 8 vectors. Where every index is a constant, the compiler keeps them in registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, 8)), _VECTOR.as_pointer())

    return _pointer(), emit


def _define_arithmetic(function: Callable[..., Any], instruction: str) -> None:
    pairs = [(_vector, _vector), (_vector, types.float64), (types.float64, _vector)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_broadcast(builder, x) for x in args), flags=["contract"])

    type_callable(function)(lambda context: lambda a, b: _vector if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)

type_callable(operator.getitem)(lambda context: lambda at, index: _vector if at == _pointer else None)
type_callable(operator.setitem)(lambda context: lambda at, index, x: types.none if at == _pointer else None)


@lower_builtin(operator.getitem, _Pointer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(builder.gep(args[0], [args[1]]), align=8)


@lower_builtin(operator.setitem, _Pointer, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], builder.gep(args[0], [args[1]]), align=8)
    return context.get_dummy_value()
