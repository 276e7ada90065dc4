"""Plans that one kernel writes whole, and what such kernels share."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import CheckMaps, Response, Verdict
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Lazy, Plan
from robust_ampc_ros.control.planning.cost import Cost, CostMaps
from robust_ampc_ros.control.prediction import run_ahead
from robust_ampc_ros.control.reach import Outlook
from robust_ampc_ros.kernels import Held, Indices, Matrix, OutMatrix, Vector, leaf, packed
from robust_ampc_ros.sets.box import Box


class SheetMaps(NamedTuple):
    """`limits` are those of y, and `course` is room to work in."""

    cost: Held[CostMaps]
    check: Held[CheckMaps]
    edges: Indices
    limits: Matrix
    course: OutMatrix


class Sheet(Plan):
    """A plan as a kernel has left it. Most steps look at little of it, so the rest is made late.

    Attributes:
        boxes: Per stage, the two sides of its region, and the point at which g was guessed.
        rows: The two sides of the verdict's rows.
    """

    boxes: Array
    rows: Array

    @Lazy
    def outlook(self) -> Outlook:
        boxes, values = self.boxes, self.assumed
        return Outlook(Box(boxes[0], boxes[1]), Box(values[0], values[1]), values[2])

    @Lazy
    def verdict(self) -> Verdict:
        return Verdict(self.holds, self.input, Box(self.rows[0], self.rows[1]))


class Sheets:
    """The blank sheets for one response."""

    def __init__(self, cost: Cost, response: Response) -> None:
        self.response, system = response, response.prediction.system
        stages, size, steps = len(system.edges), len(system.scale), system.length + 1
        self._shapes = (
            (3, stages, size), (3, stages, system.E.shape[1]), (steps, system.m),
            (2, len(response.constant)), system.m,
        )  # fmt: skip
        arrays = packed(
            system.edges.astype(np.int64), np.array(system.box), np.empty((steps, size))
        )
        self.maps = Held(SheetMaps(cost.maps, response.maps, *arrays))

    def blank(self, estimate: Estimate) -> Sheet:
        """Return a sheet whose arrays, and `holds`, are yet to be written."""
        sheet, empty, (boxes, values, offsets, rows, m) = (
            Sheet.__new__(Sheet),
            np.empty,
            self._shapes,
        )
        sheet.response, sheet.estimate, sheet.input = self.response, estimate, empty(m)
        sheet.boxes, sheet.assumed = empty(boxes), empty(values)
        sheet.offsets, sheet.rows = empty(offsets), empty(rows)
        return sheet


@leaf
def trace(
    held: Held[SheetMaps],
    state: Vector,
    offsets: Matrix,
    values: Matrix,
    skip: int,
    path: OutMatrix,
) -> None:
    """Write y at the start of each stage, within the limits. The rest is as in `run_ahead`."""
    cost, (edges, limits, course) = held.value.cost.value, held.value[2:]
    run_ahead(state, offsets, values, skip, cost.stage, cost.model, cost.K, cost.origin, course)
    for stage in range(len(path)):
        for j in range(path.shape[1]):
            y = course[edges[stage], j]
            path[stage, j] = max(y, limits[0, j]) if y < limits[1, j] else limits[1, j]
