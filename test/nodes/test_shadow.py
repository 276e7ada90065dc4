"""A bag played over DDS into the live nodes, which learn from it and command nothing."""

import numpy as np
from mcap.reader import make_reader
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

from robust_ampc_ros import msg
from robust_ampc_ros.logs.recording import Recording
from robust_ampc_ros.logs.traffic import input_map, state_maps
from robust_ampc_ros.nodes.wire import message_type, set_time, stream
from robust_ampc_ros.plants.catalogue import find_plant

STEPS, START, PERIOD = 30, 1_700_000_000 * 10**9, 10**8
RIG = {
    "state": {
        "name": "joints",
        "type": "sensor_msgs/msg/JointState",
        "fields": ["position.hinge", "velocity.hinge"],
    },
    "input": {"name": "command", "type": "std_msgs/msg/Float64MultiArray", "fields": ["data.0"]},
}


def record(problem, folder):
    """Record the noiseless plant under a shaken LQR. Any false sample of it refutes the problem."""
    plant, random, x = find_plant(problem), np.random.default_rng(0), np.array([0.3, -0.2])
    state, command = state_maps(problem)[0], input_map(problem)
    with Recording(folder) as recording:
        for topic in (state, command):
            recording.add_topic(topic.name, topic.type)
        for now in range(START, START + (STEPS + 1) * PERIOD, PERIOD):
            u = np.array([-0.7 * x[0] - 2.2 * x[1] + random.uniform(-0.2, 0.2)])
            if problem.topics.state:
                fields = {"name": ["hinge"], "position": x[:1], "velocity": x[1:]}
                recording.write("/joints", now, fields)
                recording.write("/command", now + PERIOD // 100, {"data": u})
            else:
                recording.write("/state", now, {"x": x})
                recording.write("/input", now, {"u": u})
            x = plant(x, u)
    return folder / "bag_0.mcap"


class Player:
    """Publishes a bag's bytes, and its time on /clock as `ros2 bag play --clock` does."""

    def __init__(self, graph, problem, file, namespace=""):
        self._graph, self._namespace = graph, namespace
        with file.open("rb") as opened:
            self._records = [
                (message.log_time, channel.topic, message.data)
                for _, channel, message in make_reader(opened).iter_messages()
            ]
        self._clock = graph.publisher(Clock, "/clock", stream(1, reliable=False))
        state, command = state_maps(problem)[0], input_map(problem)
        self._publishers = {
            f"/{topic.name}": graph.publisher(
                message_type(topic.type), f"{namespace}/{topic.name}", subscribers=readers
            )
            for topic, readers in ((state, 2), (command, 1))
        }
        self.answers = graph.listen(msg.Input, f"{namespace}/shadow/input")
        self.command_topic = f"{namespace}/{command.name}"

    def play(self, rate, pause_before=()):
        for index, (now, topic, data) in enumerate(self._records):
            before = self._records[max(index - 1, 0)][0]
            for _ in range(5 * (index in pause_before)):
                self._hold(before, PERIOD / 1e9)
            for moment in np.linspace(0, now - before, 5)[:-1]:
                self._hold(before + round(moment), (now - before) / 4e9 / rate)
            self._hold(now, 0)
            self._publishers[topic].publish(data)

    def _hold(self, now, seconds):
        clock = Clock()
        set_time(clock.clock, now)
        self._clock.publish(clock)
        self._graph.idle(seconds)

    def play_until_certified(self):
        def certifies():
            self.play(10)
            return any(answer.certified for answer in self.answers)

        self._graph.wait(certifies, "a certified answer")


def samples_learned(graph, namespace=""):
    """Return the count once the estimator has read all that was played."""
    graph.wait(lambda: graph.call(Trigger, f"{namespace}/publish_envelope").success, "an envelope")
    graph.diagnostics.clear()
    name = f"{namespace}/estimator".lstrip("/")
    status = graph.wait(lambda: graph.status(name), "the estimator's status")
    assert status["message"] == "Learning."
    return int(status["samples kept"])
