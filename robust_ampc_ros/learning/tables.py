"""A block's cells and samples as the kernels see them, and the kernel that adds a sample."""

from typing import NamedTuple

import numpy as np

from robust_ampc_ros.kernels import (
    Held,
    IndexMatrix,
    Indices,
    Matrix,
    OutCube,
    OutIndexMatrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Vector,
    greater,
    kernel,
    leaf,
)

RECENT = 32
STRIDE = 3  # the level of `Cells.slabs` by which a search passes over low slabs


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
    slabs: OutCube
    records: OutMatrix
    points: OutMatrix
    tops: OutMatrix
    counts: Indices
    work: OutMatrix
    ends: OutIndexMatrix
    starts: OutIndices


Blocks = Held[list[Tables]]


@leaf
def _lower_slab(cells: OutVector, top: float, far: Vector) -> float:
    """Lower the cells of one slab to `top` plus their distance, and return the largest."""
    largest = -np.inf
    for cell in range(len(far)):
        cells[cell] = min(cells[cell], top + far[cell])
        largest = greater(largest, cells[cell])
    return largest


@leaf
def pile(slabs: OutMatrix) -> float:
    """Bring the higher levels of one top up to date, and return its largest."""
    for level in range(1, len(slabs)):
        half, finer, coarser = 1 << (level - 1), slabs[level - 1], slabs[level]
        further = finer[half:]
        for slab in range(len(further)):
            coarser[slab] = max(finer[slab], further[slab])
        for slab in range(len(further), len(finer)):
            coarser[slab] = finer[slab]
    return float(max(slabs[-1, 0], slabs[-1, max(slabs.shape[1] - (1 << (len(slabs) - 1)), 0)]))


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
    far, fell = np.empty(size), np.zeros(2 * p, np.bool_)
    for slab in range(shape[1, 0]):
        along = abs(grid[0, 0] + grid[1, 0] * (slab + 0.5) - block.points[0, slot]) + grid[1, 0] / 2
        measured = False
        for value in range(2 * p):
            top = block.tops[value, slot]
            if top + along >= slabs[value, 0, slab]:
                continue
            for cell in range(size if block.euclidean and not measured else 0):
                far[cell] = np.sqrt(along * along + across[cell])
            for cell in range(0 if block.euclidean or measured else size):
                far[cell] = along + across[cell]
            measured = True
            largest = _lower_slab(block.table[value, slab * size : (slab + 1) * size], top, far)
            if largest < slabs[value, 0, slab]:
                slabs[value, 0, slab], fell[value] = largest, True
    for value in range(2 * p):
        if fell[value]:
            block.overall[value] = min(block.overall[value], pile(slabs[value]))
