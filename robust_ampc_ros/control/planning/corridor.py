"""Bounds on d that hold only in a corridor around a plan's own trajectory.

Bounds over everything that any input could reach are often too wide for a plan to exist, near
the edge of what the plant can do or of what has been learned. A plan that promises to stay in a
corridor needs only the bounds over that corridor, and the certificate checks the promise. The
corridor's last stage holds the place of rest, so it moves along with the plant.
"""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import check, is_eligible
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.planning.cost import Wish, ideal_offsets
from robust_ampc_ros.control.planning.sheet import Sheet, SheetMaps, Sheets, trace
from robust_ampc_ros.kernels import Cube, Held, Matrix, OutCube, OutMatrix, OutVector, Vector, leaf
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.learning.queries import guess, tighten
from robust_ampc_ros.learning.tables import Blocks

WIDTHS = 0.25 * 0.3 ** np.arange(8)  # in units of `Loop.leeway`


class Widths:
    """The order in which to try the widths: wide ones cost bounds, and narrow ones reach."""

    def __init__(self) -> None:
        self.level, self._turn = 1, 1

    def order(self) -> list[int]:
        """Return the last good width first, then a rival, and then the others by nearness."""
        levels = sorted(range(len(WIDTHS)), key=lambda level: abs(level - self.level))
        # The cost is flat over some widths, so every other width gets its turn as the rival.
        self._turn = self._turn % (len(levels) - 1) + 1
        levels.insert(1, levels.pop(self._turn))
        return levels


class Track(NamedTuple):
    """What a corridor is laid around: the `offsets` and `assumed` of a plan from `skip` steps ago.

    Attributes:
        rounds: How often d is guessed anew along the path that results.
        is_ideal: The offsets give only that path. The corridor holds the best plan without limits.
        is_alike: That plan had such a corridor too, so the widths of its bounds are a good start.
    """

    offsets: Array
    assumed: Array
    skip: int = 0
    rounds: int = 1
    is_ideal: bool = False
    is_alike: bool = False


class CorridorMaps(NamedTuple):
    """`spare` is per width. `work` holds the two sides of the tube, and of the rows in a stage."""

    sheet: Held[SheetMaps]
    spare: Cube
    work: OutCube


class Corridors:
    """Lays corridors for the plans of one response."""

    def __init__(self, sheets: Sheets) -> None:
        self._sheets, loop = sheets, sheets.response.prediction.loop
        system = loop.system
        spare = WIDTHS[:, None] * loop.leeway + 8 * system.slack
        spare = np.repeat(spare[:, None], len(system.edges), axis=1)
        spare[:, 0, : system.n] = system.slack[: system.n]
        self._maps = Held(CorridorMaps(sheets.maps, spare, np.empty((4, *spare.shape[1:]))))

    def plan(
        self, envelope: Envelope, estimate: Estimate, wish: Wish, track: Track, level: int
    ) -> Sheet:
        """Return the best plan without limits, in regions that hold the tube of `track` with
        `WIDTHS[level]` to spare."""
        sheet = self._sheets.blank(estimate)
        sheet.holds = _plan(
            self._maps, envelope.tables, estimate.state, estimate.doubt, *wish, *track,
            level, sheet.boxes, sheet.assumed, sheet.offsets, sheet.rows, sheet.input,
        ) and is_eligible(sheet.response, estimate)  # fmt: skip
        return sheet


@leaf
def _enclose(
    held: Held[CorridorMaps], rows: Matrix, level: int, growth: float, boxes: OutCube
) -> bool:
    """Return whether the rows stay near the tube. If not, make the tube and regions hold them."""
    sheet, spare, work = held.value.sheet.value, held.value.spare[level], held.value.work
    places, limits, fits = sheet.check.value.regions, sheet.limits, growth > 0
    tube_lower, tube_upper, low, high = work[0], work[1], work[2], work[3]
    least, most = low.reshape(low.size), high.reshape(low.size)
    least.fill(np.inf)
    most.fill(-np.inf)
    for index in range(places.shape[1]):
        row, place = np.uint64(places[0, index]), np.uint64(places[1, index])
        least[place], most[place] = min(least[place], rows[0, row]), max(most[place], rows[1, row])
    for stage in range(len(spare)):
        for i in range(spare.shape[1]):
            fits &= tube_lower[stage, i] - spare[stage, i] / 2 <= low[stage, i]
            fits &= high[stage, i] <= tube_upper[stage, i] + spare[stage, i] / 2
    for stage in range(0 if fits else len(spare)):
        for i in range(spare.shape[1]):
            # A stage of many steps is mostly wide by its motion, so only what is new grows.
            new = max(tube_lower[stage, i] - low[stage, i], high[stage, i] - tube_upper[stage, i])
            more = growth * max(new, 0.0) if growth else 0.0
            tube_lower[stage, i] = min(tube_lower[stage, i], low[stage, i] - more)
            tube_upper[stage, i] = max(tube_upper[stage, i], high[stage, i] + more)
            a, b = tube_lower[stage, i] - spare[stage, i], tube_upper[stage, i] + spare[stage, i]
            boxes[0, stage, i] = min(a, limits[1, i]) if a > limits[0, i] else limits[0, i]
            boxes[1, stage, i] = max(b, limits[0, i]) if b < limits[1, i] else limits[1, i]
    return fits


@leaf
def _lay(
    held: Held[CorridorMaps],
    blocks: Blocks,
    state: Vector,
    doubt: Vector,
    offsets: Matrix,
    level: int,
    boxes: OutCube,
    values: OutCube,
    rows: OutMatrix,
    command: OutVector,
) -> None:
    """Widen the regions and their bounds in turn, until the tube under the bounds fits.

    The bounds in `values` give only the first tube, and are replaced whatever that is.
    """
    maps, work = held.value.sheet.value.check, held.value.work
    low, high, lower, upper, nominal = boxes[0], boxes[1], values[0], values[1], values[2]
    work[0].fill(np.inf)
    work[1].fill(-np.inf)
    low.fill(-np.inf)
    high.fill(np.inf)
    for attempt in range(9):
        check(maps, state, doubt, offsets, state[:0], lower, upper, low, high, command, rows)
        if _enclose(held, rows, level, 0.25 * attempt, boxes):
            break
        lower.fill(-np.inf)
        upper.fill(np.inf)
        tighten(blocks, low, high, len(low), len(low), lower, upper)
    for stage in range(len(nominal)):
        for j in range(nominal.shape[1]):
            nominal[stage, j] = min(max(nominal[stage, j], lower[stage, j]), upper[stage, j])


@leaf
def _plan(
    held: Held[CorridorMaps],
    blocks: Blocks,
    state: Vector,
    doubt: Vector,
    targets: Matrix,
    absorb: Matrix,
    shift: Matrix,
    bias: Matrix,
    preview: int,
    first: Vector,
    pull: Matrix,
    around: Matrix,
    assumed: Cube,
    skip: int,
    rounds: int,
    is_ideal: bool,
    is_alike: bool,
    level: int,
    boxes: OutCube,
    values: OutCube,
    offsets: OutMatrix,
    rows: OutMatrix,
    command: OutVector,
) -> bool:
    sheet, wish = held.value.sheet.value, (targets, absorb, shift, bias, preview, first, pull)
    low, high, path = boxes[0], boxes[1], boxes[2]
    lower, upper, nominal = values[0], values[1], values[2]
    for step in range(len(offsets)):
        for i in range(len(command)):
            offsets[step, i] = around[min(step + skip, len(around) - 1), i]
    for again in range(rounds):
        trace(held.value.sheet, state, around, nominal if again else assumed[2], skip, path)
        guess(blocks, path, True, path[:0], path[:0], nominal)
    for stage in range(len(nominal)):
        for j in range(nominal.shape[1]):
            for side in range(2):
                spread = assumed[side, stage, j] - assumed[2, stage, j] if is_alike else 0.0
                values[side, stage, j] = nominal[stage, j] + spread
    if is_ideal:
        ideal_offsets(sheet.cost, state, nominal, *wish, offsets)
    _lay(held, blocks, state, doubt, offsets, level, boxes, values, rows, command)
    ideal_offsets(sheet.cost, state, nominal, *wish, offsets)
    return check(sheet.check, state, doubt, offsets, first, lower, upper, low, high, command, rows)
