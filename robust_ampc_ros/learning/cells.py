"""Bounds on a block per cell of a grid, so that a query does not grow with the samples."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.learning.tables import STRIDE, pile
from robust_ampc_ros.sets.box import Box

MOST_CELLS = 4096
_MOST_PER_AXIS = 1024


def even_counts(widths: Array, most: int = MOST_CELLS) -> tuple[int, ...]:
    """Return cells per axis, at most `most` in all, that are about equally wide on every axis."""
    # Rounding makes ties, and so the grid, independent of the units.
    return _counts(tuple(np.round(widths / (widths.max() or 1.0), 9).tolist()), most)


@lru_cache(maxsize=256)  # the MPC node builds an envelope between two ticks
def _counts(shares: tuple[float, ...], most: int) -> tuple[int, ...]:
    counts = np.ones(len(shares), dtype=int)
    while True:
        axis = int(np.argmax(np.divide(shares, counts)))
        grown = counts[axis] + max(1, counts[axis] // 16)
        if (
            not shares[axis]
            or grown > _MOST_PER_AXIS
            or counts.prod() // counts[axis] * grown > most
        ):
            return tuple(counts.tolist())
        counts[axis] = grown


class Cells:
    """Holds min_i (top_i + the farthest distance from sample i) for each cell.

    Coordinates are scaled so that the constant is 1. A "top" is an upper bound on [g, -g].

    Attributes:
        grid: Per axis, in three rows: where the grid begins, a cell's width, and its reciprocal.
        table: One column of tops per cell, in row-major order.
        slabs: Per top, level and slab, the largest among the cells of 2^level slabs from that one
            on, or of those that are left. A slab is the cells with one index on the first axis.
    """

    def __init__(self, domain: Box, counts: Sequence[int], top: Array) -> None:
        self.counts = np.array(counts, dtype=np.int64)
        widths = 2 * domain.radius / counts
        self.grid = np.array([domain.lower, widths, 1 / np.where(widths > 0, widths, np.inf)])
        self.table = np.repeat(top[:, None], self.counts.prod(), axis=1)
        levels = max(int(counts[0]).bit_length(), STRIDE + 1)
        self.slabs = np.empty((len(top), levels, counts[0]))
        self.slabs[:] = top[:, None, None]

    def tighten(self, table: Array) -> None:
        """Take the least of each cell and its like in `table`."""
        np.minimum(self.table, table, out=self.table)
        self.slabs[:, 0] = self.table.reshape(len(table), self.counts[0], -1).max(axis=2)
        for levels in self.slabs:
            pile(levels)
