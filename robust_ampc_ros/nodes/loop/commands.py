"""Publishes the MPC node's inputs, and notices anybody else who does."""

import struct
import time
from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.msg import Input
from robust_ampc_ros.nodes.loop.rig_command import RigCommand
from robust_ampc_ros.nodes.loop.states import Label
from robust_ampc_ros.nodes.shared.managed_node import ManagedNode
from robust_ampc_ros.nodes.shared.messages import stream
from robust_ampc_ros.nodes.shared.subscribers import Arrival, Subscriber
from robust_ampc_ros.problem.model import Problem

RIVAL_SECONDS = 1.0
FRESH = 5 * 10**7  # ns; a stamp this near to the present passes for it
_STAMP_ROUNDING = 2000  # ns


def encode_input(u: Array, label: Label, certified: bool, irregular: bool) -> bytes:
    """Return an `Input` in CDR. rclpy sends bytes much sooner than it converts a message."""
    pack, frame = _layout(label.frame, len(u))
    seconds, rest = divmod(max(label.stamp, 0), 10**9)
    return pack(seconds % 2**32, rest, len(frame), frame, len(u), *u.tolist(), certified, irregular)


@lru_cache(16)
def _layout(frame: str, inputs: int) -> tuple[Callable[..., bytes], bytes]:
    """A number starts at a multiple of its size, counted from the end of the first 4 bytes."""
    text = frame.encode() + b"\0"
    padded = len(text) + -len(text) % 4
    layout = struct.Struct(f"<4sIII{padded}sI{padded % 8}x{inputs}d??")
    return partial(layout.pack, b"\0\1\0\0"), text


class CommandPublisher:
    """Has publishers only from `open` to `close`, so that an inactive node is none at all.

    Every input goes out as an `Input`, which the estimator pairs by its stamp. With a `topics`
    mapping the rig's own message goes first. In shadow mode that one has no publisher.

    Attributes:
        ticks: For how many stamps an input has been sent.
        sent_at: When the last one was, on the monotonic clock.
    """

    def __init__(self, node: ManagedNode, problem: Problem, shadow: bool) -> None:
        self._node, self._shadow, self._map = node, shadow, problem.topics.input
        if self._map is not None:
            self._command = RigCommand(self._map, problem.dt)
            if objection := self._command.objection:
                refusal = "joint_trajectory_controller would refuse the command of topics.input"
                node.health.warn("command", f"{refusal}: {objection}.")
        self._rig: Any = None
        self.own: Any = None
        self._sent: deque[tuple[int, int]] = deque(maxlen=1000)
        self._ear: Subscriber | None = None
        self._rival_seconds = max(RIVAL_SECONDS, 2 * problem.dt)
        self.ticks, self.sent_at = 0, 0.0

    def open(self) -> None:
        node, name = self._node, "shadow/input" if self._shadow else "input"
        if self._map and not self._shadow:
            self._rig = node.publisher(self._command.kind, self._map.name, stream(10))
        if self._rig is None or self._rig.topic_name != node.resolve_topic_name(name):
            self.own = node.publisher(Input, name, stream())
        self._driver = self._rig or self.own
        self._last: tuple[Array, Label, bool, bool] | None = None
        self._rival_until, self._others = 0.0, ""

    @property
    def contested(self) -> str:
        """Say who else is commanding the plant right now, if anybody."""
        if time.monotonic() >= self._rival_until:
            return ""
        return f"a second publisher ({self._others}) is sending on {self._driver.topic_name}"

    @property
    def is_mapped(self) -> bool:
        """Whether the plant gets a message of its own, so that an `Input` only tells of that."""
        return self._rig is not None

    def send_to_rig(self, u: Array, stamp: int) -> None:
        """Send the rig's own message, if it has one. `stamp` is that of the state."""
        if self._rig is None:
            return
        if self._command.is_stamped:
            # A drive times out by this stamp, against ROS time. The state's is better to pair by.
            now = self._node.now()
            stamp = now if now and abs(now - stamp) > FRESH else stamp
        self._publish(self._rig, self._command.fill(u, stamp))

    def send_input(self, u: Array, label: Label, certified: bool, irregular: bool) -> None:
        if self.own is not None:
            self._publish(self.own, encode_input(u, label, certified, irregular))
        self.ticks += self._last is None or label.stamp != self._last[1].stamp
        self._last, self.sent_at = (u, label, certified, irregular), time.monotonic()

    def repeat(self, stamp: int) -> None:
        """Send the last input again, if it answered the state with this stamp."""
        if self._last is not None and self._last[1].stamp == stamp:
            self.send_to_rig(self._last[0], stamp)
            self.send_input(*self._last)

    def look_for_rivals(self) -> None:
        """Listen to our own topic while it has other publishers.

        Their number alone proves nothing: a killed node stays in the graph for twenty seconds.
        """
        node, topic = self._node, self._driver.topic_name
        names = [
            f"{each.node_namespace.rstrip('/')}/{each.node_name}"
            for each in node.get_publishers_info_by_topic(topic)
        ]
        if (me := node.get_fully_qualified_name()) in names:
            names.remove(me)
        self._others = ", ".join(sorted(set(names))) or self._others
        if names and self._ear is None and not self._shadow:
            qos = stream(100, reliable=False)
            ear = Subscriber(self._driver.msg_type, topic, self._on_heard, qos, raw=True)
            self._ear = node.subscribers.add(ear)
        elif not names and self._ear is not None:
            node.subscribers.remove(self._ear)
            self._ear = None
        if self.contested:
            text = f"Nothing is certified or learned while {self.contested}. Stop one of the two."
            node.health.error("rival", text, self._rival_seconds)
        elif strangers := sorted({name for name in names if name != me and "UNKNOWN" not in name}):
            text = f"{topic} has a second publisher, silent so far: {', '.join(strangers)}."
            node.health.warn("rival", text)

    def close(self) -> None:
        if self._ear is not None:
            self._node.subscribers.remove(self._ear)
        for publisher in filter(None, (self._rig, self.own)):
            self._node.release(publisher)
        self._ear = self._rig = self.own = None

    def _publish(self, publisher: Any, message: Any) -> None:
        began = time.time_ns()
        publisher.publish(message)
        if publisher is self._driver:
            self._sent.append((began - _STAMP_ROUNDING, time.time_ns() + _STAMP_ROUNDING))

    def _on_heard(self, _: bytes, arrival: Arrival) -> None:
        # Ours are those that DDS stamped while we were publishing.
        if not any(began <= arrival.source <= ended for began, ended in reversed(self._sent)):
            self._rival_until = time.monotonic() + self._rival_seconds
