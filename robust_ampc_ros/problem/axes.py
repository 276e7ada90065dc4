"""Shapes of vectors and matrices, told in terms of the names along their axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.problem.faults import Fault, Key, count, match, show, suggest


@dataclass(frozen=True)
class Axis:
    """Some named things, such as the states. `noun` says what one of them is."""

    noun: str
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.names)

    def expect(self, size: int, part: str, key: Key) -> None:
        """Raise unless `size`, a number of entries, rows or columns, is the length of the axis."""
        if size != len(self):
            there = f"there {'is' if len(self) == 1 else 'are'} {count(len(self), self.noun)}"
            raise Fault(key, f"has {count(size, part)}, but {there} ({', '.join(self.names)}).")

    def vector(self, value: Array, key: Key) -> list[float]:
        """Return one number per name, from a list, a single row or a single column."""
        if value.ndim == 2 and min(value.shape) > 1:
            raise Fault(key, f"is a matrix, but must be a list with one number per {self.noun}.")
        self.expect(value.size, "entry", key)
        return list(value.ravel().tolist())

    def bounds(self, value: Array, key: Key) -> list[float]:
        """Return one number per name, none of them negative."""
        vector = self.vector(value, key)
        for name, entry in zip(self.names, vector, strict=True):
            if entry < 0:
                raise Fault(key, f"is {entry:g} for {name}, but a bound cannot be negative.")
        return vector

    def rows(self, value: Array, key: Key) -> list[list[float]]:
        """Return rows with a column per name. A flat list is one row, or else the only column."""
        if value.ndim < 2:
            self.expect(1 if len(self) == 1 and value.size else value.size, "entry", key)
            value = value.reshape(-1, len(self))
        self.expect(value.shape[1], "column", key)
        return list(value.tolist())

    def matrix(self, value: Array, columns: "Axis", key: Key) -> list[list[float]]:
        """Return a matrix with one row per name, and a column for each of `columns`."""
        if value.ndim < 2 and min(len(self), len(columns)) > 1:
            shape = f"{len(self)} rows of {len(columns)} numbers"
            raise Fault(key, f"must be {shape}, each row in its own brackets.")
        self.expect(len(value) if value.ndim == 2 else len(self), "row", key)
        rows = columns.rows(value, key)
        self.expect(len(rows), "row", key)
        return rows

    def weights(self, value: Array, key: Key) -> list[float] | list[list[float]]:
        """Return the diagonal of a square matrix, or all of it, whichever was given."""
        return self.matrix(value, self, key) if np.ndim(value) == 2 else self.vector(value, key)

    def pick(self, given: Sequence[str], key: Key) -> list[str]:
        """Return the names that `given` means, each once."""
        picked: list[str] = []
        for word in given:
            name = match(word, self.names)
            if name is None:
                remedy = suggest(word, self.names)
                raise Fault(key, f"names {show(word)}, which is no {self.noun}. {remedy}")
            if name in picked:
                raise Fault(key, f"names {name} twice. Keep one.")
            picked.append(name)
        return picked
