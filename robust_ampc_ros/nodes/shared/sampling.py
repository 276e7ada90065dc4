"""The estimator node's view of the plant: its live traffic, paired into samples."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from robust_ampc_ros import msg
from robust_ampc_ros.nodes.shared.managed_node import ManagedNode
from robust_ampc_ros.nodes.shared.messages import message_type, stream
from robust_ampc_ros.nodes.shared.subscribers import Arrival, Subscriber
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.streams.pairing import Sample
from robust_ampc_ros.streams.traffic import SampleReader, input_map, state_maps


class SampleSubscriber:
    """The samples in live traffic, passed to `learn`.

    Our own `Input` carries the stamp of its state, so it is preferred to the rig's command. That
    one is used while nobody publishes ours: under another controller, or from a bag.
    """

    def __init__(
        self, node: ManagedNode, problem: Problem, learn: Callable[[list[Sample]], None]
    ) -> None:
        self._node, self._problem, self._learn = node, problem, learn
        self._own = False
        self._reader = SampleReader(problem)
        self._dropped: Counter[str] = Counter()
        reliable = node.simulated or not problem.topics.state
        for source, topic in enumerate(state_maps(problem)):
            callback = partial(self._on_state, source)
            kind = message_type(topic.type)
            qos = stream(reliable=reliable)
            node.subscribers.add(Subscriber(kind, topic.name, callback, qos, fleeting=True))
        rig, self._ours = input_map(problem), None
        node.subscribers.add(
            Subscriber(message_type(rig.type), rig.name, self._on_command, stream(), fleeting=True)
        )
        if node.resolve_topic_name(rig.name) != node.resolve_topic_name("input"):
            self._ours = node.subscribers.add(
                Subscriber(msg.Input, "input", self._on_ours, stream(), fleeting=True)
            )

    @property
    def dropped(self) -> Counter[str]:
        return self._dropped + self._reader.dropped

    def finish(self) -> None:
        """Learn from the samples that wait for later messages, and pair nothing across here."""
        self._learn(self._reader.finish())
        self.restart()

    def restart(self) -> None:
        self._dropped = self.dropped
        self._reader = SampleReader(self._problem, self._own)

    def _on_state(self, source: int, message: Any, arrival: Arrival) -> None:
        self._pass(self._reader.add_state(source, message, arrival.sent))

    def _on_command(self, message: Any, arrival: Arrival) -> None:
        if self._ours is None or not self._ours.publishers:
            self._on_input(message, arrival, own=False)

    def _on_ours(self, message: Any, arrival: Arrival) -> None:
        self._on_input(message, arrival, own=True)

    def _on_input(self, message: Any, arrival: Arrival, own: bool) -> None:
        if own != self._own:
            self._own = own
            self.restart()
        self._pass(self._reader.add_input(message, arrival.sent))

    def _pass(self, samples: list[Sample]) -> None:
        if self._reader.fault:
            self._node.health.warn("message", f"Dropped a message. {self._reader.fault}")
            self._reader.fault = ""
        self._learn(samples)
