"""The order in which a node's messages are delivered, on real DDS."""

from graph import TIMEOUT
from rclpy.duration import Duration
from std_msgs.msg import Int64

from robust_ampc_ros.nodes.inbox import Inbox, Listener
from robust_ampc_ros.nodes.wire import stream


def test_a_node_that_is_held_up_between_two_topics_still_gets_them_in_turn(graph, monkeypatch):
    inbox, heard, unsent = Inbox(graph.node, print), [], list(range(20))
    first, _ = (
        inbox.add(Listener(Int64, topic, lambda message, _: heard.append(message.data), stream()))
        for topic in ("even", "odd")
    )
    publishers = [graph.publisher(Int64, topic, subscribers=1) for topic in ("even", "odd")]
    take = inbox._take

    def take_and_be_held_up(listener):
        taken = take(listener)
        while listener is first and unsent:
            publisher = publishers[unsent[0] % 2]
            publisher.publish(Int64(data=unsent.pop(0)))
            assert publisher.wait_for_all_acked(Duration(seconds=TIMEOUT))
        return taken

    monkeypatch.setattr(inbox, "_take", take_and_be_held_up)
    inbox.deliver()
    assert heard == list(range(20))
