"""Checks recorded certificates again, from the record alone."""

from collections import deque
from dataclasses import replace

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import certify_plainly
from robust_ampc_ros.control.estimate import assumed_since, bounds_in
from robust_ampc_ros.control.observer import Observer, Readings
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.step import Step
from robust_ampc_ros.control.terminal.terminal_set import TerminalSet, is_invariant
from robust_ampc_ros.kernels import compile_kernels
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.feedback import loop_of
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import system_of
from robust_ampc_ros.sets.box import Box
from robust_ampc_ros.sets.invariant import finish

Claim = tuple[Box, Box]
"""Regions of y, one per row, and bounds on the blocks' values over them."""

_LAST_BITS = 1e-13  # by which another machine may differ: far less than the envelope allows for


class Auditor:
    """Takes terminal sets, and every step, in their order. Each check returns "" or what is wrong.

    A bound holds if the envelope gives it, or a bound that held earlier over a region as large.

    Attributes:
        unchecked: How many certified steps rest on an earlier one that was not given.
    """

    def __init__(self, problem: Problem) -> None:
        compile_kernels()
        self._problem, self._system = problem, system_of(problem)
        self._proven: dict[str, Claim] = {}
        self._observer: Observer | None = None
        self._run: deque[tuple[Array, Array, Box | None]] = deque(maxlen=len(problem.states))
        self.unchecked = 0
        self.skip()

    def skip(self) -> None:
        """Note that the next step does not follow the last one given."""
        self._last: Step | None = None
        self._policy: Plan | None = None  # the last step's, if it has passed
        self._is_tracking = self._is_unproven = self._has_lapsed = False
        self._run.clear()

    def lapse(self) -> None:
        """Note a step that was not certified, and that left no estimate to go on from."""
        self.skip()
        self._has_lapsed = True

    def check_terminal(self, terminal: TerminalSet, envelope: Envelope) -> str:
        """Check a set, given the envelope of its version."""
        if terminal.id in self._proven:
            return ""
        region = terminal.region
        if terminal.first_release:
            region = true_regions(self._problem, region)
        claim = region.row(None), terminal.bounds.row(None)
        if not self._follows(claim, envelope, list(self._proven.values())):
            return "the terminal set's bounds on d do not follow from the envelope"
        # No certificate rests on the facets, and the first release's were for the measured state.
        measured = terminal.first_release and bool(self._problem.measurement_noise.any())
        if not (
            measured or finish(is_invariant(loop_of(self._problem, terminal.weights), terminal))
        ):
            return "the terminal set is not invariant within the limits"
        self._proven[terminal.id] = claim
        return ""

    def check(self, step: Step, envelope: Envelope) -> str:
        """Check a step, given the envelope of its version. An uncertified one claims nothing."""
        if step.plan is None:
            self.lapse()
            return "it is marked certified, but has no policy" if step.certified else ""
        with np.errstate(over="ignore", invalid="ignore"):
            finding = self._check_estimate(step, step.plan, envelope)
            policy, self._policy = self._policy, None
            if step.certified:
                finding = finding or self._check_policy(step, step.plan, policy, envelope)
        self._last, self._has_lapsed = step, False
        return finding if step.certified else ""

    def _check_estimate(self, step: Step, plan: Plan, envelope: Envelope) -> str:
        """Run the observer again. What it assumed about g in each step must have held."""
        estimate, states = plan.estimate, self._system.states
        if self._problem.measured is None:
            same = np.array_equal(estimate.state[:states], estimate.measurement)
            return "" if same else "its estimate is not its measurement"
        acted, bounds = _since(step, step.input)
        is_known = self._last is not None and self._assumed_rightly(acted, bounds, envelope)
        if self._last and self._last.estimate and estimate.age > self._last.estimate.age + 1:
            self._is_tracking = self._is_unproven = False
        if not self._problem.delay and self._system.queue and estimate.age > 1:
            is_known = is_known and np.array_equal(acted, estimate.state[states:])
        if not is_known:
            self._run.clear()
        self._run.append((estimate.measurement, acted, bounds))
        if self._observer is None:
            self._observer = Observer(estimate.loop)
        if not np.array_equal(self._observer.loop.L, plan.response.prediction.loop.L):
            return "its observer's gain has changed"
        observer, was_tracking, self._is_tracking = self._observer, self._is_tracking, False
        if estimate.age == 1 and len(self._run) >= observer.start.length:
            box = observer.start.box(list(self._run)[-observer.start.length :])
            observer.seed(box, estimate.state[:states].copy())
            own = observer.estimate(estimate.measurement, estimate.state[states:])
        elif estimate.age > 1 and was_tracking and is_known and bounds is not None:
            assumed = np.array([*bounds, bounds.centre])[:, None].copy()
            own = observer.update(estimate.measurement, estimate.state[states:], acted, assumed)
        else:
            self._is_unproven = self._last is None or (
                self._is_unproven and (is_known or not estimate.age)
            )
            self.unchecked += step.certified and self._is_unproven
            return "" if self._is_unproven else "its estimate does not follow from the steps before"
        self._is_unproven = False
        self._is_tracking = bool(
            own.age == estimate.age
            and (
                np.abs(own.state - estimate.state) <= 0.1 * self._system.slack[: self._system.n]
            ).all()
            and (own.doubt <= estimate.doubt * (1 + 1e-9) + 1e-200).all()
            and (own.radius <= estimate.radius * (1 + 1e-6)).all()
        )
        return "" if self._is_tracking else "its estimate is not the observer's"

    def _assumed_rightly(self, acted: Array, bounds: Box | None, envelope: Envelope) -> bool:
        assert self._last is not None
        assert self._last.plan is not None
        queued = self._last.plan.state[self._system.states :]
        if bounds is None or (self._problem.delay and (acted != queued[: len(acted)]).any()):
            return False
        if self._policy is not None and self._went_as_planned(self._policy, acted):
            proven = self._policy.outlook.bounds.row(0)
            if bounds.contains(proven):
                return True
        envelope.overall()
        return _loosely(bounds).contains(
            bounds_in(assumed_since(envelope, self._last.plan.estimate, acted))
        )

    def _went_as_planned(self, policy: Plan, acted: Array) -> bool:
        return np.array_equal(np.append(policy.state, policy.input)[self._system.acting], acted)

    def _check_policy(self, step: Step, plan: Plan, before: Plan | None, envelope: Envelope) -> str:
        system, terminal = self._system, step.terminal
        if envelope.refutation:
            return "it is marked certified after a refutation"
        if terminal is None:
            return "it is marked certified, but has no terminal set"
        if terminal.id not in self._proven:
            return "its terminal set has not passed the check"
        if plan.age:
            return self._check_stored(step, plan, before)
        earlier, (regions, bounds, _) = [self._proven[terminal.id]], plan.outlook
        if before is not None:
            later = np.minimum(np.arange(len(system.edges)) + 1, len(system.edges) - 1)
            earlier.append((before.outlook.regions.row(later), before.outlook.bounds.row(later)))
        if not self._follows((regions, bounds), envelope, earlier):
            return "its bounds on d do not follow from the envelope"
        home, K = system.equilibrium, plan.response.prediction.loop.K
        own = home[system.n :] + K @ (plan.state - home[: system.n]) + plan.offsets[0]
        same = (np.abs(step.input - own) <= 0.1 * system.slack[system.n :]).all()
        verdict = certify_plainly(
            plan.response, plan.estimate, plan.offsets, plan.outlook, step.input if same else own
        )
        if not verdict.holds:
            return "its policy does not keep the limits in the worst case"
        if not same:
            return "its input is not that of its policy"
        self._policy = replace(plan, verdict=verdict)
        return ""

    def _check_stored(self, step: Step, plan: Plan, before: Plan | None) -> str:
        system, estimate = self._system, plan.estimate
        if before is None:
            last = self._last
            is_lost = last is None and not self._has_lapsed
            if is_lost or (last and last.certified and last.plan and last.plan.age):
                self.unchecked += 1
                return ""
            return "it continues a policy that has not passed the check"
        queue = np.append(before.state[system.states :], before.input)[system.m :]
        acted, bounds = _since(step, np.zeros(0))
        if not (
            self._went_as_planned(before, acted)
            and np.array_equal(queue, estimate.state[system.states :])
            and np.array_equal(bounds or (), before.outlook.bounds.row(0))
        ):
            return "it continues a policy that was not followed"
        allowed = estimate.age == before.estimate.age + 1
        if self._problem.measured is None:
            readings = Readings(estimate.loop)
            readings.update(before.estimate.measurement, queue, acted, None)
            readings.update(estimate.measurement, queue, acted, before.assumed)
            allowed = readings.vouches()
        own = before.continued(estimate) if allowed else None
        if own is None:
            return "it continues a policy that did not allow its measurement"
        if not (np.abs(step.input - own.input) <= 0.1 * system.slack[system.n :]).all():
            return "its input is not that of its policy"
        self._policy = replace(own, verdict=own.verdict._replace(input=step.input))
        return ""

    def _follows(self, claim: Claim, envelope: Envelope, earlier: list[Claim]) -> bool:
        regions, bounds = claim
        if not (regions.is_finite() and bounds.is_finite() and self._system.box.contains(regions)):
            return False
        envelope.overall()
        lower, upper = envelope.over(regions)
        for where, known in earlier:
            inside = ((where.lower <= regions.lower) & (regions.upper <= where.upper)).all(axis=1)
            inside = np.reshape(inside, (-1, 1))
            lower = np.where(inside, np.maximum(lower, known.lower), lower)
            upper = np.where(inside, np.minimum(upper, known.upper), upper)
        return _loosely(bounds).contains(Box(lower, upper))


def true_regions(problem: Problem, measured: Box) -> Box:
    """Return the regions of the true y, for the first release's regions of the measured one."""
    system = system_of(problem)
    errors = system.stack(problem.measurement_noise, np.zeros(system.m))
    return measured.widen(errors).intersect(system.box)


def _since(step: Step, otherwise: Array) -> tuple[Array, Box | None]:
    return (step.since[0], bounds_in(step.since[1])) if step.since else (otherwise, None)


def _loosely(bounds: Box) -> Box:
    return bounds.widen(_LAST_BITS * (np.abs(bounds.lower) + np.abs(bounds.upper)))
