"""The safety filter, trajectories, rate limits, and plans that are long enough to stop."""

import dataclasses
import gc

import numpy as np
import pytest
from small_problems import cart, run, sides, warm_up

from benchmarks.gallery import SAMPLES, learned_controller
from benchmarks.motion import eight_error, fast_pendulum_share, wall
from benchmarks.timing import closed_loops
from robust_ampc_ros import BadInput, Controller, load_problem
from robust_ampc_ros.control.allowed import allowed_input
from robust_ampc_ros.control.certificate import certify_plainly
from robust_ampc_ros.control.planning.fixed_gain import FixedGainQP
from robust_ampc_ros.control.planning.ideal import Ideal
from robust_ampc_ros.control.planning.search import Search
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.system import system_of

DRONE = load_problem("drone")
SMOOTH = {"state": sides(2, 2), "input": sides(4), "input_rate": [10]}


@pytest.mark.parametrize("budget", [0.0, None])
def test_full_throttle_at_a_wall_is_fast_and_ends_close(budget):
    speed, gap = wall(budget)
    assert speed >= 1.85
    assert 0 <= gap < 0.05


def test_safe_commands_pass_unchanged():
    controller, plant = learned_controller(DRONE, SAMPLES), find_plant(DRONE)
    x, random = DRONE.equilibrium_state, np.random.default_rng(0)
    for k in range(100):
        wanted = random.uniform(-1, 1, 3) - 2 * x[3:] - (x - DRONE.equilibrium_state)[:3]
        wanted = [4, -4, 4] if k == 0 else wanted
        step = controller.filter(x, wanted, 0.0)
        assert (step.certified, step.setpoint_reason) == (True, "")
        assert step.input.tolist() == list(wanted)
        x = plant(x, step.input)


def test_the_filter_gives_the_nearest_input_that_can_still_stop():
    """Braking fully from the next step on, the cart must end at the wall."""
    problem = cart()
    step = Controller(problem).filter([1.5, 1.8], [4])
    x = problem.A @ [1.5, 1.8] + problem.B @ step.input
    assert "nearest" in step.setpoint_reason
    while x[1] > 0:
        x = problem.A @ x + problem.B @ [-4]
    assert x[0] == pytest.approx(2, abs=0.008)


@pytest.mark.parametrize("wanted", [None, [], [np.nan], [np.inf], [-1e300], [1e6], [10**400]])
def test_without_a_usable_command_the_plant_comes_to_rest_nearby(wanted):
    controller = Controller(cart())
    states, steps = run(controller, [0.5, 1.5], 80, lambda _, y: controller.filter(y, wanted))
    assert warm_up(steps) == 0
    assert "rest" in steps[0].setpoint_reason
    assert abs(states[-1, 1]) < 1e-3
    assert 0.7 < states[-1, 0] < 1.5


@pytest.mark.parametrize("wanted", [[1, 2], "fast", [[1], [2]]])
def test_a_command_of_the_wrong_kind_is_refused(wanted):
    with pytest.raises(BadInput, match="wanted"):
        Controller(cart()).filter([0, 0], wanted)


def test_learning_tightens_a_figure_of_eight():
    learned, unlearned = eight_error(SAMPLES), eight_error(0)
    assert learned < 0.01
    assert unlearned > 5 * learned


@pytest.mark.parametrize("delay", [0, 2])
def test_a_trajectory_is_followed_without_lag_and_ends_as_a_setpoint(delay):
    problem, times = cart(delay=delay), np.arange(0, 4.01, 0.05)
    controller, wanted = Controller(problem), 0.5 * (1 - np.cos(times * np.pi / 4))
    controller.set_trajectory(times + 0.5, {"position": wanted})
    x, queue, positions = np.zeros(2), [np.zeros(1)] * delay, []
    for _ in range(140):
        positions.append(x[0])
        queue.append((step := controller.step(x)).input)
        x = problem.A @ x + problem.B @ queue.pop(0)
        assert (step.certified, step.setpoint_reason) == (True, "")
    assert np.abs(positions[10:91] - wanted).max() < 1e-3
    assert step.setpoint == pytest.approx([1, 0], abs=1e-6)
    controller.set_trajectory([0, 100], [[1, 0], [0, 0]])
    controller.set_reference([-1, 0])
    assert controller.step(x).setpoint == pytest.approx([-1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("size", "pace", "why"), [(3, 0.4, "leaves the limits"), (1.5, 3, "too fast")]
)
def test_an_impossible_trajectory_is_followed_as_far_as_is_certified(size, pace, why):
    controller, times = Controller(cart()), np.arange(0, 20, 0.05)
    controller.set_trajectory(times, {"position": size * np.sin(pace * times)})
    states, steps = run(controller, [0, 0], 300)
    assert warm_up(steps) == 0
    assert np.abs(states).max() <= 2
    assert states[:, 0].max() > (1.95 if size > 2 else 0.5)
    assert any(why in step.setpoint_reason for step in steps)


@pytest.mark.parametrize(
    ("times", "states", "cause"),
    [
        ([], [], "empty"),
        ([0, 0], [[0, 0], [1, 0]], "must rise"),
        ([0, np.nan], [[0, 0], [1, 0]], "nan"),
        ([0, 1], [[0, 0]], "1 values of position, but 2 times"),
        ([0, 1], {"height": [0, 1]}, "no state"),
        ([0, 1], {"position": [0, np.inf]}, "inf for position"),
        ([0, 1.7e9], {"position": [0, 1]}, "seconds from the next step"),
    ],
)
def test_a_bad_trajectory_is_refused_and_the_reference_stays(times, states, cause):
    controller = Controller(cart())
    controller.set_reference([1, 0])
    with pytest.raises(BadInput, match=cause):
        controller.set_trajectory(times, states)
    assert controller.step([0, 0]).setpoint == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize("start", [[0, 0], [1.9, 2], [50, -9]])
def test_the_rate_limit_holds_whether_or_not_a_step_is_certified(start):
    controller = Controller(cart(constraints=SMOOTH))
    act = lambda k, y: controller.filter(y, [4 * (-1) ** (k // 60)], 0.0)  # noqa: E731
    states, steps = run(controller, start, 150, act)
    inputs = np.array([[0.0]] + [step.input for step in steps])
    assert 0.49 < np.abs(np.diff(inputs, axis=0)).max() <= 0.5
    assert steps[0].certified == (start == [0, 0])
    if steps[0].certified:
        assert warm_up(steps) == 0
        assert 1.9 < states[:, 0].max() <= 2


def test_the_rate_counts_from_the_input_that_was_applied():
    controller = Controller(cart(constraints=SMOOTH))
    assert controller.filter([0, 0], [0], applied=[1.5]).input == pytest.approx([1.0], abs=1e-6)


def test_fast_sampling_keeps_the_pendulums_share():
    assert fast_pendulum_share(states=120) >= 0.38


def test_past_a_size_the_gain_stays_fixed():
    controller = learned_controller(dataclasses.replace(load_problem("paper"), horizon=150), 100)
    controller.update_terminal_set()
    step = controller.step([-1, 2])
    assert (step.certified, step.source) == (True, "fixed gain")
    assert not controller._planner._search._free.fits(np.inf)


def test_an_uncertified_filter_still_brakes_for_the_limits():
    controller = Controller(cart(noise={"input": [5]}))
    states, steps = run(controller, [0, 0], 100, lambda _, y: controller.filter(y, [4], 0.0))
    assert not any(step.certified for step in steps)
    assert 1.5 < states[:, 0].max() < 2.02


def test_the_rate_limit_holds_along_a_slanted_input_limit():
    inputs = {"H": [[1, 1], [1, -3], [-1, 0.3], [-0.2, -1]], "h": [1, 2, 1, 1]}
    problem = cart(
        inputs=["a", "b"],
        model={"continuous": True, "A": [[0, 1], [0, 0]], "B": [[0, 0], [1, 0.5]]},
        constraints={"state": sides(2, 2), "input": inputs, "input_rate": [4, 1]},
        cost={"Q": [1, 1], "R": [1, 1]},
    )
    system, last = system_of(problem), np.zeros(2)
    for wanted in np.random.default_rng(0).uniform(-3, 3, (150, 2)).repeat(20, axis=0):
        command = allowed_input(system, wanted, last, True)
        assert (np.abs(command - last) <= [0.2, 0.05]).all()
        assert (problem.input_limits.H @ command <= problem.input_limits.h + 1e-12).all()
        last = command


@pytest.mark.parametrize("reference", [None, {"angle": 1.1}])
def test_a_late_step_with_a_stored_policy_solves_at_most_one_qp(reference, monkeypatch):
    problem, counts = load_problem("pendulum"), []
    controller, plant = learned_controller(problem, 600), find_plant(problem)
    controller.update_terminal_set()
    starts = [loop[0][0] for loop in closed_loops(controller, plant, 6, 2)]
    controller.set_reference(reference)

    def counted(solve):
        def solve_and_count(*arguments):
            counts[-1] += 1
            return solve(*arguments)

        return solve_and_count

    for name in ("nearest", "soften"):
        monkeypatch.setattr(FixedGainQP, name, counted(getattr(FixedGainQP, name)))
    later = []
    for start in starts:
        x = start
        controller.reset()
        for _ in range(30):
            counts.append(0)
            x = plant(x, (step := controller.step(x, 0.0)).input)
            assert step.certified
        later += counts[-29:]
    assert max(later) == 1


def test_no_garbage_is_collected_within_a_step(monkeypatch):
    controller, plan, seen = Controller(cart()), Ideal.plan, []
    monkeypatch.setattr(Ideal, "plan", lambda *all_: seen.append(gc.isenabled()) or plan(*all_))
    for act in (controller.step, controller.explore, lambda x: controller.filter(x, [0])):
        act([0, 0])
    with pytest.raises(BadInput):
        controller.step([0])
    assert seen == [False] * 3
    assert gc.isenabled()


def test_after_an_input_far_outside_its_limits_the_next_is_within_them():
    step = Controller(cart(constraints=SMOOTH)).step([0, 0], 0.0, applied=[1e6])
    assert step.input == pytest.approx([4])
    assert step.input <= 4


def test_a_drone_that_has_learned_nothing_leaves_a_wall_when_it_is_asked_to():
    problem = load_problem("figure_of_eight")
    controller, plant, x = Controller(problem), find_plant(problem), problem.equilibrium_state
    for throttle in (-4, 4):
        for _ in range(80):
            step = controller.filter(x, [throttle, 0, 0], 0.0)
            assert step.certified
            x = plant(x, step.input)
        assert 1.9 < x[0] * np.sign(throttle) <= 2


def test_a_plan_that_goes_on_in_a_corridor_has_the_bounds_of_its_own_regions(monkeypatch):
    problem, went_on = load_problem("pendulum"), []
    controller, plant, x = learned_controller(problem, SAMPLES), find_plant(problem), np.zeros(2)
    controller.update_terminal_set()
    controller.set_reference({"angle": 0.55})
    go_on = Search.go_on
    monkeypatch.setattr(Search, "go_on", lambda *it: went_on.append(go_on(*it)) or went_on[-1])
    for k in range(150):
        x = x - [0.1 * (k == 100), 0]  # a jump, which a plant without an observer may make
        step = controller.step(x, 0.0)
        assert step.certified
        x = plant(x, step.input)
    plans = [plan for plan in went_on if plan]
    assert len(plans) > 50
    for plan in plans:
        regions, bounds, _ = plan.outlook
        assert bounds.widen(1e-12).contains(controller.envelope.over(regions))
        policy = plan.response, plan.estimate, plan.offsets, plan.outlook
        assert certify_plainly(*policy, plan.input).holds
    assert x == pytest.approx([0.55, 0], abs=5e-3)
    assert not controller.step([1.1, 3.0], 0.0).certified
