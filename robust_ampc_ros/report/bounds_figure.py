"""The bounds on d: how they shrink at a few states, and what they are across the limits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.logs.codec import read_envelope
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.report import drawing
from robust_ampc_ros.report.drawing import BLUE, ORANGE, label
from robust_ampc_ros.report.history import History
from robust_ampc_ros.sets.box import Box

MAX_ROWS = 6
STAR = {"marker": "*", "markersize": 10, "color": ORANGE, "markeredgecolor": "white", "mew": 0.5}


def query_points(problem: Problem) -> Array:
    """Return the file's query points, or else four on a diagonal through the limits."""
    if problem.simulation is not None and len(problem.simulation.query_points):
        return problem.simulation.query_points
    box, centre = problem.state_limits.bounding_box, problem.equilibrium_state
    points = []
    for share in (-0.8, -0.3, 0.3, 0.8):
        direction = (box.upper if share > 0 else box.lower) - centre
        points.append(centre + abs(share) * _reach(problem, centre, direction) * direction)
    return np.array(points)


def bounds_figure(history: History) -> Figure:
    """Show the bounds at the query points, from each envelope that the history kept."""
    problem, title = history.problem, "The bounds on d shrink with the samples"
    envelopes = [read_envelope(problem, each) for each in history.envelopes if each.samples]
    if not envelopes:
        return drawing.notice(title, "This run learned from no sample.")
    points, truth = query_points(problem), history.witness.residual()
    rows = np.flatnonzero(np.abs(problem.directions).sum(axis=1))[:MAX_ROWS]
    planar = len(rows) == 2 == problem.directions.shape[1]
    envelopes = drawing.spread(envelopes, 5) if planar else envelopes
    samples = [envelope.samples for envelope in envelopes]
    count = len(points) * (1 if planar else len(rows))
    size = (2.6, 2.6) if planar else (2.6, 2.4 if len(rows) == 1 else 1.6)
    figure, panels = drawing.grid(title, count, len(points), size)
    for column, point in enumerate(points):
        boxes = [envelope.bounds(point) for envelope in envelopes]
        bounds = Box(*(np.array(side)[:, rows] for side in zip(*boxes, strict=True)))
        true = truth(point)[rows] if truth else None
        panels[column].set_title(_place(problem, point))
        names = [f"d on {label(problem.states[row])}" for row in rows]
        if planar:
            _draw_boxes(panels[column], bounds, true, samples)
            panels[column].set(xlabel=names[0], ylabel=names[1] if column == 0 else "")
            continue
        for row, axes in enumerate(panels[column :: len(points)]):
            _draw_funnel(axes, samples, bounds.lower[:, row], bounds.upper[:, row])
            if true is not None:
                axes.axhline(true[row], color=ORANGE, linewidth=1.2, label="true d")
            axes.set_ylabel(names[row] if column == 0 else "")
            axes.set_xlabel("samples" if row == len(rows) - 1 else "")
    drawing.legend(figure)
    return figure


def learned_figure(history: History) -> Figure:
    """Show the final bounds along each state that d depends on, through the equilibrium."""
    problem, title = history.problem, "What was learned about d"
    if not history.envelopes or not history.envelopes[-1].samples:
        return drawing.notice(title, "This run learned from no sample.")
    envelope, truth = read_envelope(problem, history.envelopes[-1]), history.witness.residual()
    views = _views(problem)
    figure, panels = drawing.grid(title, len(views), 3, (3.4, 2.4))
    centre = problem.equilibrium_state
    for axes, (row, axis) in zip(panels, views, strict=True):
        direction = np.eye(len(centre))[axis] * 2 * problem.state_limits.bounding_box.radius
        ends = -_reach(problem, centre, -direction), _reach(problem, centre, direction)
        points = centre + np.linspace(*ends, 61)[:, None] * direction
        lower, upper = np.array([envelope.bounds(point) for point in points])[:, :, row].T
        along = points[:, axis]
        axes.fill_between(along, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="bounds")
        estimate = [envelope.estimate(point)[row] for point in points]
        axes.plot(along, estimate, color=BLUE, linewidth=1, label="estimate")
        if truth:
            true = [truth(point)[row] for point in points]
            axes.plot(along, true, color=ORANGE, linewidth=1.2, linestyle="--", label="true d")
        axes.set(xlabel=label(problem.states[axis]), ylabel=f"d on {label(problem.states[row])}")
    drawing.legend(figure)
    return figure


def _views(problem: Problem) -> list[tuple[int, int]]:
    """Return pairs of a state that d acts on and a state that it depends on there."""
    n, radius = len(problem.states), problem.state_limits.bounding_box.radius
    views = [
        (int(np.argmax(np.abs(direction) / radius)), axis)
        for block in problem.blocks
        for direction in block.directions.T
        for axis in [each for each in block.arguments if each < n] or [0]
    ]
    own_first = sorted(dict.fromkeys(views), key=lambda view: view[0] != view[1])
    return sorted(own_first[:9])


def _draw_boxes(axes: Axes, bounds: Box, true: Array | None, samples: list[int]) -> None:
    for lower, upper, count, colour in zip(
        *bounds, samples, drawing.shades(len(samples)), strict=True
    ):
        if np.isfinite(upper - lower).all():
            across = [lower[0], upper[0], upper[0], lower[0]]
            up = [lower[1], lower[1], upper[1], upper[1]]
            fill = (*colour[:3], 0.22)
            axes.fill(across, up, facecolor=fill, edgecolor=colour, label=f"{count} samples")
    if true is not None:
        axes.plot(*true, linestyle="", label="true d", zorder=5, **STAR)  # type: ignore[arg-type]
    axes.locator_params(nbins=4)


def _draw_funnel(axes: Axes, samples: list[int], lower: Array, upper: Array) -> None:
    axes.fill_between(samples, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="bounds")
    for side in (lower, upper):
        axes.plot(samples, side, color=BLUE, linewidth=0.8, marker=".", markersize=3)
    drawing.log_x(axes)
    axes.locator_params(axis="y", nbins=4)


def _reach(problem: Problem, start: Array, direction: Array) -> float:
    """Return the share of `direction` by which one can move from `start` inside the limits."""
    rate = problem.state_limits.H @ direction
    slack = np.maximum(problem.state_limits.h - problem.state_limits.H @ start, 0)
    return float((slack[rate > 0] / rate[rate > 0]).min(initial=1.0))


def _place(problem: Problem, point: Array) -> str:
    values = [f"{value + 0.0:.3g}" for value in point[:12]] + ["…"] * (len(point) > 12)
    lines = [", ".join(values[first : first + 3]) for first in range(0, len(values), 3)]
    outside = "" if problem.state_limits.contains(point) else ", outside the limits"
    return "x = [" + ",\n".join(lines) + "]" + outside
