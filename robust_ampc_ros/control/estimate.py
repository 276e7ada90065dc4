"""An estimate of the state, and what it says about the step that follows it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.kernels import (
    Held,
    Indices,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    kernel,
    leaf,
    packed,
)
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.learning.queries import guess, tighten
from robust_ampc_ros.learning.tables import Blocks
from robust_ampc_ros.problem.loop import Loop
from robust_ampc_ros.problem.system import System
from robust_ampc_ros.sets.box import Box

_OVERHANG = 0.25  # of a hidden state's half range: further outside, the estimate shows it


class Estimate(NamedTuple):
    """Where the plant is. Its true state lies between `lower` and `upper`.

    Attributes:
        state: What the feedback acts on: the estimate, followed by the commands that still matter.
        radius: The most that each of the plant's states can differ from it.
        doubt: With an observer, the sizes of what the error still depends on: the half widths of
            the bounds on g per group of past steps, and what is left of the error at the start.
        age: How many measurements in a row it rests on. While it is 0, it promises nothing.
    """

    state: Array
    radius: Array
    doubt: Array
    measurement: Array
    age: int
    loop: Loop

    @property
    def lower(self) -> Array:
        return self.box.lower

    @property
    def upper(self) -> Array:
        return self.box.upper

    @property
    def nominal(self) -> Array:
        return self.box.clip(self.state[: len(self.radius)])

    @property
    def box(self) -> Box:
        sides = np.empty((2, len(self.radius)))
        _box(_maps(self.loop.system), self.state, self.radius, self.measurement, self.age, sides)
        return Box(sides[0], sides[1])


def doubt_spread(loop: Loop, rows: Array) -> tuple[Array, Array]:
    """Return how far `rows` @ error can stray: per unit of an estimate's doubt, and besides."""
    p, spread = loop.system.E.shape[1], loop.error_spread(rows)
    constant = spread[:, :, p:].sum(axis=(0, 2))
    if loop.system.problem.measured is None:
        return np.zeros((len(rows), 0)), constant
    return np.ascontiguousarray(np.hstack([*spread[:, :, :p], np.abs(rows)])), constant


def bounds_in(assumed: Array) -> Box:
    """Return the bounds on g in the first stage of a `Plan.assumed`."""
    return Box(assumed[0, 0], assumed[1, 0])


def assumed_since(envelope: Envelope, estimate: Estimate, acted: Array) -> Array:
    """Return as `Plan.assumed` for the step from `estimate`, where no certificate has kept the
    limits. Where the estimate hangs over a limit, the slopes are taken to hold there too."""
    state, radius, _, measurement, age, loop = estimate
    found = np.empty((3, 1, loop.system.E.shape[1]))
    _since(_maps(loop.system), envelope.tables, state, radius, measurement, age, acted, found)
    return found


class SensorMaps(NamedTuple):
    """`limits` are the state's. `span` is finite, and like `overhang` it is for [x, u]."""

    sensors: Indices
    errors: Vector
    limits: Matrix
    span: Matrix
    overhang: Vector


@lru_cache(maxsize=8)
def _maps(system: System) -> Held[SensorMaps]:
    problem, entries = system.problem, np.r_[: system.states, system.n : len(system.scale)]
    sensors, overhang = np.array(problem.sensors, np.int64), _OVERHANG * system.scale[entries]
    overhang[sensors] = overhang[system.states :] = np.inf
    boxes = map(np.array, (problem.state_limits.bounding_box, system.span.row(entries)))
    return Held(SensorMaps(*packed(sensors, problem.measurement_noise, *boxes, overhang)))


@leaf
def _box(
    held: Held[SensorMaps], state: Vector, radius: Vector, y: Vector, age: int, sides: OutMatrix
) -> None:
    sensors, errors, limits, _, _ = held.value
    for i in range(len(radius)):
        sides[0, i] = state[i] - radius[i] if age else limits[0, i]
        sides[1, i] = state[i] + radius[i] if age else limits[1, i]
    for j, i in enumerate(sensors):
        low, high = y[j] - errors[j], y[j] + errors[j]
        sides[0, i] = min(max(sides[0, i], low), high) if age else low
        sides[1, i] = min(max(sides[1, i], low), high) if age else high


@kernel
def _since(
    held: Held[SensorMaps],
    blocks: Blocks,
    state: Vector,
    radius: Vector,
    y: Vector,
    age: int,
    acted: Vector,
    found: OutCube,
) -> None:
    span, overhang, n = held.value.span, held.value.overhang, len(radius)
    box = np.empty((4, len(overhang)))  # its sides, the likeliest point, and how far it overhangs
    _box(held, state, radius, y, age, box)
    for i in range(len(overhang)):
        low, high = (box[0, i], box[1, i]) if i < n else (acted[i - n], acted[i - n])
        box[2, i] = min(max(state[i], low), high) if i < n else low
        box[3, i] = min(max(high - span[1, i], span[0, i] - low, 0.0), overhang[i])
        box[0, i] = min(max(low, span[0, i]), span[1, i])
        box[1, i] = min(max(high, span[0, i]), span[1, i])
    lower, upper = found[0], found[1]
    lower.fill(-np.inf)
    upper.fill(np.inf)
    tighten(blocks, box[0:1], box[1:2], 1, 1, lower, upper)
    guess(blocks, box[2:3], True, box[:0], box[:0], found[2])
    for block in blocks.value:
        more = 0.0
        for axis in range(len(block.slopes)):
            part = box[3, block.shape[0, axis]] * block.slopes[axis]
            more += part * part if block.euclidean else part
        for value in range(block.first, block.first + len(block.overall) // 2):
            lower[0, value] -= np.sqrt(more) if block.euclidean else more
            upper[0, value] += np.sqrt(more) if block.euclidean else more
