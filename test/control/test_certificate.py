import dataclasses
import itertools

import numpy as np
import pytest

from benchmarks.gallery import learned_controller
from benchmarks.random_plants import random_plant
from robust_ampc_ros import load_problem
from robust_ampc_ros.control.audit import Auditor
from robust_ampc_ros.control.certificate import Response, certify
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.learning.reach import Outlook
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box


@pytest.fixture(scope="module")
def controller():
    learned = learned_controller(load_problem("paper"), 200)
    learned.update_terminal_set()
    return learned


@pytest.fixture
def step(controller):
    controller.reset()
    return controller.step([-1, 2])


@pytest.mark.parametrize("seed", range(8))
def test_the_worst_case_is_that_of_the_vertices(seed):
    problem = dataclasses.replace(random_plant(seed, most_states=2).problem, horizon=3)
    system, random = System(problem), np.random.default_rng(seed)
    n, m, p, states = system.n, system.m, system.E.shape[1], len(problem.states)
    causal = np.kron(np.tril(np.ones((3, 3)), -1), np.outer(system.scale[n:], 1 / system.scale[:n]))
    feedback, offsets = causal * random.normal(size=causal.shape), random.normal(size=(3, m))
    lower, nominal, upper = np.sort(random.normal(size=(3, 3, p)), axis=0)
    start = random.uniform(*system.box)[:n]

    seen, noise = [], system.noise[:states]
    sides = zip(
        np.hstack([lower, [-noise] * 3])[:2].flat,
        np.hstack([upper, [noise] * 3])[:2].flat,
        strict=True,
    )
    for corner in itertools.product(*sides):
        x, queue, surprises, rows = (
            start[:states],
            list(start[states:].reshape(-1, m)),
            np.zeros((3, n)),
            [],
        )
        for k, values in enumerate(np.vstack([np.reshape(corner, (2, -1)), np.zeros(p + states)])):
            whole = np.concatenate([x, *queue])
            queue.append(
                system.K @ whole + offsets[k] + (feedback @ surprises.ravel())[k * m : (k + 1) * m]
            )
            rows.append(np.append(whole, queue[-1]))
            d = problem.directions @ values[:p] + values[p:]
            surprises[k, :states] = d - problem.directions @ nominal[k]
            x = problem.A @ x + problem.B @ queue.pop(0) + problem.drift + d
        seen.append(rows)

    response = Response(Prediction(system, None), feedback)
    tube = response.tube(
        response.worst_case(start, offsets, Outlook(None, Box(lower, upper), nominal))
    )
    truth = Box(np.min(seen, axis=0), np.max(seen, axis=0))
    assert np.allclose(tube, truth, rtol=1e-8, atol=1e-8)
    assert Box(tube.lower[1:], tube.upper[1:]).contains(Box(truth.lower[1:], truth.upper[1:]))


def test_each_condition_of_the_certificate_can_fail_it(step):
    plan = step.plan
    response, state, offsets, outlook = plan.response, plan.state, plan.offsets, plan.outlook
    assert certify(response, state, offsets, outlook).holds
    anywhere = outlook._replace(regions=outlook.regions.widen(np.inf))
    system, terminal = response.prediction.system, plan.terminal
    tiny = dataclasses.replace(terminal, h=terminal.h / 100)
    peeking = np.zeros((3, 6))
    peeking[1, 2] = 1e-9
    broken = {
        "input limit": (response, state, offsets - [[0.2], [0], [0]], anywhere),
        "state limit": (response, state - [1e-12, 0], offsets, anywhere),
        "wider bounds": (
            response,
            state,
            offsets,
            anywhere._replace(bounds=outlook.bounds.widen(0.1)),
        ),
        "crossed bounds": (
            response,
            state,
            offsets,
            anywhere._replace(bounds=Box(*outlook.bounds[::-1])),
        ),
        "above its region": (
            response,
            state,
            offsets,
            outlook._replace(regions=Box(plan.path - np.inf, plan.path)),
        ),
        "below its region": (
            response,
            state,
            offsets,
            outlook._replace(regions=Box(plan.path, plan.path + np.inf)),
        ),
        "terminal set": (Response(Prediction(system, tiny)), state, offsets, outlook),
        "no terminal set": (Response(Prediction(system, None)), state, offsets, outlook),
        "causality": (Response(response.prediction, peeking), state, offsets, outlook),
        "nan": (response, state, offsets * np.nan, outlook),
    }
    assert [name for name, case in broken.items() if certify(*case).holds] == []


def test_the_audit_finds_each_kind_of_tampering(controller, step):
    plan, envelope = step.plan, controller.envelope

    def verdict(tampered, terminal=plan.terminal):
        auditor = Auditor(controller.problem)
        return auditor.check_terminal(terminal, envelope) or auditor.check(tampered, envelope)

    def with_plan(offsets, outlook):
        return dataclasses.replace(
            step, plan=Plan(plan.response, plan.state, offsets, outlook, plan.verdict)
        )

    narrow = plan.outlook._replace(
        bounds=plan.outlook.bounds.widen(-0.1 * plan.outlook.bounds.radius)
    )
    assert verdict(step) == ""
    assert "not that of its policy" in verdict(dataclasses.replace(step, input=step.input + 1e-6))
    assert "does not keep the limits" in verdict(with_plan(plan.offsets + 1, plan.outlook))
    assert "do not follow" in verdict(with_plan(plan.offsets, narrow))
    assert "not invariant" in verdict(
        step, dataclasses.replace(plan.terminal, h=plan.terminal.h * 1.001)
    )
    assert "do not follow" in verdict(
        step, dataclasses.replace(plan.terminal, bounds=plan.terminal.bounds.widen(-0.01))
    )
