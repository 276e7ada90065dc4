"""The MPC node's path: state in, plan, timing verdict, command out. Read it from `act` on."""

import time
from dataclasses import replace

from robust_ampc_ros.control.step import Step
from robust_ampc_ros.msg import Certificate, Plan
from robust_ampc_ros.nodes.loop.commands import CommandPublisher
from robust_ampc_ros.nodes.loop.control_law import ControlLaw, uncertified
from robust_ampc_ros.nodes.loop.latency import Deadline, TransportDelay
from robust_ampc_ros.nodes.loop.learning_client import LearningClient
from robust_ampc_ros.nodes.loop.references import ReferenceSubscriber
from robust_ampc_ros.nodes.loop.sample_clock import SampleClock, Tick
from robust_ampc_ros.nodes.loop.states import Label, Measurement, StateSubscriber
from robust_ampc_ros.nodes.loop.wanted import WantedSubscriber
from robust_ampc_ros.nodes.shared.managed_node import LONGEST_WAIT, ManagedNode
from robust_ampc_ros.nodes.shared.messages import fill, stream
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.storage.plan_codec import certificate_fields, plan_fields

FIRST_STATE_SECONDS = 2.0  # for discovery, before a silent rig gets the safe input
_NO_ENVELOPE = "the estimator's envelope has not come yet, and it may hold a refutation"


class ControlLoop:
    """Answers each state that is due, and stands in for each that does not come.

    Attributes:
        mode: What the last input was for: the parameter `mode`, or excite.
        last_step: The last step, as it was judged in the end.
        latency: The seconds from the last state being due to its command.
    """

    def __init__(self, node: ManagedNode, problem: Problem, shadow: bool = False) -> None:
        self._node, self._problem = node, problem
        self.commands = CommandPublisher(node, problem, shadow)
        self.law = ControlLaw(problem, node.settings.safe_input)
        self.sample_clock = SampleClock(problem.dt)
        self.transport = TransportDelay(problem.dt)
        self._plans, self._plan_message = node.publisher(Plan, "plan", stream()), Plan()
        self._certificates = node.publisher(Certificate, "certificate", stream())
        self._certificate_message = Certificate()
        self.learning = LearningClient(node, problem, self.law.planner)
        self.states = StateSubscriber(node, problem, self.sample_clock)
        self.references = ReferenceSubscriber(node, problem, self.law.planner)
        self.wanted = WantedSubscriber(node, problem, shadow)
        self.mode: str = node.settings.mode
        self.last_step: Step | None = None
        self.latency = 0.0
        self.late_ticks = self.watchdog_ticks = self._ticks_seen = 0

    def start(self) -> None:
        """Begin to command, with nothing assumed about what the plant has had so far."""
        self.commands.open()
        self.states.waiting = self.states.latest = self.last_step = None
        self.sample_clock.restart()
        self.law.take_over()
        self.wanted.forget()

    def act(self) -> float:
        """Send the input that is due, if any. Return the seconds until the watchdog's next."""
        now, state = self.states.now(), self.states.take()
        if state is not None:
            if tick := self.sample_clock.answer(state.stamp, state.received):
                self.answer(state, tick, self._choose_mode(), self._deadline(state))
                self.learning.ask_for_a_better_set()
            now = self._node.now()
        return self.watch(now)

    def answer(self, state: Measurement, tick: Tick, mode: str, deadline: Deadline | None) -> None:
        """Plan and command. Without a `deadline`, time stands still until the answer is out."""
        self.mode = mode
        if not tick.follows:
            self.law.interrupt(follows=False)
        self.references.align(state.stamp, tick.follows)
        wanted = self.wanted.current() if mode == "filter" else None

        began = time.perf_counter()
        step = self.law.step(state.x, mode, self._time_budget(deadline), wanted)
        solve_time = time.perf_counter() - began
        if self.learning.awaits_envelope:
            step = replace(step, certified=False, reason=_NO_ENVELOPE)

        step, doubt = self._command(step, state, tick, deadline)

        self._note_command(step)
        self._report(step, state.label, solve_time)
        if mode == "filter":
            self.wanted.count(step)
        self.prepare_trajectory(state)
        if self.learning.awaits_envelope or self.learning.feed.envelope is None:
            # Later certificates must not rest on this step.
            self.law.planner.interrupt(follows=True)
        if doubt:
            self.last_step = uncertified(step, doubt)
            contested = bool(self.commands.contested)
            self.late_ticks += not contested
            # The next state shows whether a slightly late input has done harm, unless that may
            # lie in a pending input or in an observer's error.
            if (
                self._problem.delay
                or self._problem.measured is not None
                or self.latency >= self._problem.dt
                or tick.lateness
                or contested
            ):
                self.law.interrupt(follows=True)

    def watch(self, now: int) -> float:
        """Stand in for a state that has not come, and return the seconds until the next is due."""
        clock, latest = self.sample_clock, self.states.latest
        if latest is None and not now:  # nothing has come on /clock
            return LONGEST_WAIT
        if clock.time_left(now) is None:
            clock.postpone(now + round(max(FIRST_STATE_SECONDS, 2 * self._problem.dt) * 1e9))
        if (stamp := clock.overdue(now)) is not None:
            fault = self.states.reader.fault.rstrip(".")
            cause = f"no usable state ({fault})" if fault else f"no state on {self.states.topics}"
            timed_out = latest is None or clock.missed > self._node.settings.state_timeout
            step, label = self.law.coast(timed_out, cause), Label(stamp)
            self.commands.send_to_rig(step.input, stamp)
            self.commands.send_input(step.input, label, certified=False, irregular=True)
            self.watchdog_ticks += 1
            self._report(step, label, 0.0)
        return LONGEST_WAIT if self._node.simulated else (clock.time_left(now) or 0) / 1e9

    def prepare_trajectory(self, state: Measurement) -> None:
        """Start work on a trajectory that has come, and take over one that is ready."""
        if self.references.is_busy:
            estimate = self.last_step.estimate if self.last_step else None
            place = (estimate.nominal if estimate else self._problem.equilibrium_state).copy()
            place[list(self._problem.sensors)] = state.x
            self.references.prepare(state, place)

    def expects_a_state(self) -> bool:
        """Tell whether one is due any moment. Never just after a command, so other work goes on."""
        seen, self._ticks_seen = self._ticks_seen, self.commands.ticks
        if seen != self.commands.ticks or self._node.simulated:
            return False
        return self.sample_clock.is_imminent(self._node.now())

    def _choose_mode(self) -> str:
        settings = self._node.settings
        stuck = self.learning.has_no_terminal_set and not self.law.planner.envelope.refutation
        return "excite" if settings.allow_excitation and stuck else settings.mode

    def _deadline(self, state: Measurement) -> Deadline:
        due = None  # without /clock there is no simulated time to be late by
        if state.sent or not self._node.simulated:
            due = state.received - self.transport.delay(state.stamp, state.sent, state.received)
        return Deadline(due, self._node.settings.max_latency * self._problem.dt, "max_latency")

    def _time_budget(self, deadline: Deadline | None) -> float | None:
        if deadline is None:
            return None
        budget: float = self._node.settings.time_budget * self._problem.dt
        spent = 0.0 if self._node.simulated else max(0.0, deadline.latency(self._node.now()))
        return max(0.0, budget - spent)

    def _command(
        self, step: Step, state: Measurement, tick: Tick, deadline: Deadline | None
    ) -> tuple[Step, str]:
        """Send the input. Return the step as it was marked, and any doubt about its timing."""
        commands, node = self.commands, self._node
        # A simulator in lockstep moves its clock on as soon as it has the command, so look first.
        now = node.subscribers.newest_time()
        commands.send_to_rig(step.input, state.stamp)
        doubt = self._timing_verdict(state, tick, deadline, now if node.simulated else node.now())
        step = uncertified(step, doubt) if doubt else step
        commands.send_input(step.input, state.label, step.certified, irregular=bool(doubt))
        if doubt or commands.is_mapped or node.simulated:
            return step, doubt
        if doubt := self._timing_verdict(state, tick, deadline, node.now()):
            # Held up while it was leaving. A second answer keeps the first from giving a sample.
            commands.send_input(step.input, state.label, certified=False, irregular=True)
        return step, doubt

    def _timing_verdict(
        self, state: Measurement, tick: Tick, deadline: Deadline | None, now: int
    ) -> str:
        """Return why the plant may not get this input for the period that it was planned for."""
        self.latency = deadline.latency(now) if deadline else 0.0
        if tick.lateness:
            return f"the state came {tick.lateness / 1e9:.3g} s late, or its clock has jumped"
        if tick.spacing:
            return (
                f"states are answered {tick.spacing / 1e9:.3g} s apart, but dt is "
                f"{self._problem.dt:g} s; the sensor's period must divide dt, and the node keep up"
            )
        if deadline and self.latency > deadline.seconds:
            return (
                f"the input left {self.latency:.3g} s after its state was due, later than "
                f"{deadline.set_by} allows ({deadline.seconds:.3g} s); "
                f"the state took {deadline.latency(state.received):.3g} s of that to come"
            )
        return self.commands.contested

    def _note_command(self, step: Step) -> None:
        self.law.commanded(step.input)

    def _report(self, step: Step, label: Label, solve_time: float) -> None:
        """Publish what tells of a step. Its command has left, and nothing is built for nobody."""
        self.last_step = step
        if self.states.latest is not None and self._plans.get_subscription_count():
            fields = plan_fields(self._problem, step, self.mode, solve_time)
            self._plans.publish(fill(label.put_on(self._plan_message), fields))
        if self._certificates.get_subscription_count() and (proof := certificate_fields(step)):
            self._certificates.publish(fill(label.put_on(self._certificate_message), proof))
