"""How the MPC node gets envelopes and terminal sets, and asks for newer ones."""

from concurrent.futures import Future
from functools import partial
from typing import Any

from std_srvs.srv import Trigger

from robust_ampc_ros import msg
from robust_ampc_ros.control.planner import Planner
from robust_ampc_ros.control.terminal.terminal_set import TerminalRequest, TerminalSet
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.nodes.loop.background import Background
from robust_ampc_ros.nodes.shared.backups import Backup, EnvelopeSubscriber, refuse
from robust_ampc_ros.nodes.shared.managed_node import ManagedNode
from robust_ampc_ros.nodes.shared.messages import latched, to_message
from robust_ampc_ros.nodes.shared.service_call import ServiceCall
from robust_ampc_ros.nodes.shared.subscribers import Arrival, Priority, Subscriber
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.srv import UpdateTerminalSet
from robust_ampc_ros.storage.codec import read_terminal

WISH_INTERVAL = 2 * 10**7  # ns; the planner paces itself in steps, which may be very short


class LearningClient:
    """The estimator and the terminal-set node, as the MPC node sees them. It never blocks.

    Attributes:
        terminal: The latest set received, which the planner may not be using yet.
        background: Prepares the planner for a set that has another gain.
    """

    def __init__(self, node: ManagedNode, problem: Problem, planner: Planner) -> None:
        self._node, self._problem, self._planner = node, problem, planner
        self.terminal: TerminalSet | None = None
        self.background = Background()
        self._prepared: tuple[int, ...] = ()
        self._prepare = partial(planner.prepare, filters=node.settings.mode == "filter")
        self._prepare(self._prepared)
        self.feed = EnvelopeSubscriber(node, problem, Priority.BULK, self._on_envelope)
        self._copy = Backup(node, msg.TerminalSet, "terminal_set_copy")
        self.estimator = ServiceCall(node, Trigger, "publish_envelope", self._has_envelope)
        self.designer = ServiceCall(
            node, UpdateTerminalSet, "update_terminal_set", self._has_terminal
        )
        self.designer.on_reply = self._on_reply
        self._refused = self._informed = False
        self._wished_at = -WISH_INTERVAL
        self._asked: object = None
        self._before: TerminalSet | None = None
        node.subscribers.add(
            Subscriber(
                msg.TerminalSet,
                "terminal_set",
                self._on_terminal,
                latched(),
                Priority.BULK,
                on_publisher=self._on_designer,
            )
        )

    @property
    def has_no_terminal_set(self) -> bool:
        """Whether there is known to be none, as opposed to one that has not arrived yet."""
        return self._refused and self.terminal is None

    @property
    def awaits_envelope(self) -> bool:
        """Whether a set has come, but never yet an envelope as new as the one behind it."""
        if self.terminal is None:
            return False
        envelope = self.feed.envelope
        self._informed |= envelope is not None and envelope.version >= self.terminal.version
        return not self._informed

    def ask_for_envelope(self) -> None:
        self.estimator.send(Trigger.Request())

    def ask_for_terminal_set(self, request: TerminalRequest | None) -> None:
        fields = {"goal": request.goal, "origin": request.origin} if request else {}
        self._asked, self._before = request and self._question(request), self.terminal
        self.designer.send(to_message(UpdateTerminalSet.Request, fields))

    def ask_for_a_better_set(self) -> None:
        if request := self.wish():
            self.ask_for_terminal_set(request)

    def wish(self) -> TerminalRequest | None:
        """Return the set to ask for after this step, if any."""
        if self.designer.in_flight() or 0 <= self._node.now() - self._wished_at < WISH_INTERVAL:
            return None
        self._wished_at, request = self._node.now(), self._planner.request()
        answered = self.designer.reply is not None
        if request and answered and self._question(request) == self._asked:
            self._on_reply(self.designer.reply)  # the same question has the same answer
            return None
        return request

    def _question(self, request: TerminalRequest) -> object:
        return request.goal.tolist(), request.origin.tolist(), self._planner.envelope.version

    def _on_reply(self, reply: Any) -> None:
        """Tell the planner also of an answer that is no new set, so that it asks less often."""
        self._refused |= not reply.success
        if reply.success and self.terminal is not None and self.terminal is self._before:
            self._offer()

    def _on_envelope(self, envelope: Envelope) -> None:
        if envelope.clearings > self._planner.envelope.clearings:
            self._planner.interrupt(follows=True)  # the refutation itself may have been overtaken
        self._planner.envelope = envelope

    def _on_terminal(self, message: Any, _: Arrival) -> None:
        try:
            self.terminal = read_terminal(self._problem, message)
        except BadInput as error:
            refuse(self._node, "terminal_set", error)
            return
        self._node.health.withdraw("terminal_set")
        self._copy.keep(message)
        self._offer()

    def _offer(self) -> None:
        assert self.terminal is not None
        if (weights := self.terminal.weights) == self._prepared:
            self._planner.offer(self.terminal)
        else:
            self.background.start(
                partial(self._prepare, weights), partial(self._on_prepared, weights)
            )

    def _on_prepared(self, weights: tuple[int, ...], outcome: Future[None]) -> None:
        outcome.result()
        self._prepared = weights
        self._offer()

    def _on_designer(self) -> None:
        self._copy.publish()
        if self.designer.silent or self.terminal is not None:  # its predecessor will never reply
            self.designer.abandon()

    def _has_envelope(self, reply: Any) -> bool:
        envelope = self.feed.envelope
        return not reply.success or (
            envelope is not None and envelope.version >= int(reply.message)
        )

    def _has_terminal(self, reply: Any) -> bool:
        return not reply.success or (self.terminal is not None and self.terminal.id == reply.id)
