"""The smallest ball that one S-procedure puts around a Lipschitz function over a box.

With arguments scaled so that the constant is 1, each sample says
|g - g_i|^2 <= |z - z_i|^2 + extra_i. Averaged with any weights t on the simplex, these put g in
the ball with centre c = sum t_i g_i and

    r^2 = max over the box of sum t_i (|z - z_i|^2 + extra_i - |g_i|^2) + |c|^2.

Every t is sound, so the solver's accuracy costs only tightness.
"""

from collections.abc import Iterator

import daqp
import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.sets.box import Box


def error_terms(points: Array, errors: Array, region: Box) -> Array:
    """Return extra_i with (|z - z_i| + error_i)^2 <= |z - z_i|^2 + extra_i over the region."""
    farthest = np.linalg.norm(np.abs(points - region.centre) + region.radius, axis=1)
    return np.asarray(errors * (2 * farthest + errors))


def balls(
    points: Array, values: Array, errors: Array, region: Box
) -> Iterator[tuple[Array, float]]:
    """Yield the best ball (centre, radius) of ever longer prefixes of the samples.

    The last is the best for all samples. Appending samples only appends balls, so their
    intersection never grows, which the last ball alone cannot promise.
    """
    extra = error_terms(points, errors, region)
    z, g, half = points - region.centre, values - values[0], region.radius
    constants = (z**2).sum(axis=1) + extra - (g**2).sum(axis=1)
    rows = np.hstack([2 * g, -2 * z])
    support, weights = np.array([0]), np.ones(1)
    dual, seen = np.append(g[0], -np.sign(z[0]) * half), 1
    size = float(np.sqrt(constants[0] + half @ half)) or 1.0
    for _ in range(400):
        centre = weights @ g[support]
        spread = half @ half + 2 * half @ np.abs(weights @ z[support])
        square = weights @ constants[support] + centre @ centre + spread
        # Cancellation can cost this much, and the root magnifies it near zero.
        rounding = 1e-13 * (weights @ (z[support] ** 2).sum(1) + (g[support] ** 2).sum() + spread)
        yield centre + values[0], float(np.sqrt(max(square, 0) + rounding))

        gains = constants + (rows * dual).sum(axis=1)
        better = np.flatnonzero(gains < gains[support].min() - 1e-9 * size**2)
        if not len(better):
            return
        seen = max(seen, int(better[0]) + 1)
        support = np.append(support, better[np.argmin(gains[better[better < seen]])])
        solution = _weights(constants[support] / size**2, rows[support] / size, half / size)
        if solution is None:
            return
        weights, dual = solution[0], solution[1] * size
        support, weights = support[weights > 0], weights[weights > 0]


def _weights(constants: Array, rows: Array, half: Array) -> tuple[Array, Array] | None:
    """Maximise s - |c|^2 with s <= constants + rows @ [c, y] and |y| <= half.

    The multipliers of this small QP are the best weights. Returns them, and [c, y].
    """
    size = rows.shape[1]
    p = size - len(half)
    curvature = np.diag(np.append(np.full(p, 2.0), np.zeros(len(half) + 1)))
    cost = np.append(np.zeros(size), -1.0)
    box = np.append(np.full(p, 1e30), half + 1e-9)
    upper, lower = np.append(box, constants), np.append(-box, np.full(len(rows), -1e30))
    matrix = np.hstack([-rows, np.ones((len(rows), 1))])
    point, _, status, info = daqp.solve(
        curvature, cost, matrix, upper, lower, primal_tol=1e-11, eps_prox=1e-3, eta_prox=1e-10
    )
    weights = np.maximum(info["lam"][size:], 0)
    if status <= 0 or not weights.sum() > 0:
        return None
    return weights / weights.sum(), point[:size]
