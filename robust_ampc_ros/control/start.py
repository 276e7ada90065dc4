"""Where an observer begins: the whole state from the fewest measurements that show it."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.problem.loop import Loop
from robust_ampc_ros.sets.box import Box

Run = list[tuple[Array, Array, Box | None]]
"""Measurements in a row, each with the input that acted before it and the bounds on g meanwhile."""


class Start:
    """Reads the state from `length` measurements in a row."""

    def __init__(self, loop: Loop) -> None:
        self._system = system = loop.system
        problem, scale = system.problem, system.scale[: system.states]
        sensors = list(problem.sensors)
        self._A = A = problem.A * scale / scale[:, None]
        # Powers of A - I span the same rows as those of A, and stay apart at fast sampling.
        change = (A - np.eye(len(A))) / (np.abs(A - np.eye(len(A))).max() or 1.0)
        rows = [np.eye(len(A))[sensors]]
        while len(rows) < len(A) and np.linalg.matrix_rank(np.vstack(rows), 1e-9) < len(A):
            rows.append(rows[-1] @ change)
        self.length = len(rows)
        self._powers = [np.linalg.matrix_power(A, step) for step in range(self.length)]
        seen = np.vstack([power[sensors] for power in self._powers])
        weights = self._powers[-1] @ np.linalg.pinv(seen)
        missed = 1e3 * np.abs(self._powers[-1] - weights @ seen).sum(axis=1)
        self._lay_out(np.split(weights, self.length, axis=1), missed)
        self._limits = system.box.row(slice(system.states))
        self._widest = self._limits.radius

    def box(self, run: Run) -> Box:
        """Return a box around the state at the last of these measurements."""
        centres, radii = [run[0][0]], [self._fixed[:0]]
        for y, acted, bounds in run[1:]:
            assert bounds is not None
            centres += [y, acted, bounds.centre]
            radii.append(bounds.radius)
        deviation = self._centre.dot(np.concatenate(centres) - self._origin)
        centre = self._system.problem.equilibrium_state + deviation
        radius = self._fixed + self._radius.dot(np.concatenate(radii))
        box = Box(centre - radius, centre + radius)
        return Box(*np.where(radius > self._widest, self._limits, box))

    def _lay_out(self, weights: list[Array], radius: Array) -> None:
        """Find how the box's centre and radius depend on a run, as `box` lines that up."""
        system = self._system
        problem, states = system.problem, system.states
        scale, sensors = system.scale[:states], list(problem.sensors)
        centre, origin, widths, effect = [], [], [np.zeros((states, 0))], np.eye(states)
        for step in range(self.length - 1, -1, -1):
            reading = weights[step] / scale[sensors]
            radius += np.abs(reading) @ (problem.measurement_noise + system.rounding[sensors])
            effect[:, sensors] -= weights[step]  # of a push in the step before
            if step:
                push, no_values = effect / scale, np.zeros(system.E.shape[1])
                centre += [push @ problem.directions, push @ problem.B]
                origin += [no_values, problem.equilibrium_input]
                widths.append(np.abs(push @ problem.directions))
                radius += np.abs(push @ system.W[:states]).sum(1) + np.abs(push) @ system.rounding
            centre.append(reading)
            origin.append(problem.equilibrium_state[sensors])
            effect = effect @ self._A
        self._centre, self._radius = (scale[:, None] * np.hstack(m[::-1]) for m in (centre, widths))
        self._origin, self._fixed = np.concatenate(origin[::-1]), scale * radius
