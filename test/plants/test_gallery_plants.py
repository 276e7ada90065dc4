"""The gallery's plants against their equations, and its files against its plants."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.loading import load_problem


def pendulum(x, u):
    return [x[1], 9.81 * np.sin(x[0]) + u[0]]


def tanks(x, u):
    outflow = np.array([1.31, 1.51, 0.927, 0.882]) / 1e4 * np.sqrt(2 * 9.81 * x)
    valves = np.array([[0.3, 0], [0, 0.4], [0, 0.6], [0.7, 0]])
    return (valves @ u / 3600 + (np.eye(4, k=2) - np.eye(4)) @ outflow) / 0.06


def cart_pole(x, u):
    """Lagrange's equations for a cart and a uniform rod."""
    coupling = 0.1 * 0.5 * np.cos(x[2])
    inertia = [[1.1, coupling], [coupling, 0.1 * 1.0**2 / 3]]
    lever = 0.1 * 0.5 * np.sin(x[2])
    cart, pole = np.linalg.solve(inertia, [u[0] + lever * x[3] ** 2, lever * 9.81])
    return [x[1], cart, x[3], pole]


def drone(x, u):
    lift = [0, 0, 1.5 * np.exp(-x[2] / 0.25)]
    return [*x[3:], *(u - 0.15 * x[3:] * np.abs(x[3:]) + lift)]


EQUATIONS = {each.__name__: each for each in (pendulum, tanks, cart_pole, drone)}


def points_within_limits(problem, count):
    """Return [x, u] at every corner of the limits, and at random on their faces and inside."""
    boxes = (problem.state_limits.bounding_box, problem.input_limits.bounding_box)
    lower, upper = np.hstack([np.array(box) for box in boxes])
    corners = list(itertools.product([0, 1], repeat=len(lower)))
    shares = np.random.default_rng(1).uniform(-0.2, 1.2, (count, len(lower))).clip(0, 1)
    return lower + np.vstack([corners, shares]) * (upper - lower)


def block_values(problem, plant, point):
    x, u = np.split(point, [len(problem.states)])
    residual = plant(x, u) - problem.A @ x - problem.B @ u - problem.drift
    values = np.linalg.solve(problem.directions, residual)
    return np.split(values, np.cumsum([b.directions.shape[1] for b in problem.blocks])[:-1])


@pytest.mark.parametrize("name", EQUATIONS)
def test_plant_follows_its_equations(name):
    problem = load_problem(name)
    plant = find_plant(problem)
    for point in points_within_limits(problem, 20)[-24:]:
        x, u = np.split(point, [len(problem.states)])
        exact = solve_ivp(
            lambda _, x, u: EQUATIONS[name](x, u), (0, problem.dt), x, "DOP853", args=(u,),
            rtol=1e-11, atol=1e-12,
        )  # fmt: skip
        assert plant(x, u) == pytest.approx(exact.y[:, -1], abs=2e-6)


@pytest.mark.parametrize("name", EQUATIONS)
def test_slopes_hold_over_all_limits_with_little_to_spare(name):
    problem = load_problem(name)
    plant = find_plant(problem)
    steepest = [np.zeros(sum(problem.B.shape)) for _ in problem.blocks]
    for point in points_within_limits(problem, 150):
        here = block_values(problem, plant, point)
        for axis, nudge in enumerate(1e-4 * np.eye(len(point))):
            there = block_values(problem, plant, point + nudge)
            for slopes, first, second in zip(steepest, here, there, strict=True):
                slopes[axis] = max(slopes[axis], np.abs(second - first).max() / 1e-4)
    for block, slopes in zip(problem.blocks, steepest, strict=True):
        assert (slopes[list(block.arguments)] <= block.lipschitz).all()
        assert (slopes[list(block.arguments)] >= 0.85 * block.lipschitz).all()
        assert np.delete(slopes, block.arguments).max(initial=0) < 1e-7


@pytest.mark.parametrize("name", EQUATIONS)
def test_known_points_are_exact(name):
    problem = load_problem(name)
    for i, block in enumerate(problem.blocks):
        point = np.concatenate([problem.equilibrium_state, problem.equilibrium_input])
        point[list(block.arguments)] = block.known_at[0]
        value = block_values(problem, find_plant(problem), point)[i]
        assert value == pytest.approx(block.known_value[0], abs=1e-13)


@pytest.mark.parametrize(("name", "next_x1"), [("paper", 1.4), ("paper_printed", 1.8)])
def test_paper_plant(name, next_x1):
    problem = load_problem(name)
    x = find_plant(problem)(problem.simulation.start, np.array([-1.0]))
    assert x == pytest.approx([next_x1 - 0.05 * np.pi / 4, 2 * problem.A[1, 1] - 1 + 0.1])
