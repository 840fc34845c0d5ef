"""What is timed on a GPU. Each gives a function that says which members succeeded, and an input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.devices.checks import ripples
from benchmarks.problems.small import PROBLEMS
from examples import car, heat


def small_problems(count):
    problem = PROBLEMS["HS71"]
    solve = lambda starts: op.minimize_batch(problem.f, starts, **problem.keywords()).success  # noqa: E731
    return solve, problem.starts(count)


def cars(count, stages=20):
    given = car.problem(stages)
    f, guess = given.pop("f"), jax.tree.map(lambda leaf: leaf[None], given.pop("x0"))
    states = car.START + np.random.default_rng(0).normal(size=(count, 4)) * [0, 0.1, 0.02, 0.2]

    def solve(states):
        return op.minimize_batch(f, guess, **given | {"args": (states,)}, args_axes=0).success

    return solve, states


def layers(count):
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(2, 16, 16))

    def loss(costs):
        return op.minimize_batch(
            lambda x, cost: jnp.sum((root @ x) ** 2) + x @ x + cost @ x,
            np.zeros((1, 16)),
            ineq=lambda x, _: rows @ x - 1,
            bounds=(-10, 10),
            args=(costs,),
            args_axes=0,
        ).x.sum()

    finite = lambda costs: jnp.isfinite(jax.grad(loss)(costs)).all(axis=1)  # noqa: E731
    return finite, 10 * random.normal(size=(count, 16))


def mesh(side):
    given = heat.problem(side)
    return lambda x0: op.minimize(**given | {"x0": x0}).success, given["x0"]


def global_search(size):
    return lambda x0: op.minimize_global(ripples, x0, bounds=(-5, 5)).success, np.full(size, 3.0)


BATCHES = {
    "HS71": small_problems,
    "cars": cars,
    "cars of 2,000 stages": lambda count: cars(count, 2000),
    "QP layers with gradients": layers,
}
MAKERS = BATCHES | {
    "heat mesh, by its side": mesh,
    "global search, by its variables": global_search,
}


class Workload(NamedTuple):
    name: str
    size: int
    bits: int

    def __str__(self):
        return f"{self.name} {self.size} float{self.bits}"

    def make(self):
        jax.config.update("jax_enable_x64", self.bits == 64)
        return MAKERS[self.name](self.size)


# The most important come first, in case time runs out.
WORKLOADS = [
    Workload("HS71", 10**6, 32),
    Workload("cars", 16_384, 32),
    Workload("QP layers with gradients", 65_536, 32),
    Workload("HS71", 10**6, 64),
    Workload("cars", 16_384, 64),
    Workload("HS71", 10**4, 32),
    Workload("cars", 256, 32),
    Workload("cars of 2,000 stages", 128, 64),
    Workload("heat mesh, by its side", 100, 64),
    Workload("global search, by its variables", 20, 32),
]
