"""The first plan of every step: the best one without limits, under the reachable sets' bounds.

In most steps it is certified, and the step is over. So one kernel calls all that it takes.
"""

from typing import Any, NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import CheckMaps, Response, Verdict, check, is_eligible
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Lazy, Plan
from robust_ampc_ros.control.planning.cost import NO_INPUT, Cost, CostMaps, Wish, ideal_offsets
from robust_ampc_ros.control.prediction import run_ahead
from robust_ampc_ros.control.reach import Outlook, Reach, ReachMaps, Site, reach
from robust_ampc_ros.kernels import (
    Held,
    Indices,
    Matrix,
    OutMatrix,
    OutVector,
    Vector,
    leaf,
    packed,
)
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.learning.queries import guess, overall, tighten
from robust_ampc_ros.learning.tables import Blocks
from robust_ampc_ros.sets.box import Box

_NONE = np.zeros((0, 0))
_NO_SHEET = np.zeros(0)


class IdealMaps(NamedTuple):
    """What the kernel needs, besides the maps of those that it calls.

    Attributes:
        sizes: Those of a sheet: its stages, their entries of y and of g, its offsets and inputs.
        limits: Those of y.
        region, bounds: What the stages past the horizon get.
        course: Room to work in.
    """

    reach: Held[ReachMaps]
    cost: Held[CostMaps]
    check: Held[CheckMaps]
    sizes: Indices
    edges: Indices
    limits: Matrix
    region: OutMatrix
    bounds: OutMatrix
    course: OutMatrix


class Sheet(Plan):
    """A plan whose numbers lie in one array. Most steps look at few, so they are cut out late."""

    numbers: Array
    sizes: tuple[int, ...]

    @Lazy
    def offsets(self) -> Array:
        return self._parts[2]

    @Lazy
    def outlook(self) -> Outlook:
        boxes, values, _, _ = self._parts
        return Outlook(Box(boxes[0], boxes[1]), Box(values[0], values[1]), values[2])

    @Lazy
    def verdict(self) -> Verdict:
        rows = self._parts[3]
        return Verdict(self.holds, self.input, Box(rows[0], rows[1]))

    @property
    def expected(self) -> Array:
        """The path along which d was guessed."""
        return np.asarray(self._parts[0][2])

    @Lazy
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        return _cut_plainly(self.numbers, self.sizes)


class Ideal:
    """Makes that plan. Past the horizon, nothing is known until `end_at`."""

    def __init__(self, reachable: Reach, cost: Cost, response: Response) -> None:
        self._response, system = response, response.prediction.system
        stages, size, p = len(system.edges), len(system.scale), system.E.shape[1]
        steps = system.length + 1
        self._sizes = stages, size, p, steps, system.m
        self._length = 3 * stages * (size + p) + steps * system.m + 2 * len(response.constant)
        boxes = map(np.array, (system.box, system.box, Box.everything(p)))
        indices = np.array(self._sizes, np.int64), system.edges.astype(np.int64)
        arrays = packed(*indices, *boxes, np.empty((steps, size)))
        self._maps = Held(IdealMaps(reachable.maps, cost.maps, response.maps, *arrays))

    def end_at(self, site: Site) -> None:
        """Give the stages past the horizon this region and these bounds."""
        self._maps.value.region[:], self._maps.value.bounds[:] = site

    def plan(
        self,
        envelope: Envelope,
        estimate: Estimate,
        wish: Wish,
        last: Plan | None,
        carried: Plan | None,
        refresh: bool,
    ) -> Sheet:
        """Return the plan, with d guessed along the path of the `last` one, if there is one.

        Regions and bounds are intersected with those `carried` from the last step. `refresh`
        tightens the bounds past the horizon too.
        """
        response, before, offsets, nominal = self._response, _NO_SHEET, _NONE, _NONE
        if last is not None and last.response.prediction is response.prediction:
            if type(last) is Sheet:
                before = last.numbers
            else:
                offsets, nominal = last.offsets, last.outlook.nominal
                before = carried.numbers if type(carried) is Sheet else before
        sheet, sizes = Sheet.__new__(Sheet), self._sizes
        sheet.response, sheet.estimate, sheet.sizes = response, estimate, sizes
        sheet.numbers = numbers = np.empty(self._length)
        sheet.input, sheet.assumed = command, assumed = np.empty(sizes[4]), np.empty((3, sizes[2]))
        state, radius, doubt, _, _, _ = estimate
        targets, absorb, shift, bias, preview, first, _ = wish
        sheet.holds = _plan(
            self._maps, envelope.tables, state, radius, doubt, targets, absorb, shift, bias,
            preview, NO_INPUT if first is None else first, before, offsets, nominal,
            type(carried) is Sheet, refresh, numbers, command, assumed,
        ) and is_eligible(response, estimate)  # fmt: skip
        return sheet


@leaf
def _cut(sheet: OutVector, sizes: Indices) -> tuple[Array, Array, Array, Array]:
    """Return the regions and the path, the bounds and the guess, the offsets, and the rows."""
    stages, size, p, steps, m = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
    values, offsets = 3 * stages * size, 3 * stages * (size + p)
    rows = offsets + steps * m
    return (
        sheet[:values].reshape(3, stages, size),
        sheet[values:offsets].reshape(3, stages, p),
        sheet[offsets:rows].reshape(steps, m),
        sheet[rows:].reshape(2, (len(sheet) - rows) // 2),
    )


_cut_plainly: Any = _cut  # Compiling rebinds only the other name.


@leaf
def _plan(
    held: Held[IdealMaps],
    blocks: Blocks,
    state: Vector,
    radius: Vector,
    doubt: Vector,
    targets: Matrix,
    absorb: Matrix,
    shift: Matrix,
    bias: Matrix,
    preview: int,
    first: Vector,
    before: OutVector,
    last_offsets: Matrix,
    last_nominal: Matrix,
    carry: bool,
    refresh: bool,
    sheet: OutVector,
    command: OutVector,
    assumed: OutMatrix,
) -> bool:
    maps, N = held.value, held.value.reach.value.horizon
    boxes, values, offsets, rows = _cut(sheet, maps.sizes)
    low, high, path = boxes[0], boxes[1], boxes[2]
    lower, upper, nominal = values[0], values[1], values[2]
    limits, course, (stages, size) = maps.limits, maps.course, path.shape
    for stage in range(stages):
        region = limits if stage < N else maps.region
        for j in range(size):
            low[stage, j], high[stage, j] = region[0, j], region[1, j]
        for j in range(nominal.shape[1]):
            lower[stage, j], upper[stage, j] = maps.bounds[0, j], maps.bounds[1, j]
            nominal[stage, j] = 0.0
    overall(blocks, N, lower, upper)
    skip = int(carry and len(before) > 0)
    was_in, had, _, _ = _cut(before if skip else sheet, maps.sizes)
    reach(
        maps.reach,
        state,
        radius,
        was_in[0],
        was_in[1],
        had[0],
        had[1],
        skip,
        low,
        high,
        lower,
        upper,
    )
    tighten(blocks, low, high, stages if refresh else N, 1, lower, upper)

    skip = int(len(last_offsets) + len(before) > 0)
    if not len(last_offsets):
        _, had, last_offsets, _ = _cut(before if skip else sheet, maps.sizes)
        last_nominal = had[2]
    cost = maps.cost.value
    wish = targets, absorb, shift, bias, preview, first
    if not skip:
        ideal_offsets(maps.cost, state, nominal, *wish, offsets)
    loop = cost.stage, cost.model, cost.K, cost.origin
    run_ahead(state, last_offsets, last_nominal, skip, *loop, course)
    for stage in range(stages):
        for j in range(size):
            y = course[maps.edges[stage], j]
            path[stage, j] = max(y, limits[0, j]) if y < limits[1, j] else limits[1, j]
    guess(blocks, path, True, lower, upper, nominal)
    ideal_offsets(maps.cost, state, nominal, *wish, offsets)
    for j in range(assumed.shape[1]):
        assumed[0, j], assumed[1, j], assumed[2, j] = lower[0, j], upper[0, j], nominal[0, j]
    return check(maps.check, state, doubt, offsets, first, lower, upper, low, high, command, rows)
