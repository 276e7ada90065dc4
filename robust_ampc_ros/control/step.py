"""What a control step returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.plan import Plan


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Bounds on d and its best guess along the horizon, each N x n. Noise comes on top."""

    lower: Array
    nominal: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Step:
    """The input for one period.

    Attributes:
        input: Finite and within the input limits, certified or not.
        certified: The input comes from a policy that keeps every limit forever.
        reason: Why it is not certified; empty if it is.
        source: fixed gain, free gain, stored policy, best effort, or no state.
        setpoint: The steady state being followed.
        setpoint_reason: Why that differs from the reference; empty if it does not.
    """

    input: Array
    certified: bool
    reason: str
    source: str
    setpoint: Array
    setpoint_reason: str
    envelope_version: int
    plan: Plan | None

    @property
    def margin(self) -> float:
        """The plan's least worst-case distance to a limit, as a share of its half range."""
        return np.nan if self.plan is None else self.plan.margin

    @cached_property
    def disturbance(self) -> Disturbance:
        """What the plan assumed about d. Without a state there is no plan, and it has no rows."""
        if self.plan is None:
            return Disturbance(*np.zeros((3, 0, len(self.setpoint))))
        directions = self.plan.response.prediction.system.problem.directions
        _, bounds, nominal = self.plan.outlook
        lower, upper = bounds.image(directions)
        return Disturbance(lower, np.clip(nominal @ directions.T, lower, upper), upper)
