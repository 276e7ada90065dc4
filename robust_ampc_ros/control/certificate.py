"""The check that makes an input certified. It reads a policy, and knows nothing of solvers."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.learning.reach import Outlook
from robust_ampc_ros.sets.box import Box

_ROUNDING = 1e-13  # per unit of the terms summed: 450 times the precision of each


class Response:
    """The worst case of every row under one feedback M. `None` stands for M = 0."""

    def __init__(self, prediction: Prediction, feedback: Array | None = None) -> None:
        system = prediction.system
        self.prediction, self.feedback = prediction, feedback
        N, n, m = system.horizon, system.n, system.m
        pushes, self.is_causal = prediction.pushes, True
        if feedback is not None:
            future = np.kron(np.triu(np.ones((N, N))), np.ones((m, n)))
            self.is_causal = not (feedback * future).any()
            pushes = pushes + prediction.offsets @ feedback
        constant = prediction.pushes @ np.tile(system.drift, N)
        values = prediction.per_step(pushes, system.E)
        # rows = matrix @ [x, c - M (nominal d), g, 1], give or take the noise.
        self._matrix = np.hstack([prediction.state, prediction.offsets, values, constant[:, None]])
        self._absolute = np.abs(self._matrix)
        self._absolute[~prediction.is_computed] = 0
        self._absolute[:, -1] += np.abs(pushes) @ np.tile(system.noise, N) * (1 / _ROUNDING + 1)
        self._values = slice(n + N * m, -1)
        self._one = np.ones(1)
        self._shape = (N + 1, n + m)

    def _terms(self, state: Array, offsets: Array, values: Array, nominal: Array) -> Array:
        offsets = offsets.ravel()
        if self.feedback is not None:
            offsets = offsets - self.feedback @ (nominal @ self.prediction.system.E.T).ravel()
        return np.concatenate([state, offsets, values.ravel(), self._one])

    def path(self, state: Array, offsets: Array, nominal: Array) -> Array:
        """Return y[0..N] if the blocks take their nominal values."""
        rows = self._shape[0] * self._shape[1]
        terms = self._terms(state, offsets, nominal, nominal)
        return np.asarray((self._matrix[:rows] @ terms).reshape(self._shape))

    def worst_case(self, state: Array, offsets: Array, outlook: Outlook) -> Box:
        """Return the range of each row over all noise and all values within the bounds."""
        lower, upper = outlook.bounds
        radius = (upper - lower) * 0.5
        terms = self._terms(state, offsets, lower + radius, outlook.nominal)
        sizes = np.abs(terms)
        sizes *= _ROUNDING
        sizes[self._values] += radius.ravel() * (1 + _ROUNDING)
        centre, spread = self._matrix @ terms, self._absolute @ sizes
        return Box(centre - spread, centre + spread)

    def tube(self, rows: Box) -> Box:
        """Return y[0..N-1] out of the range of all rows."""
        steps, size = self._shape[0] - 1, self._shape[1]
        return Box(*(side[: steps * size].reshape(steps, size) for side in rows))


class Verdict(NamedTuple):
    """Whether a policy is certified, and the range of every row under it."""

    holds: bool
    rows: Box


def certify(
    response: Response, state: Array, offsets: Array, outlook: Outlook, spare: bool = True
) -> Verdict:
    """Check a policy against every limit, for every disturbance within the outlook's bounds.

    It must also stay in the regions where those bounds hold, and end in the terminal set, whose
    own controller then keeps the limits forever. A new policy must have slack to `spare`, so
    that rounding cannot fail it when it is checked again one step later. A NaN fails.
    """
    prediction = response.prediction
    lower, upper = rows = response.worst_case(state, offsets, outlook)
    limits = prediction.tight if spare else prediction.limits
    regions, bounds, size = outlook.regions, outlook.bounds, outlook.regions.lower.size
    holds = (
        prediction.terminal is not None
        and response.is_causal
        and (upper <= limits.upper).all()
        and (lower >= limits.lower).all()
        and (upper[:size] <= regions.upper.ravel()).all()
        and (lower[:size] >= regions.lower.ravel()).all()
        and (bounds.lower <= bounds.upper).all()
    )
    return Verdict(bool(holds), rows)
