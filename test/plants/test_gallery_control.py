"""The gallery's files under the controller: what is certified, and that it stays so."""

import numpy as np
import pytest

from benchmarks.gallery import SAMPLES, learned_controller
from robust_ampc_ros import load_problem
from robust_ampc_ros.plants.catalogue import find_plant


@pytest.mark.parametrize(
    ("name", "least_share"),
    [("pendulum", 0.33), ("tanks", 0.9), ("cart_pole", 0.4), ("drone", 0.8)],
)
def test_much_is_certified_and_stays_within_limits(name, least_share):
    problem = load_problem(name)
    controller, plant = learned_controller(problem, SAMPLES), find_plant(problem)
    controller.update_terminal_set()
    box = problem.state_limits.bounding_box

    def is_certified(x):
        controller.reset()
        return controller.step(x, time_budget=0.0).certified

    states = np.random.default_rng(0).uniform(*box, (150, len(problem.states)))
    certified = sorted(filter(is_certified, states), key=lambda x: x @ problem.Q @ x)
    assert len(certified) >= least_share * len(states)
    for start in (problem.simulation.start, certified[0], certified[-1]):
        controller.reset()
        x = start
        for _ in range(30):
            step = controller.step(x, time_budget=0.0)
            before, x = x, plant(x, step.input)
            controller.observe(before, step.input, x)
            assert step.certified
            assert problem.state_limits.contains(x)
            assert problem.input_limits.contains(step.input)
