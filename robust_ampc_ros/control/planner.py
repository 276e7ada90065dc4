"""One control step: from a measurement to an input and its certificate."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from robust_ampc_ros.arrays import Array, as_rows, as_vector
from robust_ampc_ros.control.allowed import allowed_input
from robust_ampc_ros.control.estimate import Estimate, assumed_since
from robust_ampc_ros.control.observer import observer_for
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.cost import Wish
from robust_ampc_ros.control.planning.explorer import Explorer
from robust_ampc_ros.control.planning.navigator import Navigator, Reference, read_wanted
from robust_ampc_ros.control.planning.search import Search
from robust_ampc_ros.control.planning.sheet import Sheet
from robust_ampc_ros.control.planning.situation import Situation
from robust_ampc_ros.control.planning.trajectory import Trajectory
from robust_ampc_ros.control.reach import Site
from robust_ampc_ros.control.reasons import explain
from robust_ampc_ros.control.step import Step
from robust_ampc_ros.control.terminal.terminal_set import TerminalRequest, TerminalSet
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.kernels import compile_kernels
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.feedback import loop_of
from robust_ampc_ros.problem.model import Problem

_PATIENCE = 10  # steps before an unanswered request is repeated


def deadline_after(time_budget: float | None) -> float:
    """Return the `time.perf_counter` at which a budget in seconds is spent."""
    if time_budget is None:
        return np.inf
    if not time_budget >= 0:
        raise BadInput(f"time_budget is {time_budget}, but must be 0 or more seconds, or None.")
    return time.perf_counter() + time_budget


class Planner:
    """Plans under the envelope and terminal set that it is given, and never waits for either.

    Its steps take the arguments of `Controller.step`.

    Attributes:
        envelope: Any envelope of this model is sound, so a newer one may be assigned at any time.
        terminal: The set whose gain the plans use. They may come to rest outside it.
    """

    def __init__(self, problem: Problem, envelope: Envelope) -> None:
        compile_kernels()
        self.envelope = envelope
        self.terminal: TerminalSet | None = None
        self._problem, loop = problem, loop_of(problem)
        self._system = system = loop.system
        self._observer, self._sensor_names = observer_for(loop), problem.sensor_names
        self._navigator, self._explorer = Navigator(system, self._observer), Explorer(system)
        self._search = Search(loop, forever=False)
        self._prepared: dict[tuple[int, ...], Search] = {}
        self._is_exact = problem.measured is None and not problem.measurement_noise.any()
        self._is_literal = problem.method == "paper"
        self._at_home, self._wait, self._clearings = True, 0, envelope.clearings
        self.reset()

    @property
    def is_following(self) -> bool:
        """Is there a reference?"""
        return not self._navigator.is_home

    def reset(self) -> None:
        """Forget the plan and the estimate. Past inputs are taken to be the equilibrium's."""
        system = self._system
        self._last: Plan | None = None  # certified or not
        self._certified: Plan | None = None
        self._carried: Plan | None = None  # whose regions and bounds still hold
        self._queue, self._command = (
            system.equilibrium[system.states : system.n],
            system.equilibrium[system.n :],
        )
        self._since: tuple[Array, Array] | None = None
        self._coasted, self._is_disturbed = 0, False
        self._observer.reset()
        self._navigator.reset()
        self._search.reset()

    def interrupt(self, follows: bool) -> None:
        """Give up the stored policy and the bound on the estimate's error, but not the estimate.

        `follows` says that the next measurement still comes one period after the last.
        """
        self._certified = self._carried = None
        self._is_disturbed = True
        if not follows:
            self._observer.interrupt()

    def correct(self, applied: Array) -> None:
        """Note that `applied` was commanded in place of the input last returned."""
        self._correct_inputs(None, applied)

    def prepare(self, weights: tuple[int, ...] = (), filters: bool = False) -> None:
        """Build what `offer` needs for a set with these `weights`, and with `filters` what the
        filter's first step would. Another thread may call this."""
        if weights not in self._prepared and not (
            self.terminal and self.terminal.weights == weights
        ):
            search = Search(loop_of(self._problem, weights))
            _ = filters and search.filters
            self._prepared[weights] = search

    def offer(self, terminal: TerminalSet) -> None:
        """Plan with this set from now on. A stored policy keeps its own."""
        if self.terminal is None or self.terminal.weights != terminal.weights:
            self.prepare(terminal.weights)
            self._search = self._prepared.pop(terminal.weights)
        self._search.first.end_at(terminal.site)
        self.terminal, self._wait = terminal, 2
        self._at_home = np.array_equal(terminal.state, self._problem.equilibrium_state)

    def set_reference(self, reference: Reference) -> None:
        self._navigator.set_reference(reference)

    def set_trajectory(self, trajectory: Trajectory) -> None:
        self._navigator.set_trajectory(trajectory)

    def request(self) -> TerminalRequest | None:
        """Return a request for a terminal set, if there is none or a newer one would pay."""
        terminal = self.terminal
        if self._wait > 0 or self.envelope.refutation:
            return None
        self._wait = _PATIENCE
        if terminal is not None and not terminal.is_outdated(self.envelope):
            return None
        place = self._problem.equilibrium_state if terminal is None else terminal.state
        return TerminalRequest(place, place)

    def step(
        self,
        x: ArrayLike,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return the input that follows the reference."""
        deadline, estimate = deadline_after(time_budget), self.watch(x, pending, applied)
        return self._decide(estimate, self._navigator.wish(self.envelope), deadline)

    def explore(
        self,
        x: ArrayLike,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return a certified input that seeks information. Failing that, one that regulates."""
        deadline, estimate = deadline_after(time_budget), self.watch(x, pending, applied)
        calm = self._navigator.wish(self.envelope)
        now, plan = self._situation(self._first(estimate, calm), calm, deadline), None
        if self._can_certify(estimate):
            pulled = replace(now, wish=calm._replace(pull=self._explorer.pull(self._search, now)))
            pulled.ideal = self._search.ideal(pulled, now.outlook)
            plan = self._plan(pulled, False)
            now = replace(pulled, wish=calm, ideal=self._search.ideal(pulled, pulled.outlook, calm))
        return self._conclude(now, plan or now.stored or self._plan(now, False))

    def filter(
        self,
        x: ArrayLike,
        wanted: ArrayLike | None,
        time_budget: float | None = None,
        pending: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return the certified input nearest to `wanted`. Without a usable one, come to rest."""
        asked, deadline = read_wanted(self._system, wanted), deadline_after(time_budget)
        estimate = self.watch(x, pending, applied)
        if self.terminal is not None:
            _ = self._search.filters  # built now, and not when a limit is near
        first = None if asked is None else allowed_input(self._system, asked, self._command, True)
        wish = self._navigator.filter_wish(self.envelope, estimate.state, first)
        step = self._decide(estimate, wish, deadline, filters=True)
        step.wanted = asked
        if asked is None:
            step.setpoint_reason = "no usable input is wanted, so the plant is brought to rest"
        elif step.input.tolist() != asked.tolist():
            step.setpoint_reason = "the wanted input cannot be certified; this is the nearest"
        return step

    def refusal(self, state: Array) -> str:
        """Return why a start at `state` would not be certified after any warm-up, or nothing.

        Without an observer, `state` is the measurement. This forgets the plan.
        """
        self.reset()
        estimate = self._observer.settled(np.array(state), self._queue, self.envelope)
        step = self._decide(estimate, self._navigator.wish(self.envelope), np.inf)
        self.reset()
        return step.reason

    def coast(self, command: Array | None = None) -> Step:
        """Return `command`, or the last plan's next nominal input, for a period without a state."""
        system = self._system
        self._certified = self._carried = None
        self._observer.interrupt()
        self._coasted += 1
        if command is None:
            command = system.equilibrium[system.n :]
            if self._last is not None:
                command = self._last.course[min(self._coasted, system.length), system.n :]
        command = self._send(allowed_input(system, command, self._command, True))
        setpoint, version = self._navigator.setpoint(), self.envelope.version
        return Step(command, False, "no state came", "no state", setpoint, "", version, None)

    def watch(
        self, x: ArrayLike, pending: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Estimate:
        """Take a measurement. A caller who skips a step must give the next one `applied`."""
        observer, envelope = self._observer, self.envelope
        y = as_vector(x, "x", self._sensor_names)
        if pending is not None or applied is not None:
            self._correct_inputs(pending, applied)
        if envelope.refutation or envelope.clearings > self._clearings:  # it may have been brief
            self._is_disturbed, self._clearings = True, envelope.clearings
        last, plan = observer.latest, self._certified
        if self._is_disturbed or (plan is not None and plan.estimate is not last):
            self._certified = self._carried = plan = None
        acted, assumed = self._command, None
        if last is not None and self._problem.delay:
            acted = last.state[self._system.acting]
        if plan is not None:
            assumed = plan.assumed
        elif last is not None and observer.remembers:
            assumed = assumed_since(envelope, last, acted)
        if self._is_disturbed:
            observer.interrupt()
            self._is_disturbed = False
        self._since = None if assumed is None else (acted, assumed)
        estimate = observer.update(y, self._queue, acted, assumed)
        if not observer.follows:
            self._certified = self._carried = None
        return estimate

    def _correct_inputs(self, pending: ArrayLike | None, applied: ArrayLike | None) -> None:
        problem, queue, command = self._problem, self._queue, self._command
        if applied is not None:
            command = as_vector(applied, "applied", problem.inputs)
            skipped = self._observer.latest
            if len(queue) and skipped and not (self._last and self._last.estimate is skipped):
                queue = np.concatenate(
                    [skipped.state[self._system.states + len(command) :], command]
                )
            elif len(queue):
                queue = np.concatenate([queue[: -len(command)], command])
        if pending is not None and problem.delay:
            rows = as_rows(pending, "pending", problem.inputs)
            if len(rows) != problem.delay:
                raise BadInput(f"pending has {len(rows)} inputs, but the delay is {problem.delay}.")
            queue, command = rows.ravel(), rows[-1]
        if queue.tolist() + command.tolist() != self._queue.tolist() + self._command.tolist():
            self._certified = self._carried = None
        self._queue, self._command = queue, command

    def _decide(
        self, estimate: Estimate, wish: Wish, deadline: float, filters: bool = False
    ) -> Step:
        """Return the step for a wish. Mostly the plan without limits is certified at once."""
        last, is_open = self._certified, self._can_certify(estimate) and not self._is_literal
        at_home = not filters and self._at_home and self._navigator.is_home
        goes_on = last is self._search.unbent and is_open and not at_home
        if goes_on and (plan := self._search.go_on(self.envelope, estimate, wish)):
            self._certified, self._carried = plan, None
            return self._answer(plan, plan.input, "fixed gain", "", filters)
        first = self._first(estimate, wish)
        if is_open and first.holds:
            self._certified, self._carried = first, first if self._is_exact else None
            return self._answer(first, first.input, "fixed gain", "", filters)
        now = self._situation(first, wish, deadline)
        return self._conclude(now, self._plan(now, at_home), filters)

    def _first(self, estimate: Estimate, wish: Wish) -> Sheet:
        refresh = wish.preview > self._system.horizon or self.terminal is None
        return self._search.first.plan(
            self.envelope, estimate, wish, self._certified, self._carried, refresh
        )

    def _situation(self, first: Sheet, wish: Wish, deadline: float) -> Situation:
        search, last, terminal = self._search, self._certified, self.terminal
        vouches, warming = self._observer.vouches, not self._observer.is_warm
        now = Situation(self.envelope, wish, first, first, deadline, last, vouches, warming)
        if self._is_literal and (overall := self.envelope.overall()).is_finite():
            from robust_ampc_ros.control.literal import outlook_from

            site = terminal.site if terminal else Site(self._system.box, overall)
            with np.errstate(over="ignore", invalid="ignore"):
                carried = self._carried.outlook if self._carried else None
                outlook = outlook_from(self._system, self.envelope, first.estimate, carried, site)
                now.ideal = search.ideal(now, outlook)
        return now

    def _can_certify(self, estimate: Estimate) -> bool:
        return self.terminal is not None and not self.envelope.refutation and estimate.age > 0

    def _plan(self, now: Situation, at_home: bool) -> Plan | None:
        """Return a new certified plan, if there is one."""
        if self.terminal is None or not self._can_certify(now.estimate):
            return None
        find = self._search.regulate if at_home else self._search.steer
        plan = find(now, self.terminal)
        if plan is None and self._carried is not None and now.stored is None:
            self._certified = self._carried = None  # the state jumped after all
            fresh = self._situation(self._first(now.estimate, now.wish), now.wish, now.deadline)
            now.first, now.ideal, now.last, now.effort = fresh.first, fresh.ideal, None, None
            plan = find(now, self.terminal)
        return plan

    def _conclude(self, now: Situation, plan: Plan | None, filters: bool = False) -> Step:
        """Return the step with this new plan, or else the stored policy, or else a best effort."""
        reason, source = "", "stored policy"
        if plan is not None:
            source = "fixed gain" if plan.response.feedback is None else "free gain"
        self._certified = plan = plan or now.stored
        carries = plan and self._is_exact and (plan is now.ideal or plan.outlook is now.outlook)
        self._carried = (now.ideal if self._is_literal else now.first) if carries else None
        if plan is None:
            with np.errstate(over="ignore", invalid="ignore"):
                now.effort = None
                offsets = self._search.best_effort(now).offsets
                plan = Plan.checked(self._search.response, now.estimate, offsets, now.outlook)
                reason = self.envelope.refutation or explain(
                    self._search.reach, plan, self._observer
                )
                wanted, source = plan.input, "best effort"
                if len(now.wish.first) and np.allclose(wanted, now.wish.first, 0, 1e-7):
                    wanted = now.wish.first
                command = allowed_input(
                    self._system, wanted, self._command, wanted is now.wish.first
                )
        else:
            command = plan.input
        return self._answer(plan, command, source, reason, filters)

    def _answer(self, plan: Plan, command: Array, source: str, reason: str, filters: bool) -> Step:
        self._last, self._coasted, navigator = plan, 0, self._navigator
        setpoint, why = (navigator.setpoint(), "") if filters else navigator.describe(plan)
        return Step(
            self._send(command), not reason, reason, source, setpoint, why, self.envelope.version,
            plan, self.terminal, self._since,
        )  # fmt: skip

    def _send(self, command: Array) -> Array:
        """Note the command of this period, and return a copy that the caller may change."""
        if len(self._queue):
            self._queue = np.concatenate([self._queue[len(command) :], command])
        self._command, self._wait = command, self._wait - 1
        self._navigator.tick()
        return command.copy()
