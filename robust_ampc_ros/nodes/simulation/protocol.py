"""How the MPC node answers a simulator. A rig's states never pass through here.

The simulated plant marks each state with a phase:

    excite   It waits for a random input.
    start    Control begins, and the equilibrium's input is pending.
    control  It waits on simulated time. In real time it takes its input at the end of the period.
    end      An episode or the run is over, and no input is wanted.

Any simulator on /clock may also send a state again, to ask for an answer that it has missed.
"""

import time
from collections.abc import Iterator

from robust_ampc_ros.nodes.loop.control_loop import ControlLoop
from robust_ampc_ros.nodes.loop.latency import Deadline
from robust_ampc_ros.nodes.loop.sample_clock import GRACE, SHORTEST_STEP
from robust_ampc_ros.nodes.loop.states import Measurement
from robust_ampc_ros.nodes.shared.managed_node import LONGEST_WAIT, ManagedNode
from robust_ampc_ros.nodes.simulation.lockstep import Lockstep
from robust_ampc_ros.problem.model import Problem

REPEAT_SECONDS = 0.5
HOLD_SECONDS = 0.003


class SimulationProtocol:
    def __init__(self, node: ManagedNode, problem: Problem, loop: ControlLoop) -> None:
        self._node, self._dt, self._loop = node, problem.dt, loop
        self._lockstep = Lockstep(node, problem, loop)
        self._script: tuple[str, Iterator[bool]] = ("", iter(()))
        loop.states.on_arrival = self._on_arrival

    @property
    def applies(self) -> bool:
        """Whether the states are the simulated plant's, or the node is told to wait for them."""
        state = self._loop.states.waiting or self._loop.states.latest
        return bool(state.phase if state else self._node.settings.wait_for)

    def act(self) -> float:
        """Do as `ControlLoop.act`."""
        states = self._loop.states
        now, state = states.now(), states.waiting
        if state is not None:
            if not self._may_answer(state):
                return HOLD_SECONDS
            states.take()
            self._answer(state)
            now = self._node.now()
        if states.latest is None or self._plant_waits(states.latest):
            return LONGEST_WAIT
        return self._loop.watch(now)

    def _on_arrival(self, state: Measurement) -> None:
        loop = self._loop
        if state.phase and loop.sample_clock.is_behind(state.stamp):
            loop.sample_clock.restart()  # a new simulation, whose plant waits for its answer
        waits = self._node.simulated or self._plant_waits(state)
        if waits and time.monotonic() > loop.commands.sent_at + REPEAT_SECONDS:
            loop.commands.repeat(state.stamp)

    def _plant_waits(self, state: Measurement) -> bool:
        """Whether time stands still until `state` is answered."""
        phase = state.phase
        return phase in ("excite", "end") or (phase != "" and self._node.simulated)

    def _may_answer(self, state: Measurement) -> bool:
        if state.phase == "end" or not self._plant_waits(state):
            return True
        self._loop.learning.background.collect()
        self._loop.prepare_trajectory(state)
        if self._loop.learning.background.is_busy or self._loop.references.is_busy:
            return False
        name = "excite" if state.phase == "excite" else "control"
        if name != self._script[0]:
            if name == "excite" and self._node.missing_listeners(
                self._loop.commands.own, self._node.settings.wait_for
            ):
                return False
            self._script = name, getattr(self._lockstep, name)()
        return next(self._script[1])

    def _answer(self, state: Measurement) -> None:
        loop, phase, mode = self._loop, state.phase, self._node.settings.mode
        if phase == "start":
            loop.sample_clock.forget_pace()
        tick = loop.sample_clock.answer(state.stamp, state.received)
        if phase == "excite":
            loop.mode, command = "excite", loop.law.random_input()
            loop.commands.send_to_rig(command, state.stamp)
            loop.commands.send_input(command, state.label, certified=False, irregular=False)
        if tick is None or phase in ("excite", "end"):
            return
        if phase == "start":
            loop.law.start()
            tick = tick._replace(follows=True)
        if phase == "start" or self._plant_waits(state):
            loop.answer(state, tick, mode, None)
            loop.sample_clock.postpone(self._node.now() + round((1 + GRACE) * self._dt * 1e9))
        else:
            # This plant's stamps count steps, and say nothing of time.
            due = state.received - loop.transport.delay(None, state.sent, state.received)
            loop.answer(state, tick, mode, Deadline(due, SHORTEST_STEP * self._dt, "the plant"))
        if not self._plant_waits(state):
            loop.learning.ask_for_a_better_set()
