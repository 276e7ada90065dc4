"""The arithmetic of the observers.

`assumed` is a `Plan.assumed`, whose first stage counts.
`work` has three rows to work in, each as long as the state.
"""

import numpy as np

from robust_ampc_ros.kernels import Cube, Indices, Matrix, OutMatrix, OutVector, Vector, leaf


@leaf
def narrow(
    y: Vector,
    acted: Vector,
    assumed: Cube,
    model: Matrix,
    origin: Vector,
    noise: Vector,
    errors: Vector,
    possible: OutMatrix,
    work: OutMatrix,
) -> bool:
    """Advance the centre and radius of the possible states, cut by `y`; say if any are left."""
    n, m, before, lower, upper = len(y), len(acted), work, assumed[0, 0], assumed[1, 0]
    for i in range(n):
        before[0, i], before[1, i] = possible[0, i], possible[1, i]
    for i in range(n):
        centre, radius = 0.0, noise[i]
        for j in range(n):
            centre += model[i, j] * before[0, j]
            radius += abs(model[i, j]) * before[1, j]
        for j in range(m):
            centre += model[i, n + j] * (acted[j] - origin[n + j])
        for j in range(len(lower)):
            if model[i, n + m + j] != 0:
                centre += model[i, n + m + j] * (lower[j] + upper[j]) / 2
                radius += abs(model[i, n + m + j]) * (upper[j] - lower[j]) / 2
        seen = y[i] - origin[i]
        if not abs(seen - centre) <= radius + errors[i] < np.inf:
            return False
        low, high = max(centre - radius, seen - errors[i]), min(centre + radius, seen + errors[i])
        possible[0, i], possible[1, i] = (low + high) / 2, max(high - low, 0.0) / 2
    return True


@leaf
def correct(
    y: Vector,
    acted: Vector,
    assumed: Cube,
    model: Matrix,
    origin: Vector,
    L: Matrix,
    offset: Matrix,
    sensors: Indices,
    pace: float,
    x: OutVector,
    bias: OutMatrix,
    work: OutMatrix,
) -> None:
    """Take the estimate `x` one step on, and average what the prediction missed.

    The first row of `work` is left with the surprise: the measurement less its prediction.
    """
    n, m, lower, upper, guess = len(x), len(acted), assumed[0, 0], assumed[1, 0], assumed[2, 0]
    work.fill(0.0)
    surprise, predicted, missed = work[0], work[1], work[2]
    for i in range(n):
        for j in range(n):
            predicted[i] += model[i, j] * (x[j] - origin[j])
        for j in range(m):
            predicted[i] += model[i, n + j] * (acted[j] - origin[n + j])
        for j in range(len(lower)):
            middle = (lower[j] + upper[j]) / 2 if upper[j] - lower[j] < np.inf else guess[j]
            predicted[i] += model[i, n + m + j] * middle
            missed[i] += model[i, n + m + j] * (middle - guess[j])
    for j in range(len(y)):
        surprise[j] = y[j] - origin[sensors[j]] - predicted[sensors[j]]
    for i in range(n):
        correction = 0.0
        for j in range(len(y)):
            correction += L[i, j] * surprise[j]
        x[i] = origin[i] + (predicted[i] + correction)
        if pace > 0 and abs(correction) < np.inf:
            bias[0, i] += pace * (missed[i] + correction - bias[0, i])
            bias[2, i] += pace * (surprise[i] - bias[2, i]) if i < len(y) else 0.0
    for i in range(n):
        bias[1, i] = 0.0
        for j in range(len(y)):
            bias[1, i] += offset[i, j] * bias[2, j]


@leaf
def advance(
    allowed: Vector,
    assumed: Cube,
    seen: Matrix,
    F: Matrix,
    table: Matrix,
    constant: Vector,
    lags: Indices,
    past: OutMatrix,
    left: OutMatrix,
    doubt: OutVector,
    spread: OutVector,
    work: OutMatrix,
) -> tuple[bool, bool]:
    """Take the bound on the error one step on, just after `correct`.

    Return whether the surprise was an allowed one, and whether the error at the start has faded.
    The last row of `past` is for all older steps.
    """
    n, p, lower, upper = len(F), assumed.shape[2], assumed[0, 0], assumed[1, 0]
    surprise, before = work[0], work[1]
    explained = warm = True
    for j in range(len(seen)):
        most = allowed[n + j]
        for value in range(p):
            most += seen[j, value] * ((upper[value] - lower[value]) / 2)
        explained = explained and abs(surprise[j]) <= most < np.inf
    doubt.fill(0.0)
    for value in range(p):
        past[-1, value] = max(past[-1, value], past[-2, value])
        group = len(lags) - 2
        for lag in range(len(past) - 2, -1, -1):
            past[lag, value] = past[lag - 1, value] if lag else (upper[value] - lower[value]) / 2
            group -= lag < lags[group]
            doubt[group * p + value] = max(doubt[group * p + value], past[lag, value])
        doubt[(len(lags) - 1) * p + value] = past[-1, value]
    first = len(doubt) - n
    for j in range(n):
        for i in range(n):
            before[i] = left[i, j]
        for i in range(n):
            left[i, j] = 0.0
            for k in range(n):
                left[i, j] += F[i, k] * before[k]
            if abs(left[i, j]) < 1e-200:  # far below the allowance for rounding, and slow
                left[i, j] = 0.0
            doubt[first + i] += abs(left[i, j])
    for row in range(len(spread)):
        spread[row] = constant[row]
        for column in range(len(doubt)):
            spread[row] += table[row, column] * doubt[column]
        warm = warm and (row >= n or doubt[first + row] <= 0.2 * spread[row])
    return explained, warm


@leaf
def is_outside(
    x: Vector, spread: Vector, y: Vector, errors: Vector, sensors: Indices, limits: Matrix
) -> bool:
    """Does the estimate, if one is given, or the measurement show the plant beyond a limit?"""
    for i in range(len(x)):
        if not (limits[0, i] <= x[i] + spread[i] and x[i] - spread[i] <= limits[1, i]):
            return True
    for j in range(len(y)):
        low, high = limits[0, sensors[j]], limits[1, sensors[j]]
        if not (low <= y[j] + errors[j] and y[j] - errors[j] <= high):
            return True
    return False
