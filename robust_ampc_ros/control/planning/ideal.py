"""The first plan of every step: the best one without limits, under the reachable sets' bounds.

In most steps it is certified, and the step is over. So one kernel calls all that it takes.
"""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.control.certificate import check, is_eligible
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.cost import Wish, ideal_offsets
from robust_ampc_ros.control.planning.sheet import Sheet, SheetMaps, Sheets, trace
from robust_ampc_ros.control.reach import Reach, ReachMaps, Site, reach
from robust_ampc_ros.kernels import Cube, Held, Matrix, OutCube, OutMatrix, OutVector, Vector, leaf
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.learning.queries import guess, overall, tighten
from robust_ampc_ros.learning.tables import Blocks
from robust_ampc_ros.sets.box import Box

_NO_OFFSETS, _NOTHING = np.zeros((0, 0)), np.zeros((0, 0, 0))


class IdealMaps(NamedTuple):
    """`region` and `bounds` are what the stages past the horizon get."""

    sheet: Held[SheetMaps]
    reach: Held[ReachMaps]
    region: OutMatrix
    bounds: OutMatrix


class Ideal:
    """Makes that plan. Past the horizon, nothing is known until `end_at`."""

    def __init__(self, sheets: Sheets, reachable: Reach) -> None:
        self._sheets, system = sheets, sheets.response.prediction.system
        site = map(np.array, (system.box, Box.everything(system.E.shape[1])))
        self._maps = Held(IdealMaps(sheets.maps, reachable.maps, *site))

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
        sheet, offsets = self._sheets.blank(estimate), _NO_OFFSETS
        guessed = was_in = had = _NOTHING
        if last is not None and last.response.prediction is sheet.response.prediction:
            offsets, guessed = last.offsets, last.assumed
            if type(carried) is Sheet:
                was_in, had = carried.boxes, carried.assumed
        state, radius, doubt, _, _, _ = estimate
        targets, absorb, shift, bias, preview, first, pull = wish
        sheet.holds = _plan(
            self._maps, envelope.tables, state, radius, doubt, targets, absorb, shift, bias,
            preview, first, pull, offsets, guessed, was_in, had, refresh, sheet.boxes,
            sheet.assumed, sheet.offsets, sheet.rows, sheet.input,
        ) and is_eligible(sheet.response, estimate)  # fmt: skip
        return sheet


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
    pull: Matrix,
    last_offsets: Matrix,
    last_values: Cube,
    was_in: Cube,
    had: Cube,
    refresh: bool,
    boxes: OutCube,
    values: OutCube,
    offsets: OutMatrix,
    rows: OutMatrix,
    command: OutVector,
) -> bool:
    maps, sheet, N = held.value, held.value.sheet.value, held.value.reach.value.horizon
    low, high, path = boxes[0], boxes[1], boxes[2]
    lower, upper, nominal = values[0], values[1], values[2]
    for stage in range(len(path)):
        region = sheet.limits if stage < N else maps.region
        for j in range(path.shape[1]):
            low[stage, j], high[stage, j] = region[0, j], region[1, j]
        for j in range(nominal.shape[1]):
            lower[stage, j], upper[stage, j] = maps.bounds[0, j], maps.bounds[1, j]
            nominal[stage, j] = 0.0
    overall(blocks, N, lower, upper)
    skip = int(len(had) > 0)
    inside, known = was_in if skip else boxes, had if skip else values
    before = inside[0], inside[1], known[0], known[1]
    reach(maps.reach, state, radius, *before, skip, low, high, lower, upper)
    tighten(blocks, low, high, len(path) if refresh else N, 1, lower, upper)

    wish = targets, absorb, shift, bias, preview, first, pull
    if len(last_offsets):
        trace(maps.sheet, state, last_offsets, last_values[2], 1, path)
    else:
        ideal_offsets(sheet.cost, state, nominal, *wish, offsets)
        trace(maps.sheet, state, offsets, nominal, 0, path)
    guess(blocks, path, True, lower, upper, nominal)
    ideal_offsets(sheet.cost, state, nominal, *wish, offsets)
    return check(sheet.check, state, doubt, offsets, first, lower, upper, low, high, command, rows)
