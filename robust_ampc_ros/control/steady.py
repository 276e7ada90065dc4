"""Steady states of the plant, as far as it has been learned."""

from typing import NamedTuple

import daqp
import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.kernels import Held, Matrix, OutMatrix, OutVector, Vector, leaf, packed
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.learning.queries import guess
from robust_ampc_ros.learning.tables import Blocks
from robust_ampc_ros.problem.system import System

_BACK_OFF = 0.004  # from each limit, as a share of its half range: a terminal set needs room
_UNNAMED = 1e-7  # how much it counts to be near the equilibrium, where the reference is silent


class SteadyMaps(NamedTuple):
    """A reference is cut at `far`, which keeps the QP well scaled for any finite one.

    Attributes:
        toward: As the method says, for the states that the latest reference names.
        work: Some steady y, the wanted y, and where d is guessed.
        values: The guess of g that counts, and the latest one.
    """

    home: Vector
    far: Matrix
    particular: Matrix
    directions: Matrix
    rows: Matrix
    limits: Matrix
    toward: OutMatrix
    work: OutMatrix
    values: OutMatrix


class SteadyStates:
    """Finds y = [x, u] within the limits with x = A x + B u + E guess(y), in deviations."""

    def __init__(self, system: System) -> None:
        self._system = system
        n, scale = system.n, system.scale
        balance = np.hstack([system.A - np.eye(n), system.B]) * scale / scale[:n, None]
        # y = equilibrium + particular @ push + free @ t, for any t.
        self._particular = (scale[:, None] * -np.linalg.pinv(balance) / scale[:n])[
            :, : system.states
        ]
        self._basis = np.linalg.svd(balance)[2][n:].T
        self._free = scale[:, None] * self._basis
        rows = system.rows @ self._free / system.row_scale[:, None]
        self._movable = np.abs(rows).max(axis=1) > 1e-9
        self._rows = np.ascontiguousarray(rows[self._movable])
        self._limits = system.row_limits.widen(-_BACK_OFF * system.row_scale)
        self._reference, self._no_bias = b"", np.zeros((2, system.states))
        self._unnamed = np.zeros(0, bool)
        self._maps = Held(SteadyMaps(*packed(
            system.equilibrium, np.array(system.box.widen(1e3 * scale)), self._particular,
            system.problem.directions, system.rows, np.array(self._limits),
            np.zeros((len(scale), len(scale))), np.zeros((3, len(scale))),
            np.zeros((2, system.E.shape[1])),
        )))  # fmt: skip

    def toward(self, named: np.ndarray) -> Array:
        """Return how a steady y moves, per unit that the `named` states are wished to move."""
        weighted = self._weighted(named)
        moves = self._free @ np.linalg.solve(weighted @ self._basis, weighted / self._system.scale)
        return np.asarray(moves)

    def absorbing(self, named: np.ndarray) -> Array:
        """Return how y must move, per unit of push, for the `named` states to move least."""
        return np.ascontiguousarray(self._particular - self.toward(named) @ self._particular)

    def braking(self) -> Array:
        """Return the steady y, per unit of the state, that costs least to come to rest at."""
        system = self._system
        free = self._free[: system.n]
        curvature = free.T @ system.P @ free
        curvature += _UNNAMED * (np.trace(curvature) or 1.0) * np.eye(system.m)
        return np.asarray(self._free @ np.linalg.solve(curvature, free.T @ system.P))

    def nearest(
        self,
        envelope: Envelope,
        reference: Array,
        start: Array,
        rounds: int = 30,
        bias: Array | None = None,
    ) -> Array:
        """Return the steady state nearest to `reference`, whose NaN entries are free.

        The guess of d is refreshed up to `rounds` times, beginning at `start`, which is also
        the answer if no steady state is found. With an observer's `bias`, it is the
        true state that is to be near, and that is returned.
        """
        if reference.tobytes() != self._reference:
            self._aim(reference)
        steady, pace, last, bias = start, 1.0, np.inf, self._no_bias if bias is None else bias
        for remaining in range(rounds - 1, -1, -1):
            found = np.empty(len(start))
            if not _settle(self._maps, envelope.tables, reference, steady, bias, pace, found):
                if (limited := self._within_limits()) is None:
                    break
                found = limited
                found[: len(reference)] += bias[1]
            previous, steady = steady, found
            if not remaining:
                break
            moved = float(np.abs((steady - previous) / self._system.scale).max())
            if moved < 1e-8:
                break
            pace, last = (pace / 2 if moved > 0.9 * last else pace), moved
        return steady

    def _weighted(self, named: np.ndarray) -> Array:
        weights = np.full(len(self._basis), _UNNAMED)
        weights[: len(named)][named] = 1.0
        return self._basis.T * weights

    def _aim(self, reference: Array) -> None:
        self._reference, unnamed = reference.tobytes(), np.isnan(reference)
        if not np.array_equal(unnamed, self._unnamed):
            self._unnamed, self._maps.value.toward[:] = unnamed, self.toward(~unnamed)

    def _within_limits(self) -> Array | None:
        system, weighted = self._system, self._weighted(~self._unnamed)
        base, wanted, _ = self._maps.value.work
        curvature, pull = weighted @ self._basis, weighted @ ((base - wanted) / system.scale)
        lower, upper = (
            np.maximum(((side - system.rows @ base) / system.row_scale)[self._movable], -1e30)
            for side in self._limits
        )
        norm = np.trace(curvature)
        free, _, status, _ = daqp.solve(
            curvature / norm, pull / norm, self._rows, upper, lower, primal_tol=1e-9
        )
        return system.box.clip(base + self._free @ free) if status > 0 else None


@leaf
def _settle(
    held: Held[SteadyMaps],
    blocks: Blocks,
    reference: Vector,
    start: Vector,
    bias: Matrix,
    pace: float,
    found: OutVector,
) -> bool:
    """Move the guess of g by `pace` toward that at `start`, and write the steady y that is then
    nearest to the reference. Say if it is clear of the limits."""
    home, far, particular, directions, rows, limits, toward, work, values = held.value
    base, wanted, n = work[0], work[1], len(reference)
    for i in range(len(home)):
        offset, is_named = bias[1, i] if i < n else 0.0, i < n and reference[i] == reference[i]
        wanted[i] = min(max(reference[i] - offset, far[0, i]), far[1, i]) if is_named else home[i]
        base[i], work[2, i] = home[i], start[i] - offset
    guess(blocks, work[2:], True, work[:0], work[:0], values[1:])
    for value in range(values.shape[1]):
        kept = (1 - pace) * values[0, value] if pace < 1 else 0.0
        values[0, value] = kept + pace * values[1, value]
    for j in range(n):
        push = bias[0, j]
        for value in range(values.shape[1]):
            push += directions[j, value] * values[0, value]
        for i in range(len(home)):
            base[i] += particular[i, j] * push
    for i in range(len(home)):
        found[i] = base[i]
        for j in range(len(home)):
            found[i] += toward[i, j] * (wanted[j] - base[j])
    for row in range(len(rows)):
        total = 0.0
        for j in range(len(home)):
            total += rows[row, j] * found[j]
        if not limits[0, row] <= total <= limits[1, row]:
            return False
    for i in range(n):
        found[i] += bias[1, i]
    return True
