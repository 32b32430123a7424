"""A named group of arrays that compiled code passes around as one pointer.

numba would copy a named tuple of arrays into every call. That made the first compile a third longer, a search 12%
slower and a call from Python 3 µs dearer, and gives no way to pick a member of a batch. A bundle keeps a table of
its arrays' addresses instead, and `bundle.name` in compiled code reads the array from that table.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numba.np.arrayobj import populate_array

from restore_env._jit.lanes import numba_type

_WORD = ir.IntType(64)
_WORDS_PER_ARRAY = 3  # address, rows, columns


class _BundleType(numba.types.Type):
    def __init__(self, name: str, arrays: dict[str, Any]) -> None:
        self.arrays = arrays
        super().__init__(name)


class Bundle:
    """Subclasses give each array's type and dimensions: `class Grid(Bundle, lines=(LINE_RECORD, 1))`.

    The arrays' contents may change, the arrays themselves never. Given one dimension more, the
    bundle is a batch: compiled code reaches member i with `nth(batch, i)`, and member 0 directly.
    """

    _fields: ClassVar[dict[str, tuple[Any, int]]]
    _numba_type_: ClassVar[_BundleType]

    def __init_subclass__(cls, **fields: tuple[Any, int]) -> None:
        cls._fields = fields
        arrays = {
            name: numba.types.Array(numba_type(np.dtype(dtype)), dimensions, "C")
            for name, (dtype, dimensions) in fields.items()
        }
        cls._numba_type_ = _BundleType(cls.__name__, arrays)

    def __init__(self, *, members: int = 1, **arrays: Any) -> None:
        rows = []
        for name, (dtype, dimensions) in self._fields.items():
            array = arrays[name]
            batched = array.ndim == dimensions + 1 and len(array) == members
            if array.dtype != dtype or not array.flags.carray or not (batched or array.ndim == dimensions):
                raise TypeError(f"{name} must be a writable contiguous array of {dimensions} dimensions")
            rows.append((array.ctypes.data, *(*array.shape[-dimensions:], 0)[:2], array.strides[0] * batched))
        first = np.array(rows, np.int64)
        table = np.tile(first[:, :_WORDS_PER_ARRAY], (members, 1, 1))
        table[:, :, 0] += np.outer(np.arange(members), first[:, _WORDS_PER_ARRAY])
        self.__dict__.update(arrays, _members=members, _table=table, _address=table.ctypes.data)

    @classmethod
    def stack(cls, members: int) -> Self:
        """A batch whose members may differ in shape. `put` each before it is used, and keep it alive."""
        made, table = cls.__new__(cls), np.zeros((members, len(cls._fields), _WORDS_PER_ARRAY), np.int64)
        made.__dict__.update(_members=members, _table=table, _address=table.ctypes.data)
        return made

    def put(self, index: int, member: Self) -> None:
        self._table[index] = member._table[0]

    if TYPE_CHECKING:
        _members: int

        def __getattr__(self, name: str) -> np.ndarray[Any, Any]: ...

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("compiled code holds the addresses of a bundle's arrays")

    def items(self) -> Iterator[tuple[str, np.ndarray[Any, Any]]]:
        return ((name, self.__dict__[name]) for name in self._fields)

    def __copy__(self) -> Self:
        return type(self)(members=self._members, **{name: array.copy() for name, array in self.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses hold in one process only, so a bundle is made anew from its arrays."""
        return _rebuilt, (type(self), self._members, dict(self.items()))


def _rebuilt(kind: type[Bundle], members: int, arrays: dict[str, Any]) -> Bundle:
    return kind(members=members, **arrays)


@register_model(_BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_BundleType)
def _unbox(kind: _BundleType, value: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(value, "_address")
    address = c.pyapi.long_as_longlong(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.inttoptr(address, _WORD.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return kind.arrays.get(name)


@lower_getattr_generic(_BundleType)
def _read_array(context: Any, builder: Any, kind: _BundleType, table: Any, name: str) -> Any:
    array_type, first = kind.arrays[name], _WORDS_PER_ARRAY * list(kind.arrays).index(name)
    address, *shape = (builder.load(builder.gep(table, [_WORD(first + at)])) for at in range(1 + array_type.ndim))
    array = context.make_array(array_type)(context, builder)
    size = _WORD(context.get_abi_sizeof(context.get_data_type(array_type.dtype)))
    strides = [builder.mul(length, size) for length in shape[1:]] + [size]
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def _nth(typing_context: Any, kind: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [builder.mul(arguments[1], _WORD(_WORDS_PER_ARRAY * len(kind.arrays)))])

    return kind(kind, numba.int64), emit


nth: Any = _nth
