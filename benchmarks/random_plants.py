"""Random problems whose true plant is as hard as the problem file allows."""

from dataclasses import dataclass

import numpy as np

from robust_ampc_ros.problem.model import Block, Problem
from robust_ampc_ros.sets.polytope import Polytope


def zigzag(s):
    """A triangle wave with slope 1 or -1 everywhere."""
    return np.abs((s + 1) % 2 - 1) - 0.5


@dataclass
class Kinked:
    """A block's true g, which has its full slope almost everywhere."""

    block: Block
    mixing: np.ndarray
    period: np.ndarray
    phase: np.ndarray
    heading: np.ndarray
    centre: np.ndarray

    def __call__(self, z):
        z, slopes = z - self.centre, self.block.lipschitz
        if np.ndim(slopes):
            return (slopes * self.period * zigzag(z / self.period + self.phase)).sum(axis=1)
        period = self.period.min()
        return self.heading * slopes * period * zigzag(self.mixing @ z / period + self.phase[0, 0])


@dataclass
class RandomPlant:
    """A problem and the truth behind it."""

    problem: Problem
    terms: list[Kinked]

    def d(self, x, u):
        point = np.concatenate([x, u])
        return sum(g.block.directions @ g(point[list(g.block.arguments)]) for g in self.terms)

    def advance(self, x, u, random):
        """Return the next true state, with the process noise on a corner of its bounds."""
        problem = self.problem
        model = problem.A @ (x - problem.equilibrium_state) + problem.B @ (
            u - problem.equilibrium_input
        )
        return (
            problem.equilibrium_state + model + self.d(x, u) + corner(problem.process_noise, random)
        )

    def measure(self, x, random):
        return x + corner(self.problem.measurement_noise, random)

    def samples(self, count, random):
        """Return measured x, u and x_next, for true states and inputs all over the limits."""
        x = inside(self.problem.state_limits, count, random)
        u = inside(self.problem.input_limits, count, random)
        following = [
            self.measure(self.advance(*pair, random), random) for pair in zip(x, u, strict=True)
        ]
        return np.array([self.measure(row, random) for row in x]), u, np.array(following)


def corner(bounds, random):
    return bounds * (2 * random.integers(2, size=len(bounds)) - 1)


def inside(limits, count, random):
    points = random.uniform(*limits.bounding_box, (20 * count + 50, limits.H.shape[1]))
    return points[(points @ limits.H.T <= limits.h).all(axis=1)][:count]


def _limits(centre, units, random):
    size = len(centre)
    lower, upper = (units * random.uniform(0.6, 1.4, size) for _ in range(2))
    box = Polytope.from_box(centre - lower, centre + upper)
    if size == 1 or random.random() < 0.6:
        return box
    rows = random.normal(size=(2, size))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) * units
    return Polytope(
        np.vstack([box.H, rows]), np.append(box.h, rows @ centre + random.uniform(0.6, 1, 2))
    )


def random_plant(seed, *, noise=True, delay=True, most_states=4):
    """Return a plant with random size, units, equilibrium, limits, blocks, noise and delay."""
    random = np.random.default_rng(seed)
    n = int(random.integers(1, most_states + 1))
    m = int(random.integers(1, min(n, 2) + 1))
    A = np.eye(n) * random.uniform(0, 2) + random.normal(size=(n, n)) / np.sqrt(n)
    A *= random.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    B = random.normal(size=(n, m))
    B *= random.uniform(0.3, 0.9) / np.linalg.norm(B, axis=0)
    odd_units = random.random() < 0.5
    units = 10 ** random.uniform(-2, 2, n + m) if odd_units else np.ones(n + m)
    centre = units * random.normal(size=n + m) * (random.random() < 0.5)
    sx, su = units[:n], units[n:]

    basis = np.eye(n) if random.random() < 0.5 else np.linalg.qr(random.normal(size=(n, n)))[0]
    columns = random.permutation(n)[: random.integers(1, n + 1)]
    terms = []
    for group in np.array_split(columns, random.integers(1, min(len(columns), 2) + 1)):
        arguments = np.sort(random.permutation(n + m)[: random.integers(1, min(n + m, 3) + 1)])
        k, p, slope = len(arguments), len(group), random.uniform(0.005, 0.08)
        euclidean = not odd_units and random.random() < 0.6
        lipschitz = slope if euclidean else slope * random.dirichlet(np.ones(k)) / units[arguments]
        block = Block(
            sx[:, None] * basis[:, group],
            tuple(arguments.tolist()),
            lipschitz,
            np.zeros((0, k)),
            np.zeros((0, p)),
        )
        mixing, heading = random.normal(size=k), random.normal(size=p)
        period, phase = units[arguments] * random.uniform(0.2, 1.5), random.uniform(0, 2, (p, k))
        mixing, heading = mixing / np.linalg.norm(mixing), heading / np.linalg.norm(heading)
        terms.append(Kinked(block, mixing, period, phase, heading, centre[arguments]))

    process, measurement = (
        sx * random.uniform(0, most, n) * (noise and random.random() < 0.6)
        for most in (0.01, 0.004)
    )
    problem = Problem(
        dt=0.1,
        states=tuple(f"x{i + 1}" for i in range(n)),
        inputs=tuple(f"u{i + 1}" for i in range(m)),
        A=A * sx[:, None] / sx,
        B=B * sx[:, None] / su,
        state_limits=_limits(centre[:n], sx, random),
        input_limits=_limits(centre[n:], su, random),
        Q=np.diag(10 ** random.uniform(-0.5, 1, n) / sx**2),
        R=np.diag(10 ** random.uniform(-1, 0.5, m) / su**2),
        horizon=int(random.integers(1, 9)),
        blocks=tuple(term.block for term in terms),
        process_noise=process,
        measurement_noise=measurement,
        equilibrium_state=centre[:n],
        equilibrium_input=centre[n:],
        delay=int(random.choice([0, 0, 1, 2])) if delay else 0,
    )
    return RandomPlant(problem, terms)
