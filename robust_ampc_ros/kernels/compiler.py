"""Turns kernels into machine code with numba, and keeps it in numba's cache."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.core.dispatcher import Dispatcher

from robust_ampc_ros.kernels import Held
from robust_ampc_ros.kernels.native import Pointer, lay_out, store

_sources: dict[Any, set[str]] = {}  # per compiled kernel, the modules that its code comes from


class _Notice(event.Listener):
    told = False

    def on_start(self, _: object) -> None:
        if not _Notice.told:
            print("Compiling the control loop, once for this install.", file=sys.stderr)
        _Notice.told = True

    def on_end(self, _: object) -> None:
        pass


def compile_all(waiting: list[tuple[Callable[..., Any], bool]]) -> None:
    """Empty `waiting`, and rebind each kernel in every module that has imported it."""
    package = __name__.partition(".")[0]
    spaces = [vars(each) for name, each in [*sys.modules.items()] if name.startswith(package)]
    with event.install_listener("numba:compile", _Notice()):
        while waiting and not numba.config.DISABLE_JIT:
            function, is_leaf = waiting[0]
            hints = get_type_hints(function, include_extras=True)
            del hints["return"]
            name, compiled = function.__name__, _compile(function, [*hints.values()], is_leaf)
            for space in spaces:
                if space.get(name) is function:
                    space[name] = compiled
            del waiting[0]


def native(value: Any, item: type | None) -> tuple[Pointer, np.ndarray]:
    """Return the type of a `Held` with this value, and the memory that it points to."""
    kind = _pointer(item or type(value), item is not None)
    return kind, lay_out(value if item else [value], kind, _writer(item or type(value)))


def _compile(function: Callable[..., Any], hints: list[Any], is_leaf: bool) -> Any:
    signature = tuple(_type(hint, False) for hint in hints)
    # Numba watches only a kernel's own file. Its name picks the cache, so the others go in there.
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    others = [_sources[each] for each in used if isinstance(each, Dispatcher)]
    sources = {function.__module__, __name__, Pointer.__module__}
    sources.update(*others, *map(_modules, hints))
    constants = [each for each in used if isinstance(each, int | float)]
    digest = hashlib.sha256(repr([constants, hints]).encode())
    for name in sorted(sources):
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    options = {"error_model": "numpy", "_nrt": not is_leaf, "forceinline": is_leaf}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # there is no folder to write a cache to
        compiled = numba.njit(**options)(function)
    try:
        compiled.compile(signature)
    except (EOFError, UnpicklingError):  # the cache was cut short, as by a loss of power
        compiled.recompile()
        compiled.compile(signature)
    compiled.disable_compile()
    _sources[compiled] = sources
    return compiled


@cache
def _type(hint: Any, is_held: bool) -> Any:
    """Return numba's type for a hint, and compile what it takes to hold one."""
    if hint in (int, float, bool):
        return {int: types.int64, float: types.float64, bool: types.boolean}[hint]
    if hasattr(hint, "__metadata__"):
        kind, axes, read_only = hint.__metadata__
        return types.Array(getattr(types, kind), axes, "C", readonly=read_only and not is_held)
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_type(each, True) for each in fields], hint)
    (inner,) = get_args(hint)
    return _pointer(*get_args(inner), True) if get_origin(inner) is list else _pointer(inner, False)


@cache
def _pointer(item: type, is_list: bool) -> Pointer:
    _writer(item)
    return Pointer(_type(item, True), is_list)


@cache
def _writer(item: type) -> Any:
    def write(address: int, value: Any) -> None:
        store(address, value)

    return _compile(write, [int, item], True)


def _modules(hint: Any) -> set[str]:
    """Return the modules that define the named tuples in a hint."""
    if hasattr(hint, "_fields"):
        return {hint.__module__}.union(*map(_modules, get_type_hints(hint).values()))
    inner = get_args(hint) if get_origin(hint) in (Held, list) else ()
    return set().union(*map(_modules, inner))
