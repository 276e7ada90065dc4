"""Turns kernels into machine code with numba, and keeps it in numba's cache."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event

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
        while waiting:
            function, is_leaf = waiting[0]
            name, compiled = function.__name__, _compile(function, is_leaf)
            for space in spaces:
                if space.get(name) is function:
                    space[name] = compiled
            del waiting[0]


def native(value: Any, item: type | None) -> tuple[Pointer, np.ndarray]:
    """Return the type of a `Held` with this value, and the memory that it points to."""
    kind = _pointer(item or type(value), item is not None)
    return kind, lay_out(value if item else [value], kind, _write)


def _jit(function: Callable[..., Any], is_leaf: bool = False) -> Any:
    options = {"error_model": "numpy", "_nrt": not is_leaf, "forceinline": is_leaf}
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # there is no folder to write a cache to
        return numba.njit(**options)(function)


def _compile(function: Callable[..., Any], is_leaf: bool) -> Any:
    hints = get_type_hints(function, include_extras=True)
    hints.pop("return")
    signature = tuple(_type(hint, False) for hint in hints.values())
    # Numba watches only a kernel's own file. Its name picks the cache, so the others go in there.
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    others = [_sources[each] for each in used if isinstance(each, type(_write))]
    sources = {function.__module__, Pointer.__module__}.union(
        *others, *map(_modules, hints.values())
    )
    digest = hashlib.sha256(repr([each for each in used if isinstance(each, int | float)]).encode())
    for name in sorted(sources):
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    compiled = _jit(function, is_leaf)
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
    _write.disable_compile(False)
    _write.compile((types.int64, _type(item, True)))
    _write.disable_compile()
    return Pointer(_type(item, True), is_list)


def _modules(hint: Any) -> set[str]:
    """Return the modules that define the named tuples in a hint."""
    if hasattr(hint, "_fields"):
        return {hint.__module__}.union(*map(_modules, get_type_hints(hint).values()))
    inner = get_args(hint) if get_origin(hint) in (Held, list) else ()
    return set().union(*map(_modules, inner))


@partial(_jit, is_leaf=True)
def _write(address: int, item: Any) -> None:
    store(address, item)
