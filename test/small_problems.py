"""Small problems whose right answers can be worked out by hand, and a loop to run them in."""

import numpy as np

from robust_ampc_ros.control.planning import ideal
from robust_ampc_ros.control.planning.search import Search
from robust_ampc_ros.problem.loading import problem_from_dict


def sides(*radii, centre=0):
    return {
        "lower": [None if r is None else c - r for r, c in np.broadcast(np.array(radii), centre)],
        "upper": [None if r is None else c + r for r, c in np.broadcast(np.array(radii), centre)],
    }


def integrator(**keys):
    """x+ = x + 0.1 u, with limits of 1."""
    return problem_from_dict(
        {
            "dt": 0.1,
            "states": ["x"],
            "inputs": ["u"],
            "model": {"A": [[1]], "B": [[0.1]]},
            "constraints": {"state": sides(1), "input": sides(1)},
            "cost": {"Q": [1], "R": [1]},
            "horizon": 10,
            "uncertainty": [],
        }
        | keys
    )


def cart(**keys):
    """A double integrator within 2 m, 2 m/s and 4 m/s^2."""
    return problem_from_dict(
        {
            "dt": 0.05,
            "states": ["position", "speed"],
            "inputs": ["force"],
            "model": {"continuous": True, "A": [[0, 1], [0, 0]], "B": [[0], [1]]},
            "constraints": {"state": sides(2, 2), "input": sides(4)},
            "cost": {"Q": [10, 1], "R": [0.1]},
            "horizon": 15,
            "uncertainty": [],
        }
        | keys
    )


def run(controller, x, steps, act=None, push=lambda k, x: 0, error=None, learn=False):
    """Return the true states and the steps of a closed loop on the model plus `push`."""
    problem, random = controller.problem, np.random.default_rng(0)
    states, taken, last = [np.array(x, dtype=float)], [], None
    home, sensors = problem.equilibrium_state, list(problem.sensors)
    for k in range(steps):
        x = states[-1]
        signs = random.choice([-1, 1], len(sensors)) if error is None else error(k)
        y = x[sensors] + signs * problem.measurement_noise
        if learn and last is not None:
            controller.observe(last, taken[-1].input, y, follows=True)
        taken.append((act or (lambda _, y: controller.step(y, 0.0)))(k, last := y))
        moved = problem.A @ (x - home) + problem.B @ (taken[-1].input - problem.equilibrium_input)
        states.append(home + moved + push(k, x))
    return np.array(states), taken


def warm_up(steps):
    """Return how many steps came before the first certified one. All later ones must be."""
    first = [step.certified for step in steps].index(True)
    assert [step.reason for step in steps[first:] if not step.certified] == []
    return first


def find_no_plan(monkeypatch):
    """Make each step's first plan fail, and the search that regulates after it."""
    monkeypatch.setattr(ideal, "is_eligible", lambda *_: False)
    monkeypatch.setattr(Search, "regulate", lambda *_: None)
