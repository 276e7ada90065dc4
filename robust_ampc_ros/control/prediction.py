"""How a policy moves the plant for all time: linear maps, prepared once per loop.

A policy is u[k] = K x[k] + c[k] on the estimate x, in deviations from the equilibrium. Its last
offset is held forever, and so picks the place where the plant comes to rest.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import doubt_spread
from robust_ampc_ros.kernels import Indices, Matrix, OutMatrix, Vector, leaf
from robust_ampc_ros.problem.loop import Loop, absolute_sum
from robust_ampc_ros.sets.box import Box

_EVERY_STEP = 24  # of the tail, before any is skipped
_FEWEST_CHECKS, _MOST_CHECKS = 50, 300
_TAIL_ENTRIES = 2e7  # in a large problem, fewer steps of the tail are checked, with more margin
_APART = 2.0  # scales, the most that the estimate and its error may be from rest as the tail begins


class Prediction:
    """The rows that a certificate checks, and how far all that is unknown can move them.

    The rows are the system's at each step of the plan; the same at some steps of the tail after
    it, and once it has settled; and last the distance from rest as the tail begins. With that
    distance bounded, a step between two checked ones lies within a known margin of a mean of them.

    Attributes:
        spreads: How far each row strays per unit of each half width: those of the bounds on g,
            stage by stage, and then an estimate's doubt. One row per half width.
        constant: How far each row strays besides, through noise and rounding.
        tail: How the rows after the plan depend on the estimate's distance from rest.
        settle: Gives the state at rest from the last offset and the last values of g.
        region: Per row, its place in an outlook's flattened regions, or -1.
        copy: Per row, the entry of the present y that it merely repeats, or -1.
    """

    def __init__(self, loop: Loop, forever: bool = True, strict: bool = False) -> None:
        """`forever` False leaves the tail out, and so certifies nothing.

        `strict` skips no step of the tail and allows for no rounding, to check plans that were
        made without either margin.
        """
        self.loop, self.system, self.forever = loop, loop.system, forever
        system = loop.system
        n, H, (R, size) = system.n, system.length, system.rows.shape
        self._stack = np.empty((H, *loop.rows.shape))
        self._stack[0] = loop.rows
        for lag in range(1, H):
            self._stack[lag] = self._stack[lag - 1] @ loop.A
        self._sources = loop.sources[:, : -system.states] if strict else loop.sources
        self._later, added, margins = np.zeros((0, len(loop.A))), np.zeros((0, 0)), np.zeros(0)
        if forever:
            self._later, added, margins = self._tail(1e-6 if strict else 1.0)
        self.first_tail, apart = H * R, loop.units[: len(loop.units) * forever] * _APART
        self.groups = groups = H + (len(self._later) - len(apart)) // R
        self.tail = np.ascontiguousarray(self._later[:, :n].T)
        self.settle = np.linalg.solve(np.eye(n) - loop.closed_loop, np.hstack([system.B, system.E]))

        def per_row(each: Array, last: Array | float) -> Array:
            return np.append(np.tile(each, groups), np.broadcast_to(last, apart.shape))

        self.limits = Box(
            per_row(system.row_limits.lower, -apart), per_row(system.row_limits.upper, apart)
        )
        self.scale = per_row(system.row_scale, apart)
        self.origin = per_row(system.rows @ system.equilibrium, 0.0)
        self.is_input = per_row(system.is_input, 0.0) > 0
        step, entry = np.divmod(np.arange(len(self.scale)), R)
        is_entry = (entry < size) & (step < groups)
        self.region = np.where(is_entry, system.stage[np.minimum(step, H)] * size + entry, -1)
        source = entry + step * system.m
        is_copy = is_entry & (source < size) & ((step == 0) | (entry >= system.states)) & (step < H)
        self.copy = np.where(is_copy, source, -1)
        is_given = is_copy | ((step == 0) & ~self.is_input)
        self.slack = per_row(np.abs(system.rows) @ system.slack, 1e-8 * apart)
        self.spreads, self.constant = self._spreads(added)
        self.constant += 0.5 * self.slack * ~is_given * (not strict)
        self.constant[self.first_tail :] += margins

    def course(self, state: Array, offsets: Array, values: Array, skip: int = 0) -> Array:
        """Return y at each step up to the tail's first, if g takes `values` in each stage.

        With `skip`, the offsets and values are those of a plan from so many steps ago.
        """
        system = self.system
        course = np.empty((system.length + 1, len(system.scale)))
        run_ahead(
            state,
            offsets,
            values,
            skip,
            system.stage,
            system.model,
            self.loop.K,
            system.equilibrium,
            course,
        )
        return course

    def effect(self, offsets: Array) -> Array:
        """Return how the rows move with each of some changes to the offsets, given last axis."""
        system, K = self.system, self.loop.K
        x, rows = np.zeros((system.n, offsets.shape[2])), []
        for change in offsets[:-1]:
            rows.append(system.rows @ np.vstack([x, K @ x + change]))
            x = self.loop.closed_loop @ x + system.B @ change
        rest = self.settle[:, : system.m] @ offsets[-1]
        there, later = (
            system.rows @ np.vstack([rest, K @ rest + offsets[-1]]),
            self.tail.T @ (x - rest),
        )
        later[: len(there) * (self.groups - system.length)] += np.tile(
            there, (self.groups - system.length, 1)
        )
        return np.vstack([*rows, later])

    def tube(self, rows: Box) -> Box:
        """Return the range of y in each stage, out of the range of all rows."""
        system = self.system
        R, size = system.rows.shape
        lower, upper = (side[: self.groups * R].reshape(-1, R)[:, :size] for side in rows)
        edges = np.minimum(system.edges, self.groups - 1)
        return Box(np.minimum.reduceat(lower, edges), np.maximum.reduceat(upper, edges))

    @cached_property
    def horizon_responses(self) -> Array:
        """How the rows respond to z at each step up to the horizon, as steps x rows x z."""
        H, N = self.system.length, self.system.horizon
        later = list(self._later_responses())[::-1]
        return np.array(
            [
                np.vstack(
                    [*np.zeros_like(self._stack[:step]), *self._stack[: H - step], later[step]]
                )
                for step in range(N + 1)
            ]
        )

    @cached_property
    def horizon_moves(self) -> Array:
        """How the rows respond to each offset of the horizon."""
        system = self.system
        units = np.eye((system.length + 1) * system.m, system.horizon * system.m)
        return self.effect(units.reshape(system.length + 1, system.m, -1))

    def _later_responses(self) -> Iterator[Array]:
        """Yield how the rows after the plan respond to z at its end, a step earlier, and so on."""
        later = self._later
        for _ in range(self.system.length + 1):
            yield later
            later = later @ self.loop.A

    def _spreads(self, added: Array) -> tuple[Array, Array]:
        system, first = self.system, self.first_tail
        H, R, p = system.length, len(system.rows), system.E.shape[1]
        stages, constant = (
            np.zeros((len(system.edges), p, len(self.scale))),
            np.zeros(len(self.scale)),
        )
        impulses = np.abs(self._stack.reshape(H * R, -1) @ self._sources)
        values, noise = impulses[:, :p].T, impulses[:, p:].sum(axis=1)
        later = self._later_responses()
        for step in range(H - 1, -1, -1):  # what is unknown in this step first shows in the next
            after, beyond = (step + 1) * R, np.abs(next(later) @ self._sources)
            stages[system.stage[step], :, after:first] += values[:, : first - after]
            stages[system.stage[step], :, first:] += beyond[:, :p].T
            constant[after:first] += noise[: first - after]
            constant[first:] += beyond[:, p:].sum(axis=1)
        if self.forever:
            stages[-1, :, first:] = added[:, :p].T
            constant[first:] += added[:, p : self._sources.shape[1]].sum(axis=1)
        start = np.vstack([*self._stack, next(later)])[:, system.n :]
        doubt, besides = doubt_spread(self.loop, start)
        spreads = np.vstack([stages.reshape(-1, len(constant)), doubt.T])
        spreads *= 1 + 1e-12
        return spreads, constant + besides

    def _tail(self, share: float) -> tuple[Array, Array, Array]:
        """Return the later rows' responses to z, what the tail's own sources add, and margins."""
        loop = self.loop
        (stack, rest), apart = loop.responses, loop.units * _APART
        sizes = np.vstack([np.abs(stack) @ apart, _APART * rest])
        afterwards = np.maximum.accumulate(sizes[::-1])[::-1][1:]
        system, tolerance = self.system, loop.tolerance * share
        each = len(system.rows) * len(system.edges) * (system.m + system.E.shape[1])
        most = np.clip(_TAIL_ENTRIES / each, _FEWEST_CHECKS, _MOST_CHECKS)
        while True:
            faded = np.flatnonzero((afterwards <= tolerance).all(axis=1))
            end = int(faded[0]) if len(faded) else len(stack) - 1
            steps, gaps = _checked_steps(stack[: end + 1], apart, tolerance)
            if len(steps) * share <= most:
                break
            tolerance = 3 * tolerance
        margins = [*np.maximum(gaps[:-1], gaps[1:]), afterwards[end], 0 * apart]
        # Sources add up with time, so each checked step answers for those up to the next.
        ends = np.append(np.array(steps[1:], dtype=int) - 1, end)
        parts = [absolute_sum(part, loop.sources) for part in np.split(stack[:end], ends[:-1])]
        added = [
            *np.cumsum(parts, axis=0),
            loop.total(),
            np.zeros((len(apart), loop.sources.shape[1])),
        ]
        later = [*stack[steps], np.zeros_like(stack[0]), np.eye(len(apart))]
        return np.vstack(later), np.vstack(added), np.concatenate(margins)


def _checked_steps(stack: Array, apart: Array, tolerance: Array) -> tuple[list[int], Array]:
    """Return steps between which `stack` is straight to within `tolerance`, and by how much not."""
    steps, gaps, stride = [0], [0 * tolerance], 1
    while (first := steps[-1]) < len(stack) - 1:
        stride = 1 if first < _EVERY_STEP else min(stride + 1 + stride // 3, len(stack) - 1 - first)
        while True:
            shares = np.linspace(0, 1, stride + 1)[1:-1, None, None]
            straight = stack[first] + shares * (stack[first + stride] - stack[first])
            gap = (np.abs(stack[first + 1 : first + stride] - straight) @ apart).max(0, initial=0.0)
            if (gap <= tolerance).all():
                break
            stride -= 1 + stride // 6
        steps.append(first + stride)
        gaps.append(gap)
    return steps, np.array([*gaps, 0 * tolerance])


@leaf
def run_ahead(
    state: Vector,
    offsets: Matrix,
    values: Matrix,
    skip: int,
    stage: Indices,
    model: Matrix,
    K: Matrix,
    origin: Vector,
    course: OutMatrix,
) -> None:
    n, size, last = len(state), len(origin), len(course) - 1
    for i in range(n):  # it holds deviations until the end
        course[0, i] = state[i] - origin[i]
    for step in range(len(course)):
        then, y = min(step + skip, last), course[step]
        for i in range(size - n):
            total = offsets[then, i]
            for j in range(n):
                total += K[i, j] * y[j]
            y[np.uint64(n + i)] = total
        g = values[stage[then]]
        for i in range(n if step < last else 0):
            total = 0.0
            for j in range(size):
                total += model[i, j] * y[j]
            for j in range(len(g)):
                total += model[i, np.uint64(size + j)] * g[j]
            course[step + 1, i] = total
        for i in range(size):
            y[i] += origin[i]
    for i in range(n):
        course[0, i] = state[i]
