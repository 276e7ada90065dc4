"""The questions that the control loop asks of the blocks, as kernels.

Bounds travel as "tops": upper bounds on [g, -g].
"""

import numpy as np

from robust_ampc_ros.kernels import Matrix, OutMatrix, OutVector, Vector, greater, leaf, lesser
from robust_ampc_ros.learning.tables import RECENT, STRIDE, Blocks, Tables


@leaf
def _distances(point: Vector, euclidean: bool, kept: Matrix, end: int, out: OutVector) -> None:
    for sample in range(end):
        out[sample] = 0.0
    for axis in range(len(kept)):
        here = point[axis]
        if euclidean:
            for sample in range(end):
                out[sample] += (kept[axis, sample] - here) ** 2
        else:
            for sample in range(end):
                out[sample] += abs(kept[axis, sample] - here)
    for sample in range(end if euclidean else 0):
        out[sample] = np.sqrt(out[sample])


@leaf
def _lowest_cone(distances: Vector, end: int, tops: Matrix, value: int, cap: float) -> float:
    """Return the least of `cap` and of the first `end` distances plus their tops."""
    for sample in range(end):
        cap = lesser(cap, distances[sample] + tops[value, sample])
    return cap


@leaf
def _index(coordinate: float, origin: float, density: float, count: int) -> int:
    position = (coordinate - origin) * density
    return int(min(position, count - 1.0)) if position > 0 else 0


@leaf
def _shape(block: Tables) -> tuple[int, int]:
    """Note where the runs of neighbouring cells between `ends` begin, within any one slab.

    Return their number and their length. Whole axes at the end make longer runs.
    """
    shape, ends, starts = block.shape, block.ends, block.starts
    last, step = shape.shape[1] - 1, 1
    while last > 0 and ends[1, last] - ends[0, last] + 1 == shape[1, last]:
        last, step = last - 1, step * shape[1, last]
    runs, length, starts[0] = 1, step, 0
    if last > 0:
        length, starts[0] = (ends[1, last] - ends[0, last] + 1) * step, ends[0, last] * step
    for axis in range(last - 1, 0, -1):
        step, count = step * shape[1, axis + 1], ends[1, axis] - ends[0, axis] + 1
        for index in range(count - 1, -1, -1):
            for run in range(runs):
                starts[index * runs + run] = starts[run] + (ends[0, axis] + index) * step
        runs *= count
    return runs, length


@leaf
def _highest(block: Tables, value: int, runs: int, length: int, floor: float, cap: float) -> float:
    """Return the largest top among the cells between `ends`, kept between `floor` and `cap`.

    The corners go first, since one of them is often the peak.
    """
    cells, slabs, starts = block.table[value], block.slabs[value], block.starts
    first, end, size, highest = block.ends[0, 0], block.ends[1, 0] + 1, len(starts), floor
    for corner in (first * size, (end - 1) * size):
        highest = max(highest, cells[np.uint64(corner + starts[0])])
        highest = max(highest, cells[np.uint64(corner + starts[runs - 1] + length - 1)])
    for near in range(first, end, 1 << STRIDE):
        if highest >= cap:
            break
        for slab in range(near, min(near + (1 << STRIDE), end) * (slabs[STRIDE, near] > highest)):
            for run in range(runs if slabs[0, slab] > highest else 0):
                start = slab * size + starts[run]
                for cell in range(np.uint64(start), np.uint64(start + length)):
                    highest = greater(highest, cells[cell])
    return float(min(highest, cap))


@leaf
def _tighten(
    block: Tables,
    low: Matrix,
    high: Matrix,
    count: int,
    small: int,
    lower: OutMatrix,
    upper: OutMatrix,
) -> None:
    shape, slopes, grid, ends, work = block.shape, block.slopes, block.grid, block.ends, block.work
    p, end, centre, distances = len(block.overall) // 2, block.counts[0], work[0], work[1]
    seen = work[2]  # some cell of the last row's reaches each of `seen`
    for row in range(count):
        radius, grew = 0.0, row > 0
        for axis in range(len(slopes)):
            a = low[row, shape[0, axis]] * slopes[axis]
            b = high[row, shape[0, axis]] * slopes[axis]
            first = _index(a, grid[0, axis], grid[2, axis], shape[1, axis])
            last = max(_index(b, grid[0, axis], grid[2, axis], shape[1, axis]), first)
            grew &= (first <= ends[0, axis]) & (last >= ends[1, axis])
            ends[0, axis], ends[1, axis], centre[axis] = first, last, a + (b - a) / 2
            radius += ((b - a) / 2) ** 2 if block.euclidean else (b - a) / 2
        (runs, length), level = _shape(block), 0
        while 2 << level <= ends[1, 0] - ends[0, 0] + 1:
            level += 1
        left, right = np.uint64(ends[0, 0]), np.uint64(ends[1, 0] + 1 - (1 << level))
        if row < small:
            radius = np.sqrt(radius) if block.euclidean else radius
            _distances(centre, block.euclidean, block.points, end, distances)
        for value in range(2 * p):
            column = block.first + (value if value < p else value - p)
            top = upper[row, column] if value < p else -lower[row, column]
            slabs = max(block.slabs[value, level, left], block.slabs[value, level, right])
            top = min(block.overall[value], top, slabs)
            if length < len(block.starts):
                top = _highest(block, value, runs, length, seen[value] if grew else -np.inf, top)
            seen[value] = top
            if row < small:
                cone = _lowest_cone(distances, end, block.tops, value, top - radius)
                top = min(top, cone + radius) if cone < top - radius else top
            if value < p:
                upper[row, column] = top
            else:
                lower[row, column] = -top


@leaf
def tighten(
    blocks: Blocks,
    low: Matrix,
    high: Matrix,
    count: int,
    small: int,
    lower: OutMatrix,
    upper: OutMatrix,
) -> None:
    """Intersect the first `count` rows of the bounds with the blocks', over the rows' regions.

    Only the first `small` regions are compared with single samples, which rarely help large ones.
    """
    for block in blocks.value:
        _tighten(block, low, high, count, small, lower, upper)


@leaf
def _at(block: Tables, y: Vector, rough: bool, tops: OutVector) -> None:
    shape, slopes, grid = block.shape, block.slopes, block.grid
    point, distances, cell, inside = block.work[0], block.work[1], 0, True
    for axis in range(len(slopes)):
        point[axis] = y[shape[0, axis]] * slopes[axis]
        inside = inside and 0 <= (point[axis] - grid[0, axis]) * grid[2, axis] <= shape[1, axis]
        cell *= shape[1, axis]
        cell += _index(point[axis], grid[0, axis], grid[2, axis], shape[1, axis])
    end = RECENT if rough and inside and block.is_fine else block.counts[0]
    _distances(point, block.euclidean, block.points, end, distances)
    for value in range(len(block.overall)):
        top = block.table[value, cell] if inside else np.inf
        tops[value] = _lowest_cone(distances, end, block.tops, value, top)


@leaf
def at(blocks: Blocks, points: Matrix, rough: bool, lower: OutMatrix, upper: OutMatrix) -> None:
    """Write the bounds at each of `points`. `rough` leaves the anchors out where cells are fine."""
    for block in blocks.value:
        p, tops = len(block.overall) // 2, block.work[2]
        for row in range(len(points)):
            _at(block, points[row], rough, tops)
            for value in range(p):
                upper[row, block.first + value] = tops[value]
                lower[row, block.first + value] = -tops[p + value]


@leaf
def guess(
    blocks: Blocks, points: Matrix, rough: bool, least: Matrix, most: Matrix, nominal: OutMatrix
) -> None:
    """Write the middle of the bounds at each point, or zero if there is none.

    It is kept between `least` and `most`, or where those have no rows, within the bounds.
    """
    for block in blocks.value:
        p, tops = len(block.overall) // 2, block.work[2]
        for row in range(len(points)):
            _at(block, points[row], rough, tops)
            for value in range(p):
                a, b, column = -tops[p + value], tops[value], block.first + value
                middle = (a + b) / 2 if abs(a + b) < np.inf else 0.0
                if len(least):
                    a, b = least[row, column], most[row, column]
                nominal[row, column] = min(max(middle, a), b)


@leaf
def overall(blocks: Blocks, count: int, lower: OutMatrix, upper: OutMatrix) -> None:
    """Write the bounds over all of the limits into the first `count` rows."""
    for block in blocks.value:
        p = len(block.overall) // 2
        for row in range(count):
            for value in range(p):
                upper[row, block.first + value] = block.overall[value]
                lower[row, block.first + value] = -block.overall[p + value]


@leaf
def examine(blocks: Blocks, index: int, record: Vector) -> tuple[float, float, bool]:
    """Return by how much a sample contradicts a block, its distance to the nearest anchor, and
    whether it is more exact than its cell. An excess of zero or less is no contradiction."""
    block = blocks.value[index]
    shape, grid, table, tops = block.shape, block.grid, block.table, block.tops
    k, p, end = len(block.slopes), len(table) // 2, block.counts[0]
    point, distances, gaps, cell = block.work[0], block.work[1], block.work[2], 0
    gaps.fill(0.0)
    for axis in range(k):
        point[axis] = record[axis] * block.slopes[axis]
        cell *= shape[1, axis]
        cell += _index(point[axis], grid[0, axis], grid[2, axis], shape[1, axis])
    _distances(point, block.euclidean, block.points, end, distances)
    excess, sharper = -np.inf, False
    for value in range(p):
        g, error = record[k + value], record[k + p + value]
        excess = max(excess, g - error - table[value, cell], -g - error - table[p + value, cell])
        sharper = sharper or 2 * error < table[value, cell] + table[p + value, cell]
        for sample in range(end):
            gap = max(g - error - tops[value, sample], -g - error - tops[p + value, sample], 0.0)
            gaps[sample] = gaps[sample] + gap * gap if block.euclidean else max(gaps[sample], gap)
    for sample in range(end if block.euclidean else 0):
        gaps[sample] = np.sqrt(gaps[sample])
    nearest = np.inf
    for sample in range(end):
        if gaps[sample] > distances[sample]:
            excess = max(excess, gaps[sample] - distances[sample])
    for sample in range(RECENT, end):
        nearest = lesser(nearest, distances[sample])
    return excess, nearest, sharper
