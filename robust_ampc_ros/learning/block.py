"""What the samples say about one block g(z)."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.errors import AssumptionViolated
from robust_ampc_ros.kernels import Held
from robust_ampc_ros.learning import queries
from robust_ampc_ros.learning.ball import balls
from robust_ampc_ros.learning.cells import Cells, even_counts
from robust_ampc_ros.learning.residual import ROUNDING
from robust_ampc_ros.learning.store import MOST_ANCHORS, Store
from robust_ampc_ros.learning.tables import RECENT, Tables, learn
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import limits_box
from robust_ampc_ros.sets.box import Box

_FINE = 25  # cells across the limits, from which they give as good a guess as the anchors


class BlockEnvelope:
    """The cells and kept samples of one block.

    Arguments are multiplied by `slopes`, so that the constant is 1 in the Euclidean norm or, for
    a list of slopes, in the 1-norm. Bounds travel as "tops": upper bounds on [g, -g].

    Attributes:
        first: The place of the block's first value among those of all blocks.
        overall: The top over all of the limits.
        blur: How far the sensors' error can move the scaled arguments.
    """

    def __init__(self, problem: Problem, index: int, counts: tuple[int, ...] | None = None) -> None:
        block = problem.blocks[index]
        self.key = f"uncertainty.{index}"
        self.first = sum(each.directions.shape[1] for each in problem.blocks[:index])
        self.arguments = np.array(block.arguments)
        self.names = [(problem.states + problem.inputs)[axis] for axis in block.arguments]
        self.size = block.directions.shape[1]
        self.euclidean = np.ndim(block.lipschitz) == 0
        self.slopes = np.ones(len(self.arguments)) * block.lipschitz
        self.domain = self.scaled(limits_box(problem))
        widths = 2 * self.domain.radius
        self._bound = np.full(self.size, np.inf) if block.bound is None else block.bound
        self.overall = np.tile(self._bound, 2)
        self.cells = Cells(self.domain, counts or even_counts(widths), self.overall)
        spacing = 0.7 * float((widths / even_counts(widths, MOST_ANCHORS)).max())
        self.store = Store(self.slopes, self.size, self.euclidean, spacing)
        self._anchors_in_ball = 0
        # Without a delay, the input that acts is the end of a row, whatever else that holds.
        n, m = problem.B.shape
        from_end = (self.arguments >= n) * (problem.delay == 0) * (n + m)
        cells, store = self.cells, self.store
        shape = np.array([self.arguments - from_end, cells.counts], dtype=np.int64)
        is_fine = bool(_FINE * self.norm(cells.grid[1]) <= self.norm(widths))
        self.tables = Tables(
            self.first, self.euclidean, is_fine, shape, self.slopes, self.overall, cells.grid,
            cells.table, cells.slabs, store.records, store.points, store.tops, store.counts,
            np.empty((3, max(*store.records.shape))), shape.copy(),
            np.zeros(cells.counts[1:].prod(), np.int64),
        )  # fmt: skip
        self._held = Held([self.tables], Tables)

        noise = np.zeros(n + m)
        noise[list(problem.sensors)] = problem.measurement_noise
        self.blur = float(self.norm(noise[self.arguments] * self.slopes))
        self.rounding = ROUNDING * float(np.abs(self.domain).sum())
        if counts is None:
            for z, g in zip(block.known_at, block.known_value, strict=True):
                self.add(np.concatenate([z, g, self.rounding + ROUNDING * np.abs(g)]))

    def scaled(self, box: Box) -> Box:
        """Return the block's scaled arguments, for a box of [x, u]."""
        return Box(*(side[..., self.arguments] * self.slopes for side in box))

    def norm(self, vectors: Array) -> Array:
        """Return the lengths of non-negative vectors of scaled arguments."""
        if self.euclidean:
            return np.asarray(np.sqrt(np.add.reduce(vectors * vectors, axis=-1)))
        return np.asarray(np.add.reduce(vectors, axis=-1))

    def examine(self, record: Array) -> tuple[bool, bool, bool]:
        """Return whether a sample agrees with all that is known, is novel, and is more exact."""
        excess, nearest, sharper = queries.examine(self._held, 0, record)
        return excess <= 0, self.store.is_novel(nearest), sharper

    def add(self, record: Array, anchor: bool = True) -> None:
        """Learn from a sample."""
        learn(self._held, 0, record, anchor and self.store.end < RECENT + MOST_ANCHORS)

    def everywhere(self) -> Array:
        """Return `overall`, after bringing the ball around all anchors up to date."""
        if self._anchors_in_ball != self.store.end:
            np.minimum(self.overall, self._ball(self.domain), out=self.overall)
            self._anchors_in_ball = self.store.end
        return self.overall

    def restrict(self, table: Array | None, overall: Array) -> None:
        """Take over the cells, and the top over all of the limits, of another such envelope."""
        if table is not None:
            self.cells.tighten(table)
        self.overall[:] = np.minimum.reduce(
            [self.overall, overall, self.cells.slabs[:, 0].max(axis=1)]
        )

    def lasting_top(self, box: Box) -> Array:
        """Return the top over one box of [x, u], from what is never forgotten."""
        store, region = self.store, self.scaled(box)
        anchors = store.points[:, RECENT : store.end].T
        farthest = self.norm(np.abs(anchors - region.centre) + region.radius)
        top = (store.tops[:, RECENT : store.end] + farthest).min(axis=1, initial=np.inf)
        top = np.minimum(top + ROUNDING * np.abs(region).sum(), self._ball(region))
        if self.domain.contains(region):
            self.everywhere()
            cells = Box.everything(1, self.first + self.size)
            queries.tighten(self._held, box.lower[None], box.upper[None], 1, 0, *cells)
            top = np.minimum(
                top, np.append(cells.upper[0, self.first :], -cells.lower[0, self.first :])
            )
        return np.minimum(top, np.tile(self._bound, 2))

    def _ball(self, region: Box) -> Array:
        top = np.full(2 * self.size, np.inf)
        z, g, errors = self.store.parts(self.store.anchors)
        if self.euclidean and len(z) > 1 and (self.size > 1 or len(self.slopes) > 1):
            rounding = self.rounding + ROUNDING * np.abs(g[0])
            for centre, radius in balls(z * self.slopes, g, np.linalg.norm(errors, axis=1), region):
                top = np.minimum(top, np.append(rounding + centre, rounding - centre) + radius)
        return top

    def refutation(self, records: Array) -> AssumptionViolated:
        """Describe how the first of `records` disagrees, with the constant that all need."""
        store = self.store
        z, g, error = store.parts(records[0])
        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, z, strict=True))
        if (np.abs(g) - error > self._bound).any():
            entry = int(np.argmax(np.abs(g) - error - self._bound))
            stated, needed = float(self._bound[entry]), float((np.abs(g) - error)[entry])
            return AssumptionViolated(
                f"The sample at {place} contradicts {self.key}.bound, which is {stated:.4g}: the "
                f"data needs at least {needed:.4g}. Otherwise the noise is above its bound.",
                f"{self.key}.bound",
                stated,
                needed,
            )
        fresh = records[np.unique(np.linspace(0, len(records) - 1, 600).astype(int))]
        z, g, error = store.parts(fresh)
        other_z, other_g, other_error = store.parts(np.vstack([store.anchors, store.recent, fresh]))
        gaps = np.maximum(np.abs(g[:, None] - other_g) - error[:, None] - other_error, 0)
        gaps = np.linalg.norm(gaps, axis=2) if self.euclidean else gaps.max(axis=2)
        stated = float(self.slopes.max())
        shape = self.slopes / stated if stated else np.ones(len(self.slopes))
        spans = store.distances(z * shape, other_z * shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            blur = 2 * self.blur / stated if stated else 0.0
            ratios = np.where(gaps > 0, (gaps + 2 * self.blur) / (spans + blur), 0)
        # A cell remembers samples that are gone, and they were at most the domain's width away.
        excess = max(queries.examine(self._held, 0, records[0].copy())[0], 0.0)
        width = float(self.norm(2 * self.domain.radius))
        needed = max(float(ratios.max()), stated * (1 + excess / width) if width else 0.0)
        noise = max(float((gaps - stated * spans).max()), excess) / 2

        if self.euclidean or len(shape) == 1:
            have, want = f"{stated:.4g}", f"{needed:.4g}"
        else:
            have = "[" + ", ".join(f"{slope:.4g}" for slope in self.slopes) + "]"
            want = (
                "[" + ", ".join(f"{needed * share:.4g}" for share in shape if needed < np.inf) + "]"
            )
        need = f"the data needs at least {want}" if needed < np.inf else "no value fits the data"
        return AssumptionViolated(
            f"The sample at {place} contradicts the Lipschitz constant: {self.key}.lipschitz is "
            f"{have}, but {need}. Otherwise the noise is at least {noise:.3g} above its bound, or "
            "d depends on more than `depends_on` says.",
            f"{self.key}.lipschitz",
            stated,
            needed,
        )
