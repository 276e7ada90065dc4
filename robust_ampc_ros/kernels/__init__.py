"""Declares the few functions that run at every step, so that they can be compiled.

A kernel is plain Python with annotated arguments. `compile_kernels` replaces each by machine code
for just those types, so that nothing can compile later, inside a control loop. Until then the
kernels run as they are written, which is fast enough for `check`. They are never compiled with
`fastmath`, which would undo the outward rounding.

Kernels spell products and copies out as loops. On a few numbers, that is many times faster than
an array expression, and compiles faster too.
"""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from robust_ampc_ros.arrays import Array

# The kind of number, the number of axes, and whether the kernel only reads it. All are in C order.
Vector = Annotated[Array, "float64", 1, True]
Matrix = Annotated[Array, "float64", 2, True]
Cube = Annotated[Array, "float64", 3, True]
Indices = Annotated[NDArray[np.int64], "int64", 1, True]
IndexMatrix = Annotated[NDArray[np.int64], "int64", 2, True]
OutVector = Annotated[Array, "float64", 1, False]
OutMatrix = Annotated[Array, "float64", 2, False]
OutCube = Annotated[Array, "float64", 3, False]
OutIndices = Annotated[NDArray[np.int64], "int64", 1, False]
OutIndexMatrix = Annotated[NDArray[np.int64], "int64", 2, False]
OutFlags = Annotated[NDArray[np.bool_], "boolean", 1, False]

Result = TypeVar("Result")
Value = TypeVar("Value")

_waiting: list[tuple[Callable[..., Any], bool]] = []
_lock = threading.Lock()


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a function for compiling. Call it by its global name, which compiling rebinds."""
    _waiting.append((function, False))
    return function


def leaf(function: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a kernel that makes no array. It counts no references, and is far quicker to call."""
    _waiting.append((function, True))
    return function


def lesser(a: float, b: float) -> float:
    """Return `min`, passing over a NaN. A compiled loop takes this of many numbers at once."""
    return b if math.isnan(a) else min(a, b)


def greater(a: float, b: float) -> float:
    """Return `max`, likewise."""
    return b if math.isnan(a) else max(a, b)


class Held(Generic[Value]):
    """A named tuple of arrays, or a list of the kind `item`, that a kernel takes as one argument.

    Handing over forty arrays would take longer than the arithmetic. The arrays are shared, so
    they must be changed in place, and be writable and in C order.
    """

    def __init__(self, value: Value, item: type | None = None) -> None:
        self.value, self._item = value, item
        if not _waiting:  # or its first use would have to wait for this
            _ = self._numba_type_

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self.value, self._item)

    @cached_property
    def _numba_type_(self) -> Any:
        """What numba asks of an argument first. It then reads `address`."""
        from robust_ampc_ros.kernels.compiler import native

        kind, self._memory = native(self.value, self._item)
        self.address = self._memory.ctypes.data
        return kind


def packed(*arguments: Any) -> tuple[Any, ...]:
    """Return constants with their arrays in the form that `Held` needs."""
    return tuple(
        np.require(a, requirements=["C", "W"]) if isinstance(a, np.ndarray) else a
        for a in arguments
    )


def compile_kernels() -> None:
    """Compile every kernel that is not compiled yet, or load it from numba's cache."""
    if _waiting:
        from robust_ampc_ros.kernels.compiler import compile_all

        with _lock:
            compile_all(_waiting)
