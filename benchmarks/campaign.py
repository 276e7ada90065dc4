"""The safety campaign: closed loops on random plants, started at the edge of what is certified.

Run it as `python -m benchmarks.campaign [STEPS]`.
"""

import dataclasses
import sys
from collections import Counter, deque
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.random_plants import corner, inside, random_plant
from robust_ampc_ros import AssumptionViolated, Controller, EmptyTerminalSet
from robust_ampc_ros.control.audit import Auditor

FAULTS = ("violations", "lost certificates", "false refutations", "wrong bounds", "failed audits")
_STEPS = 40


def nominal_problem(problem):
    """Return the problem of a nominal MPC, which believes that d and the noise are zero."""
    block = problem.blocks[0]
    known = np.append(problem.equilibrium_state, problem.equilibrium_input)[list(block.arguments)]
    nothing = np.zeros((1, block.directions.shape[1]))
    block = dataclasses.replace(block, lipschitz=0.0, known_at=known[None], known_value=nothing)
    quiet = np.zeros(len(problem.states))
    return dataclasses.replace(
        problem, blocks=(block,), process_noise=quiet, measurement_noise=quiet
    )


def edge_state(controller, random, budget):
    """Return the last certified state on a random ray from the equilibrium, or None."""
    problem = controller.problem
    home = problem.equilibrium_state
    ray = random.normal(size=len(home))
    ray *= 3 * problem.state_limits.bounding_box.radius / np.abs(ray).max()
    low, high = None, 1.0
    for _ in range(25):
        share = 0.0 if low is None else (low + high) / 2
        controller.reset()
        if controller.step(home + share * ray, budget).certified:
            low = share
        elif low is None:
            return None
        else:
            high = share
    return home + low * ray


def random_reference(problem, random):
    """Return a state within the limits, one far outside, or a single named entry."""
    state, kind = inside(problem.state_limits, 1, random)[0], random.integers(3)
    if kind == 0:
        return {problem.states[0]: state[0]}
    return (
        state if kind == 1 else problem.equilibrium_state + 4 * (state - problem.equilibrium_state)
    )


def episode(plant, controller, random, task, counts, auditor=None, learn=True):
    """Run one closed loop from the edge, and count what went wrong."""
    problem, budget = plant.problem, None if random.random() < 0.25 else 0.0
    controller.set_reference(None)
    measured = edge_state(controller, random, 0.0 if task != "regulate" else budget)
    controller.reset()
    if measured is None:
        return
    x = measured + corner(problem.measurement_noise, random)
    queue = deque([problem.equilibrium_input] * problem.delay)
    for k in range(_STEPS):
        if task == "follow" and k % 13 == 1:
            controller.set_reference(random_reference(problem, random))
        exploring = task == "explore" and k > 0
        step = (controller.explore if exploring else controller.step)(measured, budget)
        if not step.certified:
            counts["lost certificates"] += k > 0
            return
        counts.update(["steps", f"steps: {task}", f"source: {step.source}"])
        if auditor is not None:
            counts["failed audits"] += bool(auditor(step))
        queue.append(step.input)
        u = queue.popleft()
        d, (lower, upper) = plant.d(x, u), (step.disturbance.lower[0], step.disturbance.upper[0])
        counts["wrong bounds"] += learn and not ((lower <= d) & (d <= upper)).all()
        x = plant.advance(x, u, random)
        if not (problem.state_limits.contains(x) and problem.input_limits.contains(step.input)):
            counts["violations"] += 1
            return
        previous, measured = measured, plant.measure(x, random)
        if learn:
            controller.observe(previous, u, measured)
        if learn and k == _STEPS // 2:
            controller.update_terminal_set()


class _Audit:
    """Checks each step against the controller's envelope of the moment."""

    def __init__(self, controller):
        self._controller, self._auditor = controller, Auditor(controller.problem)
        offer = controller._planner.offer

        def offer_checked(terminal):
            self._auditor.check_terminal(terminal, controller.envelope)
            offer(terminal)

        controller._planner.offer = offer_checked

    def __call__(self, step):
        return self._auditor.check(step, self._controller.envelope)


def trial(seed, nominal=False, episodes=6, audit=False):
    """Return the counts for one random plant."""
    plant, random, counts = random_plant(seed), np.random.default_rng([seed, 1]), Counter()
    controller = Controller(nominal_problem(plant.problem) if nominal else plant.problem)
    auditor = _Audit(controller) if audit else None
    try:
        if not nominal:
            controller.observe(*plant.samples(int(random.choice([15, 60, 250])), random))
        controller.update_terminal_set()
        counts["plants"] += 1
        for task in ("regulate", "explore", "follow"):
            for _ in range(episodes // 3):
                episode(plant, controller, random, task, counts, auditor, learn=not nominal)
    except EmptyTerminalSet:
        counts["plants without a terminal set"] += 1
    except AssumptionViolated:
        counts["false refutations"] += 1
    if not nominal and any(counts[fault] for fault in FAULTS):
        print(f"seed {seed}: {dict(counts)}", flush=True)
    return counts


def main(steps=100_000):
    ours, seeds = Counter(), 0
    with ProcessPoolExecutor(2) as pool:
        while ours["steps"] < steps:
            ours = sum(pool.map(trial, range(seeds, seeds + 20)), ours)
            seeds += 20
        nominal = sum(pool.map(trial, range(seeds), [True] * seeds), Counter())
    print(
        f"Safety campaign, seeds 0 to {seeds - 1}\n\n| count | ours | nominal MPC |\n|---|---|---|"
    )
    for key in [*FAULTS[:4], *sorted(set(ours) - set(FAULTS))]:
        print(f"| {key} | {ours[key]:,} | {nominal[key]:,} |")
    if any(ours[fault] for fault in FAULTS) or not nominal["violations"]:
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
