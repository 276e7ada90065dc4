"""Subscriptions that are read directly, in batches, instead of through an executor.

rclpy's executor rebuilds a wait set of every service, event and subscription of a node twice per
message, which costs more than a control step. Here only the urgent subscriptions are waited on,
as in `rclpy.wait_for_message`, and all that has arrived is delivered in one pass. The executor is
only ever polled: an unread message trips its subscription's events, so a wait there would spin.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.qos import DurabilityPolicy, QoSPolicyKind, qos_policy_name_from_kind
from rosgraph_msgs.msg import Clock

from robust_ampc_ros.nodes.shared.messages import check_topic, moulds_for, stream, to_nanoseconds
from robust_ampc_ros.storage.bags.refilling import Moulds

POLL_SECONDS = 0.1
_MOST_PASSES = 4


class Priority(Enum):
    URGENT = "wakes the node, and is delivered before it acts"
    PROMPT = "is delivered before the node acts"
    BULK = "is delivered after the node has acted"


class Arrival(NamedTuple):
    """When a message was sent (the same for all who get it) and received, in nanoseconds.

    On simulated time, both are the last time on `/clock` before it. `source` is always
    the sender's wall clock.
    """

    sent: int
    received: int
    source: int


@dataclass(eq=False)
class Subscriber:
    kind: Any
    topic: str
    callback: Callable[[Any, Arrival], None]
    qos: Any
    priority: Priority = Priority.PROMPT
    raw: bool = False
    fleeting: bool = False  # the callback keeps no part of a message, so that one may be used again
    on_publisher: Callable[[], None] | None = None
    optional: bool = False  # a second ear on a topic, which need not fit every publisher
    subscription: Any = None
    take: Any = None
    moulds: Moulds | None = None

    @property
    def publishers(self) -> int:
        return self.subscription.get_publisher_count()


class _Unattended(ReentrantCallbackGroup):
    def can_execute(self, entity: object) -> bool:
        return False


class PolledExecutor(SingleThreadedExecutor):
    """Runs a node's services and events. Looking costs half a millisecond, so it looks rarely."""

    def __init__(self, node: Any) -> None:
        super().__init__(context=node.context)
        self.add_node(node)
        self._next_poll = 0.0

    def poll(self, now: bool) -> None:
        if now or time.monotonic() >= self._next_poll:
            self._next_poll = time.monotonic() + POLL_SECONDS
            self.spin_once(0)

    def wait_for_ready_callbacks(self, *arguments: Any, **options: Any) -> Any:
        ready = super().wait_for_ready_callbacks(*arguments, **options)  # raises if there is none
        self._next_poll = 0.0
        return ready


class Subscribers:
    """All that one node listens to. `complain(key, text)` hears of publishers it cannot read."""

    def __init__(self, node: Any, complain: Callable[[str, str], None]) -> None:
        self._node = node
        self._complain = complain
        self._subscribers: list[Subscriber] = []
        self._prompt: list[Subscriber] = []
        self._bulk: list[Subscriber] = []
        self._wait_set: Any = None
        self._urgent: list[Any] = []
        self._services: list[Any] = []
        self._clients: list[Any] = []
        self._clock: Subscriber | None = None
        self._peeked: list[tuple[Any, Any]] = []
        self.simulated_time: int | None = None

    def follow_clock(self, priority: Priority) -> None:
        """Take the time from `/clock`, in order with the other messages."""
        self.simulated_time = 0
        for subscription in self._node.subscriptions:  # rclpy's own would wake the executor
            subscription.callback_group = _Unattended()
        self._clock = Subscriber(Clock, "/clock", self._on_clock, stream(reliable=False), priority)
        self.add(self._clock)

    def newest_time(self) -> int:
        """Return the time, looking ahead at what waits on `/clock`, which keeps its turn."""
        if self._clock is None:
            return time.time_ns()
        self._peeked = self._take(self._clock)
        if self._peeked:
            return to_nanoseconds(self._peeked[-1][0].clock)
        return self.simulated_time or 0

    def add(self, subscriber: Subscriber) -> Subscriber:
        events = SubscriptionEventCallbacks(incompatible_qos=partial(self._on_misfit, subscriber))
        if subscriber.on_publisher:
            events.matched = partial(self._on_matched, subscriber.on_publisher)
        check_topic(self._node, subscriber.kind, subscriber.topic)
        subscriber.subscription = self._node.create_subscription(
            subscriber.kind, subscriber.topic, print, subscriber.qos, event_callbacks=events
        )
        handle = subscriber.subscription.handle
        is_raw = subscriber.raw or subscriber.fleeting
        subscriber.take = partial(handle.take_message, subscriber.kind, is_raw)
        subscriber.moulds = moulds_for(subscriber.kind) if subscriber.fleeting else None
        # Its events stay with the executor, as they keep the group that it was created in.
        subscriber.subscription.callback_group = _Unattended()
        self._subscribers.append(subscriber)
        self._prepare()
        return subscriber

    def remove(self, subscriber: Subscriber) -> None:
        self._subscribers.remove(subscriber)
        self._prepare()
        self._node.destroy_subscription(subscriber.subscription)

    def clear(self) -> None:
        for subscriber in list(self._subscribers):
            self.remove(subscriber)
        self.wake_for([], [])
        self.simulated_time, self._clock, self._peeked = None, None, []

    def wake_for(self, services: list[Any], clients: list[Any]) -> None:
        """Let requests to these services, and replies to these clients, end a `wait` too."""
        self._services, self._clients = services, clients
        self._prepare()

    def wait(self, seconds: float) -> bool:
        """Sleep until something urgent is there. Return whether it is work for the executor."""
        waiting = self._wait_set
        if waiting is None:
            time.sleep(max(0.0, seconds))
            return False
        waiting.clear_entities()
        for handle in self._urgent:
            waiting.add_subscription(handle)
        calls = [("service", waiting.add_service(each.handle)) for each in self._services]
        calls += [("client", waiting.add_client(each.handle)) for each in self._clients]
        waiting.wait(0 if self._peeked else max(0, int(seconds * 1e9)))
        return any(starmap(waiting.is_ready, calls))

    def deliver(self, bulk: bool = False) -> int:
        """Call back for every waiting message, in the order of arrival, and return their number."""
        mail: list[tuple[int, int, Subscriber, Any]] = []
        for _ in range(_MOST_PASSES):
            before = len(mail)
            for subscriber in self._bulk if bulk else self._prompt:
                for message, info in self._take(subscriber):
                    times = info["received_timestamp"], info["source_timestamp"]
                    mail.append((*times, subscriber, message))
            # The topics read first may be behind by now. If /clock is, even one message matters.
            if len(mail) - before <= (1 if self._clock is None else 0):
                break
        if len(mail) > 1:
            mail.sort(key=lambda each: each[0])
        for received, sent, subscriber, taken in mail:
            try:
                message = subscriber.moulds.glimpse(taken) if subscriber.moulds else taken
            except (RuntimeError, MemoryError, UnicodeError):
                topic = subscriber.subscription.topic_name
                self._complain(f"damaged {topic}", f"Dropped a message on {topic} that is damaged.")
                continue
            now = self.simulated_time
            if now is None:
                subscriber.callback(message, Arrival(sent, received or sent, sent))
            else:
                subscriber.callback(message, Arrival(now, now, sent))
        for subscriber in self._subscribers if bulk else ():
            if subscriber.moulds:
                subscriber.moulds.cast()
        return len(mail)

    def discard(self) -> None:
        """Drop what streams in. Latched messages stay until they are delivered."""
        for subscriber in self._subscribers:
            if subscriber.qos.durability != DurabilityPolicy.TRANSIENT_LOCAL:
                taken = self._take(subscriber)
                if taken and subscriber.kind is Clock:
                    self.simulated_time = to_nanoseconds(taken[-1][0].clock)

    def _take(self, subscriber: Subscriber) -> list[tuple[Any, Any]]:
        take, taken = subscriber.take, []
        if subscriber is self._clock:
            taken, self._peeked = self._peeked, []
        while item := take():
            taken.append(item)
            if len(taken) >= subscriber.qos.depth:  # a flood must not hold the node here
                break
        return taken

    def _prepare(self) -> None:
        self._bulk = [each for each in self._subscribers if each.priority is Priority.BULK]
        self._prompt = [each for each in self._subscribers if each not in self._bulk]
        urgent = [each for each in self._subscribers if each.priority is Priority.URGENT]
        self._urgent = [each.subscription.handle for each in urgent]
        counts = (len(urgent), 0, 0, len(self._clients), len(self._services), 0)
        context = self._node.context.handle
        self._wait_set = rclpy_implementation.WaitSet(*counts, context) if any(counts) else None

    def _on_clock(self, message: Any, _: Arrival) -> None:
        self.simulated_time = to_nanoseconds(message.clock)

    @staticmethod
    def _on_matched(callback: Callable[[], None], event: Any) -> None:
        if event.total_count_change > 0:
            callback()

    def _on_misfit(self, subscriber: Subscriber, event: Any) -> None:
        if subscriber not in self._subscribers:
            return
        streamed = subscriber.qos.durability != DurabilityPolicy.TRANSIENT_LOCAL
        if streamed and event.last_policy_kind == QoSPolicyKind.RELIABILITY:
            self.remove(subscriber)
            subscriber.qos = stream(subscriber.qos.depth, reliable=False)
            self.add(subscriber)
        elif not subscriber.optional:
            policy = qos_policy_name_from_kind(event.last_policy_kind)
            self._complain(
                f"qos {subscriber.topic}",
                f"A publisher of {subscriber.subscription.topic_name} has an incompatible QoS "
                f"({policy}), so nothing arrives from it. Make it reliable and transient local.",
            )
