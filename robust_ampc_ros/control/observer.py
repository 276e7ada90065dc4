"""From measurements to an estimate of the state, with a bound on its error."""

from collections import deque

import numpy as np
from scipy.optimize import lsq_linear

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import Estimate, bounds_in, doubt_spread
from robust_ampc_ros.control.observer_kernels import advance, correct, is_outside, narrow
from robust_ampc_ros.control.start import Start
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.loop import Loop
from robust_ampc_ros.sets.box import Box

_NOTHING = np.zeros(0)
_AFTER_A_JUMP = 10  # measurements


class Readings:
    """Takes each measurement of the whole state as the estimate. Each stands alone.

    Attributes:
        follows: Whether the last measurement can be the successor of the one before.
        is_warm: Whether the error at the start has faded.
        bias: In three rows: the steady push that the model and the guess of d miss, the steady
            part of the true state less the estimate, and that of what the measurements differ
            from their prediction. It changes in place, and serves the cost only.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop, system = loop, loop.system
        problem, states = system.problem, system.states
        self._model = np.hstack([problem.A, problem.B, problem.directions])
        self._origin = np.append(problem.equilibrium_state, problem.equilibrium_input)
        self._errors = problem.measurement_noise.copy()
        self._noise = np.abs(system.W[:states]).sum(axis=1) + system.rounding
        self._sensors = np.array(problem.sensors, dtype=np.int64)
        self._L = np.array(loop.L, order="C")
        bounded = any(block.bound is not None for block in problem.blocks)
        slowest = np.abs(np.linalg.eigvals(system.A + system.B @ system.K)).max()
        drifts = system.W.any() or bounded or problem.measured is not None
        self._pace = min((1 - slowest) / 2, 0.1) * drifts
        self.remembers = bool(drifts or self._errors.any())
        self.bias, self._offset = np.zeros((3, states)), np.zeros((states, len(self._sensors)))
        self._possible, self._work = np.zeros((2, states)), np.zeros((3, states))
        self.reset()

    def reset(self) -> None:
        self.latest: Estimate | None = None
        self.follows, self._wary, self.is_warm = False, 0, True
        self.bias.fill(0.0)

    def interrupt(self) -> None:
        """Note that the next measurement does not follow from the last."""
        self.latest = None

    def settled(self, state: Array, queue: Array, envelope: Envelope) -> Estimate:
        """Return the estimate that a long stay at `state` would end in."""
        return Estimate(np.append(state, queue), self._errors, _NOTHING, state, 1, self.loop)

    def update(self, y: Array, queue: Array, acted: Array, assumed: Array | None) -> Estimate:
        """Return the estimate at `y`. Since the last, `acted` has acted and g was as `assumed`."""
        last = self.latest
        self._before = last, acted, assumed
        self.follows = last is not None and assumed is not None and narrow(
            y, acted, assumed, self._model, self._origin, self._noise, self._errors,
            self._possible, self._work,
        )  # fmt: skip
        if not self.follows:
            np.subtract(y, self._origin[: len(y)], out=self._possible[0])
            self._possible[1] = self._errors
            self._wary, self.bias[:] = (0 if last is None else _AFTER_A_JUMP), 0.0
        elif self.remembers:
            assert last is not None
            assert assumed is not None
            self._wary -= 1
            self._correct(last.measurement.copy(), y, acted, assumed, self._pace)
        state = np.concatenate([y, queue]) if len(queue) else y
        self.latest = estimate = Estimate(state, self._errors, _NOTHING, y, 1, self.loop)
        return estimate

    def vouches(self) -> bool:
        """Is there an allowed step that leads from the measurement before to the last?

        Sensor noise can hide a small jump, so a caller who was just seen to jump is not believed.
        """
        (last, acted, assumed), now, system = self._before, self.latest, self.loop.system
        if not (self.follows and last and now) or (self._wary > 0 and self._errors.any()):
            return False
        assert assumed is not None
        bounds = bounds_in(assumed)
        problem, states = system.problem, system.states
        point = np.append(np.append(last.measurement, acted) - self._origin, bounds.centre)
        miss = now.measurement - self._origin[:states] - self._model @ point
        parts = [problem.directions * bounds.radius, system.W[:states], problem.A * self._errors]
        sources = np.hstack([*parts, np.diag(self._errors), np.diag(system.rounding / 2)])
        sources, scale = sources[:, sources.any(axis=0)], system.scale[:states]
        sizes = np.abs(sources / scale[:, None]).max(axis=0)
        unit = sizes.max()
        found = lsq_linear(
            sources / scale[:, None] / sizes, miss / scale / unit, (-sizes / unit, sizes / unit),
            method="bvls", tol=1e-15, max_iter=20 * len(sizes),
        )  # fmt: skip
        left = miss - sources @ np.clip(found.x * unit / sizes, -1, 1)
        return bool((np.abs(left) <= system.rounding / 2).all())

    def _correct(self, x: Array, y: Array, acted: Array, assumed: Array, pace: float) -> None:
        correct(
            y, acted, assumed, self._model, self._origin, self._L, self._offset, self._sensors,
            pace, x, self.bias, self._work,
        )  # fmt: skip


class Observer(Readings):
    """Runs the loop's observer on consecutive measurements.

    The bound on its error starts from the first few measurements, which give the whole state. It
    starts again whenever a measurement is not explained, or shows the plant outside its limits.
    """

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        system = loop.system
        problem, states = system.problem, system.states
        C = np.eye(states)[self._sensors]
        self._F = np.array(loop.A[system.n :, system.n :], order="C")
        self._table, self._constant = doubt_spread(loop, np.vstack([np.eye(states), C @ problem.A]))
        self._constant[states:] += C @ self._noise + self._errors
        self._constant += np.append(system.rounding, C @ system.rounding)
        self._seen = np.abs(C @ problem.directions)
        self._lags = loop.lags.astype(np.int64)
        self._limits = np.array(system.box.row(slice(states)))
        self.start = Start(loop)
        # A steady push shows as a steady surprise; the likeliest push gives the error.
        pushes = np.hstack(
            [system.W[:states], np.diag(1e-3 * system.rounding + 1e-3 * self._noise)]
        )
        pushes = np.hstack([pushes, problem.directions * 1e-3])
        settle = np.linalg.solve(np.eye(states) - self._F, loop.pushes[system.n :])
        shown = (
            C @ (problem.A @ settle + np.eye(states)) @ pushes / system.scale[self._sensors, None]
        )
        self._offset[:] = settle @ pushes @ np.linalg.pinv(shown) / system.scale[self._sensors]

    def reset(self) -> None:
        super().reset()
        self._x: Array | None = None
        self._run: deque[tuple[Array, Array, Box | None]] = deque()
        self._age, self.is_warm = 0, False

    def interrupt(self) -> None:
        self._run.clear()
        self._age, self.is_warm, self.latest = 0, False, None

    def settled(self, state: Array, queue: Array, envelope: Envelope) -> Estimate:
        radii = envelope.at(np.append(state, self._origin[len(state) :])[None]).radius
        doubt = np.append(np.tile(np.minimum(radii, 1e100), len(self._lags)), np.zeros(len(state)))
        radius = (self._table @ doubt + self._constant)[: len(state)]
        self.is_warm = True
        return Estimate(np.append(state, queue), radius, doubt, state[self._sensors], 1, self.loop)

    def vouches(self) -> bool:
        return self.follows

    def update(self, y: Array, queue: Array, acted: Array, assumed: Array | None) -> Estimate:
        x, self.follows = self._x, False
        if x is None or assumed is None:
            x = self._origin[: len(self._noise)].copy() if x is None else x
            x[self._sensors] = y
        else:
            self._correct(x, y, acted, assumed, self._pace * self.is_warm)
            if self._age:
                self.follows = self._advance(assumed)
        if self._age and not self.follows:
            self.interrupt()
            self.bias.fill(0.0)  # it has averaged a surprise that may be of any size
        if not self._age:
            x = self._begin(x, y, acted, None if assumed is None else bounds_in(assumed))
        if self._age and is_outside(x, self._spread, y, self._errors, self._sensors, self._limits):
            self.interrupt()
            self.follows = False
        self._x = x
        return self.estimate(y, queue)

    def estimate(self, y: Array, queue: Array) -> Estimate:
        assert self._x is not None
        if self._age:
            radius, doubt = self._spread[: len(self._x)], self._doubt
        else:
            radius, doubt = np.full(len(self._x), np.inf), np.full(self._table.shape[1], np.inf)
        state = np.concatenate([self._x, queue]) if len(queue) else self._x.copy()
        self.latest = Estimate(state, radius, doubt, y, self._age, self.loop)
        return self.latest

    def seed(self, box: Box, x: Array) -> None:
        """Start the bound on the error of `x`, from the box that `start` has given."""
        self._doubt = np.zeros(self._table.shape[1])
        self._doubt[-len(x) :] = error = np.maximum(box.upper - x, x - box.lower)
        self._left = np.diag(error)
        self._past = np.zeros((self._lags[-1] + 1, self._seen.shape[1]))
        self._x, self._spread, self._age = x, self._table.dot(self._doubt) + self._constant, 1

    def _advance(self, assumed: Array) -> bool:
        allowed, self._spread = self._spread, np.empty(len(self._spread))
        self._doubt = np.empty(len(self._doubt))
        explained, self.is_warm = advance(
            allowed, assumed, self._seen, self._F, self._table, self._constant, self._lags,
            self._past, self._left, self._doubt, self._spread, self._work,
        )  # fmt: skip
        self._age += 1
        return explained

    def _begin(self, x: Array, y: Array, acted: Array, bounds: Box | None) -> Array:
        """Return the estimate, moved into the box that the last few measurements give, if any."""
        if bounds is None or not bounds.is_finite():
            self._run.clear()
        self._run.append((y, acted, bounds))
        if is_outside(_NOTHING, _NOTHING, y, self._errors, self._sensors, self._limits):
            self._run.clear()
            return np.where(np.isfinite(x), x, self._origin[: len(x)])
        if len(self._run) < self.start.length:
            return x
        box = self.start.box(list(self._run))
        x = box.clip(np.where(np.isfinite(x), x, box.centre))
        self.seed(box, x)
        return x


def observer_for(loop: Loop) -> Readings:
    return Readings(loop) if loop.system.problem.measured is None else Observer(loop)
