"""The audit of steps that rest on those before them."""

import dataclasses

import pytest
from small_problems import cart, find_no_plan, run

from robust_ampc_ros import Controller
from robust_ampc_ros.control.audit import Auditor

ENCODER = {"measured": ["position"], "noise": {"measurement": [0.002], "input": [0.2]}}


def steps_of(problem, monkeypatch):
    """Return a controller and its steps at rest, of which the last continues a stored policy."""
    controller = Controller(problem)
    controller.update_terminal_set()
    steps = run(controller, [0, 0], 12, error=lambda _: 0)[1]
    find_no_plan(monkeypatch)
    return controller, [*steps, controller.step(steps[-1].estimate.measurement)]


def last_finding(controller, steps):
    auditor = Auditor(controller.problem)
    assert auditor.check_terminal(controller.terminal_set, controller.envelope) == ""
    *earlier, last = (auditor.check(step, controller.envelope) for step in steps)
    assert not any(earlier)
    return last


def with_estimate(step, **changes):
    plan = dataclasses.replace(step.plan, estimate=step.estimate._replace(**changes))
    return dataclasses.replace(step, plan=plan)


@pytest.mark.parametrize("keys", [ENCODER, {"noise": {"input": [0.2]}}])
def test_no_policy_goes_on_after_a_period_without_a_state(keys, monkeypatch):
    controller, (*steps, stored) = steps_of(cart(**keys), monkeypatch)
    assert stored.source == "stored policy"
    assert last_finding(controller, [*steps, stored]) == ""
    gap = dataclasses.replace(steps[-1], plan=None, certified=False)
    assert last_finding(controller, [*steps, gap, stored])


@pytest.mark.parametrize("delay", [0, 1])
def test_an_estimate_must_be_the_observers_own(delay, monkeypatch):
    controller, (*steps, last, _) = steps_of(cart(**ENCODER, delay=delay), monkeypatch)
    estimate, (acted, bounds) = last.estimate, last.since
    assert last_finding(controller, [*steps, last]) == ""
    for tampered in (
        with_estimate(last, age=estimate.age + 5),
        with_estimate(last, radius=estimate.radius / 2),
        dataclasses.replace(last, since=(acted + 1e-12, bounds)) if delay else None,
    ):
        assert tampered is None or last_finding(controller, [*steps, tampered])
