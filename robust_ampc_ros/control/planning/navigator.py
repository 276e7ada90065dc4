"""What each step wishes for: the equilibrium, a setpoint, a trajectory or a wanted input."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from robust_ampc_ros.arrays import Array, as_vector
from robust_ampc_ros.control.observer import Readings
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.cost import Wish
from robust_ampc_ros.control.planning.trajectory import Trajectory
from robust_ampc_ros.control.steady import SteadyStates
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.kernels import Vector, leaf
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.system import System

Reference = ArrayLike | Mapping[str, float] | None

_SAME = 1e-3  # of a half range
_HUGE = 1e3  # half ranges: a wanted input beyond is a fault, and no wish for full throttle
_NOTHING = np.zeros((0, 0))
_UNSTRAINED = 1e-10


def read_reference(reference: ArrayLike | Mapping[str, float], names: tuple[str, ...]) -> Array:
    """Return one number per state, with NaN for those that the reference leaves free."""
    if not isinstance(reference, Mapping):
        return as_vector(reference, "The reference", names)
    unknown = [name for name in reference if name not in names]
    if unknown or not reference:
        wrong = f"{unknown[0]!r}, which is no state" if unknown else "no state"
        raise BadInput(f"The reference names {wrong}. The states are {', '.join(names)}.")
    values = np.full(len(names), np.nan)
    given = as_vector(list(reference.values()), "The reference", list(reference))
    values[[names.index(name) for name in reference]] = given
    return values


def read_wanted(system: System, wanted: ArrayLike | None) -> Array | None:
    """Return the wanted input, or None if it is missing, not a number or huge."""
    if wanted is None:
        return None
    try:
        values = np.array(wanted, dtype=float)
    except (TypeError, ValueError):
        return as_vector(wanted, "wanted", system.problem.inputs)
    except OverflowError:
        return None
    if not values.size:
        return None
    if values.shape != (system.m,):
        as_vector(np.zeros(values.shape), "wanted", system.problem.inputs)
        values = values.ravel()
    return values if _is_near(values, system.equilibrium, system.scale) else None


class Navigator:
    """Turns the reference into a wish at each step, and says why a step falls short of it."""

    def __init__(self, system: System, observer: Readings) -> None:
        self._system, self._steady_states = system, SteadyStates(system)
        self._states, self._observer = system.states, observer
        everything, size = np.ones(system.states, dtype=bool), len(system.scale)
        self._holding = self._steady_states.absorbing(everything)
        self._braking, self._scale = self._steady_states.braking(), system.scale[: system.states]
        self._less_offset = self._shift(np.eye(size, system.states))
        shift = self._shift(self._steady_states.toward(everything), self._holding)
        self._home = Wish(system.equilibrium[None], _NOTHING, shift, observer.bias, system.horizon)
        self._reference: Array | None = None
        self._trajectory: Trajectory | None = None
        self._goal, self._changed, self._clock = system.equilibrium, False, 0
        self.reset()

    @property
    def is_home(self) -> bool:
        """Is this the paper's case, with no reference?"""
        return self._reference is None

    def reset(self) -> None:
        self._rest: tuple[Array, Array] | None = None
        self._nearest, self._held = np.inf, 0

    def set_reference(self, reference: Reference) -> None:
        values = (
            None if reference is None else read_reference(reference, self._system.problem.states)
        )
        same = values is not None and self._reference is not None
        if not (same and np.array_equal(values, self._reference, equal_nan=True)):  # type: ignore[arg-type]
            self._changed = True
            self.reset()
        self._reference, self._trajectory = values, None

    def set_trajectory(self, trajectory: Trajectory) -> None:
        self._reference, self._trajectory, self._clock = trajectory.last, trajectory, 0
        self._named_shift = self._shift(self._steady_states.toward(trajectory.named))
        self._absorb, self._changed = self._steady_states.absorbing(trajectory.named), True
        self.reset()

    def tick(self) -> None:
        """Note that a period has passed."""
        if self._trajectory is not None:
            self._clock += 1
            if self._clock > self._trajectory.steps:
                self._trajectory = None

    def wish(self, envelope: Envelope) -> Wish:
        """Return the wish to follow the reference. Call this once per step."""
        system, self._rest = self._system, None
        if self._reference is None:
            self._goal = system.equilibrium
            return self._home
        if self._trajectory is not None:
            targets = self._trajectory.targets[self._clock : self._clock + system.length + 1]
            self._goal, bias = targets[0], self._observer.bias
            return Wish(targets, self._absorb, self._named_shift, bias, system.length + 1)
        rounds, self._changed = 6 if self._changed else 1, False
        return self._toward(envelope, self._reference, self._goal, rounds)

    def filter_wish(self, envelope: Envelope, state: Array, wanted: Array | None) -> Wish:
        """Return the wish to apply `wanted` and then stop, or without one to come to rest."""
        system, bias = self._system, self._observer.bias
        stop = system.equilibrium + self._braking.dot(state - system.equilibrium[: system.n])
        if wanted is not None:
            self._rest, self._goal = None, stop
            return Wish(stop[None], self._holding, _NOTHING, bias, system.length + 1, wanted)
        if self._rest is None or not self._observer.follows:
            start = system.box.clip(stop)
            place = start[: self._states]
            self._rest = place, self._steady_states.nearest(envelope, place, start, 6, bias)
        place, steady = self._rest
        wish = self._toward(envelope, place, steady, 1)
        self._rest = place, self._goal
        return wish

    def setpoint(self) -> Array:
        return self._goal[: self._states].copy()

    def describe(self, plan: Plan | None) -> tuple[Array, str]:
        """Return the state being followed, and why it differs from the reference."""
        goal, reference = self._goal[: self._states].copy(), self._reference
        if reference is None:
            return goal, ""
        strained = plan is not None and plan.excess > _UNSTRAINED and plan.holds
        if self._trajectory is not None:
            return goal, self._shortfall(self._trajectory) if strained else ""
        is_held = plan is not None and self._is_held(plan, strained)
        if not is_held and self._distance(goal, reference) <= _SAME:
            return goal, ""
        outside = not self._system.problem.state_limits.contains(
            np.where(np.isnan(reference), goal, reference)
        )
        if plan is not None and is_held:
            first = "the reference is outside the limits, and " if outside else ""
            return (
                plan.estimate.nominal,
                f"{first}no terminal set can be certified nearer to the reference",
            )
        if outside:
            return goal, "the reference is outside the limits; this is the nearest steady state"
        return goal, "the reference is no steady state clear of the limits; this is the nearest"

    def _toward(self, envelope: Envelope, reference: Array, start: Array, rounds: int) -> Wish:
        """Return the wish for the steady state that puts the true state nearest `reference`."""
        bias = self._observer.bias
        self._goal = goal = self._steady_states.nearest(envelope, reference, start, rounds, bias)
        return Wish(goal[None], _NOTHING, self._less_offset, bias, self._system.length + 1)

    def _shift(self, per_offset: Array, per_push: Array | None = None) -> Array:
        """Return the `shift` of a wish that makes up for the estimate's offset, and for a push."""
        against = -per_offset[:, : self._states]
        return np.ascontiguousarray(
            np.hstack([0 * against if per_push is None else per_push, against])
        )

    def _is_held(self, plan: Plan, strained: bool) -> bool:
        """Have limits kept the plant from getting nearer to its goal, for a plan's length?"""
        distance = self._distance(plan.state, self._goal) if strained else np.inf
        if not strained or distance < self._nearest - 0.1 * _SAME:
            self._nearest, self._held = distance, 0
        self._held += strained
        return self._held > self._system.length and distance > _SAME

    def _shortfall(self, trajectory: Trajectory) -> str:
        near = slice(max(self._clock - self._system.length, 0), self._clock + self._system.length)
        cause = "the limits bend the plan"
        if trajectory.leaves[near].any():
            cause = "the trajectory leaves the limits"
        elif trajectory.too_fast[near].any():
            cause = "the trajectory is too fast for the limits"
        return f"{cause}; it is followed as closely as can be certified"

    def _distance(self, first: Array, second: Array) -> float:
        return _farthest(first, second, self._scale)


@leaf
def _farthest(first: Vector, second: Vector, scale: Vector) -> float:
    """Return the largest difference in units of `scale`, passing over those that are NaN."""
    largest = 0.0
    for i in range(len(scale)):
        if abs(first[i] - second[i]) / scale[i] > largest:
            largest = abs(first[i] - second[i]) / scale[i]
    return largest


@leaf
def _is_near(wanted: Vector, home: Vector, scale: Vector) -> bool:
    near = True
    for i in range(-len(wanted), 0):
        near = near and abs(wanted[i] - home[i]) <= _HUGE * scale[i]
    return near
