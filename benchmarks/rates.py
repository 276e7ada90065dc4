"""The nodes' round trip and rates over DDS in wall-clock time, with the plant and the recorder.

Run as `python -m benchmarks rates` on a quiet machine, which takes about twelve minutes. `python -m
benchmarks.rates trips` or `held` prints one table, for the plants that are named after it or all.

A plant keeps its own discrete dynamics, and only the time between its steps shrinks. It keeps
moving: through its setpoints again and again, or else to and fro over a quarter of its first
state's range. The paper's plant starts at the origin, since from its own start, on two limits, one
late input loses it for good.

An input is late if the plant has had to take its step without it. A rate is held if under 0.5% of
the inputs are late, the plant keeps its limits, and it falls under 1% short of that rate.

The plant and the MPC node ask for real-time priority. "Stolen" is the share of the processor's busy
time that a hypervisor took away: a trial with much of that says little about the controller.
"""

import json
import os
import sys
import tempfile
import time
from bisect import bisect_left
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.gallery import GALLERY
from benchmarks.timing import print_table, spread
from robust_ampc_ros import load_problem
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.nodes.shared.processes import (
    Processes,
    node_command,
    private_network,
    require_ros,
)
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.loading import describe
from robust_ampc_ros.storage.bags.reading import Bag
from robust_ampc_ros.storage.envelope_file import save_envelope

PLANTS = ("paper", *GALLERY, "servo", "heater", "measured_pendulum")
TRIP_RATE, TRIP_SECONDS, HELD_SECONDS = 200, 6, 5
RATES = (50, 100, 200, 350, 500, 700, 1000)  # three trials settle on one of seven
MOST_LATE = 0.005
START_SECONDS = 120
PRIORITY = 50
HEADER = ["Hz", "Hz reached", "late", "certified", "stolen", "round trip: median / p99 / worst, µs"]


class Trial(NamedTuple):
    steps: int
    rate: float
    late: float
    certified: float
    violations: int
    round_trips: list[int]
    bare_trips: list[int]
    stolen: float
    solve_times: list[float]
    loads: dict[str, float]

    def holds(self, rate):
        return self.late < MOST_LATE and self.rate >= 0.99 * rate and not self.violations

    def cells(self, rate):
        shares = [f"{self.late:.2%}", f"{self.certified:.2%}", f"{self.stolen:.1%}"]
        return [rate, f"{self.rate:.1f}", *shares, spread(self.round_trips)]


def course(problem):
    """Return the steps of one round of setpoints, and each setpoint with its step."""
    own = problem.simulation
    if own.setpoints:
        return own.steps, [(each.time / problem.dt, dict(each.state)) for each in own.setpoints]
    centre, swing = problem.equilibrium_state[0], problem.state_limits.bounding_box.radius[0] / 4
    ends = [{problem.states[0]: centre + sign * swing} for sign in (1, -1)]
    return 2 * own.steps, [(0, ends[0]), (own.steps, ends[1])]


def write_problem(name, rate, steps, moving, folder):
    """Write the example with a `dt` of 1 / rate, and its plant as a module, into `folder`."""
    original = load_problem(name)
    keys, (length, setpoints) = describe(original), course(original)
    keys.pop("topics", None)
    keys["dt"], keys["simulation"]["steps"] = 1 / rate, steps
    keys["simulation"]["setpoints"] = [
        {"time": (first + step) / rate, "state": state}
        for first in range(0, steps * moving, length)
        for step, state in setpoints
    ]
    if name == "paper":
        keys["simulation"]["start"] = [0, 0]
    (folder / "problem.yaml").write_text(json.dumps(keys))
    (folder / "original.py").write_text(
        "from robust_ampc_ros import load_problem\n"
        "from robust_ampc_ros.plants.catalogue import find_plant\n"
        f"step = find_plant(load_problem({name!r}))\n"
    )
    return str(folder / "problem.yaml")


def write_envelope(name, file, folder):
    """Save what as many uniform samples teach as the example explores for, if they can teach."""
    problem, plant = load_problem(file), find_plant(load_problem(name))
    random, envelope = np.random.default_rng(0), Envelope(problem)
    for _ in range(0 if problem.measured else max(200, problem.simulation.samples)):
        x = random.uniform(*problem.state_limits.bounding_box)
        u = random.uniform(*problem.input_limits.bounding_box)
        envelope.observe(x, u, plant(x, u))
    save_envelope(folder / "learned.json", envelope)
    return str(folder / "learned.json")


def own_node(kind, parameters):
    options = node_command("plant_node", parameters)[2:]
    return [sys.executable, "-m", "benchmarks.rate_nodes", kind, *options]


def wait(processes, condition, seconds, lines):
    deadline = time.monotonic() + seconds
    while not condition():
        if any(processes.ended().values()) or time.monotonic() > deadline:
            sys.exit("\n".join(["A node has failed or is stuck.", *lines]))
        time.sleep(0.1)


def processor_time():
    """Return the ticks for which the processors were wanted, and those of them that were stolen."""
    user, nice, system, _, _, *rest = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([user + nice + system + sum(rest), rest[-1]])


def seconds_used(processes, names):
    """Return the processor time of each of these nodes so far, in all its threads."""
    files = [Path(f"/proc/{processes.process(name).pid}/stat") for name in names]
    ticks = [sum(map(int, file.read_text().rpartition(")")[2].split()[11:13])) for file in files]
    return np.array(ticks) / os.sysconf("SC_CLK_TCK")


def loads(processes, names, seconds):
    """Return the share of a core that each node takes, over the next seconds."""
    before = seconds_used(processes, names)
    time.sleep(seconds)
    return dict(zip(names, (seconds_used(processes, names) - before) / seconds, strict=True))


def solve_times(folder):
    with Bag(folder) as bag:
        plans = (plan for _, _, plan in bag.messages(["/plan"]))
        return [1e6 * plan.solve_time for plan in plans if len(plan.state)]


def trial(name, rate, seconds, echo=False, **settings):
    """Run the plant against the controller, and with `echo` against a bare node too."""
    with tempfile.TemporaryDirectory() as scratch, private_network() as environment:
        folder, lines = Path(scratch), []
        file = write_problem(name, rate, round(rate * seconds), True, folder)
        nodes = {
            "recorder": {"output": str(folder / "run"), "summarise": False},
            "estimator": {"envelope": write_envelope(name, file, folder)},
            "terminal_set": {},
            "mpc": {"wait_for": ["plant"], "realtime_priority": PRIORITY, **settings},
        }
        plant = {"problem": file, "plant": "original:step", "excite": False}
        plant["realtime_priority"] = PRIORITY
        plant["wait_for"] = ["mpc", "estimator", "recorder"]
        environment["PYTHONPATH"] = f"{folder}:{Path(__file__).parents[1]}"
        with Processes(environment, lambda _, line: lines.append(line)) as processes:
            if echo:
                processes.start("echo", own_node("echo", {"realtime_priority": PRIORITY}))
            for node, own in nodes.items():
                processes.start(node, node_command(f"{node}_node", {"problem": file, **own}))
            wait(processes, lambda: "set found" in "".join(lines), START_SECONDS, lines)
            before = processor_time()
            processes.start("plant", own_node("plant", plant))
            wait(processes, lambda: "Controlling" in "".join(lines), START_SECONDS, lines)
            time.sleep(0.2 * seconds)
            shares = loads(processes, list(nodes), 0.6 * seconds)
            limit = START_SECONDS + 3 * seconds
            wait(processes, lambda: processes.ended().get("plant") == 0, limit, lines)
            wanted, stolen = processor_time() - before
        steps = solve_times(folder / "run")
    if "is refused" in "".join(lines):
        print("Real-time priority was refused; see `ulimit -r`.", file=sys.stderr)
    result = json.loads(next(line for line in lines if line.startswith("{")))
    return Trial(**result, stolen=stolen / wanted, solve_times=steps, loads=shares)


def round_trip(name):
    """Return the row of a plant, with no time to search. One cell is for the default budget."""
    ours = trial(name, TRIP_RATE, TRIP_SECONDS, echo=True, time_budget=0.0)
    usual = trial(name, TRIP_RATE, TRIP_SECONDS, echo=True)
    floor, trip = np.median(ours.bare_trips), np.median(ours.round_trips)
    others = sum(ours.loads.values()) - ours.loads["mpc"]
    costs = (f"{1e6 * share / TRIP_RATE:,.0f}" for share in (ours.loads["mpc"], others))
    times = [spread(ours.round_trips), f"{floor:,.0f}", f"{trip / floor:.2f}"]
    times.append(f"{np.median(usual.round_trips) / np.median(usual.bare_trips):.2f}")
    shares = [f"{ours.certified:.0%}", f"{ours.stolen:.0%}"]
    return [f"`{name}`", *times, spread(ours.solve_times), *costs, *shares]


def highest_rate(name):
    """Return the row of the highest rate that is held, found by bisection."""
    trials = {}

    def fails(rate):
        trials[rate] = trial(name, rate, HELD_SECONDS)
        return not trials[rate].holds(rate)

    held = bisect_left(RATES, True, key=fails)
    rate = RATES[max(held - 1, 0)]
    return [f"`{name}`", *trials[rate].cells(rate if held else f"not even {rate}")]


def main(table=None, *names):
    require_ros()
    if table not in (None, "trips", "held"):
        sys.exit(__doc__)
    if table != "held":
        header = ["plant", "round trip", "bare node", "ratio", "with a budget", "planner's step"]
        header += ["MPC node's CPU", "its peers' CPU", "certified", "stolen"]
        title = f"At {TRIP_RATE} Hz, in µs per step, as the median or median / p99 / worst."
        print_table(title, header, map(round_trip, names or PLANTS))
    if table != "trips":
        title = f"The highest of {', '.join(map(str, RATES))} Hz that is held for {HELD_SECONDS} s."
        print_table(title, ["plant", *HEADER], map(highest_rate, names or PLANTS))


if __name__ == "__main__":
    main(*sys.argv[1:])
