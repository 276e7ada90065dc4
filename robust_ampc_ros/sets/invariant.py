"""The maximal robust invariant set of a stable linear system.

Everything here expects coordinates scaled so that the constraints lie within |x| <= 2.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

import daqp
import numpy as np
from scipy.optimize import linprog

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.errors import EmptyTerminalSet
from robust_ampc_ros.sets.polytope import Polytope

T = TypeVar("T")
Work = Generator[None, None, T]
"""A computation that pauses often, so that a control loop can run it in slices."""

_FENCE = 4.0  # keeps every LP bounded, well outside the constraints
_REDUNDANT = 1e-11
_MOST_ROWS = 4000


def finish(work: Work[T]) -> T:
    """Run `work` to its end."""
    try:
        while True:
            next(work)
    except StopIteration as stop:
        result: T = stop.value
        return result


def upper_bound(H: Array, h: Array, direction: Array, limit: float) -> float:
    """Return a proven bound on `direction @ x` over H x <= h, |x| <= 4; -inf if that is empty.

    The solver only suggests multipliers l >= 0. The bound l h + 4 |direction - l H|_1 is
    true for any of them. It is only as tight as it takes to compare it with `limit`.
    """
    n = len(direction)
    upper = np.concatenate([np.full(n, _FENCE), h])
    lower = np.full(len(upper), -1e30)
    lower[:n] = -_FENCE
    rows = H if H.flags.writeable else H.copy()  # DAQP takes no read-only array
    point, _, status, info = daqp.solve(None, -direction, rows, upper, lower, primal_tol=1e-11)
    if status > 0:
        bound = _dual_bound(H, h, direction, info["lam"][n:])
        if bound <= limit or direction @ point > limit:
            return bound
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(-direction, A_ub=H, b_ub=h, bounds=(-_FENCE, _FENCE), options=tolerances)
    if result.status != 0:
        return -np.inf if result.status == 2 else np.inf
    return _dual_bound(H, h, direction, -result.ineqlin.marginals)


def _dual_bound(H: Array, h: Array, direction: Array, multipliers: Array) -> float:
    weights = np.maximum(multipliers, 0)
    return float(weights @ h + _FENCE * np.abs(direction - weights @ H).sum() + 1e-14)


def implies(inner: Polytope, outer: Polytope) -> Work[bool]:
    """Prove that `inner` is not empty and lies in `outer`."""
    for row, limit in zip(outer.H, outer.h, strict=True):
        if not -np.inf < upper_bound(inner.H, inner.h, row, limit) <= limit:
            return False
        yield
    return True


def predecessor(target: Polytope, A: Array, support: Callable[[Array], Array]) -> Polytope:
    """Return {x : A x + w in target for every w}, given max_w (row @ w) for each row."""
    return Polytope(target.H @ A, target.h - support(target.H))


def maximal_invariant_set(
    A: Array, constraints: Polytope, support: Callable[[Array], Array]
) -> Work[Polytope]:
    """Return the states from which x+ = A x + w meets `constraints` forever, whatever w.

    Each round takes the predecessors of the last round's rows and keeps those that cut the
    set. The predecessor of a row that does not cut is implied by the others' predecessors.

    Raises:
        EmptyTerminalSet: If the set is empty, or has not converged within 4,000 rows.
    """
    H, h = np.empty((_MOST_ROWS, len(A))), np.empty(_MOST_ROWS)
    count, fresh = 0, constraints
    while len(fresh.h):
        first = count
        for row, limit in zip(fresh.H, fresh.h, strict=True):
            norm = np.abs(row).sum()
            if limit >= _FENCE * norm:
                continue
            if norm == 0:
                raise EmptyTerminalSet("No terminal set: the disturbance alone breaks a limit.")
            unit, implied = row / norm, limit / norm + _REDUNDANT
            reach = upper_bound(H[:count], h[:count], unit, implied) if count else np.inf
            if reach == -np.inf:
                raise EmptyTerminalSet("No terminal set: the bounds on d leave no room for one.")
            if reach > implied:
                if count == _MOST_ROWS:
                    raise EmptyTerminalSet(
                        f"The terminal set did not converge within {_MOST_ROWS} facets. A faster "
                        "closed loop (a smaller cost.R, or a longer dt) or more data would help.",
                        more_data_helps=True,
                    )
                H[count], h[count] = unit, limit / norm
                count += 1
            yield
        fresh = predecessor(Polytope(H[first:count], h[first:count]), A, support)
    return (yield from _without_redundant_rows(H[:count], h[:count]))


def _without_redundant_rows(H: Array, h: Array) -> Work[Polytope]:
    keep = np.ones(len(h), dtype=bool)
    for index in range(len(h)):
        keep[index] = False
        implied = h[index] + _REDUNDANT
        reach = upper_bound(H[keep], h[keep], H[index], implied) if keep.any() else np.inf
        keep[index] = not -np.inf < reach <= implied
        yield
    return Polytope(H[keep], h[keep])
