"""Where the plant can be along the horizon, and what d can be there."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box


class Outlook(NamedTuple):
    """Per step of the horizon: while y is in `regions`, the blocks' values are in `bounds`."""

    regions: Box
    bounds: Box
    nominal: Array


def shifted(box: Box, last: Box) -> Box:
    """Return the rows of `box` from the second on, followed by `last`."""
    return Box(
        np.concatenate([box.lower[1:], last.lower[None]]),
        np.concatenate([box.upper[1:], last.upper[None]]),
    )


class Reach:
    """Boxes around all states that any allowed inputs can lead to, step by step.

    They are x_k = A^k x + sum_j A^j (B U + E G_j + noise + drift), cut by the limits. Bounds G
    known beforehand let one matrix product give every step at once.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        n, N, p = system.n, system.horizon, system.E.shape[1]
        size = n + system.m
        inputs = Box(system.box.lower[n:], system.box.upper[n:])
        linear = np.zeros((N, size, n + N * p))
        constant, spread = np.zeros((N, size)), np.full((N, size), np.inf)
        power, moved, widened = np.eye(n), np.zeros(n), np.zeros(n)
        values = np.zeros((n, N * p))
        for k in range(N):
            if np.abs(power * system.scale[:n] / system.scale[:n, None]).max() > 1e6:
                break  # rounding would swamp the result; the limits alone bound these steps
            linear[k, :n] = np.hstack([power, values])
            constant[k, :n], spread[k, :n] = moved, widened
            moved = moved + power @ (system.B @ inputs.centre + system.drift)
            widened = widened + np.abs(power @ system.B) @ inputs.radius
            widened += np.abs(power) @ (system.noise + system.slack[:n])
            values = system.A @ values
            values[:, k * p : (k + 1) * p] = system.E
            power = system.A @ power
        self._linear = linear.reshape(N * size, -1)
        self._absolute = np.abs(self._linear[:, n:])
        self._constant, self._spread = constant.ravel(), (spread + system.slack).ravel()
        self._limits = Box(*(np.tile(side, (N, 1)) for side in system.box))

    def uncut(self, state: Array, bounds: Box) -> Box:
        """Return the reachable boxes of y under finite `bounds`, with no regard to the limits."""
        radius = (bounds.upper - bounds.lower).ravel() * 0.5
        centre = self._linear @ np.concatenate([state, bounds.lower.ravel() + radius])
        centre += self._constant
        spread = self._absolute @ radius + self._spread
        shape = self._limits.lower.shape
        return Box((centre - spread).reshape(shape), (centre + spread).reshape(shape))

    def outlook(
        self, envelope: Envelope, state: Array, path: Array, previous: Outlook | None
    ) -> Outlook:
        """Return bounds over the reachable boxes, and the best guess along `path`.

        With `previous`, the last step's outlook, both boxes and bounds are intersected with it.
        """
        overall = envelope.overall(thorough=False)
        if previous is None:
            limits = self._limits
            prior = Box(*(side[None].repeat(len(path), axis=0) for side in overall))
            if not overall.is_finite():
                return Outlook(limits, prior, envelope.guess(path))
        else:
            limits = shifted(previous.regions, self._system.box)
            prior = shifted(previous.bounds, overall)
        reachable = self.uncut(state, prior)
        regions = Box(  # a NaN, from an overflow, gives the limit on its side
            np.fmin(np.fmax(reachable.lower, limits.lower), limits.upper),
            np.fmax(np.fmin(reachable.upper, limits.upper), limits.lower),
        )
        bounds, guess = envelope.ahead(regions, path)
        bounds = bounds.intersect(prior)
        return Outlook(regions, bounds, bounds.clip(guess))
