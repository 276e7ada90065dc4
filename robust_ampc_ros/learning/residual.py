"""From a sample of the plant to a value of each block."""

import numpy as np
from numpy.typing import NDArray

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.errors import AssumptionViolated
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import enlarged_noise, limits_box

ROUNDING = 1e-12
"""The relative error allowed for in a sample: thousands of times that of its arithmetic."""


def left_inverse(directions: Array, weights: Array) -> Array:
    """Return L with L E = I that reads g from E g + noise, for noise the size of `weights`."""
    scaled = directions / weights[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    inverse = np.linalg.pinv(scaled / norms) / norms[:, None] / weights
    return np.asarray(np.linalg.solve(inverse @ directions, inverse))


class Residuals:
    """Splits r = x+ - A x - B u - drift into the blocks' values and a rest that must be noise."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        box, n = limits_box(problem), len(problem.states)
        self._model = np.hstack([problem.A, problem.B])
        size = np.maximum(np.abs(box.lower), np.abs(box.upper))
        rounding = ROUNDING * (size[:n] + np.abs(self._model) @ size + np.abs(problem.drift))
        noise = enlarged_noise(problem)
        relative = noise / box.radius[:n]
        weights = box.radius[:n] * (relative + (1e-3 * relative.max() or 1.0))
        inverse = left_inverse(problem.directions, weights)
        self._split = np.vstack([inverse, np.eye(n) - problem.directions @ inverse])
        self._rounding = np.vstack(
            [np.abs(inverse), np.eye(n) + np.abs(problem.directions) @ np.abs(inverse)]
        )
        self._error = np.abs(self._split) @ noise + self._rounding @ rounding
        self._values = len(inverse)
        self._size, self._largest, self._gains = size, size / ROUNDING, np.abs(self._model).T
        self.error = self._error[: self._values]

        # The constant is promised only where the true state, and any input that d reads, is
        # within the limits.
        state, inputs = problem.state_limits, problem.input_limits
        H = np.pad(state.H, ((0, 0), (0, len(problem.inputs))))
        h = state.h - np.abs(state.H) @ problem.measurement_noise
        if any(max(block.arguments) >= n for block in problem.blocks):
            H, h = np.vstack([H, np.pad(inputs.H, ((0, 0), (n, 0)))]), np.append(h, inputs.h)
        self._H, self._h = H, h + 1e-15 * (np.abs(H) @ size)

    def usable(self, points: Array) -> NDArray[np.bool_]:
        """Return which rows [x, u] start where the problem's constants hold."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray((points @ self._H.T <= self._h).all(axis=1))

    def runaway(self, points: Array, following: Array) -> tuple[int, AssumptionViolated] | None:
        """Return the first sample so large that its rounding error alone exceeds the limits."""
        large = np.abs(np.hstack([following, points[:, len(self._model) :]])) > self._largest
        if not large.any():
            return None
        row, column = np.argwhere(large)[0].tolist()
        problem, n = self._problem, len(self._model)
        value = following[row, column] if column < n else points[row, column]
        return row, AssumptionViolated(
            f"A sample has {value:.4g} for {(problem.states + problem.inputs)[column]}, more than "
            f"{1 / ROUNDING:.0e} times its limit. No Lipschitz constant of any use explains that: "
            "check the sensor and the units.",
            "uncertainty",
            float(self._largest[column]),
            abs(float(value)),
        )

    def split(self, points: Array, following: Array) -> tuple[Array, Array, Array]:
        """Return, per sample, g, a bound on its error, and by how much the rest exceeds noise."""
        residuals = following - points @ self._model.T - self._problem.drift
        parts = residuals @ self._split.T
        beyond = np.maximum(np.abs(points) - self._size, 0) @ self._gains  # of inputs, mostly
        errors = self._error + ROUNDING * ((np.abs(residuals) + beyond) @ self._rounding.T)
        p = self._values
        return parts[:, :p], errors[:, :p], np.abs(parts[:, p:]) - errors[:, p:]

    def refutation(self, excess: Array) -> AssumptionViolated:
        """Describe samples whose rest exceeds the noise by `excess`, one row each."""
        problem, worst = self._problem, excess.max(axis=0)
        share = np.abs(np.diag(self._split[self._values :]))
        ranges = problem.state_limits.bounding_box.radius
        index = int(np.argmax(np.where(worst > 0, worst * share / ranges, -1)))
        name, stated = problem.states[index], float(problem.process_noise[index])
        needed = stated + float(worst[index] / max(share[index], 1e-12))
        hint = ""
        if needed - stated < 1e-6 * self._size[index]:
            hint = (
                " So little suggests readings in single precision or rounded decimals, whose "
                "error belongs in noise.measurement."
            )
        return AssumptionViolated(
            f"The data contradicts the noise bounds or the blocks' directions: {name} moved in a "
            f"way that no block of `uncertainty` explains. noise.process for {name} is "
            f"{stated:.4g}, but the data needs at least {needed:.4g}. Raise it, or let a block "
            f"act on {name}.{hint}",
            "noise.process",
            stated,
            needed,
        )
