"""The problem as the controller sees it: no delay, no measurement noise, and an LQR gain."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.sets.box import Box


def enlarged_noise(problem: Problem) -> Array:
    """Return the bound on the noise between two measurements: w + e + |A| e."""
    error = problem.measurement_noise
    return np.asarray(problem.process_noise + error + np.abs(problem.A) @ error)


def limits_box(problem: Problem) -> Box:
    """Return a box around all [x, u] within the limits."""
    state, inputs = problem.state_limits.bounding_box, problem.input_limits.bounding_box
    return Box(np.append(state.lower, inputs.lower), np.append(state.upper, inputs.upper))


class System:
    """The plant x+ = A x + B u + drift + E g + w, with |w| <= noise.

    Here x is the measured state followed by the pending inputs, oldest first, so that
    y = [x, u] always begins with the state and the input that acts on it. The limits are
    tightened by the measurement noise: a measurement inside them puts the true state inside
    the user's.

    Attributes:
        rows: The limits read `row_limits.lower <= rows @ y <= row_limits.upper`. The first rows
            are the identity, with the limits `box`; slanted limits follow.
        scale: Half the range of each entry of y. Every tolerance is relative to it, which makes
            results independent of units.
        slack: A distance in y far above rounding error, and far below anything that matters.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        states, m, delay = len(problem.states), len(problem.inputs), problem.delay
        self.n, self.m, self.horizon = states + delay * m, m, problem.horizon
        n, padding = self.n, (0, delay * m)
        dynamics = np.eye(n, n + m, m)
        dynamics[:states] = np.pad(np.hstack([problem.A, problem.B]), ((0, 0), padding))
        self.A, self.B = dynamics[:, :n].copy(), dynamics[:, n:].copy()
        self.drift = np.pad(problem.drift, padding)
        self.E = np.pad(problem.directions, (padding, (0, 0)))
        self.noise = np.pad(enlarged_noise(problem), padding)
        self.names = problem.states + problem.inputs * (delay + 1)

        state, inputs = problem.state_limits, problem.input_limits
        box = Box(*map(self.stack, state.bounding_box, inputs.bounding_box))
        self.scale = box.radius
        self.slack = 1e-8 * self.scale + 1e-10 * np.abs(box.centre)
        self.measurement_noise = self.stack(problem.measurement_noise, np.zeros(m))
        self.box = box.widen(-self.measurement_noise)
        slanted = [state.slanted()] + [inputs.slanted()] * (delay + 1)
        H = block_diag(*(part.H for part in slanted))
        h = np.concatenate([part.h for part in slanted]) - np.abs(H) @ self.measurement_noise
        self.rows = np.vstack([np.eye(n + m), H])
        self.row_limits = Box(
            np.append(self.box.lower, np.full(len(h), -np.inf)), np.append(self.box.upper, h)
        )
        self.row_scale = np.abs(self.rows) @ self.scale
        self.equilibrium = self.stack(problem.equilibrium_state, problem.equilibrium_input)

        self.Q = block_diag(problem.Q, np.zeros((delay * m, delay * m)))
        self.P, self.K = self._lqr()
        self.closed_loop = self.A + self.B @ self.K
        self.outputs = np.vstack([np.eye(n), self.K])  # y = outputs @ x under u = K x

    def stack(self, state: Array, held_input: Array) -> Array:
        """Return y for a state whose pending and present inputs are all `held_input`."""
        return np.concatenate([state, *[held_input] * (self.problem.delay + 1)])

    def offset(self, steady: Array) -> Array:
        """Return c such that u = K x + c regulates about the point y = `steady`."""
        return np.asarray(steady[self.n :] - self.K @ steady[: self.n])

    def defect(self, steady: Array) -> Array:
        """Return how far the model alone moves in one step from the point y = `steady`."""
        x, u = steady[: self.n], steady[self.n :]
        return np.asarray(self.A @ x + self.B @ u + self.drift - x)

    @cached_property
    def amplification(self) -> tuple[Array, Array]:
        """How far each row can stray under LQR, per unit of each g and of each state's noise.

        These are sum_k |rows outputs (A + B K)^k G| for G = E and G = I.
        """
        rows = self.rows @ self.outputs
        blocks, noise = np.zeros((len(rows), self.E.shape[1])), np.zeros(rows.shape)
        for _ in range(20_000):
            blocks += np.abs(rows @ self.E)
            noise += np.abs(rows)
            rows = rows @ self.closed_loop
            if (np.abs(rows) @ self.scale[: self.n] < 1e-7 * self.row_scale).all():
                break
        return blocks, noise

    @cached_property
    def leeway(self) -> Array:
        """How far each entry of y can vary before the spread of d could fill a limit's range.

        It is infinite for entries that d does not depend on, and shapes the regions over which
        d is bounded: they are narrow only where that pays.
        """
        loss, first = np.zeros((len(self.rows), len(self.scale))), 0
        for block in self.problem.blocks:
            last = first + block.directions.shape[1]
            gain = self.amplification[0][:, first:last].sum(axis=1) / self.row_scale
            loss[:, list(block.arguments)] += gain[:, None] * block.lipschitz
            first = last
        with np.errstate(divide="ignore"):
            return np.asarray(1 / loss.max(axis=0))

    def _lqr(self) -> tuple[Array, Array]:
        sx, su = self.scale[: self.n], self.scale[self.n :]
        A, B = self.A * sx / sx[:, None], self.B * su / sx[:, None]
        Q, R = self.Q * np.outer(sx, sx), self.problem.R * np.outer(su, su)
        size = np.trace(Q)
        P = solve_discrete_are(A, B, (Q + Q.T) / (2 * size), (R + R.T) / (2 * size)) * size
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        # Where the plant decouples, exact zeros keep the QP over the feedback sparse.
        K[np.abs(K) < 1e-12 * np.abs(K).max(initial=0.0)] = 0
        return P / np.outer(sx, sx), K * su[:, None] / sx
