"""Convex models that are composed at random from the operations that are lifted, and their truth.

`python tests/transforms/random_models.py 0 300` tries 300 seeds in both precisions.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import objpen_jax as op

DRAWS = 6


def by_scan(xp, u, a):
    if xp is np:
        return np.abs(np.cumsum(u, 0) - a).sum(0)
    return jax.lax.scan(lambda s, v: (s + v, jnp.abs(s + v - a)), 0 * u[0], u)[1].sum()


def relu(xp, u):
    return np.maximum(u, 0) if xp is np else jax.nn.relu(u)


def leaky(xp, u):
    return np.maximum(u, u / 100) if xp is np else jax.nn.leaky_relu(u)


# Each is convex in a vector u, for a number a between 0.2 and 0.9. Beside it are the slopes and the
# offsets of the lines that it is the largest of, if it is such a sum over the entries of u.
TERMS = {
    "abs": (lambda xp, u, a: xp.abs(u).sum(0), lambda a: [(1, 0), (-1, 0)]),
    "shifted": (lambda xp, u, a: xp.abs(a - u).sum(0), lambda a: [(1, -a), (-1, a)]),
    "maximum": (lambda xp, u, a: xp.maximum(3 * u, 0).sum(0), lambda a: [(3, 0), (0, 0)]),
    "minimum": (lambda xp, u, a: -xp.minimum(u, a).sum(0), lambda a: [(-1, 0), (0, -a)]),
    "relu": (lambda xp, u, a: relu(xp, u - a).sum(0), lambda a: [(1, -a), (0, 0)]),
    "leaky": (lambda xp, u, a: leaky(xp, u).sum(0), lambda a: [(1, 0), (0.01, 0)]),
    "pinball": (
        lambda xp, u, a: xp.where(u > 0, a * u, (a - 1) * u).sum(0),
        lambda a: [(a, 0), (a - 1, 0)],
    ),
    "tariff": (
        lambda xp, u, a: xp.where(u <= a, 0.1 * u, 0.1 * a + 0.7 * (u - a)).sum(0),
        lambda a: [(0.1, 0), (0.7, -0.6 * a)],
    ),
    "clip": (
        lambda xp, u, a: (2 * xp.maximum(u, -a) - xp.clip(u, -a, a)).sum(0),
        lambda a: [(0, -a), (1, 0), (2, -a)],
    ),
    "dead band": (
        lambda xp, u, a: xp.maximum(xp.abs(u) - a, 0).sum(0),
        lambda a: [(1, -a), (0, 0), (-1, -a)],
    ),
    "half a square": (lambda xp, u, a: xp.where(u > 0, u**2, -a * u).sum(0), None),
    "Huber": (lambda xp, u, a: xp.where(abs(u) < a, u**2 / 2, a * (abs(u) - a / 2)).sum(0), None),
    "max": (lambda xp, u, a: u.max(0), None),
    "min": (lambda xp, u, a: -(u + a).min(0), None),
    "2-norm": (lambda xp, u, a: xp.linalg.norm(u, axis=0), None),
    "∞-norm": (lambda xp, u, a: xp.linalg.norm(u, np.inf, axis=0), None),
    "hypot": (lambda xp, u, a: xp.hypot(u[0], a * u[1]), None),
    "squared 1-norm": (lambda xp, u, a: a * xp.abs(u).sum(0) ** 2, None),
    "exponential": (lambda xp, u, a: xp.exp(a * xp.maximum(u[0], u[1]) / 3), None),
    "scan": (by_scan, None),
}


def table(xp, u, a):
    knots, values = np.array([-2.0, -1, 0, 1, 2]), xp.asarray([2 + a, 1, 0, a, 1 + a])
    if xp is np:
        return (np.interp(u, knots, values) + (1 + a) * relu(np, -2 - u) + relu(np, u - 2)).sum(0)
    return jnp.interp(u, knots, values, "extrapolate", "extrapolate").sum()


def spread(xp, u, a):
    return xp.stack([u[0], u[1], -u[0], a * (u[0] - u[1]), 1 - u[1]], -1)


def matrix(xp, u, a):
    rows = [u[0], u[1], 0 * u[0]], [u[1], -a * u[0], 0 * u[0]], [0 * u[0], 0 * u[0], u[1] - a]
    return xp.stack([xp.stack(row, -1) for row in rows], -1)


def largest_two(xp, u, a):
    entries = spread(xp, u, a)
    return (np.sort(entries)[..., -2:] if xp is np else jax.lax.top_k(entries, 2)[0]).mean(-1)


# These are lifted in a second attempt. A seed from `FIRST_WITH_TIES` on has one in f or in the cap.
FIRST_WITH_TIES = 10_000
TIES = {
    "table": table,
    "select": lambda xp, u, a: xp.select([u < -a, u < a], [-u - a, 0 * u], 2 * (u - a)).sum(0),
    "top_k": largest_two,
    "sort": lambda xp, u, a: -xp.sort(spread(xp, u, a))[..., :3].sum(-1),
    "ordered weights": lambda xp, u, a: xp.sort(spread(xp, u, a)) @ np.array([0, 0, 0.2, 0.3, 1]),
    "power": lambda xp, u, a: (xp.abs(u) ** 1.5).sum(0),
    "largest eigenvalue": lambda xp, u, a: xp.linalg.eigvalsh(matrix(xp, u, a)).max(-1),
    "least eigenvalue": lambda xp, u, a: -xp.linalg.eigvalsh(matrix(xp, u, a))[..., 0],
    "two eigenvalues": lambda xp, u, a: xp.linalg.eigvalsh(matrix(xp, u, a))[..., 1:].sum(-1),
    "spectral norm": lambda xp, u, a: xp.linalg.norm(matrix(xp, u, a)[..., :2], 2, (-2, -1)),
}


class Model(NamedTuple):
    """In y = (x - origin)/unit, it is |y - target|²/2 and terms, under a cap on further terms.

    A linear one has the cost target·y in place of the square, and more variables, in a box.
    """

    method: str
    is_linear: bool
    origin: np.ndarray
    unit: float
    factor: float
    constant: float
    maps: np.ndarray
    shifts: np.ndarray
    terms: list
    """Each is a name, the number of its argument, its weight, its a, and whether those are data."""
    capped: list

    @classmethod
    def drawn(cls, seed, bits):
        random = np.random.default_rng(seed)
        is_linear = seed % 4 == 3 and seed < FIRST_WITH_TIES
        size, names = 2 + 3 * is_linear, [n for n in TERMS if TERMS[n][1] or not is_linear]

        def terms(count):
            numbers = np.round(random.uniform(0.2, 0.9, (count, 2)), 2).tolist()
            kinds = random.choice(names, count), random.integers(2, size=count)
            return [
                (*kind, *pair, random.random() < 0.4)
                for *kind, pair in zip(*kinds, numbers, strict=True)
            ]

        def sometimes(low, high, otherwise):
            return float(10 ** random.uniform(low, high)) if random.random() < 0.5 else otherwise

        origin = sometimes(-3, 6, 0.0) * random.choice([-1, 1, 0.5], size)
        # x must still resolve y.
        unit = max(sometimes(-3, 3, 1.0), np.abs(origin).max() / (1e2 if bits == 32 else 1e6))
        factor, maps = sometimes(-3, 3, 1.0), np.round(random.normal(size=(2, size, size)), 2)
        maps[0] = np.eye(size)
        shifts = np.round(random.normal(size=(2, size)), 1) * random.integers(2, size=(2, 1))
        constant = factor * sometimes(0, 3 if bits == 32 else 6, 0.0)
        parts = terms(random.integers(2, 5)), terms(random.integers(3))
        if seed >= FIRST_WITH_TIES:
            own = parts[random.integers(2) if parts[1] else 0]
            own[0] = list(TIES)[seed % len(TIES)], *own[0][1:]
        method = "penalty" if seed % (5 if seed < FIRST_WITH_TIES else 7) == 4 else "primal-dual"
        return cls(method, is_linear, origin, unit, factor, constant, maps, shifts, *parts)

    def total(self, xp, terms, y, one):
        """y has its entries along the first axis. `one` is 1, and may be traced."""
        arguments = [
            xp.tensordot(matrix, y, 1) - shift.reshape(-1, *[1] * (y.ndim - 1))
            for matrix, shift in zip(self.maps, self.shifts, strict=True)
        ]
        return sum(
            (weight * one if is_data else weight)
            * (TIES.get(name) or TERMS[name][0])(xp, arguments[which], a * one if is_data else a)
            for name, which, weight, a, is_data in terms
        )

    def excess(self, xp, y, one=1.0):
        """It is -1/2 at y = 0."""
        cap = self.total(np, self.capped, np.zeros(len(y)), 1.0) + 0.5
        return self.total(xp, self.capped, y, one) - float(cap)

    def cost(self, xp, y, target, one=1.0):
        own = target * y if self.is_linear else (y - target) ** 2 / 2
        return own.sum(0) + self.total(xp, self.terms, y, one)

    def solve(self, target, start):
        def scaled(x):
            return (x - self.origin) / self.unit

        def f(x, target, one):
            return self.factor * self.cost(jnp, scaled(x), target, one) + self.constant

        box = self.origin - 3 * self.unit, self.origin + 3 * self.unit
        result = op.minimize(
            f,
            self.origin + self.unit * start,
            ineq=(lambda x, _, one: self.excess(jnp, scaled(x), one)) if self.capped else None,
            bounds=box if self.is_linear else None,
            args=(target, 1.0),
            method=self.method,
        )
        return result

    def searched(self, target):
        """y, by one search along a line inside another. The cap has an exact penalty."""

        def least(function, shape):
            low, high = np.full(shape, -12.0), np.full(shape, 12.0)
            for _ in range(12):
                points = np.linspace(low, high, 21)
                values = function(points)
                best = np.take_along_axis(points, values.argmin(0)[None], 0)[0]
                low, high = best - (high - low) / 20, best + (high - low) / 20
            return best, values.min(0)

        def value(first, second):
            y = np.stack(np.broadcast_arrays(first, second))
            penalty = 1e3 * np.maximum(self.excess(np, y), 0) if self.capped else 0
            return self.cost(np, y, target.reshape(2, *[1] * (y.ndim - 1))) + penalty

        def inner(first):
            return least(lambda second: value(first, second), np.shape(first))

        first = least(lambda first: inner(first)[1], ())[0]
        return np.array([first, inner(first)[0]])

    def by_highs(self, target):
        """y, with a further variable for each entry of each term."""
        size, every = target.size, self.terms + self.capped
        own = np.eye(size * len(every)).reshape(len(every), size, -1)
        rows, limits = [], []
        for picks, (name, which, _, a, _) in zip(own, every, strict=True):
            for slope, offset in TERMS[name][1](a):
                rows.append(np.c_[slope * self.maps[which], -picks])
                limits.append(slope * self.shifts[which] - offset)
        weights = np.repeat([term[2] for term in every], size)
        in_f = np.arange(weights.size) < size * len(self.terms)
        rows.append(np.r_[0 * target, weights * ~in_f][None])
        limits.append([self.total(np, self.capped, 0 * target, 1.0) + 0.5])
        bounds = [(-3, 3)] * size + [(None, None)] * weights.size
        costs = np.r_[target, weights * in_f]
        return scipy.optimize.linprog(costs, np.vstack(rows), np.hstack(limits), bounds=bounds).x[
            :size
        ]

    def verdict(self, target, result, bits):
        if not result.success:
            return "failed"
        x, close = np.asarray(result.x, float), 1e-5 if bits == 64 else 3e-3
        y, truth = (
            (x - self.origin) / self.unit,
            (self.by_highs if self.is_linear else self.searched)(target),
        )
        least, own = self.cost(np, truth, target), self.cost(np, y, target)
        is_right = own <= least + close and (self.is_linear or np.abs(y - truth).max() <= 3 * close)
        is_right &= not self.capped or self.excess(np, y) <= close
        whole = self.factor * own + self.constant
        is_right &= abs(result.fun - whole) <= close * self.factor + 1e-3 * close * abs(whole)
        return "right" if is_right else "wrong"


def draws(seed, size):
    """Targets and starts. Some starts are on kinks, and some far off."""
    random = np.random.default_rng([seed, 1])
    spreads = random.choice([0, 1, 1, 30], (DRAWS, 1))
    return 1.5 * random.normal(size=(DRAWS, size)), spreads * random.normal(size=(DRAWS, size))


def verdicts(seed, bits):
    model = Model.drawn(seed, bits)
    with jax.enable_x64(bits == 64):
        return [
            model.verdict(target, model.solve(target, start), bits)
            for target, start in zip(*draws(seed, model.origin.size), strict=True)
        ]


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        for bits in 64, 32:
            found = verdicts(seed, bits)
            counts.update((bits, each) for each in found)
            if set(found) != {"right"}:
                print(seed, bits, found, flush=True)
    print(counts)
