"""Bounds on a block per cell of a grid, so that a query does not grow with the samples."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.sets.box import Box

MOST_CELLS = 4096
_MOST_PER_AXIS = 1024
_ALL = slice(None)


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
    """

    def __init__(self, domain: Box, counts: Sequence[int], values: int, euclidean: bool) -> None:
        self.counts = tuple(counts)
        self.table = np.full((2 * values, *counts), np.inf)
        self._euclidean = euclidean
        widths = 2 * domain.radius / counts
        self._origin = np.tile(domain.lower, 2)
        self._density = np.tile(1 / np.where(widths > 0, widths, np.inf), 2)
        self._last = np.tile(np.array(counts) - 1.0, 2)
        self._whole = [0] * len(counts) + list(counts)
        self._axes = tuple(range(1, len(counts) + 1))
        self._halves = (widths / 2).tolist()
        self._centres = [
            domain.lower[axis] + widths[axis] * (np.arange(count) + 0.5)
            for axis, count in enumerate(counts)
        ]

    def add(self, point: Array, top: Array) -> None:
        """Tighten every cell with one sample."""
        distance: Array | None = None
        for centres, half, coordinate in zip(
            self._centres, self._halves, point.tolist(), strict=True
        ):
            part = np.abs(centres - coordinate)
            part += half
            if self._euclidean:
                part *= part
            distance = part if distance is None else distance[..., None] + part
        assert distance is not None
        flat = distance.reshape(-1)
        if self._euclidean:
            np.sqrt(flat, out=flat)
        table = self.table.reshape(len(top), -1)
        np.minimum(table, flat + top[:, None], out=table)

    def at(self, point: Array) -> Array:
        """Return the top of the cell that holds `point`."""
        index = self._indices(np.concatenate([point, point]))[: len(point)].tolist()
        return self.table[(_ALL, *index)]

    def everywhere(self) -> Array:
        """Return the top over the whole domain."""
        return np.asarray(self.table.reshape(len(self.table), -1).max(axis=1))

    def over(self, corners: Array, everywhere: Array) -> Array:
        """Return the top over each row's box [lower, upper], given one over the whole domain."""
        k, table, axes = len(self.counts), self.table, self._axes
        indices = self._indices(corners)
        indices[:, k:] += 1
        previous, top, tops = self._whole, everywhere, []
        for index in indices.tolist():
            if index == self._whole:
                top = everywhere
            elif index != previous:
                top = np.maximum.reduce(table[(_ALL, *map(slice, index[:k], index[k:]))], axes)
            previous = index
            tops.append(top)
        return np.asarray(np.minimum(tops, everywhere))

    def _indices(self, corners: Array) -> NDArray[np.intp]:
        position = np.minimum(np.maximum((corners - self._origin) * self._density, 0), self._last)
        return position.astype(np.intp)
