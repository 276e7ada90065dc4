"""From timed points to states and inputs that the model can follow, one per step."""

import copy
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from robust_ampc_ros.arrays import Array, as_rows
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.kernels import Matrix, OutMatrix, kernel
from robust_ampc_ros.problem.system import System

MOST_STEPS = 1_000_000
_SMOOTHNESS = 2e-5  # the weight of a change of the input over the time to stop, against an error
_UNNAMED = 1e-7


class Trajectory:
    """Straight lines between the points, smoothed just enough that some inputs follow them.

    Attributes:
        named: Which states the points give.
        last: The last point, with NaN for the other states.
        steps: The number of steps until that point.
        targets: y at each step, and for a plan's length after the last.
        leaves: Per step, whether the points are outside the limits there.
        too_fast: Per step, whether the targets break a limit that the points do not.
    """

    def __init__(
        self, system: System, times: ArrayLike, states: ArrayLike | Mapping[str, ArrayLike]
    ) -> None:
        problem = system.problem
        seconds, points = _read(times, states, problem.states)
        if seconds[-1] > MOST_STEPS * problem.dt:
            raise BadInput(
                f"The trajectory ends after {seconds[-1]:.6g} s, but may span at most "
                f"{MOST_STEPS:,} steps. Its times are seconds from the next step."
            )
        self.named, self.last = ~np.isnan(points[0]), points[-1]
        self.steps = max(int(np.ceil(seconds[-1] / problem.dt - 1e-9)), 0)
        ticks = np.arange(self.steps + system.length + system.queue + 2) * problem.dt
        limits, home = system.box.row(slice(system.states)), problem.equilibrium_state
        points = limits.widen(1e6 * system.scale[: system.states]).clip(
            np.where(self.named, points, home)
        )
        wanted = np.column_stack([np.interp(ticks, seconds, column) for column in points.T])
        x, u = _follow(system, limits.clip(wanted) - home, self.named)
        count, first = self.steps + system.length + 1, problem.delay - system.queue + 1
        self.targets = system.equilibrium + np.hstack(
            [x[:count], *(u[first + k :][:count] for k in range(system.queue + 1))]
        )
        self.leaves = (wanted @ problem.state_limits.H.T > problem.state_limits.h).any(axis=1)
        rows = self.targets @ system.rows.T
        allowed = system.row_limits.widen(1e-3 * system.row_scale)
        self.too_fast = ((rows < allowed.lower) | (rows > allowed.upper)).any(axis=1)

    def after(self, steps: int) -> "Trajectory":
        """Return what is left once so many steps have passed."""
        rest, passed = copy.copy(self), min(steps, self.steps)
        rest.steps, rest.targets = self.steps - passed, self.targets[passed:]
        rest.leaves, rest.too_fast = self.leaves[passed:], self.too_fast[passed:]
        return rest


def _read(
    times: ArrayLike, states: ArrayLike | Mapping[str, ArrayLike], names: tuple[str, ...]
) -> tuple[Array, Array]:
    seconds = as_rows(times, "times", ["time"])[:, 0]
    if not len(seconds):
        raise BadInput("times is empty, but a trajectory needs a point.")
    if not (np.diff(seconds) > 0).all():
        row = int(np.argmax(np.diff(seconds) <= 0)) + 1
        raise BadInput(
            f"times must rise, but row {row} has {seconds[row]:g} after {seconds[row - 1]:g}."
        )
    if not isinstance(states, Mapping):
        states = dict(zip(names, as_rows(states, "The trajectory", names).T, strict=True))
    unknown = [name for name in states if name not in names]
    if unknown or not states:
        wrong = f"{unknown[0]!r}, which is no state" if unknown else "no state"
        raise BadInput(f"The trajectory names {wrong}. The states are {', '.join(names)}.")
    points = np.full((len(seconds), len(names)), np.nan)
    for name, values in states.items():
        column = as_rows(values, "The trajectory", [name])[:, 0]
        if len(column) != len(seconds):
            raise BadInput(
                f"The trajectory has {len(column)} values of {name}, but {len(seconds)} times."
            )
        points[:, names.index(name)] = column
    return seconds, points


def _follow(system: System, wanted: Array, named: np.ndarray) -> tuple[Array, Array]:
    """Return the model's run that is nearest to `wanted`: each state, and the input before it."""
    problem, n, m = system.problem, system.states, system.m
    scale = np.append(system.scale[:n], system.scale[-m:])
    A = np.block([[problem.A, problem.B], [np.zeros((m, n)), np.eye(m)]]) * scale / scale[:, None]
    B, weights = A[:, n:], np.where(np.pad(named, (0, m)), 1.0, _UNNAMED)
    R = _SMOOTHNESS * (system.steps_to_stop or system.horizon) ** 2 * np.eye(m)
    P = solve_discrete_are(A, B, np.diag(weights), R)
    answer = B @ np.linalg.solve(R + B.T @ P @ B, B.T)
    closed = A - answer @ P @ A
    pulls = np.pad(wanted, ((0, 0), (0, m)))[::-1] / scale * weights
    pulls[0] = np.linalg.solve(np.eye(n + m) - closed.T, pulls[0])
    _accumulate(np.ascontiguousarray(closed.T), pulls)
    run = pulls[::-1] @ answer.T
    run[0] = np.linalg.solve(P, pulls[-1])
    _accumulate(np.ascontiguousarray(closed), run)
    return run[:, :n] * scale[:n], run[:, n:] * scale[n:]


@kernel
def _accumulate(A: Matrix, rows: OutMatrix) -> None:
    """Add A times each row to the next, in order."""
    for row in range(1, len(rows)):
        for i in range(len(A)):
            for j in range(len(A)):
                rows[row, i] += A[i, j] * rows[row - 1, j]
