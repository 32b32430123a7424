"""Several floats side by side, which compiled code works on with one vector instruction each time.

LLVM vectorises no loop over machines by itself, since their equations branch and their records interleave. So this is
a type of its own. It has `+`, `-`, `*`, `/`, `<` and `>`, with lanes or a plain number on either side. In place of
`if`, `min`, `max` and `abs` stand `where`, `least`, `most` and `magnitude`, which take plain floats too,
as do `anywhere`, `lane` and `total`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.imputils import lower_cast
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8
"""With 4, ACTIVSg2000's machines took a third longer on a processor that has 512-bit instructions."""
STRIDE = 4 * WIDTH
"""The floats that `dot` takes at a time. Four sums side by side hide the latency of an addition."""
Lanes = Any
_FIELD = np.dtype([("lanes", "f8", WIDTH)])
_INDEX = ir.IntType(32)


class _VectorType(numba.types.Type):
    def __init__(self, of_flags: bool) -> None:
        self.of_flags = of_flags
        super().__init__(f"{'flags' if of_flags else 'floats'}x{WIDTH}")


_FLOATS, _FLAGS = _VectorType(False), _VectorType(True)


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1) if kind.of_flags else ir.DoubleType(), WIDTH))


class _LanesRecord(numba.types.Record):
    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype([(name, _FIELD) for name in self.fields])


register_model(_LanesRecord)(models.RecordModel)


def in_lanes(plain: np.dtype[Any], *, single: bool = False) -> np.dtype[Any]:
    """A record type with the float fields of `plain`, each as lanes, or as a `single` float that stands in for them."""
    names = [name for name in plain.names or () if plain[name].kind == "f"]
    return np.dtype([(name, float if single else _FIELD) for name in names], align=True)


def whole_strides(count: int) -> int:
    return count + -count % STRIDE


def numba_type(dtype: np.dtype[Any]) -> Any:
    """As `numba.from_dtype`, which does not know lanes."""
    if not dtype.names or dtype[0] != _FIELD:
        return numba.from_dtype(dtype)
    fields = [(name, {"type": _FLOATS, "offset": at * _FIELD.itemsize}) for at, name in enumerate(dtype.names)]
    return _LanesRecord(fields, dtype.itemsize, aligned=False)


@lower_cast(numba.types.Number, _VectorType)
def _broadcast(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    empty = context.get_value_type(_FLOATS)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, numba.float64), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _as(kind: Any, context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    return [context.cast(builder, value, own, kind) for value, own in zip(values, kinds, strict=True)]


def _define(function: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            return result(*kinds) if _FLOATS in kinds else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as(_FLOATS, context, builder, values, signature.args))

    infer_global(function, numba.types.Function(Typing))
    number = numba.types.Number
    for kinds in ((_VectorType,), (_VectorType, _VectorType), (_VectorType, number), (number, _VectorType)):
        lower_builtin(function, *kinds)(lower)


_define(operator.add, _FLOATS, ir.IRBuilder.fadd)
_define(operator.sub, _FLOATS, ir.IRBuilder.fsub)
_define(operator.mul, _FLOATS, ir.IRBuilder.fmul)
_define(operator.truediv, _FLOATS, ir.IRBuilder.fdiv)
_define(operator.neg, _FLOATS, ir.IRBuilder.fneg)
_define(operator.lt, _FLAGS, lambda builder, one, other: builder.fcmp_ordered("<", one, other))
_define(operator.gt, _FLAGS, lambda builder, one, other: builder.fcmp_ordered(">", one, other))


def _of_floats(emit: Callable[..., Any], *kinds: Any) -> Any:
    """What an intrinsic returns, for one that gives lanes if it is given any."""
    result = _FLOATS if _FLOATS in kinds else numba.float64

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as(result, context, builder, values, kinds))

    return result(*kinds), lower


@intrinsic
def _least(_: Any, one: Any, other: Any) -> Any:
    return _of_floats(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), one, other)


@intrinsic
def _most(_: Any, one: Any, other: Any) -> Any:
    return _of_floats(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), one, other)


@intrinsic
def _magnitude(_: Any, value: Any) -> Any:
    def emit(builder: Any, given: Any) -> Any:
        name = f"llvm.fabs.{f'v{WIDTH}' * (value == _FLOATS)}f64"
        kind = ir.FunctionType(given.type, [given.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [given])

    return _of_floats(emit, value)


@intrinsic
def _where(_: Any, flags: Any, then: Any, otherwise: Any) -> Any:
    result = _FLOATS if flags == _FLAGS else numba.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_as(result, context, builder, values[1:], signature.args[1:]))

    return result(flags, then, otherwise), emit


@intrinsic
def _anywhere(_: Any, flags: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDTH)) if flags == _FLAGS else values[0]
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.boolean(flags), emit


@intrinsic
def _width_of(_: Any, value: Any) -> Any:
    return numba.int64(value), lambda *_: ir.IntType(64)(WIDTH if value == _FLOATS else 1)


@intrinsic
def _in_every_lane(_: Any, value: Any) -> Any:
    return _FLOATS(value), lambda context, builder, _, values: context.cast(builder, values[0], value, _FLOATS)


@intrinsic
def _lane(_: Any, lanes: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values) if lanes == _FLOATS else values[0]

    return numba.float64(lanes, index), emit


@intrinsic
def _with_lane(_: Any, lanes: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return _FLOATS(lanes, index, numba.float64), emit


@intrinsic
def _lanes_at(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        return builder.load(builder.bitcast(first, context.get_value_type(_FLOATS).as_pointer()), align=8)

    return _FLOATS(array, index), emit


@intrinsic
def _total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.extract_element(values[0], _INDEX(at)) for at in range(WIDTH)] if lanes == _FLOATS else values
        while half := len(parts) // 2:
            parts = [builder.fadd(one, other) for one, other in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return numba.float64(lanes), emit


@intrinsic
def _put_lane(_: Any, target: Any, index: Any, source: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for name in target.fields:
            first, given = (
                cgutils.get_record_member(builder, record, kind.offset(name), ir.DoubleType())
                for record, kind in ((values[0], target), (values[2], source))
            )
            builder.store(builder.load(given), builder.gep(first, [values[1]]))
        return context.get_dummy_value()

    return numba.void(target, index, source), emit


least: Any = _least
most: Any = _most
magnitude: Any = _magnitude
where: Any = _where
anywhere: Any = _anywhere
width_of: Any = _width_of
in_every_lane: Any = _in_every_lane
lane: Any = _lane
"""`lane(lanes, index)` is one of the floats."""
with_lane: Any = _with_lane
"""`with_lane(lanes, index, value)` has one of them replaced."""
lanes_at: Any = _lanes_at
"""`lanes_at(array, index)` is the floats of a contiguous array from that index on."""
total: Any = _total
put_lane: Any = _put_lane
"""`put_lane(target, index, source)` copies a plain record into one lane of its `in_lanes`."""
