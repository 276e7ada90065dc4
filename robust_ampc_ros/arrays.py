"""The array type, and the checks on arrays that callers hand in."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robust_ampc_ros.errors import BadInput

Array = NDArray[np.float64]

_FLOAT = np.dtype(float)


def freeze(value: object) -> None:
    """Give a frozen dataclass read-only copies of its arrays, also of those in its boxes.

    Much is derived from such values once, so an edit in place would be ignored unseen.
    """
    for name, field in vars(value).items():
        if isinstance(field, np.ndarray):
            object.__setattr__(value, name, _read_only(field))
        elif isinstance(field, tuple) and field and isinstance(field[0], np.ndarray):
            object.__setattr__(value, name, type(field)(*map(_read_only, field)))


def _read_only(array: Array) -> Array:
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def as_rows(value: ArrayLike, what: str, names: Sequence[str]) -> Array:
    """Return `value` as finite rows with one column per name, or raise `BadInput`."""
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise BadInput(f"{what} must be numbers, one for each of {', '.join(names)}.") from None
    if array.ndim < 2:
        array = array.reshape(-1, 1) if len(names) == 1 else array.reshape(1, -1)
    if array.ndim != 2 or array.shape[1] != len(names):
        size = f"{array.shape[1]} entries" if array.ndim == 2 else f"shape {array.shape}"
        raise BadInput(f"{what} has {size}, but needs {len(names)} ({', '.join(names)}).")
    if not (array.size < 64 and _is_finite(array.ravel())) and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        place = f" in row {row}" if len(array) > 1 else ""
        raise BadInput(f"{what} has {array[row, column]} for {names[column]}{place}.")
    return array


def as_vector(value: ArrayLike, what: str, names: Sequence[str]) -> Array:
    """Return `value` as one finite number per name, or raise `BadInput`."""
    if type(value) is np.ndarray and value.shape == (len(names),) and value.dtype is _FLOAT:
        vector: Array = value.copy()  # the control loop's case, in a fraction of the time
        if _is_finite(vector):
            return vector
    rows = as_rows(value, what, names)
    if len(rows) != 1:
        raise BadInput(
            f"{what} has {rows.size} entries, but needs {len(names)} ({', '.join(names)})."
        )
    return rows[0]


def _is_finite(vector: Array) -> bool:
    return math.isfinite(sum(vector.tolist()))
