"""A `Held` value as compiled code sees it: a pointer to a copy of the tuple, or of a list of them.

The copy holds where its arrays' numbers lie, not the numbers. It owns none of them, and so no
kernel counts references to them: the `Held` keeps them alive, and its caller keeps the `Held`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.arrayobj import populate_array

from robust_ampc_ros.kernels import greater, lesser

_HEAD = 8  # bytes before the first tuple, which say how many there are


class Pointer(types.Type):
    """The type of a `Held`, whose `value` is one `item` or an array of them."""

    def __init__(self, item: Any, is_list: bool) -> None:
        self.item, self.is_list = item, is_list
        self.value = types.Array(item, 1, "C", readonly=True) if is_list else item
        super().__init__(f"Held({item}{', ...' * is_list})")

    @property
    def key(self) -> tuple[Any, bool]:
        return self.item, self.is_list


register_model(Pointer)(models.OpaqueModel)


def lay_out(items: list[Any], kind: Pointer, write: Any) -> np.ndarray:
    """Return the memory for a pointer of this kind. `write` is a compiled call of `store`."""
    size = _size(kind.item)
    memory = np.zeros((_HEAD + size * len(items)) // 8 + 1, np.int64)
    memory[0] = len(items)
    for index, item in enumerate(items):
        write(memory.ctypes.data + _HEAD + index * size, item)
    return memory


@intrinsic
def store(_: Any, address: Any, item: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        place = builder.inttoptr(arguments[0], context.get_data_type(item).as_pointer())
        context.pack_value(builder, item, arguments[1], place)
        return context.get_dummy_value()

    return types.none(address, item), generate


@cache
def _size(item: Any) -> int:
    context = cpu_target.target_context
    return int(context.get_abi_sizeof(context.get_data_type(item)))


@unbox(Pointer)
def _unbox(_: Pointer, held: Any, call: Any) -> Any:
    # The call was matched by `_numba_type_`, which a `Held` has only once it has an address.
    address = call.pyapi.object_getattr_string(held, "address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Pointer

    def resolve_value(self, kind: Pointer) -> Any:
        return kind.value


@lower_getattr(Pointer, "value")
def _value(context: Any, builder: Any, kind: Pointer, pointer: Any) -> Any:
    first = cgutils.pointer_add(
        builder, pointer, _HEAD, context.get_data_type(kind.item).as_pointer()
    )
    if not kind.is_list:
        return context.unpack_value(builder, kind.item, first)
    count = builder.load(builder.bitcast(pointer, cgutils.intp_t.as_pointer()))
    size = context.get_constant(types.intp, _size(kind.item))
    items = context.make_array(kind.value)(context, builder)
    populate_array(items, data=first, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return items._getvalue()


def _instruction(function: Any, name: str) -> None:
    """Compile a function of two floats to one of LLVM's own."""
    type_callable(function)(
        lambda _: lambda a, b: types.float64 if a == b == types.float64 else None
    )

    @lower_builtin(function, types.float64, types.float64)
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kinds = [ir.DoubleType()] * 2
        signature = ir.FunctionType(kinds[0], kinds)
        return builder.call(builder.module.declare_intrinsic(name, kinds[:1], signature), arguments)


_instruction(lesser, "llvm.minnum")
_instruction(greater, "llvm.maxnum")
