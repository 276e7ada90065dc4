"""Takes the commands that somebody else wants, and counts what the safety filter makes of them."""

from typing import Any

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.step import Step
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.nodes.shared.managed_node import ManagedNode
from robust_ampc_ros.nodes.shared.messages import message_type, stream
from robust_ampc_ros.nodes.shared.subscribers import Arrival, Subscriber
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.streams.traffic import input_map, read_input, wanted_map


class WantedSubscriber:
    """Keeps the newest command. Its queue holds one, so a flood costs one message per turn.

    Attributes:
        topic: The full name of the commands' topic.
    """

    def __init__(self, node: ManagedNode, problem: Problem, shadow: bool) -> None:
        self._node, self._map, self._dt = node, wanted_map(problem), problem.dt
        self._half_ranges = problem.input_limits.bounding_box.radius
        self._command: Array | None = None
        self._received = 0
        self._ticks = self._changes = self._rests = 0
        self._total = self._largest = 0.0
        kind = message_type(self._map.type)
        subscriber = Subscriber(kind, self._map.name, self._on_command, stream(1), fleeting=True)
        node.subscribers.add(subscriber)
        self.topic = node.resolve_topic_name(self._map.name)
        own = {node.resolve_topic_name(name) for name in ("input", input_map(problem).name)}
        if self.topic in own and not shadow:
            raise BadInput(
                f"topics.wanted is on {self.topic}, where this node sends its own commands. "
                "Give it another name, and remap the other controller to that."
            )

    def forget(self) -> None:
        self._command = None

    def current(self) -> Array | None:
        """Return the newest command, unless that was unreadable or has timed out."""
        age = (self._node.now() - self._received) / 1e9
        # An answer to the last state is a period old by now, and may be a little more.
        if not -self._dt <= age <= max(self._node.settings.wanted_timeout, 2 * self._dt):
            self._command = None
        return self._command

    def count(self, step: Step) -> None:
        """Note a step of the filter."""
        self._ticks += 1
        if step.wanted is None:
            self._rests += 1
        elif change := float((abs(step.input - step.wanted) / self._half_ranges).max()):
            self._changes += 1
            self._total, self._largest = self._total + change, max(self._largest, change)

    def diagnostics(self) -> dict[str, object]:
        """Return the counts, if the filter has run. A change is a share of a half range."""
        if not self._ticks:
            return {}
        return {
            "filter ticks": self._ticks,
            "filter changes": self._changes,
            "filter rests": self._rests,
            "filter mean change": self._total / max(self._changes, 1),
            "filter largest change": self._largest,
        }

    def _on_command(self, message: Any, arrival: Arrival) -> None:
        self._command, self._received = None, arrival.received
        try:
            self._command = read_input(self._map, message)
        except BadInput as error:
            self._node.health.warn("wanted", f"Dropped a command on {self.topic}. {error}")
