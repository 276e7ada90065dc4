"""Uniformly random points of a polytope."""

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.sets.polytope import Polytope

CANDIDATES = 256
WALK_STEPS = 50


class UniformSampler:
    """Draws from a bounded polytope that is not empty.

    Rejection from the bounding box is exact. Where the polytope fills too little of that box,
    a hit-and-run walk takes over, which is uniform in the limit.
    """

    def __init__(self, polytope: Polytope, random: np.random.Generator) -> None:
        self._polytope = polytope
        self._random = random
        self._ready: list[Array] = []
        self._corners: Array | None = None

    def draw(self) -> Array:
        if not self._ready:
            H, h, box = self._polytope.H, self._polytope.h, self._polytope.bounding_box
            points = self._random.uniform(box.lower, box.upper, (CANDIDATES, H.shape[1]))
            self._ready = list(points[(points @ H.T <= h).all(axis=1)])
        return self._ready.pop() if self._ready else self._walk()

    def _walk(self) -> Array:
        H, h = self._polytope.H, self._polytope.h
        if self._corners is None:
            # Steps along differences of corners follow the shape, however thin it is.
            spread = self._random.normal(size=(4 * H.shape[1], H.shape[1]))
            spread /= np.maximum(self._polytope.bounding_box.radius, 1e-300)
            directions = np.vstack([spread, -spread, H, -H])
            self._corners = np.array([self._polytope._maximise(row)[1] for row in directions])
        centre: Array = self._corners.mean(axis=0)
        point = centre
        for _ in range(WALK_STEPS):
            direction = self._random.normal(size=len(self._corners)) @ (self._corners - centre)
            rate, slack = H @ direction, np.maximum(h - H @ point, 0)
            if (rate > 0).any() and (rate < 0).any():
                forward = (slack[rate > 0] / rate[rate > 0]).min()
                backward = (slack[rate < 0] / rate[rate < 0]).max()
                point = point + self._random.uniform(backward, forward) * direction
        return point
