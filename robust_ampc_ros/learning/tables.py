"""A block's cells and samples as the kernels see them, and the kernel that adds a sample."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.kernels import (
    Held,
    IndexMatrix,
    Indices,
    Matrix,
    OutIndexMatrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
    leaf,
)

RECENT = 32
GROUP = 16  # slabs that share one more entry, their largest


class Tables(NamedTuple):
    """The arrays of a `BlockEnvelope`, its `Cells` and its `Store`.

    Attributes:
        is_fine: Whether the cells are so small that anchors add nothing to a guess.
        shape: Per argument, its column in a row of y and its number of cells.
        work, ends, starts: Room for the kernels to work in. The last is as long as a slab.
    """

    first: int
    euclidean: bool
    is_fine: bool
    shape: IndexMatrix
    slopes: Vector
    overall: OutVector
    grid: Matrix
    table: OutMatrix
    slabs: OutMatrix
    records: OutMatrix
    points: OutMatrix
    tops: OutMatrix
    counts: Indices
    work: OutMatrix
    ends: OutIndexMatrix
    starts: OutIndices


Blocks = Held[list[Tables]]


@leaf
def _lower_slab(
    table: OutMatrix, slabs: OutMatrix, count: int, value: int, slab: int, top: float, far: Vector
) -> bool:
    """Lower the cells of one slab to `top` plus their distance. Say if any of them fell."""
    cells, fell = table[value, slab * len(far) : (slab + 1) * len(far)], 0
    for cell in range(len(far)):
        fell += top + far[cell] < cells[cell]
    if not fell:
        return False
    largest = -np.inf
    for cell in range(len(far)):
        cells[cell] = min(cells[cell], top + far[cell])
        largest = max(largest, cells[cell])
    slabs[value, slab], largest = largest, -np.inf
    for other in range(slab // GROUP * GROUP, min((slab // GROUP + 1) * GROUP, count)):
        largest = max(largest, slabs[value, other])
    slabs[value, count + slab // GROUP] = largest
    return True


@kernel
def learn(blocks: Blocks, index: int, record: Vector, anchor: bool) -> None:
    """Keep a sample among the recent ones and perhaps the anchors, and tighten every cell."""
    block = blocks.value[index]
    grid, shape, slabs, counts = block.grid, block.shape, block.slabs, block.counts
    k, p, slot = len(block.slopes), len(block.overall) // 2, counts[1] % RECENT
    for place in (slot, counts[0] if anchor else slot):
        for entry in range(len(record)):
            block.records[place, entry] = record[entry]
        for axis in range(k):
            block.points[axis, place] = record[axis] * block.slopes[axis]
        for value in range(p):
            block.tops[value, place] = record[k + p + value] + record[k + value]
            block.tops[p + value, place] = record[k + p + value] - record[k + value]
    counts[0], counts[1] = counts[0] + anchor, counts[1] + 1

    size = block.table.shape[1] // shape[1, 0]
    across, filled = np.zeros(size), 1  # the distance, or its square, along all axes but the first
    for axis in range(k - 1, 0, -1):
        for index in range(shape[1, axis] - 1, -1, -1):
            middle = grid[0, axis] + grid[1, axis] * (index + 0.5)
            part = abs(middle - block.points[axis, slot]) + grid[1, axis] / 2
            part = part * part if block.euclidean else part
            for cell in range(filled):
                across[index * filled + cell] = across[cell] + part
        filled *= shape[1, axis]
    far, fell = np.empty(size), False
    for slab in range(shape[1, 0]):
        along = abs(grid[0, 0] + grid[1, 0] * (slab + 0.5) - block.points[0, slot]) + grid[1, 0] / 2
        measured = False
        for value in range(2 * p):
            top = block.tops[value, slot]
            if top + along >= slabs[value, slab]:
                continue
            for cell in range(size if block.euclidean and not measured else 0):
                far[cell] = np.sqrt(along * along + across[cell])
            for cell in range(0 if block.euclidean or measured else size):
                far[cell] = along + across[cell]
            measured = True
            fell |= _lower_slab(block.table, slabs, shape[1, 0], value, slab, top, far)
    for value in range(2 * p if fell else 0):
        largest = -np.inf
        for group in range(shape[1, 0], slabs.shape[1]):
            largest = max(largest, slabs[value, group])
        block.overall[value] = min(block.overall[value], largest)
