"""Where the plant can be along the horizon, and what d can be there."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.kernels import Held, Matrix, OutMatrix, OutVector, Vector, leaf, packed
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box


class Outlook(NamedTuple):
    """Per stage of a plan: while the true y is in `regions`, the blocks' values are in `bounds`."""

    regions: Box
    bounds: Box
    nominal: Array


class Site(NamedTuple):
    """A region of y, and the blocks' values over it."""

    region: Box
    bounds: Box


class ReachMaps(NamedTuple):
    """How the state spreads with g and the estimate's error, and without either.

    `spread`, `widths` and each row of `effects` have the states of one step after another.
    """

    model: Matrix
    origin: Vector
    push: Vector
    effects: Matrix
    spread: Vector
    horizon: int
    widths: OutVector
    work: OutMatrix


class Reach:
    """Boxes around all states that any allowed inputs can lead to, step by step.

    They are x_k = A^k x + sum_j A^j (B U + E G_j + noise), cut by the limits. Bounds G that are
    known beforehand give every step without a query in between.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        n, N, p = system.n, system.horizon, system.E.shape[1]
        inputs = system.box.row(slice(n, None))
        push = system.B @ (inputs.centre - system.equilibrium[n:])
        effects = np.zeros((N, p + system.states, n))
        spread = np.full((N, n), np.inf)
        power, widened = np.eye(n), system.slack[:n].copy()
        for k in range(N):
            if np.abs(power * system.scale[:n] / system.scale[:n, None]).max() > 1e6:
                break  # rounding would swamp the result; the limits alone bound these steps
            effects[k] = np.abs(np.hstack([power @ system.E, power[:, : system.states]])).T
            spread[k] = widened
            widened = widened + np.abs(power @ system.B) @ inputs.radius
            widened += np.abs(power @ system.W).sum(axis=1) + np.abs(power) @ system.slack[:n]
            power = system.A @ power
        arrays = packed(
            system.model, system.equilibrium, push, np.hstack(list(effects)), spread.ravel(), N,
            np.empty(N * n), np.empty((2, n)),
        )  # fmt: skip
        self.maps = Held(ReachMaps(*arrays))

    def uncut(self, estimate: Estimate, values: Array) -> Box:
        """Return the boxes of y that the estimate itself can reach, with no regard to limits."""
        N, size = self._system.horizon, len(self._system.scale)
        regions, radius = Box.everything(N, size), np.zeros(len(estimate.radius))
        bounds = Box.everything(*values.shape)
        reach(self.maps, estimate.state, radius, *regions, values, values, 0, *regions, *bounds)
        return regions


@leaf
def reach(
    held: Held[ReachMaps],
    state: Vector,
    radius: Vector,
    least: Matrix,
    most: Matrix,
    prior_lower: Matrix,
    prior_upper: Matrix,
    skip: int,
    low: OutMatrix,
    high: OutMatrix,
    lower: OutMatrix,
    upper: OutMatrix,
) -> None:
    """Cut the horizon's regions to what can be reached, within what was known `skip` steps ago."""
    model, origin, push, effects, spread, N, widths, work = held.value
    n, size, p, x, following = len(push), len(origin), lower.shape[1], work[0], work[1]
    for entry in range(len(widths)):
        widths[entry] = spread[entry]
    for j in range(len(radius)):
        for entry in range(len(widths) if radius[j] > 0 else 0):
            widths[entry] += effects[p + j, entry] * radius[j]
    for i in range(n):
        x[i] = state[i] - origin[i]
    for step in range(N):
        for i in range(n):  # a NaN, from an overflow, leaves the limit on its side
            a, b = low[step, i], high[step, i]
            if step + skip < N:
                a, b = least[step + skip, i], most[step + skip, i]
            centre, width = origin[i] + x[i], widths[np.uint64(step * n + i)]
            low[step, i] = min(centre - width, b) if centre - width > a else a
            high[step, i] = max(centre + width, a) if centre + width < b else b
        if step + skip == N:
            return
        for i in range(n):
            total = push[i]
            for j in range(n):
                total += model[i, j] * x[j]
            following[i] = total
        for j in range(p):
            a, b = prior_lower[step + skip, j], prior_upper[step + skip, j]
            lower[step, j], upper[step, j] = a, b
            for i in range(n):
                following[i] += model[i, size + j] * ((a + b) / 2)
            later = widths[(step + 1) * n :]
            for entry in range(len(later) if b != a else 0):
                later[entry] += effects[j, entry] * ((b - a) / 2)
        for i in range(n):
            x[i] = following[i]
