"""A policy from one estimate, with the verdict on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.allowed import is_allowed
from robust_ampc_ros.control.certificate import Response, Verdict, certify
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.reach import Outlook
from robust_ampc_ros.sets.box import Box

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """`functools.cached_property`, without the lock that costs a microsecond in Python 3.11."""

    def __init__(self, method: Callable[[Any], Value]) -> None:
        self._method, self._name = method, method.__name__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._method(instance)
        return value


@dataclass(eq=False)
class Plan:
    """The policy with `offsets` c and `response.feedback` M, from `estimate`.

    Attributes:
        offsets: One row per step of the plan, and a last one that is held forever.
        excess: How much more it costs than the best plan without limits, up to a factor.
        origin: For a stored policy, the plan as it was certified, `age` steps ago.
    """

    response: Response
    estimate: Estimate
    offsets: Array
    outlook: Outlook
    verdict: Verdict
    excess: float = 0.0
    origin: "Plan | None" = None
    age: int = 0

    def __post_init__(self) -> None:
        self.holds, self.input, _ = self.verdict

    @staticmethod
    def checked(
        response: Response,
        estimate: Estimate,
        offsets: Array,
        outlook: Outlook,
        first: Array | None = None,
    ) -> "Plan":
        """Return the plan with its verdict. Every new plan but a `Sheet` is made here."""
        verdict = certify(response, estimate, offsets, outlook, first)
        return Plan(response, estimate, offsets, outlook, verdict)

    @property
    def state(self) -> Array:
        return self.estimate.state

    @Lazy
    def assumed(self) -> Array:
        """The lower and upper bounds on g and its guess, as 3 x stages x values."""
        _, (lower, upper), nominal = self.outlook
        return np.array([lower, upper, nominal])

    @property
    def feedback(self) -> Array | None:
        """What is left of M after `age` steps."""
        system, feedback = self.response.prediction.system, self.response.feedback
        if feedback is None or not self.age:
            return feedback
        rows, columns = min(self.age, system.horizon) * np.array([system.m, system.n])
        feedback = np.pad(feedback[rows:, columns:], ((0, rows), (0, columns)))
        return feedback if feedback.any() else None

    @property
    def course(self) -> Array:
        """The nominal y at each step, up to the tail's first."""
        return self.response.prediction.course(self.state, self.offsets, self.outlook.nominal)

    @property
    def path(self) -> Array:
        """The nominal y at the start of each stage."""
        return self.course[self.response.prediction.system.edges]

    @property
    def tube(self) -> Box:
        """The worst case of the true y in each stage."""
        prediction = self.response.prediction
        return prediction.tube(self.verdict.rows).row(self._stages(self.age))

    @property
    def margin(self) -> float:
        """The least worst-case distance to a limit, as a share of its half range."""
        prediction, rows = self.response.prediction, self.verdict.rows
        system = prediction.system
        with np.errstate(invalid="ignore"):
            room = np.fmin(
                prediction.limits.upper - rows.upper, rows.lower - prediction.limits.lower
            )
        first = min(self.age, system.length)
        steps = slice(
            *len(system.rows) * np.array([first, min(first + system.horizon, prediction.groups)])
        )
        least = float((room / prediction.scale)[steps].min())
        return least if least == least else -np.inf

    def continued(self, estimate: Estimate) -> "Plan | None":
        """Return this policy one step on, or None if the estimate is outside its tube.

        It keeps its origin's verdict, which covers every step for every allowed measurement.
        Checked afresh it could fail, since that forgets how the estimate and its error are tied.
        The caller must know that the plant got this plan's input, and that the measurement is
        one that the problem allows next.
        """
        origin, age = self.origin or self, self.age + 1
        prediction = self.response.prediction
        system, states = prediction.system, len(estimate.radius)
        stages, state = self._stages(age), estimate.state
        tube = prediction.tube(self.verdict.rows).row(stages[0]).row(slice(states))
        if not tube.widen(estimate.radius).contains(Box(state[:states], state[:states])):
            return None
        offsets = np.concatenate([self.offsets[1:], self.offsets[-1:]])
        if (feedback := self.feedback) is not None:
            answer = feedback[system.m :, : system.n] @ (state - self.course[1, : system.n])
            offsets[: system.horizon - 1] += answer.reshape(-1, system.m)
        regions, bounds, nominal = origin.outlook
        outlook = Outlook(regions.row(stages), bounds.row(stages), nominal[stages])
        home = system.equilibrium
        command = home[system.n :] + (prediction.loop.K @ (state - home[: system.n]) + offsets[0])
        if not is_allowed(system, command, state[-system.m :] if system.queue else command):
            return None  # only noise beyond its bounds leads here
        verdict = self.verdict._replace(input=command)
        return Plan(self.response, estimate, offsets, outlook, verdict, np.inf, origin, age)

    def _stages(self, age: int) -> np.ndarray:
        """Return the origin's stage at the start of each stage from `age` steps later."""
        system = self.response.prediction.system
        return np.asarray(system.stage[np.minimum(system.edges + age, system.length)])
