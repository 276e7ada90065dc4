"""The inputs against an independent statement of the paper's QP."""

import dataclasses
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from benchmarks.gallery import learned_controller
from benchmarks.quality import cost_over_optimum, drive
from benchmarks.random_plants import random_plant
from robust_ampc_ros import Controller, load_problem
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.system import System

PAPER = load_problem("paper")


def papers_input(problem, terminal, x, bounds, nominal):
    """Solve the QP over M and v with u = v + M (d - nominal), in open-loop coordinates."""
    A, B, E, N = problem.A, problem.B, problem.directions, problem.horizon
    (n, m), xe, ue = B.shape, problem.equilibrium_state, problem.equilibrium_input
    v, state, responses, cost, limits = cp.Variable((N, m)), x, [], 0, []

    def robustly(H, h, centre, parts):
        worst = H @ centre
        for step, part in enumerate(parts):
            middle, radius = bounds.centre[step] - nominal[step], bounds.radius[step]
            worst += H @ part @ E @ middle + cp.abs(H @ part @ E) @ radius
            worst += cp.abs(H @ part) @ problem.process_noise
        limits.append(worst <= h)

    for k in range(N):
        gains = [cp.Variable((m, n)) for _ in range(k)]
        cost += cp.quad_form(state - xe, problem.Q) + cp.quad_form(v[k] - ue, problem.R)
        robustly(problem.input_limits.H, problem.input_limits.h, v[k], gains)
        state = xe + A @ (state - xe) + B @ (v[k] - ue) + E @ nominal[k]
        responses = [A @ part + B @ gain for part, gain in zip(responses, gains, strict=True)] + [
            np.eye(n)
        ]
        robustly(problem.state_limits.H, problem.state_limits.h, state, responses)
    robustly(terminal.H, terminal.h, state, responses)
    cost += cp.quad_form(state - xe, solve_discrete_are(A, B, problem.Q, problem.R))
    qp = cp.Problem(cp.Minimize(cost), limits)
    qp.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return v.value[0] if qp.status == cp.OPTIMAL else None


def is_the_papers(controller, step):
    """Is the step certified with the reachable sets' bounds, and does it end at the equilibrium?"""
    return controller._planner._carried is not None and not step.plan.offsets[-1].any()


def fixed_gain_input(controller, x):
    """Return the optimum for LQR's feedback under the reachable sets' bounds, or None."""
    controller.reset()
    step = controller.step(x, time_budget=0)
    assert step.source != "free gain"
    return step.input if is_the_papers(controller, step) else None


def compare(controller, states):
    """Check the exact input in each state, and count the outcomes."""
    terminal, counts = controller.update_terminal_set(), Counter()
    for x in filter(controller.problem.state_limits.contains, states):
        fixed = fixed_gain_input(controller, x)
        controller.reset()
        step = controller.step(x)
        _, bounds, nominal = step.plan.outlook
        if step.certified and not is_the_papers(controller, step):
            planner = controller._planner
            planner.reset()
            wish = planner._navigator._home
            _, bounds, nominal = planner._situation(
                planner._first(planner.watch(x), wish), wish, np.inf
            ).outlook
            assert papers_input(controller.problem, terminal, x, bounds, nominal) is None
            continue
        expected = papers_input(controller.problem, terminal, x, bounds, nominal)
        assert step.certified == (expected is not None)
        if step.certified:
            assert np.abs(step.input - expected).max() < 1e-4
            counts["agreed"] += 1
            counts["infeasible"] += fixed is None
            counts["worse"] += fixed is not None and np.abs(fixed - expected).max() > 1e-3
    return counts


def near_the_edge(controller, count, random):
    """Yield states on both sides of where the QP with a fixed gain loses its solution."""
    home = controller.problem.equilibrium_state
    for _ in range(count):
        ray = random.normal(size=len(home))
        ray *= 3 * controller.problem.state_limits.bounding_box.radius / np.abs(ray).max()
        share = 0.0
        for stride in 0.5 ** np.arange(1, 16):
            share += stride * (
                fixed_gain_input(controller, home + (share + stride) * ray) is not None
            )
        yield from (home + factor * share * ray for factor in (0.9, 0.995, 1.002))


def test_the_gains_are_the_known_ones():
    assert np.allclose(System(PAPER).K, [-0.70834, -2.20930], atol=1e-5)
    assert np.allclose(System(load_problem("paper_printed")).K, [-0.66297, -2.08252], atol=1e-5)


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_the_papers_run_has_the_known_input_and_cost(method):
    problem = dataclasses.replace(PAPER, method=method)
    controller = learned_controller(problem, 60)
    controller.update_terminal_set()
    x, u = drive(controller, find_plant(problem), [-1, 2], 12, budget=None)
    assert u[0, 0] == pytest.approx(-3.817, abs=0.01)
    assert np.sum(x[:-1] @ problem.Q * x[:-1]) + np.sum(u @ problem.R * u) == pytest.approx(
        113.74, abs=0.01
    )
    assert np.abs(x[-1]).max() < 0.01


def test_the_literal_route_solves_the_same_qp():
    controller = learned_controller(dataclasses.replace(PAPER, method="paper"), 40)
    terminal = controller.update_terminal_set()
    for x in ([-1, 2], [1.2, -0.9], [0.2, 0.5]):
        controller.reset()
        step = controller.step(x)
        expected = papers_input(PAPER, terminal, np.array(x), *step.plan.outlook[1:])
        assert step.input == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_exact_input_is_the_optimum_on_the_papers_plant():
    controller = learned_controller(PAPER, 30)
    states = near_the_edge(controller, 20, np.random.default_rng(0))
    assert compare(controller, states)["agreed"] > 30


@pytest.mark.slow
def test_the_exact_input_is_the_optimum_also_where_a_fixed_gain_is_worse_or_infeasible():
    totals = Counter()
    for seed, noise in ((4, 0.02), (18, 0.02), (20, 0.06), (50, 0.02)):
        plant, random = random_plant(seed, delay=False, most_states=3), np.random.default_rng(seed)
        problem = dataclasses.replace(
            plant.problem,
            horizon=4,
            process_noise=noise * plant.problem.state_limits.bounding_box.radius,
            measurement_noise=0 * plant.problem.measurement_noise,
        )
        controller = Controller(problem)
        controller.observe(*plant.samples(40, random))
        totals += compare(controller, near_the_edge(controller, 10, random))
    assert min(totals["worse"], totals["infeasible"]) >= 3, totals


def test_the_pendulums_cost_is_within_two_percent_of_the_true_optimum():
    assert 1 - 1e-6 < cost_over_optimum([0.5, 0], steps=30) < 1.02
