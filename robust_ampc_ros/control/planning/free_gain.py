"""Optimises the feedback M together with the offsets."""

import time
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import Response
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.cost import Cost
from robust_ampc_ros.control.planning.feedback_program import FeedbackProgram
from robust_ampc_ros.control.planning.fixed_gain import MARGIN, FixedGainQP
from robust_ampc_ros.learning.residual import left_inverse
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box

_FEW_LATER = 40  # rows past the horizon, which join the QP only when they matter
_SAME_COST = 1e-12
MOST_ENTRIES = 200_000
"""A larger QP over M would take seconds, so past this size the gain stays fixed."""


class Pace:
    """Predicts how long the QP over M takes, from its size and from how it has gone so far."""

    def __init__(self) -> None:
        self._seconds_per_entry = 3e-6

    def fits(self, entries: int, deadline: float) -> bool:
        return time.perf_counter() + 5e-4 + 2 * self._seconds_per_entry * entries < deadline

    def record(self, entries: int, seconds: float) -> None:
        # One stall of the machine must not rule the QP out for good, so it counts at most double.
        known = self._seconds_per_entry
        self._seconds_per_entry = min(max(seconds / entries, 0.9 * known), 2 * known)


class Generators:
    """The directions of all disturbances, and independent ones among them for M to act on."""

    def __init__(self, system: System) -> None:
        scale, noisy = system.scale[: system.n], system.W[:, system.W.any(axis=0)]
        directions = np.hstack([system.E, noisy])
        self.lengths = np.linalg.norm(directions / scale[:, None], axis=0)
        self.directions = directions / self.lengths
        self.noise = np.ones((system.horizon, noisy.shape[1]))
        _, triangle, order = qr(self.directions / scale[:, None], pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > 1e-9).sum())
        self.reader = left_inverse(self.directions[:, np.sort(order[:rank])], scale)
        self.coordinates = self.reader @ self.directions
        self.coordinates[np.abs(self.coordinates) < 1e-12] = 0

    def deviations(self, plan: Plan) -> tuple[Array, Array]:
        """Return how far each generator can go above and below nominal, at each step."""
        steps = slice(len(self.noise))
        bounds, nominal = plan.outlook.bounds.row(steps), plan.outlook.nominal[steps]
        above = np.hstack([bounds.upper - nominal, self.noise]) * self.lengths
        below = np.hstack([nominal - bounds.lower, self.noise]) * self.lengths
        return above.ravel(), below.ravel()


class FreeGainQP:
    """Frees M, where that could lower the cost or find a plan at all.

    That takes the cost's own gain, and no observer. The QP leaves out how M answers the sensors'
    errors; the certificate does not.
    """

    def __init__(self, fixed: FixedGainQP, cost: Cost) -> None:
        self._fixed, self._cost, self._pace = fixed, cost, Pace()
        system = fixed.prediction.system
        self._steps = fixed.matrix.reshape(len(fixed.rows), system.horizon, system.m)
        # The disturbance of step l can be answered in a row only if a later input moves the row.
        moves = self._steps.any(axis=2)
        self._answerable = np.cumsum(np.flip(moves, axis=1), axis=1)[:, ::-1] > moves
        self._is_later = fixed.rows >= system.horizon * len(system.rows)
        self._program: FeedbackProgram | None = None
        later = np.arange(system.horizon)[::-1]
        generators = system.E.shape[1] + np.count_nonzero(system.W.any(axis=0))
        density = np.count_nonzero(self._steps) / max(int(moves.sum()), 1)
        self._entries = generators * (self._answerable @ (8 + density * later / 2))
        self._least = int(self._entries[~self._is_later].sum())
        self._applies = (
            system.horizon > 1
            and generators > 0
            and self._least <= MOST_ENTRIES
            and system.problem.measured is None
            and not fixed.prediction.loop.weights
        )

    @cached_property
    def _generators(self) -> Generators:
        return Generators(self._fixed.prediction.system)

    @cached_property
    def _responses(self) -> tuple[Array, Array, Array]:
        """The rows' responses to the generators at M = 0, and the rises and falls beyond M."""
        prediction, rows = self._fixed.prediction, self._fixed.rows
        pushes = prediction.horizon_responses[1:, rows, : prediction.system.n].swapaxes(0, 1)
        full = (pushes @ self._generators.directions).reshape(len(rows), -1)
        full /= prediction.scale[rows, None]
        beyond = full * ~np.repeat(self._answerable, len(self._generators.lengths), axis=1)
        return full, np.maximum(beyond, 0), np.maximum(-beyond, 0)

    def fits(self, deadline: float) -> bool:
        """Is there time for the smallest QP that `solve` could need?"""
        return self._applies and self._pace.fits(self._least, deadline)

    def solve(self, ideal: Plan, best: Plan | None, deadline: float) -> Plan | None:
        """Return the optimum, or None if `best` is it, there is none, or time runs out."""
        fixed, (full, rises, falls) = self._fixed, self._responses
        N, m = self._steps.shape[1:]
        if (plain := fixed.room(ideal.verdict.rows, ideal.outlook.regions, N)) is None:
            return None
        above, below = self._generators.deviations(ideal)
        # `ideal` has M = 0. Undo its tightening, but for the part that no M can change.
        up, down = np.maximum(full, 0) - rises, np.maximum(-full, 0) - falls
        room = Box(plain.lower - up @ below - down @ above, plain.upper + up @ above + down @ below)
        shift = fixed.nearest(room)
        if shift is None or (best and best.excess <= shift @ shift + _SAME_COST):
            return None

        if self._program is not None and self._program.chosen[self._is_later].sum() < _FEW_LATER:
            chosen = self._program.chosen
        else:
            chosen = self._with_more(~self._is_later, self._excess(shift, plain))
        extra = MARGIN * fixed.prediction.slack[fixed.rows] / fixed.prediction.scale[fixed.rows]
        while (entries := int(self._entries[chosen].sum()) + 100) <= 2 * MOST_ENTRIES:
            if not self._pace.fits(entries, deadline):
                break
            began = time.perf_counter()
            if self._program is None or not np.array_equal(self._program.chosen, chosen):
                self._program = FeedbackProgram(
                    self._steps, full, self._answerable, self._generators.coordinates, chosen
                )
            solution = self._program.solve(room.widen(-extra), above, below, deadline)
            self._pace.record(entries, time.perf_counter() - began)
            if solution is None:
                break
            shift, gains = solution
            feedback = self._cost.whitening @ (gains @ self._generators.reader).reshape(N, m, -1)
            response = Response(fixed.prediction, feedback.reshape(N * m, -1))
            start = Plan.checked(response, ideal.estimate, ideal.offsets, ideal.outlook)
            if (left := fixed.room(start.verdict.rows, ideal.outlook.regions, N)) is None:
                break
            excess = self._excess(shift, left)
            if not (excess[~chosen] > 0).any():
                return fixed.solve(start, N)  # the active-set solver polishes the offsets
            chosen = self._with_more(chosen, excess)
        return None

    def _excess(self, shift: Array, room: Box) -> Array:
        moved = self._fixed.matrix @ shift
        return np.maximum(moved - room.upper, room.lower - moved)

    def _with_more(self, chosen: np.ndarray, excess: Array) -> np.ndarray:
        """Return `chosen` and the few other rows that are nearest to breaking."""
        others, grown = np.flatnonzero(~chosen), chosen.copy()
        grown[others[np.argsort(-excess[others])[:8]]] = True
        return grown
