"""What the samples say about one block g(z)."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.errors import AssumptionViolated
from robust_ampc_ros.learning.ball import balls
from robust_ampc_ros.learning.cells import Cells, even_counts
from robust_ampc_ros.learning.residual import ROUNDING
from robust_ampc_ros.learning.store import MOST_ANCHORS, RECENT, Store
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.system import limits_box
from robust_ampc_ros.sets.box import Box


class BlockEnvelope:
    """The cells and kept samples of one block.

    Arguments are multiplied by `slopes`, so that the constant is 1 in the Euclidean norm or, for
    a list of slopes, in the 1-norm. Bounds travel as "tops": upper bounds on [g, -g].
    """

    def __init__(self, problem: Problem, index: int, counts: tuple[int, ...] | None = None) -> None:
        block = problem.blocks[index]
        self.key = f"uncertainty.{index}.lipschitz"
        self.arguments = np.array(block.arguments)
        self.names = [(problem.states + problem.inputs)[axis] for axis in block.arguments]
        self.size = block.directions.shape[1]
        self.euclidean = np.ndim(block.lipschitz) == 0
        self.slopes = np.ones(len(self.arguments)) * block.lipschitz
        self.domain = self.scaled(limits_box(problem))
        widths = 2 * self.domain.radius
        self.cells = Cells(self.domain, counts or even_counts(widths), self.size, self.euclidean)
        spacing = 0.7 * float((widths / even_counts(widths, MOST_ANCHORS)).max())
        self.store = Store(self.slopes, self.size, self.euclidean, spacing)
        self.overall = np.full(2 * self.size, np.inf)
        self._stale, self._anchors_in_ball = True, 0

        noise = np.append(problem.measurement_noise, np.zeros(len(problem.inputs)))
        self.blur = float(self.norm(noise[self.arguments] * self.slopes))
        self._rounding = ROUNDING * float(np.abs(self.domain).sum())
        if counts is None:
            for z, g in zip(block.known_at, block.known_value, strict=True):
                self.add(np.concatenate([z, g, self._rounding + ROUNDING * np.abs(g)]))

    def scaled(self, box: Box) -> Box:
        """Return the block's scaled arguments, for a box of [x, u]."""
        return Box(*(side[..., self.arguments] * self.slopes for side in box))

    def norm(self, vectors: Array) -> Array:
        """Return the lengths of non-negative vectors of scaled arguments."""
        if self.euclidean:
            return np.asarray(np.sqrt(np.add.reduce(vectors * vectors, axis=-1)))
        return np.asarray(np.add.reduce(vectors, axis=-1))

    def records(self, points: Array, values: Array, errors: Array) -> Array:
        """Return samples as the store keeps them. The error takes in that of the arguments."""
        widened = errors + (self.blur + self._rounding)
        return np.concatenate([points[:, self.arguments], values, widened], axis=1)

    def examine(self, record: Array) -> tuple[bool, bool]:
        """Return whether a sample agrees with all that is known, and whether it is novel."""
        store, p = self.store, self.size
        z, g, error = store.parts(record)
        point = z * self.slopes
        distances = store.distances(point[None])[0]
        bottom = np.concatenate([g - error, -g - error])
        gaps = bottom[:, None] - store.tops[:, : store.end]
        if self.euclidean and p > 1:
            gaps = np.maximum(gaps, 0)  # of g and -g, at most one has a gap
            gaps = np.sqrt(np.einsum("ij,ij->j", gaps, gaps))
        agrees = (gaps <= distances).all() and (bottom <= self.cells.at(point)).all()
        return bool(agrees), store.is_novel(distances)

    def add(self, record: Array, anchor: bool = True) -> None:
        """Learn from a sample."""
        z, g, error = self.store.parts(record)
        point, top = z * self.slopes, np.concatenate([error + g, error - g])
        self.cells.add(point, top)
        self.store.add(record, point, top, anchor and len(self.store.anchors) < MOST_ANCHORS)
        self._stale = True

    def everywhere(self, thorough: bool = False) -> Array:
        """Return the top over all of the limits. `thorough` brings the ball up to date."""
        if self._stale:
            self.overall, self._stale = np.minimum(self.overall, self.cells.everywhere()), False
        if thorough and self._anchors_in_ball != self.store.end:
            self.overall = np.minimum(self.overall, self._ball(self.domain))
            self._anchors_in_ball = self.store.end
        return self.overall

    def merge_cells(self, other: "BlockEnvelope") -> None:
        """Take over the cells of another envelope of the same block."""
        if other.cells.counts == self.cells.counts:
            np.minimum(self.cells.table, other.cells.table, out=self.cells.table)
        self.overall, self._stale = np.minimum(self.overall, other.everywhere()), True

    def lasting_top(self, region: Box) -> Array:
        """Return the top over one box of scaled arguments, from what is never forgotten."""
        store = self.store
        farthest = self.norm(
            np.abs(store.points[RECENT : store.end] - region.centre) + region.radius
        )
        top = (store.tops[:, RECENT : store.end] + farthest).min(axis=1, initial=np.inf)
        top = np.minimum(top + ROUNDING * np.abs(region).sum(), self._ball(region))
        if self.domain.contains(region):
            cells = self.cells.over(np.concatenate(region)[None], self.everywhere(thorough=True))
            top = np.minimum(top, cells[0])
        return np.asarray(top)

    def _ball(self, region: Box) -> Array:
        top = np.full(2 * self.size, np.inf)
        z, g, errors = self.store.parts(self.store.anchors)
        if self.euclidean and len(z) > 1 and (self.size > 1 or len(self.slopes) > 1):
            rounding = self._rounding + ROUNDING * np.abs(g[0])
            for centre, radius in balls(z * self.slopes, g, np.linalg.norm(errors, axis=1), region):
                top = np.minimum(top, np.append(rounding + centre, rounding - centre) + radius)
        return top

    def refutation(self, records: Array) -> AssumptionViolated:
        """Describe how the first of `records` disagrees, with the constant that all need."""
        store = self.store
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
        bottom = np.append(g[0] - error[0], -g[0] - error[0])
        excess = max(float((bottom - self.cells.at(z[0] * self.slopes)).max()), 0.0)
        width = float(self.norm(2 * self.domain.radius))
        needed = max(float(ratios.max()), stated * (1 + excess / width) if width else 0.0)
        noise = max(float((gaps - stated * spans).max()), excess) / 2

        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, z[0], strict=True))
        if self.euclidean or len(shape) == 1:
            have, want = f"{stated:.4g}", f"{needed:.4g}"
        else:
            have = "[" + ", ".join(f"{slope:.4g}" for slope in self.slopes) + "]"
            want = (
                "[" + ", ".join(f"{needed * share:.4g}" for share in shape if needed < np.inf) + "]"
            )
        need = f"the data needs at least {want}" if needed < np.inf else "no value fits the data"
        return AssumptionViolated(
            f"The sample at {place} contradicts the Lipschitz constant: {self.key} is {have}, but "
            f"{need}. Otherwise the noise is at least {noise:.3g} above its bound, or d depends "
            "on more than `depends_on` says.",
            self.key,
            stated,
            needed,
        )
