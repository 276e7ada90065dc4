"""Takes the plant's messages, and keeps the measurement that the MPC node is to answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.msg import State
from robust_ampc_ros.nodes.loop.sample_clock import SampleClock
from robust_ampc_ros.nodes.shared.managed_node import ManagedNode
from robust_ampc_ros.nodes.shared.messages import message_type, set_time, stream
from robust_ampc_ros.nodes.shared.subscribers import Arrival, Priority, Subscriber
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.streams.fields import read_stamp
from robust_ampc_ros.streams.traffic import StateReader


class Label(NamedTuple):
    """The header of the messages that answer a state."""

    stamp: int
    frame: str = ""

    def put_on(self, message: Any) -> Any:
        header = message.header
        set_time(header.stamp, max(self.stamp, 0))
        header.frame_id = self.frame
        return message


@dataclass(eq=False)
class Measurement:
    """All measured states at one time.

    Attributes:
        sent: When it left, on the sender's wall clock. On simulated time it is `received`, or 0
            if nothing had come on `/clock` yet.
        phase: That of the simulated plant; empty for any other.
    """

    x: Array
    stamp: int
    sent: int
    received: int
    label: Label
    phase: str


class StateSubscriber:
    """Keeps the newest state that is due an answer in `waiting`. Older ones get none.

    Attributes:
        latest: The newest state, due or not.
        on_arrival: Sees each state, before it is known whether that is due.
    """

    def __init__(self, node: ManagedNode, problem: Problem, sample_clock: SampleClock) -> None:
        self._node, self._sample_clock = node, sample_clock
        self._period = round(problem.dt * 1e9)
        self.reader = StateReader(problem)
        self.waiting: Measurement | None = None
        self.latest: Measurement | None = None
        self.on_arrival: Callable[[Measurement], None] = lambda _: None
        self._clock = 0
        # In real time, a state that is sent again is too late, and holds up those behind it.
        qos = stream(100, reliable=node.simulated)
        for source, topic in enumerate(self.reader.maps):
            callback = partial(self._on_state, source)
            kind = message_type(topic.type)
            node.subscribers.add(
                Subscriber(kind, topic.name, callback, qos, Priority.URGENT, fleeting=True)
            )
        self.topics = ", ".join(node.resolve_topic_name(each.name) for each in self.reader.maps)

    def take(self) -> Measurement | None:
        """Return the state that waits, which then no longer does."""
        state, self.waiting = self.waiting, None
        return state

    def now(self) -> int:
        """Return the node's time. If that has jumped back, begin again with the latest state."""
        now = self._node.now()
        if now < self._clock - self._period // 2:
            self._sample_clock.restart()
            self.waiting = None
            if self.latest is not None and abs(self.latest.stamp - now) < self._period:
                self._sample_clock.offer(self.latest.stamp)
                self.waiting = self.latest
        self._clock = now
        return now

    def _on_state(self, source: int, message: Any, arrival: Arrival) -> None:
        self.now()
        (sent, came, _), stamp, simulated = arrival, read_stamp(message), self._node.simulated
        if simulated and sent < self._period and stamp == 0:
            readings = self.reader.add_at(source, message, 0, 0)
        else:
            readings = self.reader.add_at(source, message, stamp or sent, sent)
        if self.reader.fault and not readings:
            self._node.health.warn("state", f"Dropped a state. {self.reader.fault}")
        frame = getattr(getattr(message, "header", None), "frame_id", "")
        phase = message.phase if type(message) is State else ""
        for time, x, _ in readings:
            received = came
            if simulated and (not received or 0 < time - received < 10 * self._period):
                received = time  # it has overtaken its own time on /clock
            left = sent and (received if simulated else sent)
            label = Label(time, frame if time == stamp else "")
            self.latest = Measurement(np.array(x), time, left, received, label, phase)
            self.on_arrival(self.latest)
            if self._sample_clock.offer(time):
                self.waiting = self.latest
