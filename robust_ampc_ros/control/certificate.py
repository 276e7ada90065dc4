"""The check that makes an input certified. It reads a policy, and knows nothing of solvers.

`certify` is the compiled check of the control loop. `certify_plainly` says the same in a few
lines of numpy, for the audit and as the other's test.
"""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.control.reach import Outlook
from robust_ampc_ros.kernels import (
    Held,
    IndexMatrix,
    Indices,
    Matrix,
    OutMatrix,
    OutVector,
    Vector,
    leaf,
    packed,
)
from robust_ampc_ros.sets.box import Box

_NO_INPUT = np.zeros(0)


class CheckMaps(NamedTuple):
    """What the compiled check needs of a `Response` and its `Prediction`.

    Attributes:
        order: The checked rows, with those that the same sources move side by side.
        spreads: Those of the response in that order, without the zeros around them. Four sources
            lie in four rows, and are added in one pass.
        spans: Per four: where their part of `spreads` begins, its first row, its length, and
            which sources they are.
        numbers: Per checked row: its origin, its constant spread, and its two limits.
        regions: In two rows, the checked rows that have a region, and the place of each.
        copies: Likewise, those that repeat an entry of the present y.
        radii, sums, work: Room to work in: per source, per checked row, and for two of [y, g].
    """

    stage: Indices
    model: Matrix
    K: Matrix
    origin: Vector
    limit_rows: Matrix
    settle: Matrix
    tail: Matrix
    groups: int
    order: Indices
    spreads: Matrix
    spans: IndexMatrix
    numbers: Matrix
    regions: IndexMatrix
    copies: IndexMatrix
    radii: OutVector
    sums: OutVector
    work: OutMatrix


class Response:
    """How far every row can stray under one feedback M. `None` stands for M = 0.

    M adds sum over l < k of M[k, l] (d[l] - nominal d[l]) to the offsets of the horizon, where d
    is all that the measurements show beyond the model. These are the paper's affine disturbance
    feedbacks, written about the loop, so that no power of an unstable A appears.
    """

    def __init__(self, prediction: Prediction, feedback: Array | None = None) -> None:
        self.prediction, self.feedback = prediction, feedback
        self.spreads, self.constant = prediction.spreads, prediction.constant
        self.is_sound = prediction.forever
        if feedback is not None:
            self._add_feedback(feedback)
        system = prediction.system
        places = (prediction.region, prediction.copy)
        self.maps = Held(CheckMaps(*packed(
            system.stage, system.model, prediction.loop.K, system.equilibrium, system.rows,
            prediction.settle, prediction.tail, prediction.groups,
            *_compacted(self.spreads, system.E.shape[1] * len(system.edges), len(system.edges)),
            np.array([prediction.origin, self.constant, *prediction.limits]),
            *(np.array([np.flatnonzero(each >= 0), each[each >= 0]]) for each in places),
            *map(np.empty, self.spreads.shape), np.empty((2, system.model.shape[1])),
        )))  # fmt: skip

    def middle_offsets(self, offsets: Array, outlook: Outlook) -> Array:
        """Return the offsets that apply if g is in the middle of its bounds, and no noise comes."""
        if self.feedback is None:
            return offsets
        system, offsets = self.prediction.system, offsets.copy()
        surprises = (outlook.bounds.centre - outlook.nominal)[: system.horizon] @ system.E.T
        offsets[: system.horizon] += (self.feedback @ surprises.ravel()).reshape(-1, system.m)
        return offsets

    def _add_feedback(self, feedback: Array) -> None:
        prediction, system = self.prediction, self.prediction.system
        N, n, p, loop = system.horizon, system.n, system.E.shape[1], prediction.loop
        future = np.kron(np.triu(np.ones((N, N))), np.ones((system.m, n)))
        self.is_sound &= not (feedback * future).any() and system.problem.measured is None
        answers = (prediction.horizon_moves @ feedback).reshape(-1, N, n).swapaxes(0, 1)
        # A sensor's error shows in its own step, and with the other sign in the next.
        errors = loop.sources * loop.sources[n:].any(axis=0)
        start = np.vstack([np.zeros((n, errors.shape[1])), errors[n:]])
        before = prediction.horizon_responses @ np.array([start, *[loop.sources] * N])
        after = before.copy()
        after[1:] += answers @ loop.sources[:n]
        after[:-1] += answers @ (loop.A[:n, n:] @ errors[n:])
        growth = np.abs(after) * (1 + 1e-12) - np.abs(before)
        self.spreads = self.spreads.copy()
        self.spreads[: N * p] = (
            np.abs(after[1:, :, :p]).swapaxes(1, 2).reshape(N * p, len(self.constant))
        )
        self.spreads[: N * p] *= 1 + 1e-12
        self.constant = self.constant + growth[:, :, p:].sum(axis=(0, 2)) * (prediction.copy < 0)


def _compacted(spreads: Array, values: int, stages: int) -> tuple[np.ndarray, Array, np.ndarray]:
    """Return the `order`, `spreads` and `spans` of `CheckMaps`. Decoupled axes then cost less."""
    moved = (spreads[:values] != 0).reshape(stages, values // stages, len(spreads.T)).any(axis=0)
    order = np.lexsort([np.arange(len(spreads.T)), *moved])
    used = (spreads != 0)[:, order]
    first, end = used.argmax(axis=1), len(order) - used[:, ::-1].argmax(axis=1)
    sources, parts, spans, start = np.lexsort([first, end]), [np.zeros((4, 0))], [], 0
    sources = sources[used.any(axis=1)[sources]]
    for index in range(0, len(sources), 4):
        four = sources[index : index + 4]
        rows = order[first[four].min() : end[four].max()]
        parts.append(np.zeros((4, len(rows))))
        parts[-1][: len(four)] = spreads[four][:, rows]
        spans.append((start, first[four].min(), len(rows), *np.resize(four, 4)))
        start += len(rows)
    return order, np.hstack(parts), np.array(spans, np.int64).reshape(-1, 7)


class Verdict(NamedTuple):
    """Whether a policy is certified, its first input, and the range of every row under it."""

    holds: bool
    input: Array
    rows: Box


def certify(
    response: Response,
    estimate: Estimate,
    offsets: Array,
    outlook: Outlook,
    first: Array | None = None,
) -> Verdict:
    """Check a policy against every limit for all time, for all g within the outlook's bounds.

    It must also stay in the regions where those bounds hold. `first`, if given, is the first
    input, in place of what the first offset says. A NaN fails.
    """
    command, rows = np.empty(offsets.shape[1]), np.empty((2, len(response.constant)))
    holds = check(
        response.maps, estimate.state, estimate.doubt, response.middle_offsets(offsets, outlook),
        _NO_INPUT if first is None else first, *outlook.bounds, *outlook.regions, command, rows,
    )  # fmt: skip
    return Verdict(holds and is_eligible(response, estimate), command, Box(rows[0], rows[1]))


def is_eligible(response: Response, estimate: Estimate) -> bool:
    """Would passing `check` prove anything?"""
    return response.is_sound and estimate.age > 0


def certify_plainly(
    response: Response, estimate: Estimate, offsets: Array, outlook: Outlook, first: Array
) -> Verdict:
    """Check as `certify` does. Other arithmetic rounds otherwise, so it forgives a fifth of the
    slack that the other has added."""
    prediction, (regions, bounds, _) = response.prediction, outlook
    system, K, n = prediction.system, prediction.loop.K, prediction.system.n
    offsets, x, steps = (
        response.middle_offsets(offsets, outlook),
        estimate.state - system.equilibrium[:n],
        [],
    )
    for step, stage in enumerate(system.stage[:-1]):
        u = K @ x + offsets[step] if step else first - system.equilibrium[n:]
        steps.append(system.rows @ np.append(x, u))
        x = system.A @ x + system.B @ u + system.E @ bounds.centre[stage]
    rest = prediction.settle @ np.append(offsets[-1], bounds.centre[-1])
    steps += [system.rows @ np.append(rest, K @ rest + offsets[-1])] * (
        prediction.groups - len(steps)
    )
    centre = prediction.origin + np.pad(
        np.ravel(steps), (0, len(prediction.origin) - np.size(steps))
    )
    centre[prediction.first_tail :] += (x - rest) @ prediction.tail
    centre = np.where(
        prediction.copy < 0, centre, np.append(estimate.state, first)[prediction.copy]
    )
    spread = np.append(bounds.radius, estimate.doubt) @ response.spreads + response.constant
    rows = Box(centre - spread, centre + spread)

    checked, inside = (
        rows.widen(-0.1 * prediction.slack * (prediction.copy < 0)),
        prediction.region >= 0,
    )
    allowed = Box(*(side.ravel()[prediction.region[inside]] for side in regions))
    holds = prediction.limits.contains(checked) and allowed.contains(checked.row(inside))
    holds = holds and is_eligible(response, estimate) and bool((bounds.radius >= 0).all())
    return Verdict(holds, first, rows)


@leaf
def _centres(
    held: Held[CheckMaps],
    state: Vector,
    offsets: Matrix,
    lower: Matrix,
    upper: Matrix,
    command: Vector,
    centres: OutVector,
) -> None:
    """Write each row's deviation from the equilibrium, if g is in the middle of its bounds."""
    stage, model, K, origin, limit_rows, settle, tail, groups = held.value[:8]
    (count, size), n, length = limit_rows.shape, len(state), len(offsets) - 1
    y, x = held.value.work[0], held.value.work[1]  # y is followed by g
    for i in range(n):
        x[i] = state[i] - origin[i]
    for step in range(length + 1):
        for j in range(lower.shape[1]):
            y[size + j] = (lower[stage[step], j] + upper[stage[step], j]) / 2
        for i in range(n):
            y[i] = x[i] if step < length else 0.0
            if step == length:  # y is now the place of rest
                for j in range(settle.shape[1]):
                    y[i] += settle[i, j] * (offsets[step, j] if j < size - n else y[n + j])
        for i in range(size - n):
            total = offsets[step, i]
            for j in range(n):
                total += K[i, j] * y[j]
            y[n + i] = total if step else command[i] - origin[n + i]
        if step == groups:
            return
        for row in range(count):
            total = y[row] if row < size else 0.0
            for j in range(size if row >= size else 0):
                total += limit_rows[row, j] * y[j]
            centres[step * count + row] = total
        for i in range(n if step < length else 0):
            total = 0.0
            for j in range(len(y)):
                total += model[i, j] * y[j]
            x[i] = total
    later = centres[length * count :]
    for group in range(1, groups - length):
        for row in range(count):
            later[np.uint64(group * count + row)] = later[row]
    later[(groups - length) * count :].fill(0.0)
    for i in range(n):
        apart = x[i] - y[i]
        for row in range(len(later)):
            later[row] += tail[i, row] * apart


@leaf
def _add_up(held: Held[CheckMaps], spread: OutVector) -> None:
    """Write how far the sources together move each row, for the `radii` in the maps."""
    maps = held.value
    spreads, spans, radii, sums = maps.spreads, maps.spans, maps.radii, maps.sums
    sums.fill(0.0)
    for span in spans:
        start, first = np.uint64(span[0]), np.uint64(span[1])
        a, b, c, d = radii[span[3]], radii[span[4]], radii[span[5]], radii[span[6]]
        for entry in range(np.uint64(span[2])):  # unsigned, it takes many at once
            at = start + entry
            pair = spreads[0, at] * a + spreads[1, at] * b
            sums[first + entry] += pair + (spreads[2, at] * c + spreads[3, at] * d)
    for index in range(len(sums)):
        spread[np.uint64(maps.order[index])] = sums[index]


@leaf
def check(
    held: Held[CheckMaps],
    state: Vector,
    doubt: Vector,
    offsets: Matrix,
    first: Vector,
    lower: Matrix,
    upper: Matrix,
    region_lower: Matrix,
    region_upper: Matrix,
    command: OutVector,
    rows: OutMatrix,
) -> bool:
    """Write the first input and the range of every row, and say whether all keep their limits."""
    maps, n, broken = held.value, len(state), 0
    for i in range(len(command)):
        total = offsets[0, i]
        for j in range(n):
            total += maps.K[i, j] * (state[j] - maps.origin[j])
        command[i] = first[i] if len(first) else maps.origin[n + i] + total
    centres, spread, numbers = rows[0], rows[1], maps.numbers
    _centres(held, state, offsets, lower, upper, command, centres)
    for row in range(len(centres)):
        centres[row] += numbers[0, row]
    for index in range(maps.copies.shape[1]):
        entry = maps.copies[1, index]
        centres[maps.copies[0, index]] = state[entry] if entry < n else command[entry - n]
    low, high, radii = lower.reshape(lower.size), upper.reshape(upper.size), maps.radii
    for source in range(len(radii)):
        radius = (high[source] - low[source]) / 2 if source < len(low) else doubt[source - len(low)]
        broken += not 0 <= radius < np.inf
        radii[source] = radius
    _add_up(held, spread)
    for row in range(len(centres)):
        radius = spread[row] + numbers[1, row]
        least, most = centres[row] - radius, centres[row] + radius
        centres[row], spread[row] = least, most
        broken += not ((numbers[2, row] <= least) & (most <= numbers[3, row]))
    low, high = region_lower.reshape(region_lower.size), region_upper.reshape(region_upper.size)
    for index in range(maps.regions.shape[1]):
        at, place = np.uint64(maps.regions[0, index]), np.uint64(maps.regions[1, index])
        broken += not ((low[place] <= centres[at]) & (spread[at] <= high[place]))
    return broken == 0
