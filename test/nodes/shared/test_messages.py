"""What the nodes decode and encode by themselves is what rclpy would."""

import numpy as np
import pytest
from graph import TIMEOUT
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import JointState
from std_msgs.msg import Float32MultiArray

from robust_ampc_ros.msg import Input, State
from robust_ampc_ros.nodes.loop.commands import encode_input
from robust_ampc_ros.nodes.loop.states import Label
from robust_ampc_ros.nodes.shared.messages import moulds_for, stream, to_message
from robust_ampc_ros.nodes.shared.subscribers import Subscriber, Subscribers


def draw(kind, shape, random):
    """Return a message whose strings and lengths depend on `shape` alone."""
    numbers = random.choice([np.nan, np.inf, *random.normal(size=20)], 1 + shape % 3)
    names = [f"é{shape}"[: 1 + index] for index in range(len(numbers))]
    fields = {
        State: {"x": numbers, "phase": names[-1]},
        JointState: {"name": names, "position": numbers, "effort": -numbers[: shape % 2]},
        Float32MultiArray: {"data": numbers},
        Odometry: {"child_frame_id": names[-1]},
    }[kind]
    message = to_message(kind, fields, random.integers(2**60).item() if len(fields) > 1 else None)
    if kind is Odometry:
        message.twist.twist.angular.z, message.pose.covariance[7] = random.normal(size=2).tolist()
    return message


def values_of(message):
    if hasattr(message, "get_fields_and_field_types"):
        return [values_of(getattr(message, name)) for name in message.get_fields_and_field_types()]
    return np.asarray(message).tolist()


@pytest.mark.parametrize("kind", [State, JointState, Float32MultiArray, Odometry])
def test_a_refilled_message_is_the_one_that_rclpy_decodes(kind):
    moulds, random, glimpses = moulds_for(kind), np.random.default_rng(0), []
    for shape in random.integers(6, size=60):
        data = serialize_message(draw(kind, shape, random))
        glimpses.append(moulds.glimpse(data))
        np.testing.assert_equal(*map(values_of, (glimpses[-1], deserialize_message(data, kind))))
        moulds.cast()
    assert len(set(map(id, glimpses))) <= 12


@pytest.mark.parametrize("frame", [*("x" * length for length in range(9)), "größe"])
@pytest.mark.parametrize("u", [[0.1], [-np.inf, 2e300, 3.0]])
def test_an_encoded_input_is_the_message_that_rclpy_would_send(frame, u):
    for stamp, certified, irregular in [(-5, True, False), (2**60 + 1, np.False_, True)]:
        label = Label(stamp, frame)
        expected = label.put_on(Input(u=u, certified=bool(certified), irregular=irregular))
        data = encode_input(np.array(u), label, certified, irregular)
        assert deserialize_message(data, Input) == expected


def test_a_damaged_state_is_dropped_with_a_word_and_the_next_is_read(graph):
    complaints, heard = [], []
    subscribers = Subscribers(graph.node, lambda _, text: complaints.append(text))
    subscribers.add(
        Subscriber(State, "state", lambda m, _: heard.append(list(m.x)), stream(), fleeting=True)
    )
    publisher = graph.publisher(State, "state", subscribers=1)
    first, cut, last = (serialize_message(State(x=[value, 2.0])) for value in (1.0, 3.0, 5.0))
    for data in (first, cut[:28], last):
        publisher.publish(data)
        assert publisher.wait_for_all_acked(Duration(seconds=TIMEOUT))
        subscribers.deliver()
        subscribers.deliver(bulk=True)
    assert heard == [[1, 2], [5, 2]]
    assert complaints == ["Dropped a message on /state that is damaged."]
