"""Says why no plan from a state could be certified."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.learning.reach import Reach
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box


def explain(reach: Reach, effort: Plan) -> str:
    """Return the most certain cause, given the best effort under the reachable sets' bounds."""
    system, (_, bounds, nominal) = effort.response.prediction.system, effort.outlook
    best_case = reach.uncut(effort.state, Box(nominal, nominal))
    slanted = system.rows[len(system.scale) :]
    now = np.append(effort.state, effort.input) @ system.rows.T
    now[system.rows[:, system.n :].any(axis=1)] = np.nan
    whatever = Box(*map(np.hstack, zip(best_case, best_case.image(slanted), strict=True)))
    text = _breach(system, now[None], now[None], "is") or _breach(system, *whatever, "would reach")
    if text:
        return text
    if not bounds.is_finite():
        return "nothing bounds d yet: it needs a sample or a `known` point"
    if effort.terminal is None:
        return "there is no terminal set yet"
    path = effort.path @ system.rows.T
    near = 1e-3 * system.row_scale  # the best effort's limits are soft
    if text := _breach(system, path - near, path + near, "would reach", path):
        return text
    rows, size = effort.verdict.rows, len(system.scale)
    first = Box(rows.lower[size : 2 * size], rows.upper[size : 2 * size])
    fixed = ~effort.response.prediction.offsets[size : 2 * size].any(axis=1)
    worst = np.full((2, 2, len(system.rows)), np.nan)
    worst[:, 1, : system.n] = np.where(fixed, first, np.nan)[:, : system.n]
    return _breach(system, worst[1], worst[0], "could reach") or (
        f"no plan keeps the limits and reaches the terminal set within {system.horizon} steps "
        "for every d within the bounds"
    )


def _breach(system: System, high: Array, low: Array, verb: str, shown: Array | None = None) -> str:
    """Describe the first step and row at which `high` is above its limit, or `low` below."""
    limits = system.row_limits
    over, under = high - limits.upper, limits.lower - low
    with np.errstate(invalid="ignore"):
        excess = np.fmax(over, under) / system.row_scale
    steps = np.flatnonzero((excess > 0).any(axis=1))
    if not len(steps):
        return ""
    step = int(steps[0])
    row = int(np.nanargmax(excess[step]))
    above = over[step, row] > 0
    limit = (limits.upper if above else limits.lower)[row]
    value = ((high if above else low) if shown is None else shown)[step, row]
    digits = next((d for d in range(3, 17) if f"{value:.{d}g}" != f"{limit:.{d}g}"), 17)
    terms = [
        name if weight == 1 else f"{weight:.3g} {name}"
        for name, weight in zip(system.names, system.rows[row], strict=True)
        if weight
    ]
    when = f" at step {step}" if step else ""
    noisy = " less the measurement noise" if system.rows[row] @ system.measurement_noise else ""
    return (
        f"{' + '.join(terms).replace('+ -', '- ')} {verb} {value:.{digits}g}{when}, "
        f"{'above' if above else 'below'} its limit{noisy} of {limit:.{max(digits, 4)}g}"
    )
