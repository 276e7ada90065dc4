"""The dense QP over the offsets, with the feedback held fixed."""

from typing import NamedTuple

import daqp
import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.kernels import (
    Held,
    IndexMatrix,
    Matrix,
    OutFlags,
    OutIndices,
    OutMatrix,
    OutVector,
    Vector,
    greater,
    leaf,
)
from robust_ampc_ros.sets.box import Box

MARGIN = 4.0
"""Rows are tightened by this many `Prediction.slack`: 400 times the solver's tolerance."""

_TOLERANCE = 1e-10
_SOFT = 8  # DAQP's flag for a row that may be broken at a price
_FEW_ROWS = 64
_ROUNDS = 40
_NO_PRICES = np.zeros(0)
_MOST_SOFTENED = 3000  # rows of a best effort


class Chosen(NamedTuple):
    """The rows that DAQP gets, out of all `columns` of the transposed matrix.

    Attributes:
        flags: Which rows are chosen.
        order, matrix, lower, upper: Each chosen row's number, entries and sides, from the start.
        excess: Room to work in.
    """

    columns: Matrix
    norms: Vector
    flags: OutFlags
    order: OutIndices
    matrix: OutMatrix
    lower: OutVector
    upper: OutVector
    excess: OutVector


class FixedGainQP:
    """min |t|^2 with room.lower <= matrix @ t <= room.upper, where c = ideal + directions @ t.

    Few of the many rows ever bind. So DAQP gets those that did last time and those that its
    answers break, until an answer breaks none.

    Attributes:
        rows: Those of the prediction that t can move, in the order of `matrix`.
    """

    def __init__(self, prediction: Prediction, directions: Array) -> None:
        self.prediction = prediction
        self._directions = np.ascontiguousarray(directions.reshape(-1, directions.shape[2]))
        matrix = prediction.effect(directions)
        matrix /= prediction.scale[:, None]
        matrix[np.abs(matrix) < 1e-13] = 0
        movable = np.abs(matrix).max(axis=1, initial=0.0) > 1e-10
        self.rows, fixed = np.flatnonzero(movable), np.flatnonzero(~movable)
        columns = matrix.T.compress(movable, axis=1)
        self.matrix: Array = columns.T
        norms, (size, count) = np.sqrt(np.einsum("ij,ij->j", columns, columns)), columns.shape
        most = min(count, size + (_ROUNDS + 1) * _FEW_ROWS)
        self._chosen = Held(Chosen(
            columns, norms, np.zeros(count, bool), np.zeros(most, np.int64), np.zeros((most, size)),
            np.zeros(most), np.zeros(most), np.zeros(count),
        ))  # fmt: skip
        order = np.append(self.rows, fixed)
        margins = MARGIN * prediction.slack * movable
        self._numbers = np.array([*prediction.limits, margins, 1 / prediction.scale])[
            :, order
        ].copy()
        self._places = np.array([order, prediction.region[order]])
        self._prices = _NO_PRICES  # the last answer's multipliers, one per chosen row
        system, step = prediction.system, self.rows // len(prediction.system.rows)
        used = (step < system.horizon) | np.isin(step, system.edges) | (step % 4 == 0)
        self._softened = np.flatnonzero(used & (step < prediction.groups))
        self._keeps_first = not directions[0].any()
        self._identity, self._zero = np.eye(directions.shape[2]), np.zeros(directions.shape[2])

    def effect(self, first: int, count: int) -> Array:
        """Return how `count` rows of the prediction move with t, from the row `first` on."""
        part = slice(*self.rows.searchsorted([first, first + count]))
        moves = np.zeros((count, len(self._zero)))
        moves[self.rows[part] - first] = self.matrix[part]
        return moves * self.prediction.scale[first : first + count, None]

    def room(self, rows: Box, regions: Box, first_stage: int) -> Box | None:
        """Return how far each movable row may move from the range `rows`, in scaled units.

        The `regions` count from `first_stage` on. None means that a row breaks whatever t is.
        """
        room = np.empty((2, len(self.rows)))
        first = first_stage * regions.lower.shape[1]
        possible = _room(*rows, *regions, first, self._numbers, self._places, room)
        return Box(room[0], room[1]) if possible else None

    def nearest(self, room: Box) -> Array | None:
        """Return the shortest t within `room`, or None if there is none."""
        (lower, upper), chosen, shift = room, self._chosen, self._zero
        _, _, _, _, matrix, least, most, _ = chosen.value
        count = _choose(chosen, shift, lower, upper, self._prices, True)
        self._prices = _NO_PRICES
        if count == 0:
            return shift
        for _ in range(_ROUNDS if count > 0 else 0):
            shift, _, status, info = daqp.solve(
                self._identity, self._zero, matrix[:count], most[:count], least[:count],
                primal_tol=_TOLERANCE, iter_limit=20 * len(shift) + 200,
            )  # fmt: skip
            if status <= 0:
                break
            solved, count = count, _choose(chosen, shift, lower, upper, info["lam"], False)
            if count == solved:
                self._prices = info["lam"]
                return shift
            if count < 0:
                break
        return None

    def moved(self, offsets: Array, shift: Array) -> Array:
        return offsets + self._directions.dot(shift).reshape(offsets.shape)

    def solve(self, ideal: Plan, first_stage: int) -> Plan | None:
        """Return the certified plan nearest to `ideal` with the same feedback, if there is one."""
        if ideal.holds:
            return ideal
        room = self.room(ideal.verdict.rows, ideal.outlook.regions, first_stage)
        shift = None if room is None else self.nearest(room)
        if shift is None:
            return None
        offsets, first = (
            self.moved(ideal.offsets, shift),
            ideal.input if self._keeps_first else None,
        )
        plan = Plan.checked(ideal.response, ideal.estimate, offsets, ideal.outlook, first)
        plan.excess, plan.assumed = float(shift.dot(shift)), ideal.assumed
        return plan if plan.verdict.holds else None

    def soften(self, offsets: Array, rows: Box) -> Array:
        """Return offsets that keep the input limits, and break the other rows least."""
        prediction, size, used = self.prediction, self.matrix.shape[1], self._softened
        index, (least, most, margins, weights) = self.rows[used], self._numbers[:, used]
        lower = np.maximum((least + margins - rows.lower[index]) * weights, -1e30)
        upper = np.maximum((most - margins - rows.upper[index]) * weights, -1e30)
        if (room := np.minimum(upper, -lower)).min(initial=0.0) >= 0:
            return offsets
        tightest = np.sort(np.argsort(room)[:_MOST_SOFTENED])
        used, index, lower, upper = (each[tightest] for each in (used, index, lower, upper))
        middle, system = (lower + upper) / 2, prediction.system
        beyond = index >= system.horizon * len(system.rows)
        lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
        sense = np.where(prediction.is_input[index] & ~beyond, 0, _SOFT).astype(np.intc)
        model = daqp.Model()
        if not np.isfinite(upper).all():
            return offsets
        matrix = np.ascontiguousarray(self.matrix[used])
        if model.setup(self._identity, self._zero, matrix, upper, lower, sense)[0] < 0:
            return offsets
        # A limit within the horizon counts for far more than one beyond. These are reciprocal.
        yielding = np.where(beyond, 1e-3, 1e-5)
        model.settings = {"iter_limit": min(20 * size + 200, _MOST_SOFTENED // 2)}
        model.soft_weights(rho_l=yielding, rho_u=yielding)
        shift, _, status, _ = model.solve()
        return self.moved(offsets, shift) if status > 0 else offsets


@leaf
def _room(
    least: Vector,
    most: Vector,
    region_lower: Matrix,
    region_upper: Matrix,
    first: int,
    numbers: Matrix,
    places: IndexMatrix,
    room: OutMatrix,
) -> bool:
    low, high = region_lower.reshape(region_lower.size), region_upper.reshape(region_upper.size)
    for index in range(places.shape[1]):
        row, region = places[0, index], places[1, index]
        lower, upper, margin = numbers[0, index], numbers[1, index], numbers[2, index]
        if region >= first:
            lower, upper = max(lower, low[region]), min(upper, high[region])
        if index < room.shape[1]:
            room[0, index] = max((lower + margin - least[row]) * numbers[3, index], -1e30)
            room[1, index] = (upper - margin - most[row]) * numbers[3, index]
        elif not (lower <= least[row] and most[row] <= upper):
            return False
    return True


@leaf
def _take(chosen: Chosen, row: int, place: int, lower: Vector, upper: Vector) -> int:
    chosen.flags[row], chosen.order[place] = True, row
    chosen.lower[place], chosen.upper[place] = lower[row], upper[row]
    for variable in range(len(chosen.columns)):
        chosen.matrix[place, variable] = chosen.columns[variable, row]
    return place + 1


@leaf
def _bar(excess: Vector, worst: float) -> float:
    """Return an excess that about `_FEW_ROWS` rows are above, and no more unless they are equal."""
    low, high = 0.0, worst
    for _ in range(12):
        above, bar = 0, (low + high) / 2
        for row in range(len(excess)):
            above += excess[row] > bar
        if _FEW_ROWS // 2 <= above <= _FEW_ROWS:
            return bar
        low, high = (bar, high) if above > _FEW_ROWS else (low, bar)
    return high if high < worst else low


@leaf
def _choose(
    held: Held[Chosen], shift: Vector, lower: Vector, upper: Vector, prices: Vector, anew: bool
) -> int:
    """Choose a few more rows, those that `shift` breaks furthest. Return how many there are now.

    `prices` are those of the rows chosen so far. `anew` keeps only the ones that had a price.
    The result is -1 if no t fits some row.
    """
    chosen, count = held.value, len(prices)
    excess, flags = chosen.excess, chosen.flags
    if anew:
        flags.fill(False)
        count = 0
        for place in range(len(prices)):
            if prices[place] != 0 and count < len(shift):
                count = _take(chosen, chosen.order[place], count, lower, upper)
    excess.fill(0.0)
    for variable in range(len(shift)):
        step, column = shift[variable], chosen.columns[variable]
        for row in range(len(excess) if step != 0 else 0):
            excess[row] += column[row] * step
    crossed, broken, worst = 0, 0, 0.0
    for row in range(len(excess)):
        crossed += not lower[row] <= upper[row]
        over = max(excess[row] - upper[row], lower[row] - excess[row])
        is_broken = (over > _TOLERANCE) & (not flags[row])
        excess[row] = over / chosen.norms[row] if is_broken else 0.0
        broken, worst = broken + is_broken, greater(worst, excess[row])
    if crossed:
        return -1
    bar, most = _bar(excess, worst) if broken > _FEW_ROWS else 0.0, count + _FEW_ROWS
    for row in range(len(excess) if broken else 0):
        if count < most and (excess[row] > bar or excess[row] == worst) and not flags[row]:
            count = _take(chosen, row, count, lower, upper)
    return count
