"""Models with whole numbers. Each takes an array module, so that the peers can evaluate it too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    f: Callable
    ineq: Callable
    eq: Callable
    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray

    @property
    def start(self):
        return (self.lower + self.upper) / 2

    def keywords(self):
        bounds = self.lower, self.upper
        return {"ineq": self.ineq, "eq": self.eq, "bounds": bounds, "integrality": self.is_whole}


def model(f, ineq, whole, real=(0, 0, 0), eq=lambda whole, real: []):
    """The functions take the `whole` variables and the `real` ones. Each is (size, lo, hi)."""
    size = whole[0]
    functions = (lambda x, each=each: each(x[:size], x[size:]) for each in (f, ineq, eq))
    sides = (np.r_[np.ones(size) * whole[at], np.ones(real[0]) * real[at]] for at in (1, 2))
    return Model(*functions, *sides, np.arange(size + real[0]) < size)


def generators(xp, hours=4):
    """Which of six generators run in each hour, with the costs of starting."""
    random = np.random.default_rng(0)
    most = np.array([500, 200, 300, 150, 200, 120.0])
    standing, fuel, starting = (
        random.uniform(*span, 6) for span in [(550, 750), (7, 12), (150, 900)]
    )
    demand = 780 - 330 * np.cos(np.arange(hours) * 2 * np.pi / min(hours, 12))

    def f(on, real):
        power, starts = real.reshape(2, hours, 6) * np.array([most, most**0])[:, None]
        running = on.reshape(hours, 6) * standing + (fuel + 0.008 * power) * power
        return (running + starting * starts).sum()

    def ineq(on, real):
        on, (load, starts) = on.reshape(hours, 6), real.reshape(2, hours, 6)
        supply = [demand - load @ most, 1.1 * demand - on @ most]
        return [*supply, on / 4 - load, load - on, on[0] - starts[0], on[1:] - on[:-1] - starts[1:]]

    return model(f, ineq, (6 * hours, 0, 1), (12 * hours, 0, 1))


def portfolio(xp, size=20):
    """At most five assets, each with a least and a greatest share."""
    random = np.random.default_rng(1)
    exposures, gains = random.normal(0, 1.5, (3, size)), random.uniform(0.4, 2, size)
    own = random.uniform(0.3, 2, size)
    return model(
        lambda held, w: ((exposures @ w) ** 2).sum() + (own * w - gains) @ w,
        lambda held, w: [w - 0.4 * held, 0.05 * held - w, held.sum() - 5],
        (size, 0, 1),
        (size, 0, 1),
        lambda held, w: [w.sum() - 1],
    )


def regression(xp, size=15):
    """The best four of some correlated regressors."""
    random = np.random.default_rng(2)
    design = random.normal(size=(40, size)) + random.normal(size=(40, 1))
    data = design[:, :6] @ random.uniform(0.5, 2, 6) + random.normal(0, 0.5, 40)
    return model(
        lambda used, slopes: ((design @ slopes - data) ** 2).sum() / 40,
        lambda used, slopes: [slopes - 4 * used, -slopes - 4 * used, used.sum() - 4],
        (size, 0, 1),
        (size, -4, 4),
    )


def vessel(xp):
    """Sandgren's pressure vessel (1990), with plates in sixteenths of an inch. It is not convex."""

    def f(plates, sizes):
        (shell, head), (radius, length) = plates / 16, sizes
        welding = shell**2 * (3.1661 * length + 19.84 * radius)
        return radius * (0.6224 * shell * length + 1.7781 * head * radius) + welding

    def ineq(plates, sizes):
        volume = np.pi * sizes[0] ** 2 * (sizes[1] + 4 / 3 * sizes[0])
        return [np.array([0.0193, 0.00954]) * sizes[:1] - plates / 16, 1 - volume / 1_296_000]

    return model(f, ineq, (2, 1, 99), (2, 10, 200))


def warehouses(xp, sites=8, towns=12):
    """Which sites to open, where hauling costs the square of each share."""
    random = np.random.default_rng(3)
    places, rent = random.uniform(size=(sites + towns, 2)), random.uniform(1, 3, sites)
    haul = 10 * np.linalg.norm(places[:sites, None] - places[None, sites:], axis=2)
    return model(
        lambda is_open, shares: rent @ is_open + haul.ravel() @ shares**2,
        lambda is_open, shares: [shares.reshape(sites, towns) - is_open[:, None]],
        (sites, 0, 1),
        (sites * towns, 0, 1),
        lambda is_open, shares: [shares.reshape(sites, towns).sum(0) - 1],
    )


def thermostat(xp, first=18.0, hours=14):
    """An on-off heater under a changing price."""
    price = 1 + 0.6 * np.sin(np.arange(hours) / 2)
    return model(
        lambda on, room: ((room[1:] - 20) ** 2).sum() + price @ on,
        lambda on, room: [on.sum() - 9],
        (hours, 0, 1),
        (hours + 1, 10, 30),
        lambda on, room: [room[0] - first, room[1:] - (0.9 * room[:-1] + 0.8 + 2.1 * on)],
    )


def redundancy(xp, size=10):
    """How many copies of each part make the most reliable system, within two budgets."""
    random = np.random.default_rng(4)
    rates, costs = np.log(random.uniform(0.1, 0.4, size)), random.uniform(1, 9, (2, size))
    return model(
        lambda copies, _: -100 * xp.log(1 - xp.exp(rates * copies)).sum(),
        lambda copies, _: [costs @ copies - 165],
        (size, 1, 8),
    )


def lattice(xp, size=8):
    """The nearest point of a lattice."""
    random = np.random.default_rng(5)
    basis, point = random.normal(size=(size, size)), random.uniform(-4, 4, size)
    return model(
        lambda z, _: ((basis @ (z - point)) ** 2).sum(),
        lambda z, _: [z.sum() - 30],
        (size, -10, 10),
    )


MODELS = {
    each.__name__: each
    for each in (
        generators,
        portfolio,
        regression,
        vessel,
        warehouses,
        thermostat,
        redundancy,
        lattice,
    )
}
LARGE = {"generators, 24 hours": lambda xp: generators(xp, 24)}
