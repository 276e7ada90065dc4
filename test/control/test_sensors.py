"""Noisy sensors, states without one, and what people know about their plants."""

import copy
import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from small_problems import cart, find_no_plan, integrator, run, sides, warm_up

from benchmarks.campaign import nominal_problem
from benchmarks.random_plants import random_plant, with_real_sensors
from robust_ampc_ros import AssumptionViolated, BadInput, Controller, load_problem
from robust_ampc_ros.control.planning.corridor import Corridors
from robust_ampc_ros.control.start import Start
from robust_ampc_ros.problem.feedback import loop_of
from robust_ampc_ros.sets.box import Box

ENCODER = {"measured": ["position"], "noise": {"measurement": [0.002], "input": [0.2]}}


def ready(problem, reference=None):
    controller = Controller(problem)
    controller.update_terminal_set()
    controller.set_reference(reference)
    return controller


def holds_the_truth(states, steps):
    return all(
        ((step.estimate.lower - 1e-12 <= x) & (x <= step.estimate.upper + 1e-12)).all()
        for x, step in zip(states, steps, strict=False)
    )


@pytest.mark.parametrize("noise", [0.06, 0.1])
def test_a_noisy_integrator_is_certified_at_its_reference(noise):
    states, steps = run(ready(integrator(noise={"measurement": [noise]}), [0.8]), [0], 300)
    assert warm_up(steps) == 0
    assert states[100:].mean() == pytest.approx(0.8, abs=0.02)


def test_a_sensor_that_hides_the_limit_and_then_shows_it_costs_no_certificate():
    controller = ready(integrator(noise={"measurement": [0.1]}), [5])
    states, steps = run(controller, [0], 200, error=lambda k: 1 if k % 50 > 45 else -1)
    assert warm_up(steps) == 0
    assert 0.95 < states.max() <= 1
    assert "stored policy" in {step.source for step in steps}


def test_a_sweep_over_states_certifies_none_that_could_be_outside():
    controller = ready(integrator(noise={"measurement": [0.06]}))
    for stride in (0.0007, 0.007):
        for y in np.arange(0.7, 1, stride):
            assert controller.step([y]).certified == (y + 0.06 <= 1)


def test_best_effort_follows_the_reference():
    controller = Controller(integrator(noise={"measurement": [0.1], "process": [0.2]}))
    controller.set_reference([0.8])
    states, steps = run(controller, [0], 200)
    assert {step.reason for step in steps[:5]} == {"there is no terminal set yet"}
    assert states[100:].mean() == pytest.approx(0.8, abs=0.05)


def test_the_observer_warms_up_says_so_and_holds_the_truth():
    problem = cart(**ENCODER)
    controller = ready(problem, {"position": 1.9})
    states, steps = run(
        controller, [-1, 1], 200, push=lambda k, x: problem.B @ [0.2 * (-1) ** (k // 9)]
    )
    assert 1 <= warm_up(steps) <= 5
    assert "warming up" in steps[0].reason
    assert holds_the_truth(states, steps)
    assert (steps[-1].estimate.upper - steps[-1].estimate.lower < [0.0041, 0.15]).all()
    assert states[:, 0].max() <= 2


def test_a_start_outside_the_limits_of_a_hidden_state_is_not_certified():
    states, steps = run(ready(cart(**ENCODER)), [-1.5, 3], 60)
    assert warm_up(steps) > 2
    assert all(abs(x[1]) <= 2 for x, step in zip(states, steps, strict=False) if step.certified)


def test_the_first_box_is_just_wide_enough_for_every_corner_of_the_noise_and_of_g():
    block = {"direction": [0.01, 0.3], "depends_on": ["position"], "lipschitz": 1}
    problem = cart(**ENCODER, uncertainty=[block])
    start, bounds = Start(loop_of(problem)), Box(np.array([0.1]), np.array([0.3]))
    x, u, shares = np.array([0.4, -0.7]), np.array([1.5]), []
    for first, second, w, g in itertools.product(*[(-0.002, 0.002)] * 2, (-0.2, 0.2), (0.1, 0.3)):
        after = problem.A @ x + problem.B @ (u + w) + g * np.array(block["direction"])
        box = start.box([(x[:1] + first, u, None), (after[:1] + second, u, bounds)])
        shares.append(np.abs(after - box.centre) / box.radius)
    assert np.max(shares) <= 1
    assert np.max(shares, axis=0) == pytest.approx([1, 1], abs=1e-3)


def test_a_late_step_does_not_search_corridors_while_the_observer_warms_up(monkeypatch):
    problem, plan, tried = load_problem("measured_pendulum"), Corridors.plan, []
    monkeypatch.setattr(Corridors, "plan", lambda *it: tried.append(1) or plan(*it))
    for reference in (None, {"position": 3.2}):
        _, steps = run(ready(problem, reference), problem.equilibrium_state, 4)
        assert all("warming up" in step.reason for step in steps)
    assert not tried
    assert warm_up(run(ready(problem), problem.equilibrium_state, 30)[1]) < 15


def test_a_bump_restarts_the_observer():
    states, steps = run(ready(cart(**ENCODER)), [0, 0], 80, push=lambda k, x: [0.3 * (k == 40), 0])
    assert not steps[41].certified
    assert steps[-1].certified
    assert holds_the_truth(states[41:], steps[41:])


@pytest.mark.parametrize("outlier", [1.0, 1e3, 1e30])
def test_one_wild_measurement_is_not_taken_for_a_steady_push(outlier):
    controller = ready(cart(**ENCODER), {"position": 0.5})
    states, steps = run(controller, [0.5, 0], 120, error=lambda k: (k == 60) * outlier / 0.002)
    assert not steps[60].certified
    assert all(step.certified for step in steps[65:])
    assert np.abs(states[:, 0] - 0.5).max() < 0.15


def test_the_observer_uses_the_input_that_was_applied():
    problem, random = cart(**ENCODER), np.random.default_rng(0)
    controller, x, u = ready(problem), np.zeros(2), None
    for k in range(60):
        step = controller.step(x[:1], applied=u)
        assert holds_the_truth([x], [step])
        assert step.certified == (k > 0)
        u = random.uniform(-2, 2, 1) - x.sum()
        x = problem.A @ x + problem.B @ u
    with pytest.raises(BadInput, match="applied"):
        controller.step([0], applied=[1, 2])
    with pytest.raises(BadInput, match=r"needs 1 \(position\)"):
        controller.step([0, 0])


def test_a_stored_policy_ends_when_another_input_is_applied(monkeypatch):
    controller = ready(cart(**ENCODER))
    run(controller, [0, 0], 10, error=lambda _: 0)
    find_no_plan(monkeypatch)
    step = controller.step([0])
    assert step.source == "stored policy"
    assert controller.step([0], applied=step.input).source == "stored policy"
    assert not controller.step([0], applied=[0.01]).certified


@pytest.mark.parametrize("keys", [ENCODER, {"noise": {"input": [0.2]}}])
@pytest.mark.parametrize("reference", [None, {"position": 1}])
def test_a_steady_push_that_counts_as_noise_leaves_no_offset(keys, reference):
    problem = cart(**keys)
    controller = ready(problem, reference)
    states, steps = run(
        controller, [0, 0], 400, push=lambda *_: problem.B @ [0.19], error=lambda _: 0
    )
    assert warm_up(steps) <= 1
    assert states[-1] == pytest.approx([1 if reference else 0, 0], abs=1e-4)


def test_a_state_without_limits_or_cost_goes_far():
    constraints = {"state": sides(None, 2), "input": sides(4)}
    controller = ready(
        cart(constraints=constraints, cost={"Q": [1, 0], "R": [0.1]}, **ENCODER), {"position": 60}
    )
    states, steps = run(controller, [0, 0], 750)
    assert warm_up(steps) <= 3
    assert np.abs(states[:, 1]).max() <= 2
    assert states[-1, 0] == pytest.approx(60, abs=0.02)


@pytest.mark.parametrize("keys", [{}, {"measured": ["position"]}])
def test_a_block_with_a_bound_is_no_worse_than_noise(keys):
    sensors = {"measurement": [0.002] * len(keys.get("measured", "xv"))}
    block = {"direction": cart().B[:, 0].tolist(), "lipschitz": 50, "bound": 1.5}
    as_noise = ready(cart(**keys, noise=sensors | {"input": [1.5]}))
    as_block = ready(cart(**keys, noise=sensors, uncertainty=[block]))
    states = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    verdicts = np.array([[not c._planner.refusal(x) for c in (as_noise, as_block)] for x in states])
    assert verdicts[:, 0].sum() > 10
    assert (verdicts[:, 1] >= verdicts[:, 0]).all()


@pytest.mark.parametrize("origin", [2e6, 5e6])
def test_limits_far_from_zero_behave_as_those_about_zero(origin):
    runs = []
    for centre in (0, origin):
        problem = cart(
            dt=0.1,
            horizon=10,
            cost={"Q": [10, 0.1], "R": [0.001]},
            constraints={"state": sides(2, 2, centre=[centre, 0]), "input": sides(4)},
            equilibrium={"state": [centre, 0]},
            uncertainty=[{"lipschitz": 0, "known": [{"at": [centre, 0], "value": [0, 0]}]}],
        )
        controller, runs = ready(problem), [*runs, []]
        for start in np.random.default_rng(0).uniform(-1.4, 1.4, (20, 2)):
            controller.reset()
            states, steps = run(controller, np.add(start, [centre, 0]), 30, learn=True)
            assert warm_up(steps) == 0
            runs[-1].append(states - [centre, 0])
    assert np.allclose(*runs, atol=1e-4)


def test_a_refutation_that_was_cleared_between_two_steps_ends_the_stored_policy(monkeypatch):
    controller = ready(cart(**ENCODER))
    run(controller, [0, 0], 10, error=lambda _: 0)
    find_no_plan(monkeypatch)
    assert controller.step([0]).source == "stored policy"
    with pytest.raises(AssumptionViolated):
        controller.observe(np.zeros(20), np.zeros(20), np.eye(20)[-1], follows=True)
    controller.clear_refutation()
    assert "warming up" in controller.step([0]).reason


def test_a_stored_policy_never_sends_an_input_beyond_its_limit():
    plan = ready(cart(noise={"input": [1.0]})).step([1.9, -0.1], 0.0).plan
    following = plan.estimate._replace(state=plan.course[1, :2])
    assert plan.continued(following) is not None
    assert dataclasses.replace(plan, offsets=plan.offsets + 9).continued(following) is None


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_controller_shares_no_bounds_with_it(twin_of):
    block = {"direction": [1], "depends_on": ["x"], "lipschitz": 0.001}
    problem = integrator(
        model={"A": [[1.2]], "B": [[1]]},
        constraints={"state": sides(5), "input": sides(1)},
        horizon=2,
        uncertainty=[block],
    )
    first, x = Controller(problem), np.linspace(-4.9, 4.9, 50)
    twin = twin_of(first)
    for controller, push in ((first, 0.6), (twin, -0.6)):
        controller.observe(x, 0 * x, 1.2 * x + push)
        controller.update_terminal_set()
    # Full input holds the first plant only below x = 2, and the second below 8.
    assert not first.step([2.2], 0.0).certified
    assert twin.step([2.2], 0.0).certified
    assert twin_of(twin).step([1.5], 0.0).certified


def test_a_noisy_plant_with_no_limit_on_any_state_has_a_terminal_set():
    limits = {"state": sides(None, None), "input": sides(1)}
    noise = {"measurement": [0.01, 0.02], "process": [0, 0.001]}
    assert ready(cart(dt=0.02, constraints=limits, noise=noise)).step([0.1, 0], 0.0).certified


@pytest.mark.parametrize("seed", [13, 16, 22, 25])
def test_sensors_without_any_noise_get_a_stable_observer(seed):
    plant = with_real_sensors(random_plant(seed), np.random.default_rng([seed, 1]))
    problem = nominal_problem(plant.problem)
    seen = loop_of(problem).L @ np.eye(len(problem.states))[list(problem.sensors)]
    assert np.abs(np.linalg.eigvals(problem.A - seen @ problem.A)).max() < 1
