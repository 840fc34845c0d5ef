"""What each work-around for the compiler is worth: the time without it, over the time with it.

The figures belong in the docstrings of `objpen_jax/_src/xla`. Run it on JAX 0.10 and on 0.12.
"""

import contextlib
import re
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from benchmarks.solve import control
from benchmarks.support import processes
from benchmarks.support.timing import compiled, median_seconds
from examples import car, power
from objpen_jax._src.capture import cache
from objpen_jax._src.linalg.sparse import Plan
from objpen_jax._src.primal_dual import merit
from objpen_jax._src.problem import linearisation, scaling
from objpen_jax._src.solve import best_point
from objpen_jax._src.step import line_search
from objpen_jax._src.xla import (
    cholesky,
    evaluation,
    kernels,
    reductions,
    serial,
    single_kernel,
    trigonometry,
)

jax.config.update("jax_enable_x64", True)

MEMBERS = 1000
USERS_OF_ONCE = merit, line_search, linearisation, best_point, scaling


def small_batch(name):
    problem = PROBLEMS[name]
    solve = jax.vmap(lambda x0: op.minimize(problem.f, x0, **problem.keywords()).x)
    return compiled(solve, problem.starts(MEMBERS))[1]


def quadratic_batch():
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(2, 8, 8))

    def solve(centre):
        return op.minimize(
            lambda x: jnp.sum((root @ x - centre) ** 2), np.zeros(8), ineq=lambda x: rows @ x - 1
        ).x

    return compiled(jax.vmap(solve), 3 * random.normal(size=(MEMBERS, 8)))[1]


def car_batch(plan):
    return compiled(jax.vmap(lambda start: plan(start).fun), np.tile(car.START, (16, 1)))[1]


def one_solve(given):
    return compiled(lambda x0: op.minimize(**given | {"x0": x0}), given["x0"])


BENCHMARKS = {
    "HS71": lambda: small_batch("HS71"),
    "HS113": lambda: small_batch("HS113"),
    "a QP": quadratic_batch,
    "a grid": lambda: one_solve(power.problem("case118_ieee"))[1],
    "the car": lambda: car_batch(control.plan),
}


COMPILATIONS = {
    "compiling a car": lambda: one_solve(car.problem(20))[0],
}


# For each, the benchmark that it helps most, and the patches that turn it off.
WORKAROUNDS = {
    "single kernel": (
        "HS71",
        [(single_kernel, "call", lambda jitted, inputs, **_: jitted(inputs))],
    ),
    "products as sums": ("a QP", [(evaluation, "SMALL_MATRIX", 0)]),
    "small elimination": ("HS113", [(cholesky, "MOST_ELIMINATED", 0)]),
    "serial updates": ("the car", [(Plan, "by_platform", property(lambda plan: plan.by_levels))]),
    "unrolled updates": ("a grid", [(serial, "_UNROLL", 1)]),
    "merged reductions": ("compiling a car", [(reductions, "merged", lambda jaxpr: jaxpr)]),
    "once": ("HS113", [(module, "once", lambda values: values) for module in USERS_OF_ONCE]),
    "trigonometry": ("the car", [(trigonometry, "FUNCTIONS", {})]),
    "fused products": ("HS113", [(kernels, "SMALL_MATRIX", 0)]),
}


def measure(name):
    benchmark, patches = WORKAROUNDS[name]

    def build(turned_off):
        jax.clear_caches()
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(cache, "CAPACITY", 0))
            for patch in patches if turned_off else []:
                stack.enter_context(mock.patch.object(*patch))
            return (BENCHMARKS | COMPILATIONS)[benchmark]()

    if benchmark in BENCHMARKS:
        with_it, without = median_seconds([build(False), build(True)], 15)
    else:
        # A process's first compilation also loads the compiler.
        build(False)
        with_it, without = np.median([[build(False), build(True)] for _ in range(3)], axis=0)
    return {"name": name, "benchmark": benchmark, "ratio": float(without / with_it)}


if __name__ == "__main__":
    pattern = "".join(sys.argv[1:])
    records = processes.each(measure, [(name,) for name in WORKAROUNDS if re.search(pattern, name)])
    print(*records, sep="\n")
