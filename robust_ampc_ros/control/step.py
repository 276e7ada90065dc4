"""What a control step returns."""

from dataclasses import dataclass

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.terminal.terminal_set import TerminalSet


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Bounds on d and its best guess along the horizon, each N x n. Noise comes on top."""

    lower: Array
    nominal: Array
    upper: Array


@dataclass(eq=False, slots=True)
class Step:
    """The input for one period.

    Attributes:
        input: Finite, and within the limits on the input and its rate, certified or not.
        certified: The input comes from a policy that keeps every limit forever.
        reason: Why it is not certified; empty if it is.
        source: fixed gain, free gain, stored policy, best effort, or no state.
        setpoint: The steady state, or the point of a trajectory, being followed.
        setpoint_reason: Why that differs from the reference, or the input from the wanted one.
        terminal: The set that gave the plan its gain.
        since: The input that acted since the last step, and what was assumed about g meanwhile.
            `bounds_in` reads that.
        wanted: The input that the filter was asked for, if there was a usable one.
    """

    input: Array
    certified: bool
    reason: str
    source: str
    setpoint: Array
    setpoint_reason: str
    envelope_version: int
    plan: Plan | None
    terminal: TerminalSet | None = None
    since: tuple[Array, Array] | None = None
    wanted: Array | None = None

    @property
    def estimate(self) -> Estimate | None:
        """Where the true state is: `lower`, `nominal` and `upper`. None without a measurement."""
        return None if self.plan is None else self.plan.estimate

    @property
    def margin(self) -> float:
        """The plan's least worst-case distance to a limit, as a share of its half range."""
        return np.nan if self.plan is None else self.plan.margin

    @property
    def disturbance(self) -> Disturbance:
        """What the plan assumed about d. Without a state there is no plan, and it has no rows."""
        if self.plan is None:
            return Disturbance(*np.zeros((3, 0, len(self.setpoint))))
        system, (_, bounds, nominal) = self.plan.response.prediction.system, self.plan.outlook
        directions, N = system.problem.directions, system.horizon
        lower, upper = bounds.row(slice(N)).image(directions)
        return Disturbance(lower, np.clip(nominal[:N] @ directions.T, lower, upper), upper)
