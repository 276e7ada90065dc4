"""Says why no plan from an estimate could be certified."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.observer import Readings
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.reach import Reach
from robust_ampc_ros.problem.system import System

WARMING_UP = "the observer is warming up"


def explain(reach: Reach, effort: Plan, observer: Readings) -> str:
    """Return the most certain cause, given the best effort under the reachable sets' bounds."""
    prediction, estimate, (_, bounds, nominal) = (
        effort.response.prediction,
        effort.estimate,
        effort.outlook,
    )
    system, N = prediction.system, prediction.system.horizon
    problem, (R, size) = system.problem, system.rows.shape
    of_state = np.where(system.rows[:, system.n :].any(axis=1), np.nan, 1.0)
    warming = not observer.is_warm
    y, error = np.append(estimate.state, effort.input), np.zeros(size)
    y[list(problem.sensors)], error[list(problem.sensors)] = (
        estimate.measurement,
        problem.measurement_noise,
    )
    unseen = np.delete(system.rows[:, : system.states], problem.sensors, axis=1).any(axis=1)
    now = np.nan_to_num(y) @ system.rows.T * of_state * np.where(unseen & warming, np.nan, 1.0)
    if text := _breach(system, now[None], now[None], "is", np.abs(system.rows) @ error):
        return text
    if not warming:
        best_case = reach.uncut(estimate, nominal)
        sides = zip(best_case, best_case.image(system.rows[size:]), strict=True)
        least, most = map(np.hstack, sides)
        if text := _breach(system, least, most, "would reach"):
            return text
    if not bounds.is_finite():
        return "nothing bounds d yet: it needs a sample, a `known` point or a `bound`"
    if not prediction.forever:
        return "there is no terminal set yet"
    if warming:
        return _warming_up(effort)
    path = effort.course[:N] @ system.rows.T * of_state
    if text := _breach(system, path, path, "would reach"):
        return text
    unmoved = np.where(np.abs(system.rows[:, : system.n] @ system.B).sum(axis=1), np.nan, of_state)
    low, high = (side[: 2 * R].reshape(2, R) * [of_state, unmoved] for side in effort.verdict.rows)
    return _breach(system, high, low, "could reach") or (
        "no plan keeps the limits and reaches the terminal set, or another place of rest, within "
        f"{system.length} steps for every d and noise within the bounds. A longer horizon or "
        "tighter bounds would help"
    )


def _warming_up(effort: Plan) -> str:
    estimate, system = effort.estimate, effort.response.prediction.system
    if not estimate.age:
        return f"{WARMING_UP}: it needs more measurements in a row that fit the problem"
    state = int(np.argmax(estimate.radius / system.scale[: system.states]))
    name, radius = system.names[state], estimate.radius[state]
    return f"{WARMING_UP}: {name} is known only to within {radius:.3g}"


def _breach(system: System, high: Array, low: Array, verb: str, error: Array | None = None) -> str:
    """Describe the first step and row at which `high` is above its limit, or `low` below."""
    limits = system.row_limits if error is None else system.row_limits.widen(-error)
    over, under = high - limits.upper, limits.lower - low
    excess = np.fmax(over, under) / system.row_scale
    steps = np.flatnonzero((excess > 0).any(axis=1))
    if not len(steps):
        return ""
    step = int(steps[0])
    row = int(np.nanargmax(excess[step]))
    above = over[step, row] > 0
    limit, value = (
        (limits.upper if above else limits.lower)[row],
        (high if above else low)[step, row],
    )
    digits = next((d for d in range(3, 17) if f"{value:.{d}g}" != f"{limit:.{d}g}"), 17)
    when = f" at step {step}" if step else ""
    noisy = " less the measurement noise" if error is not None and error[row] else ""
    return (
        f"{system.row_name(row)} {verb} {value:.{digits}g}{when}, "
        f"{'above' if above else 'below'} its limit{noisy} of {limit:.{max(digits, 4)}g}"
    )
