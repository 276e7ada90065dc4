"""The compiled queries, against the same in a few lines of numpy."""

import numpy as np
import pytest

from benchmarks.random_plants import random_plant
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.system import limits_box
from robust_ampc_ros.sets.box import Box


def plain_top(block, box):
    """Return the least of the overall top, the highest cell that `box` meets, and the cones."""
    region, cells, store = block.scaled(box), block.cells, block.store
    first, last = (
        np.clip((side - cells.grid[0]) * cells.grid[2], 0, cells.counts - 1).astype(int)
        for side in region
    )
    met = cells.table.reshape(-1, *cells.counts)[:, *map(slice, first, last + 1)]
    far = block.norm(np.abs(store.points.T - region.centre)) + block.norm(region.radius)
    highest = met.reshape(len(met), -1).max(axis=1)
    return np.minimum.reduce([block.overall, highest, (store.tops + far).min(axis=1)])


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_bounds_over_boxes_are_those_of_the_cells_and_samples(seed, grows):
    plant, random = random_plant(seed, delay=False), np.random.default_rng(seed)
    envelope, limits = Envelope(plant.problem), limits_box(plant.problem)
    envelope.observe(*plant.samples(80, random))
    shape = (30, len(limits.lower))
    centres, radii = random.uniform(*limits, shape), limits.radius * 3 * random.random(shape) ** 3
    if grows:  # as reachable sets do, five at a time
        centres, radii = centres[::5].repeat(5, axis=0), np.sort(radii.reshape(6, 5, -1), axis=1)
        radii = radii.reshape(shape)
    regions = Box(*(limits.clip(centres + sign * radii).repeat(2, axis=0) for sign in (-1, 1)))
    bounds = envelope.over(regions)
    for block in envelope.blocks:
        tops = np.array([plain_top(block, regions.row(row)) for row in range(60)])
        part = slice(block.first, block.first + block.size)
        found = np.hstack([bounds.upper[:, part], -bounds.lower[:, part]])
        assert found == pytest.approx(tops, rel=1e-12, abs=1e-15)


@pytest.mark.parametrize("seed", range(6))
def test_each_level_of_slabs_holds_the_largest_of_its_cells(seed):
    plant, random = random_plant(seed, delay=False), np.random.default_rng(seed)
    envelope = Envelope(plant.problem)
    envelope.observe(*plant.samples(40, random))
    told = Envelope(plant.problem)
    for own, learned in zip(told.blocks, envelope.blocks, strict=True):
        own.restrict(learned.cells.table, learned.overall)
    for cells in (block.cells for block in (*envelope.blocks, *told.blocks)):
        slabs = cells.table.reshape(len(cells.table), cells.counts[0], -1).max(axis=2)
        for level, first in np.ndindex(cells.slabs.shape[1:]):
            highest = slabs[:, first : first + 2**level].max(axis=1)
            assert np.array_equal(cells.slabs[:, level, first], highest)


def test_a_copy_learns_apart_from_its_original():
    plant, random = random_plant(1), np.random.default_rng(0)
    envelope, everywhere = Envelope(plant.problem), limits_box(plant.problem).row(None)
    envelope.observe(*plant.samples(5, random))
    before, twin = envelope.over(everywhere), envelope.copy()
    twin.observe(*plant.samples(300, random))
    assert np.array_equal(envelope.over(everywhere), before)
    assert twin.over(everywhere).radius.sum() < before.radius.sum()
