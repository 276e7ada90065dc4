"""The cost, as a distance from the best offsets without limits."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.kernels import Held, Indices, Matrix, OutMatrix, Vector, leaf, packed
from robust_ampc_ros.problem.loop import Loop

NO_INPUT, NO_PULL = np.zeros(0), np.zeros((0, 0))


class Wish(NamedTuple):
    """What a step would do if there were no limits. Any wish is safe under the same certificate.

    An array without rows plays no part.

    Attributes:
        targets: y to be at, per step. The last row goes on.
        absorb: How the targets move per unit of push, if they do not allow for d yet.
        shift: How they move per unit of the first two rows of `bias`, end to end.
        bias: The observer's. Its first row is a steady push on the plant's states, on top of d.
        preview: For how many steps d counts.
        first: The input that is wanted now, whatever the targets say.
        pull: A change to the resulting offsets.
    """

    targets: Array
    absorb: Array
    shift: Array
    bias: Array
    preview: int
    first: Array = NO_INPUT
    pull: Array = NO_PULL


class CostMaps(NamedTuple):
    """`best` is LQR's gain and `K` the loop's. `ahead` and `back` carry the price of a state."""

    stage: Indices
    model: Matrix
    origin: Vector
    best: Matrix
    K: Matrix
    ahead: Matrix
    back: Matrix
    is_safety_gain: bool
    pushes: OutMatrix
    work: OutMatrix


class Cost:
    """The paper's quadratic cost about the targets, with the Riccati matrix P as terminal cost.

    In the offsets c of u = K x + c, for LQR's K, it is a constant plus sum_k |c[k] - ideal[k]|^2
    in the norm of R + B' P B. With c[k] = ideal[k] + whitening @ t[k], that is a multiple of |t|^2.
    Under a safety gain, the same inputs are written as offsets from that gain.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, system = loop, loop.system
        curvature = system.problem.R + system.B.T @ system.P @ system.B
        units = system.scale[system.n :]
        root = np.linalg.inv(np.linalg.cholesky(curvature * np.outer(units, units))).T
        self.whitening: Array = units[:, None] * root / np.abs(root).max()
        ahead = np.linalg.solve(curvature, system.B.T)
        back = np.hstack([system.P, (system.A + system.B @ system.K).T])
        arrays = packed(
            system.stage, system.model, system.equilibrium, system.K, loop.K, ahead, back,
            not np.array_equal(system.K, loop.K), np.zeros((system.length + 1, system.n)),
            np.zeros((4, 2 * len(system.scale))),
        )  # fmt: skip
        self.maps = Held(CostMaps(*arrays))
        self._shape = (system.length + 1, system.m)

    def ideal(self, state: Array, nominal: Array, wish: Wish) -> Array:
        """Return the best offsets without limits, if the blocks take their `nominal` values."""
        offsets = np.empty(self._shape)
        ideal_offsets(self.maps, state, nominal, *wish, offsets)
        return offsets

    @cached_property
    def directions(self) -> Array:
        """The change of the offsets per unit of each t, as steps x inputs x variables.

        First come the steps of the horizon; then smooth curves for the steps that follow, which
        can hold an input steady however fast the loop is; and last the place of rest.
        """
        system, loop = self._loop.system, self._loop
        N, H = system.horizon, system.length
        curves = np.eye(H - N)
        if len(system.edges) - N + 2 < H - N:
            knots = np.pad(system.edges[N:] - N - 0.5, 3, mode="edge")
            curves = np.linalg.qr(BSpline.design_matrix(np.arange(H - N), knots, 3).toarray())[0]
        shares = np.zeros((H + 1, N + curves.shape[1] + 1))
        shares[:N, :N], shares[N:H, N:-1], shares[H, -1] = np.eye(N), curves, 1.0
        directions = np.kron(shares, self.whitening).reshape(H + 1, system.m, -1)
        if loop.weights:
            x = np.zeros((system.n, directions.shape[2]))
            for change in directions[:-1]:
                change[:] += (system.K - loop.K) @ x
                x = loop.closed_loop @ x + system.B @ change
            # The same step in the place of rest takes another offset.
            rest = np.linalg.solve(np.eye(system.n) - system.A - system.B @ system.K, system.B)
            directions[-1] += (system.K - loop.K) @ rest @ directions[-1]
        return np.asarray(directions, dtype=float)


@leaf
def ideal_offsets(
    held: Held[CostMaps],
    state: Vector,
    nominal: Matrix,
    targets: Matrix,
    absorb: Matrix,
    shift: Matrix,
    bias: Matrix,
    preview: int,
    first: Vector,
    pull: Matrix,
    offsets: OutMatrix,
) -> None:
    stage, model, origin, best, K, ahead, back, is_safety_gain, pushes, work = held.value
    (m, n), length, states = K.shape, len(offsets) - 1, bias.shape[1]
    work.fill(0.0)
    y, following, moved = work[0], work[1], work[2]
    terms = work[3]  # what the target misses in this step, and the price of the next state
    for i in range(len(shift)):
        for j in range(states):
            moved[i] += shift[i, j] * bias[0, j] + shift[i, states + j] * bias[1, j]
    for step in range(length, -1, -1):
        for i in range(states):
            total = bias[0, i]
            for j in range(nominal.shape[1] if step < preview else 0):
                total += model[i, n + m + j] * nominal[stage[step], j]
            pushes[step, i] = total
        for i in range(n):
            following[i] = y[i]
        for i in range(n + m):
            total = targets[min(step, len(targets) - 1), i] - origin[i] + moved[i]
            for j in range(states if len(absorb) else 0):
                total += absorb[i, j] * pushes[step, j]
            y[i] = total
        for i in range(n if step < length else 0):
            total = pushes[step, i] - following[i]
            for j in range(n + m):
                total += model[i, j] * y[j]
            terms[i] = total
        for i in range(n):
            total = 0.0
            for j in range(2 * n):
                total += back[i, j] * terms[j]
            following[i] = total
        for i in range(n):
            terms[n + i] = following[i]
        for i in range(m):
            total = y[n + i]
            for j in range(n):
                gain = best[i, j] if step < length else K[i, j]
                total -= gain * y[j] + ahead[i, j] * following[j]
            offsets[step, i] = total
    for i in range(n):
        y[i] = state[i] - origin[i]
    # From LQR's offsets to those of the loop's own gain. Under LQR's, only the first can change.
    for step in range(length if is_safety_gain else 1):
        for i in range(m):
            feedback = change = 0.0
            for j in range(n):
                feedback += K[i, j] * y[j]
                change += (best[i, j] - K[i, j]) * y[j]
            offsets[step, i] += change
            if step == 0 and len(first):
                offsets[step, i] = first[i] - origin[n + i] - feedback
            y[n + i] = feedback + offsets[step, i]
        for i in range(n):
            total = pushes[step, i]
            for j in range(n + m):
                total += model[i, j] * y[j]
            following[i] = total
        for i in range(n):
            y[i] = following[i]
    for step in range(len(pull)):
        for i in range(m):
            offsets[step, i] += pull[step, i]
