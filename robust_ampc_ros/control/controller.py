"""The whole method in one object, with no ROS in it."""

import contextlib
import gc
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.planner import Planner, deadline_after
from robust_ampc_ros.control.planning.trajectory import Trajectory
from robust_ampc_ros.control.step import Step
from robust_ampc_ros.control.terminal.design import TerminalDesigner
from robust_ampc_ros.control.terminal.terminal_set import TerminalSet
from robust_ampc_ros.errors import EmptyTerminalSet
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import system_of
from robust_ampc_ros.sets.invariant import Work

_LEAST_SLICE = 5e-4  # seconds per step on a wanted terminal set, even with no budget left


def _undisturbed(
    act: Callable[..., Step], x: ArrayLike, budget: float | None, pending: Any, applied: Any
) -> Step:
    """Put off garbage collection until after a step: a full one takes a tenth of a second."""
    collects = gc.isenabled()
    gc.disable()
    try:
        return act(x, budget, pending, applied)
    finally:
        if collects:
            gc.enable()


class Controller:
    """Learns d from samples, and returns inputs that keep the limits for every d that fits them.

    Attributes:
        envelope: What has been learned.
        terminal_set: The latest one computed, or None.
    """

    def __init__(self, problem: Problem, envelope: Envelope | None = None) -> None:
        if envelope:
            envelope.check_fits(problem)
        self.problem = problem
        self.terminal_set: TerminalSet | None = None
        self._planner = Planner(problem, envelope or Envelope(problem))
        self._designer = TerminalDesigner(problem)
        self._work: Work[TerminalSet] | None = None

    @property
    def envelope(self) -> Envelope:
        return self._planner.envelope

    def observe(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, follows: bool = False) -> None:
        """Learn from one sample, or from arrays with one per row.

        `u` is the input that acted between the measurements `x` and `x_next`: with a delay, an
        earlier command. `follows` says that each row starts where the sample before it ended.
        Only such runs teach anything where some state has no sensor.

        Raises:
            AssumptionViolated: If the data contradicts the problem. Nothing is certified after it.
        """
        self.envelope.observe(x, u, x_next, follows)

    def clear_refutation(self) -> None:
        """Certify again after a bump. What the bump may have spoiled was never learned."""
        self.envelope.clear_refutation()

    def uncertainty_bounds(
        self, lower: ArrayLike, upper: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return (lo, hi) of d over a box of states, or at the point `lower`. They never loosen."""
        return self.envelope.bounds(lower, upper)

    def update_terminal_set(self) -> TerminalSet:
        """Recompute the terminal set around the equilibrium, and plan with it from now on.

        Raises:
            EmptyTerminalSet: With what holds it back, and whether more data can help.
        """
        self._work = None
        return self._offer(self._designer.compute(self.envelope))

    def step(
        self,
        x: ArrayLike,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return the input for the measurement `x`. This never learns.

        Args:
            x: The measured states, one period after those of the last step. Without `measured`
                in the problem, it may jump; with it, a jump needs `reset`.
            time_budget: Seconds after which no refinement is begun. None gives the exact optimum
                over M and v, and 0 the optimum for a fixed gain.
            pending: With a delay, the inputs commanded but not yet acting, oldest first. By
                default they are the last ones returned, and the equilibrium's after `reset`.
            applied: What was commanded in place of the input last returned.
        """
        if self.terminal_set is None and self._planner.is_following:
            time_budget = self._seek_terminal_set(time_budget)
        return _undisturbed(self._planner.step, x, time_budget, pending, applied)

    def explore(
        self,
        x: ArrayLike,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return a step toward what is least known. It keeps the terminal set up to date.

        Where nothing can be certified it does not excite the plant, and answers as `step` would.
        """
        deadline = deadline_after(time_budget)
        budget = self._seek_terminal_set(time_budget)
        step = _undisturbed(self._planner.explore, x, budget, pending, applied)
        self._design(deadline)
        return step

    def filter(
        self,
        x: ArrayLike,
        wanted: ArrayLike | None,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return the certified input nearest to `wanted`, which is itself wherever that is safe.

        If `wanted` is None, not a number or huge, the plant is brought to rest.
        """
        budget = self._seek_terminal_set(time_budget)
        act = self._planner.filter
        return _undisturbed(lambda x, *rest: act(x, wanted, *rest), x, budget, pending, applied)

    def set_trajectory(self, times: ArrayLike, states: ArrayLike | Mapping[str, ArrayLike]) -> None:
        """Make the following steps pass through `states`, as closely as can be certified.

        Args:
            times: Rising seconds from the next step. The last point then stays the setpoint.
            states: One row per time, or the values of some states by name.
        """
        self._planner.set_trajectory(Trajectory(system_of(self.problem), times, states))

    def set_reference(self, x_ref: ArrayLike | Mapping[str, float] | None) -> None:
        """Make the following steps go to a state, or as near as can be certified.

        A mapping names some states and leaves the others free. None returns to the equilibrium.
        """
        self._planner.set_reference(x_ref)

    def reset(self) -> None:
        """Forget the plan and the estimate, but not the envelope, terminal set or reference."""
        self._planner.reset()

    def _offer(self, terminal: TerminalSet) -> TerminalSet:
        self.terminal_set = terminal
        self._planner.offer(terminal)
        return terminal

    def _seek_terminal_set(self, time_budget: float | None) -> float | None:
        """Compute a first terminal set if there is none, and return what is left of a budget."""
        if self.terminal_set is not None:
            return time_budget
        deadline = deadline_after(time_budget)
        self._design(np.inf)
        return None if time_budget is None else max(deadline - time.perf_counter(), 0.0)

    def _design(self, deadline: float) -> None:
        """Work on the terminal set that the planner wants, until the deadline."""
        if self._work is None and (request := self._planner.request()):
            self._work = self._designer.work(self.envelope, request)
        work, self._work = self._work, None
        deadline = max(deadline, time.perf_counter() + _LEAST_SLICE)
        with contextlib.suppress(EmptyTerminalSet):  # the planner will ask again
            try:
                while work is not None and time.perf_counter() < deadline:
                    next(work)
                self._work = work
            except StopIteration as done:
                self._offer(done.value)
