"""What the searches of one step share, and how they take turns when time is short."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.cost import Wish
from robust_ampc_ros.control.planning.sheet import Sheet
from robust_ampc_ros.control.reach import Outlook
from robust_ampc_ros.learning.envelope import Envelope

_SPELL = 4  # steps from one trial of a rival to the next


@dataclass(slots=True)
class Situation:
    """One step's problem.

    Attributes:
        first: The step's first plan.
        ideal: The best plan without limits, under the bounds over the reachable sets. It is the
            first, unless the wish or the method has changed that.
        last: The last step's certified plan, if the measurement may follow from it.
        vouches: Says whether it really does.
        is_warming: The observer's error is still shrinking, so that a later step has it easier.
        effort: The latest best effort that a search came by.
    """

    envelope: Envelope
    wish: Wish
    first: Sheet
    ideal: Plan
    deadline: float
    last: Plan | None
    vouches: Callable[[], bool] | None
    is_warming: bool
    effort: Plan | None = None
    _stored: Plan | None = None

    @property
    def estimate(self) -> Estimate:
        return self.ideal.estimate

    @property
    def outlook(self) -> Outlook:
        return self.ideal.outlook

    @property
    def path(self) -> Array:
        """Where the plant is expected, stage by stage."""
        return self.first.boxes[2]

    @property
    def stored(self) -> Plan | None:
        """The last certified policy, one step on, if it still holds."""
        if self.last is not None and self.vouches is not None and self.vouches():
            self._stored = self.last.continued(self.estimate)
        self.vouches = None
        return self._stored

    @property
    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def may_go_on(self, found: bool) -> bool:
        """Time ends a search only once there is a certified answer, or while the observer warms up.

        A late input would make the observer start again, and so on for ever.
        """
        return not (self.is_late and (found or self.stored or self.is_warming))


class Turns:
    """Picks the one way of searching, out of `count`, that a late step may try.

    That is the last good one. After a failure, and every few steps, a rival has a try: the
    nearest first. If its plan is no better, the stored policy answers.
    """

    def __init__(self, count: int) -> None:
        self._count, self._way, self._loss, self._steps, self._rival = count, 0, 0.0, 0, 0
        self._failed = False

    @property
    def is_second_best(self) -> bool:
        """Has the first way been left, for one whose plan could be bettered?"""
        return self._way > 0 and self._loss > 0

    def take(
        self, solve: Callable[[int], Plan | None], loss: Callable[[int, Plan], float]
    ) -> Plan | None:
        """Return the plan of the way whose turn it is. A `loss` of zero cannot be bettered."""
        self._steps, way = self._steps + 1, self._way
        on_trial = self._count > 1 and self._loss > 0 and self._steps % _SPELL == 0
        if on_trial or self._failed:
            self._rival = (self._rival + 1) % self._count
            way = sorted(range(self._count), key=lambda each: abs(each - self._way))[self._rival]
        plan = solve(way)
        if plan is None or (on_trial and not self._failed and loss(way, plan) >= self._loss):
            self._failed = self._failed or not on_trial
            return None
        self._rival *= way == self._way
        self._way, self._loss, self._failed = way, loss(way, plan), False
        return plan
