import dataclasses
from collections import Counter

import numpy as np
import pytest
from small_problems import find_no_plan

from benchmarks.campaign import FAULTS, TASKS, edge_state, trial
from benchmarks.gallery import learned_controller
from benchmarks.quality import drive, explored_share
from benchmarks.random_plants import corner, random_plant
from robust_ampc_ros import BadInput, Controller, load_problem
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.sets.polytope import Polytope

PAPER = load_problem("paper")


@pytest.fixture
def controller():
    learned = learned_controller(PAPER, 200)
    learned.update_terminal_set()
    return learned


@pytest.mark.slow
def test_a_part_of_the_safety_campaign():
    counts = sum((trial(seed, episodes=1, audit=True) for seed in range(18)), Counter())
    assert {fault: counts[fault] for fault in FAULTS} == dict.fromkeys(FAULTS, 0)
    assert min(counts[f"steps: {task}"] for task in (*TASKS, "hidden states", "rate limit")) > 400


@pytest.mark.slow
def test_the_campaign_catches_a_nominal_mpc():
    assert sum(trial(seed, nominal=True, episodes=1)["violations"] for seed in range(8)) > 0


@pytest.mark.parametrize("seed", range(12))
def test_the_stored_policy_stays_certified_when_no_search_succeeds(seed, monkeypatch):
    plant, random = random_plant(seed), np.random.default_rng(seed)
    problem, controller = plant.problem, Controller(plant.problem)
    controller.observe(*plant.samples(100, random))
    controller.update_terminal_set()
    measured = edge_state(controller, random, None)
    x = measured + corner(problem.measurement_noise, random)
    controller.reset()
    queue = [problem.equilibrium_input] * problem.delay + [controller.step(measured).input]
    find_no_plan(monkeypatch)
    for _ in range(60):
        x = plant.advance(x, queue.pop(0), random)
        step = controller.step(plant.measure(x, random))
        queue.append(step.input)
        assert (step.certified, step.source) == (True, "stored policy")
        assert problem.state_limits.contains(x)
        assert problem.input_limits.contains(step.input)


def test_after_a_jump_the_old_plan_and_bounds_count_for_nothing(controller):
    fresh = controller.step([1.2, -0.9])
    controller.step([-1, 2])
    again = controller.step([1.2, -0.9])
    assert np.array_equal(again.disturbance.upper, fresh.disturbance.upper)
    assert again.input == pytest.approx(fresh.input, abs=1e-9)
    assert not controller.step([1.3, 2.9]).certified


def test_bounds_along_the_horizon_hold_for_any_inputs_and_lie_in_the_last_steps(controller):
    plant, random, x, last = find_plant(PAPER), np.random.default_rng(0), np.array([-1, 2.0]), None
    for _ in range(5):
        step = controller.step(x)
        bounds = step.disturbance
        for inputs in random.uniform(-4, 1, (200, 3, 1)):
            state = x
            for k, u in enumerate(inputs):
                if not PAPER.state_limits.contains(state):
                    break
                d = 0.05 * np.array([np.arctan(state[0]), state[1]])
                assert ((bounds.lower[k] <= d) & (d <= bounds.upper[k])).all()
                state = plant(state, u)
        if last is not None:
            assert (bounds.lower[:-1] >= last.lower[1:]).all()
            assert (bounds.upper[:-1] <= last.upper[1:]).all()
        x, last = plant(x, step.input), bounds


@pytest.mark.parametrize(("x", "certified"), [([-0.9995, 0.6], False), ([-0.9985, 0.6], True)])
def test_a_measurement_within_its_error_of_a_limit_is_not_certified(x, certified):
    controller = learned_controller(
        dataclasses.replace(PAPER, measurement_noise=np.full(2, 0.001)), 200
    )
    controller.update_terminal_set()
    assert controller.step(x).certified == certified


def test_the_printed_example_gets_a_reason():
    controller = learned_controller(load_problem("paper_printed"), 300)
    controller.update_terminal_set()
    step = controller.step([-1, 2])
    assert (step.certified, step.reason) == (
        False,
        "x1 would reach 1.76 at step 1, above its limit of 1",
    )
    assert step.disturbance.lower.shape == (3, 2)


@pytest.mark.parametrize("x", [[1.5, 0], [0, -7], [1e9, -1e9], [1e308, 1e308], [-1e308, 1e308]])
@pytest.mark.parametrize("samples", [0, 50])
def test_any_finite_state_gets_an_allowed_input_and_a_reason(x, samples):
    controller = learned_controller(PAPER, samples)
    if samples:
        controller.update_terminal_set()
    for act in (controller.step, controller.explore):
        step = act(x)
        assert not step.certified
        assert "its limit" in step.reason
        assert PAPER.input_limits.contains(step.input)


def test_best_effort_brings_a_pushed_plant_back(controller):
    x, plant, certified = np.array([1.6, -0.6]), find_plant(PAPER), []
    for _ in range(8):
        step = controller.step(x)
        x = plant(x, step.input)
        certified.append(step.certified)
    assert (certified[0], certified[-1]) == (False, True)


@pytest.mark.parametrize(
    ("x", "budget"), [([0], None), ([0, np.nan], None), ([0, 0], -1), ([0, 0], np.nan)]
)
def test_bad_arguments_are_refused(controller, x, budget):
    with pytest.raises(BadInput):
        controller.step(x, budget)


def test_limits_and_terminal_sets_cannot_be_edited_in_place(controller):
    terminal = controller.terminal_set
    for array in (PAPER.A, PAPER.state_limits.h, terminal.h, terminal.region.upper):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.filterwarnings("error")
def test_the_largest_floats_get_a_finite_input(controller):
    for act in (controller.step, controller.explore):
        step = act([1.7e308, -1.7e308])
        assert not step.certified
        assert PAPER.input_limits.contains(step.input)


def test_safe_exploration_shrinks_the_bounds_to_a_twentieth():
    assert explored_share(["position"]) < 0.05


def test_without_a_terminal_set_nothing_is_excited():
    step = Controller(PAPER).explore([0, 0])
    assert not step.certified
    assert step.input == pytest.approx([0])


def test_the_result_does_not_depend_on_the_units_of_a_state():
    problem, runs = load_problem("pendulum"), []
    plant, block = find_plant(problem), problem.blocks[0]
    samples = np.random.default_rng(0).uniform([-1.2, -4, -6], [1.2, 4, 6], (400, 3))
    following = np.array([plant(row[:2], row[2:]) for row in samples])
    for units in (np.ones(2), np.array([1e4, 1e-3])):
        arguments = np.append(units, 1)[list(block.arguments)]
        scaled = dataclasses.replace(
            problem,
            A=problem.A * units[:, None] / units,
            B=problem.B * units[:, None],
            Q=problem.Q / np.outer(units, units),
            state_limits=Polytope(problem.state_limits.H / units, problem.state_limits.h),
            blocks=(
                dataclasses.replace(
                    block,
                    directions=block.directions * units[:, None],
                    lipschitz=block.lipschitz / arguments,
                ),
                *problem.blocks[1:],
            ),
        )
        controller = Controller(scaled)
        controller.observe(samples[:, :2] * units, samples[:, 2:], following * units)
        controller.update_terminal_set()
        x, u = drive(
            controller, lambda x, u, units=units: plant(x / units, u) * units, [0.5, 0] * units, 20
        )
        runs.append(np.hstack([x[1:] / units, u]))
    assert np.allclose(*runs, atol=1e-6)
