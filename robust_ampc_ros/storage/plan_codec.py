"""Between a step and its two messages, Plan and Certificate, in the manner of `codec`."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.audit import true_regions
from robust_ampc_ros.control.certificate import Response
from robust_ampc_ros.control.estimate import Estimate, bounds_in
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.control.reach import Outlook
from robust_ampc_ros.control.step import Step
from robust_ampc_ros.control.terminal.terminal_set import TerminalSet
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.problem.feedback import gain_for
from robust_ampc_ros.problem.loop import Loop
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import system_of
from robust_ampc_ros.sets.box import Box
from robust_ampc_ros.storage.codec import (
    Fields,
    box_fields,
    check_fingerprint,
    read_array,
    read_box,
)

_NOTHING = np.zeros(0)
_POLICY = ("state", "offsets", "feedback", "bounds_lower", "bounds_nominal", "bounds_upper")
_TUBE = ("region_lower", "region_upper", "path", "tube_lower", "tube_upper")


def plan_fields(problem: Problem, step: Step, mode: str, solve_time: float) -> Fields:
    plan, arrays = step.plan, [_NOTHING] * len(_POLICY + _TUBE)
    if plan is not None:
        (regions, bounds, nominal), feedback = plan.outlook, plan.feedback
        steps = [bounds.lower, nominal, bounds.upper, *regions, plan.path, *plan.tube]
        offsets = plan.offsets[: problem.horizon] + _origin_offset(plan.response.prediction.loop)
        arrays = [plan.state, offsets, _NOTHING if feedback is None else feedback]
        arrays += [rows[: problem.horizon] for rows in steps]
    return {
        "fingerprint": problem.fingerprint,
        "mode": mode,
        "input": step.input,
        "certified": step.certified,
        "reason": step.reason,
        "source": step.source,
        "margin": float(step.margin),
        "solve_time": float(solve_time),
        "setpoint": step.setpoint,
        "setpoint_reason": step.setpoint_reason,
        "envelope_version": step.envelope_version,
        "terminal_id": step.terminal.id if step.terminal else "",
        **{name: array.ravel() for name, array in zip(_POLICY + _TUBE, arrays, strict=True)},
    }


def certificate_fields(step: Step) -> Fields | None:
    """Return the fields of the Certificate message, or None for a step without a state."""
    if (plan := step.plan) is None:
        return None
    estimate, (regions, bounds, nominal) = plan.estimate, plan.outlook
    later = slice(estimate.loop.system.horizon, None)
    acted, assumed = step.since or (_NOTHING, np.zeros((2, 1, 0)))
    box = estimate.box
    return {
        "measurement": estimate.measurement,
        "lower": box.lower,
        "nominal": box.clip(estimate.state[: len(estimate.radius)]),
        "upper": box.upper,
        "wanted": _NOTHING if step.wanted is None else step.wanted,
        "estimate_age": estimate.age,
        "radius": estimate.radius,
        "doubt": estimate.doubt,
        "observer_gain": estimate.loop.L.ravel(),
        "acted": acted,
        **box_fields("assumed", bounds_in(assumed)),
        "policy_age": plan.age,
        "offsets": plan.offsets.ravel(),
        **box_fields("bounds", bounds.row(later)),
        "bounds_nominal": nominal[later].ravel(),
        **box_fields("region", regions.row(later)),
    }


def read_step(
    problem: Problem, message: Any, certificate: Any, terminals: Mapping[str, TerminalSet]
) -> Step:
    """Return the recorded step. Its plan's verdict and tube are worked out anew.

    `certificate` is None for a step without a state, and for those of the first release.
    """
    check_fingerprint("plan", message, problem.fingerprint)
    system, terminal = system_of(problem), terminals.get(message.terminal_id)
    step = Step(
        read_array(message, "input", system.m),
        bool(message.certified),
        message.reason,
        message.source,
        read_array(message, "setpoint", -1),
        message.setpoint_reason,
        int(message.envelope_version),
        None,
        terminal,
    )
    if not len(message.state):
        return step
    N, n, m, finite = system.horizon, system.n, system.m, step.certified
    L = np.eye(system.states)
    if certificate is not None and problem.measured is not None:
        L = read_array(certificate, "observer_gain", system.states, len(problem.sensors))
    weights = terminal.weights if terminal else ()
    response = _response(problem, weights, L.tobytes(), terminal is not None, certificate is None)
    loop, state = response.prediction.loop, read_array(message, "state", n, finite=finite)
    if len(message.feedback):
        response = Response(response.prediction, read_array(message, "feedback", N * m, N * n))
    outlook = _outlook(problem, message, N, finite)
    offsets = read_array(message, "offsets", N, m, finite=finite) - _origin_offset(loop)
    estimate = Estimate(
        state, problem.measurement_noise.copy(), _NOTHING, state[: system.states], 1, loop
    )
    if certificate is not None:
        later = _outlook(problem, certificate, len(system.edges) - N, finite)
        estimate = _estimate(certificate, estimate, response, finite)
        shown, offsets = (
            offsets,
            read_array(certificate, "offsets", system.length + 1, m, finite=finite),
        )
        near = 1e-15 * (np.abs(shown) + np.abs(_origin_offset(loop)))
        # The Plan's offsets count. The Certificate only restores the digits that they lost.
        offsets[:N] = np.where(np.abs(shown - offsets[:N]) <= near, offsets[:N], shown)
        if len(certificate.acted):
            assumed = read_box(certificate, "assumed", system.E.shape[1], finite=False)
            step.since = read_array(certificate, "acted", m), np.array(assumed.row(None))
        step.wanted = read_array(certificate, "wanted", m) if len(certificate.wanted) else None
    elif terminal is not None and terminal.first_release:
        outlook = outlook._replace(regions=true_regions(problem, outlook.regions))
        rows = np.zeros(len(system.edges) - N, dtype=int)
        region, bounds = (
            b.row(None).row(rows) for b in (true_regions(problem, terminal.region), terminal.bounds)
        )
        later, rest = (
            Outlook(region, bounds, bounds.centre),
            system.stack(terminal.state, terminal.input),
        )
        offsets = np.vstack([offsets, *[loop.offset(rest)] * (system.length + 1 - N)])
    else:
        raise BadInput("its Certificate message is missing")
    joined = (
        Box(*map(np.vstack, zip(*pair, strict=True)))
        for pair in zip(outlook[:2], later[:2], strict=True)
    )
    outlook = Outlook(next(joined), next(joined), np.vstack([outlook.nominal, later.nominal]))
    with np.errstate(over="ignore", invalid="ignore"):
        step.plan = Plan.checked(response, estimate, offsets, outlook)
    step.plan.age = 0 if certificate is None else int(certificate.policy_age)
    return step


def _origin_offset(loop: Loop) -> Array:
    """Return what turns offsets for deviations into those of u = K x + offset."""
    home, n = loop.system.equilibrium, loop.system.n
    return np.asarray(home[n:] - loop.K @ home[:n])


@lru_cache(maxsize=4)
def _response(
    problem: Problem, weights: tuple[int, ...], L: bytes, forever: bool, strict: bool
) -> Response:
    system = system_of(problem)
    gain = np.frombuffer(L).reshape(system.states, -1)
    return Response(
        Prediction(Loop(system, gain_for(system, weights), gain, weights), forever, strict)
    )


def _outlook(problem: Problem, message: Any, stages: int, finite: bool) -> Outlook:
    system = system_of(problem)
    return Outlook(
        read_box(message, "region", stages, len(system.scale), finite=finite),
        read_box(message, "bounds", stages, system.E.shape[1], finite=finite),
        read_array(message, "bounds_nominal", stages, system.E.shape[1], finite=finite),
    )


def _estimate(message: Any, plain: Estimate, response: Response, finite: bool) -> Estimate:
    system = plain.loop.system
    plain = plain._replace(
        measurement=read_array(message, "measurement", len(system.problem.sensors))
    )
    if system.problem.measured is None:
        return plain
    doubts = len(response.spreads) - len(system.edges) * system.E.shape[1]
    return plain._replace(
        radius=read_array(message, "radius", system.states, finite=finite),
        doubt=read_array(message, "doubt", doubts, finite=finite),
        age=int(message.estimate_age),
    )
