"""All that the samples say about d."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from robust_ampc_ros.arrays import Array, as_rows, as_vector
from robust_ampc_ros.errors import AssumptionViolated, BadInput
from robust_ampc_ros.learning.block import BlockEnvelope
from robust_ampc_ros.learning.residual import Residuals
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import limits_box
from robust_ampc_ros.sets.box import Box

# The MPC node builds an envelope between two ticks.
_residuals_of = lru_cache(maxsize=4)(Residuals)


class Envelope:
    """Bounds on d that hold for every function that agrees with the problem and the samples.

    Its size is bounded, however many samples it has seen.

    Attributes:
        version: Rises with every change.
        samples: How many samples were learned from.
        dropped: How many started outside the limits, where the constants are not promised.
        refutation: Empty, or how a sample contradicted the problem.
        clearings: How many refutations were cleared. Only a rise in it ends a refutation.
    """

    def __init__(self, problem: Problem, blocks: Sequence[BlockEnvelope] | None = None) -> None:
        self.problem = problem
        self.blocks = blocks or [BlockEnvelope(problem, i) for i in range(len(problem.blocks))]
        self.version = self.samples = self.dropped = self.clearings = 0
        self.refutation = ""
        self._residuals = _residuals_of(problem)
        self._limits = limits_box(problem)
        self._blur = np.append(problem.measurement_noise, np.zeros(len(problem.inputs)))
        self._is_blurred = bool(self._blur.any())
        edges = np.cumsum([0] + [block.size for block in self.blocks]).tolist()
        self._columns = [slice(a, b) for a, b in pairwise(edges)]
        # The blocks' tops side by side hold [g, -g] per block; these pick out each half.
        self._uppers = np.concatenate([np.arange(c.start, c.stop) + c.start for c in self._columns])
        self._lowers = np.concatenate([np.arange(c.start, c.stop) + c.stop for c in self._columns])

    def observe(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike) -> None:
        """Learn from one sample, or from rows of them. `u` is the input that acted.

        Raises:
            BadInput: For a wrong shape or a value that is not finite. Nothing is learned then.
            AssumptionViolated: If a sample contradicts the problem. That sample and all later
                ones are ignored until `clear_refutation`.
        """
        problem = self.problem
        states, inputs = as_rows(x, "x", problem.states), as_rows(u, "u", problem.inputs)
        following = as_rows(x_next, "x_next", problem.states)
        if not len(states) == len(inputs) == len(following):
            raise BadInput(
                f"x, u and x_next have {len(states)}, {len(inputs)} and {len(following)} rows, "
                "but each needs one per sample."
            )
        if self.refutation:
            return
        points = np.concatenate([states, inputs], axis=1)
        usable = self._residuals.usable(points)
        if not usable.all():
            self.dropped += int((~usable).sum())
            points, following = points[usable], following[usable]
        try:
            self._learn(points, following)
        except AssumptionViolated as violation:
            self.refutation = str(violation)
            self.version += 1
            raise

    def _learn(self, points: Array, following: Array) -> None:
        if runaway := self._residuals.runaway(points, following):
            self._learn(points[: runaway[0]], following[: runaway[0]])
            raise runaway[1]
        values, errors, excess = self._residuals.split(points, following)
        records = [
            block.records(points, values[:, columns], errors[:, columns])
            for block, columns in zip(self.blocks, self._columns, strict=True)
        ]
        for row, explained in enumerate(np.ravel((excess <= 0).all(axis=1)).tolist()):
            if not explained:
                raise self._residuals.refutation(excess[row:])
            novel = []
            for block, rows in zip(self.blocks, records, strict=True):
                agrees, is_novel = block.examine(rows[row])
                if not agrees:
                    raise block.refutation(rows[row:])
                novel.append(is_novel)
            for block, rows, anchor in zip(self.blocks, records, novel, strict=True):
                block.add(rows[row], anchor)
            self.samples += 1
            self.version += 1

    def clear_refutation(self) -> None:
        """Go on as if the contradicting sample, which was never learned from, had not come."""
        if self.refutation:
            self.refutation = ""
            self.version += 1
            self.clearings += 1

    def merge(self, other: "Envelope") -> None:
        """Add what `other` knows. If the two contradict each other, that is a refutation."""
        if other.problem.model_fingerprint != self.problem.model_fingerprint:
            raise BadInput("These envelopes were learned for different models.")
        self.refutation = self.refutation or other.refutation
        self.clearings = max(self.clearings, other.clearings)
        others = other.blocks
        if other.samples > self.samples:  # anchors are limited, and the richer set must stay whole
            self.blocks, others = copy.deepcopy(others), self.blocks
        self.version = max(self.version, other.version) + 1
        self.samples, self.dropped = (
            max(self.samples, other.samples),
            max(self.dropped, other.dropped),
        )
        for block, theirs in zip(self.blocks, others, strict=True):
            anchors = len(theirs.store.anchors)
            for index, record in enumerate(np.vstack([theirs.store.anchors, theirs.store.recent])):
                agrees, novel = block.examine(record)
                if not agrees:
                    self.refutation = self.refutation or str(block.refutation(record[None]))
                    return
                block.add(record, novel and index < anchors)
            block.merge_cells(theirs)

    def copy(self) -> "Envelope":
        twin = copy.copy(self)
        twin.blocks = copy.deepcopy(self.blocks)
        return twin

    def overall(self, thorough: bool = True) -> Box:
        """Return bounds on the blocks' values over all of the limits. They never loosen."""
        return self._box([block.everywhere(thorough) for block in self.blocks])

    def restrict(self, bounds: Box) -> None:
        """Intersect `overall` with bounds that another envelope of this model gave."""
        for block, columns in zip(self.blocks, self._columns, strict=True):
            top = np.append(bounds.upper[columns], -bounds.lower[columns])
            block.overall = np.minimum(block.overall, top)

    def bounds(self, lower: ArrayLike, upper: ArrayLike | None = None) -> Box:
        """Return bounds on d over a box of states, or at a point, for every allowed input.

        They never loosen. Outside the limits they hold only if the constants do.
        """
        names = self.problem.states
        low = as_vector(lower, "lower", names)
        high = low if upper is None else as_vector(upper, "upper", names)
        if (low > high).any():
            raise BadInput(f"lower is above upper for {names[int(np.argmax(low > high))]}.")
        n = len(names)
        box = Box(np.append(low, self._limits.lower[n:]), np.append(high, self._limits.upper[n:]))
        if (np.abs(box) > 1e100).any():  # squares would overflow
            return Box(np.full(n, -np.inf), np.full(n, np.inf))
        values = self._box([block.lasting_top(block.scaled(box)) for block in self.blocks])
        return values.image(self.problem.directions)

    def estimate(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return the best guess of d: zero where nothing is known."""
        problem = self.problem
        inputs = problem.equilibrium_input if u is None else as_vector(u, "u", problem.inputs)
        point = np.append(as_vector(x, "x", problem.states), inputs)
        return np.asarray(problem.directions @ self.guess(point[None])[0])

    def sample_error(self) -> Array:
        """Return how well one sample gives each of the blocks' values."""
        blur = np.concatenate([np.full(block.size, block.blur) for block in self.blocks])
        return np.asarray(self._residuals.error + blur)

    def at(self, points: Array) -> Box:
        """Return bounds on the blocks' values at rows that begin with [x, u]."""
        return self._box([b.store.cones(points[:, b.arguments] * b.slopes) for b in self.blocks])

    def guess(self, points: Array) -> Array:
        """Return the best guess of the blocks' values at rows that begin with [x, u]."""
        return self._middle(self.at(points))

    def over(self, regions: Box) -> Box:
        """Return bounds on the blocks' values while the measured [x, u] is in each row's box.

        This is the quick query of the control loop. The boxes must lie within the limits.
        """
        return self._query(regions, len(regions.lower), regions.lower[:0])[0]

    def ahead(self, regions: Box, path: Array) -> tuple[Box, Array]:
        """Return `over` and `guess` at once, for boxes of which only the first is small.

        The others are bounded by the cells alone, which single samples rarely improve on.
        """
        bounds, at_path = self._query(regions, 1, path)
        return bounds, self._middle(at_path)

    def _query(self, regions: Box, small: int, points: Array) -> tuple[Box, Box]:
        count = len(regions.lower)
        corners = np.concatenate([regions.lower, regions.upper, points])
        if self._is_blurred:
            corners[:count, : len(self._blur)] -= self._blur
            corners[count : 2 * count, : len(self._blur)] += self._blur
        tops = []
        for block in self.blocks:
            scaled = corners.take(block.arguments, axis=1) * block.slopes
            low, high = scaled[:count], scaled[count : 2 * count]
            radius = (high[:small] - low[:small]) * 0.5
            cones = block.store.cones(np.concatenate([low[:small] + radius, scaled[2 * count :]]))
            top = block.cells.over(np.concatenate([low, high], axis=1), block.everywhere())
            np.minimum(top[:small], cones[:small] + block.norm(radius)[:, None], out=top[:small])
            tops.append(np.concatenate([top, cones[small:]]))
        lower, upper = self._box(tops)
        return Box(lower[:count], upper[:count]), Box(lower[count:], upper[count:])

    def _middle(self, bounds: Box) -> Array:
        if self.samples:
            return bounds.centre
        return (np.nan_to_num(bounds.lower, neginf=0) + np.nan_to_num(bounds.upper, posinf=0)) / 2

    def _box(self, tops: list[Array]) -> Box:
        if len(tops) == 1:
            size = self.blocks[0].size
            return Box(-tops[0][..., size:], tops[0][..., :size].copy())
        joined = np.concatenate(tops, axis=-1)
        return Box(-joined.take(self._lowers, axis=-1), joined.take(self._uppers, axis=-1))
