"""How well it controls: cost against the true optimum, safe exploration, and setpoints.

Run it as `python -m benchmarks.quality`.
"""

import numpy as np
from scipy.optimize import minimize

from benchmarks.gallery import SAMPLES, learned_controller
from benchmarks.timing import print_table
from robust_ampc_ros import Controller, load_problem
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.loading import problem_from_dict
from robust_ampc_ros.problem.system import System

# From one end of each plant's steady states to the other, and how many steps each jump gets.
JUMPS = {
    "pendulum": ([{"angle": 0.62}, {"angle": -0.62}], 200),
    "tanks": ([{"level1": 0.25, "level2": 0.25}, {"level1": 1.25, "level2": 1.25}], 600),
    "cart_pole": ([{"position": 2.25}, {"position": -2.25}], 300),
    "drone": (
        [{"x": 1.95, "y": -1.95, "height": 1.95}, {"x": -1.95, "y": 1.95, "height": 0.08}],
        250,
    ),
}


def drive(controller, plant, x, steps, act=None, budget=0.0):
    """Return the states and inputs of a learning loop. Every step must be certified and safe."""
    problem, states, inputs = controller.problem, [np.array(x, dtype=float)], []
    for _ in range(steps):
        step = (act or controller.step)(states[-1], budget)
        assert step.certified, step.reason
        inputs.append(step.input)
        states.append(plant(states[-1], step.input))
        assert problem.state_limits.contains(states[-1])
        assert problem.input_limits.contains(step.input)
        controller.observe(states[-2], step.input, states[-1])
    return np.array(states), np.array(inputs)


def cost_over_optimum(start, steps=50):
    """Return the pendulum's closed-loop cost over the least that its true dynamics allow."""
    problem = load_problem("pendulum")
    plant, controller = find_plant(problem), learned_controller(problem, SAMPLES)
    controller.update_terminal_set()
    states, inputs = drive(controller, plant, start, steps, budget=None)
    P = System(problem).P

    def cost(x, u):
        return np.sum(x[:-1] @ problem.Q * x[:-1]) + np.sum(u @ problem.R * u) + x[-1] @ P @ x[-1]

    def split(z):
        return np.vstack([start, z[: 2 * steps].reshape(-1, 2)]), z[2 * steps :, None]

    def gaps(z):
        x, u = split(z)
        return (x[1:] - [plant(*pair) for pair in zip(x[:-1], u, strict=True)]).ravel()

    sides = zip(problem.state_limits.bounding_box, problem.input_limits.bounding_box, strict=True)
    best = minimize(
        lambda z: cost(*split(z)),
        np.append(states[1:], inputs),
        method="SLSQP",
        bounds=np.array([np.append(np.tile(x, steps), np.tile(u, steps)) for x, u in sides]).T,
        constraints={"type": "eq", "fun": gaps},
        options={"ftol": 1e-8, "maxiter": 200},
    )
    assert best.success, best.message
    return cost(states, inputs) / best.fun


def explored_share(arguments):
    """Return the mean bound after 300 safe steps over the first, on a mass with a cubic spring.

    With the speed among the `arguments`, there is quadratic drag too.
    """
    known = [{"at": [0] * len(arguments), "value": [0]}]
    problem = problem_from_dict(
        {
            "dt": 0.1,
            "states": ["position", "speed"],
            "inputs": ["force"],
            "model": {"A": [[1, 0.1], [-0.1, 0.98]], "B": [[0], [0.1]]},
            "constraints": {
                "state": {"lower": [-1, -1], "upper": [1, 1]},
                "input": {"lower": [-5], "upper": [5]},
            },
            "cost": {"Q": [10, 1], "R": [0.1]},
            "horizon": 10,
            "uncertainty": [
                {"lipschitz": 0.15, "acts_on": ["speed"], "depends_on": arguments, "known": known}
            ],
        }
    )

    def plant(x, u):
        drag = x[1] * abs(x[1]) * ("speed" in arguments)
        return problem.A @ x + problem.B @ u - [0, 0.04 * (x[0] ** 3 + drag)]

    controller, points = Controller(problem), np.random.default_rng(0).uniform(-1, 1, (200, 2))

    def width():
        return np.mean([np.diff(controller.uncertainty_bounds(x), axis=0).sum() for x in points])

    first = width()
    drive(controller, plant, [0, 0], 300, controller.explore)
    return width() / first


def offsets_after_jumps(name):
    """Return the final offset of each of a plant's jumps, as a share of the state's range."""
    problem, (references, steps) = load_problem(name), JUMPS[name]
    controller, x = learned_controller(problem, SAMPLES), problem.equilibrium_state
    controller.update_terminal_set()
    ranges, offsets = 2 * problem.state_limits.bounding_box.radius, []
    for reference in references:
        controller.set_reference(reference)
        x = drive(controller, find_plant(problem), x, steps, budget=None)[0][-1]
        axes = [problem.states.index(state) for state in reference]
        offsets.append((np.abs(x[axes] - list(reference.values())) / ranges[axes]).max())
    return offsets


def main():
    starts = ([0.5, 0], [0.2, 1], [-0.9, 2.5], [0.1, -2])
    rows = [[start, f"{cost_over_optimum(start) - 1:.3%}"] for start in starts]
    print_table("The pendulum's closed-loop cost.", ["start", "above the optimum"], rows)
    cases = (["position"], ["position", "speed"])
    rows = [[", ".join(case), f"{explored_share(case):.1%}"] for case in cases]
    print_table(
        "300 steps of safe exploration.", ["d depends on", "mean bound, of the first"], rows
    )
    rows = [[name, JUMPS[name][0], f"{max(offsets_after_jumps(name)):.1e}"] for name in JUMPS]
    print_table("Setpoints.", ["plant", "references", "largest final offset, of the range"], rows)


if __name__ == "__main__":
    main()
