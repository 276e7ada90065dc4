"""An input that is late is never certified and gives no sample, wherever the time was lost."""

import signal
import time

import numpy as np
import pytest
from graph import Rig, stamp_of, write_problem
from std_msgs.msg import Float64MultiArray

from robust_ampc_ros.logs.traffic import SampleReader
from robust_ampc_ros.nodes.processes import node_command

# The MPC node, which after a signal stops itself once: just before it next publishes a command.
STALLING_MPC = """
import signal, sys
from rclpy.publisher import Publisher
from robust_ampc_ros.nodes.mpc import main

def publish(self, message, real=Publisher.publish):
    if self.topic_name in ("/input", "/command"):
        Publisher.publish = real
        print("Stalled.", flush=True)
        signal.raise_signal(signal.SIGSTOP)
    real(self, message)

def arm(*_):
    Publisher.publish = publish
    print("Armed.", flush=True)

signal.signal(signal.SIGUSR1, arm)
sys.exit(main())
"""


def answers(rig, stamp, count=1):
    def found():
        inputs = [each for each in rig.inputs if stamp_of(each) == stamp]
        return len(inputs) >= count and inputs

    return rig.graph.wait(found, "the input")


def test_a_state_that_is_late_but_ahead_of_the_watchdog(graph):
    graph.start_mpc("paper")
    rig = Rig(graph, "paper")
    rig.offset = -(10**11)  # its own clock
    rig.connect()

    def step(late):
        rig.show_time(rig.time + round(late * rig.period))
        stamp = rig.stamp
        rig.send(rig.x, stamp)
        [answer] = answers(rig, stamp)
        rig.advance(answer.u)
        return answer.certified, answer.irregular

    assert [step(late) for late in (0, 0.2, 0, 0.45, 0)] == [
        *[(True, False)] * 3,
        (False, True),
        (True, False),
    ]
    [reason] = graph.wait(lambda: [p.reason for p in rig.plans if "max_latency" in p.reason], "it")
    assert "the state took 0.04 s" in reason
    assert graph.set_parameter("mpc", "max_latency", 0.5).successful
    assert step(0.45) == (True, False)


def test_a_state_that_waits_for_a_stopped_node_in_wall_clock_time(graph, tmp_path):
    # No stamp can tell here, nor the watchdog: only the time at which the state was sent.
    problem = write_problem(tmp_path / "slow.yaml", dt=1000)
    graph.start_mpc(problem, use_sim_time=False, max_latency=0.001)
    rig = Rig(graph, problem)
    rig.connect()

    graph.stop("mpc")
    stamp, resume = rig.stamp, time.monotonic() + 2
    rig.send(rig.x, stamp)
    graph.wait(lambda: time.monotonic() > resume, "the state to grow old")
    graph.send_signal("mpc", signal.SIGCONT)

    [answer] = answers(rig, stamp)
    assert (answer.certified, answer.irregular) == (False, True)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_stall_just_before_the_command_leaves(graph, tmp_path, mapped):
    command = {"name": "command", "type": "std_msgs/msg/Float64MultiArray", "fields": ["data.0"]}
    problem = write_problem(tmp_path / "p.yaml", topics={"input": command} if mapped else {})
    line = node_command("mpc_node", {"problem": problem, "use_sim_time": True})
    graph.processes.start("mpc", [line[0], "-c", STALLING_MPC, *line[2:]])
    graph.latch_what_was_learned(problem)
    commands = graph.listen(Float64MultiArray, "command")
    rig = Rig(graph, problem)
    rig.connect()
    rig.run(2)
    graph.send_signal("mpc", signal.SIGUSR1)
    graph.wait_for_log("mpc", "Armed")

    stamp = rig.stamp
    rig.show_time(rig.time)
    rig.send(rig.x, stamp)
    graph.wait(lambda: graph.is_stopped("mpc"), "the stall")
    rig.show_time(rig.time + rig.period // 2)
    graph.send_signal("mpc", signal.SIGCONT)
    last = answers(rig, stamp, 1 if mapped else 2)[-1]
    assert (last.certified, last.irregular) == (False, True)
    assert graph.wait_for_status("mpc", "max_latency")["certified"] == "false"

    rig.advance(last.u)
    assert all(plan.certified for plan in rig.run(4))
    answers(rig, rig.stamp - rig.period)
    reader = SampleReader(rig.problem, own_input=True)
    samples = [each for state in rig.states for each in reader.add_state(0, state, 0)]
    samples += [each for message in rig.inputs for each in reader.add_input(message, 0)]
    times = [sample.time for sample in samples]
    assert stamp not in times
    assert stamp + 2 * rig.period in times
    if mapped:
        graph.wait(lambda: np.array_equal(commands[-1].data, rig.inputs[-1].u), "the last command")
        assert [each.data for each in commands].count(last.u) == 1
