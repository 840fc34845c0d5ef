"""A batch of dense quadratic programmes with their gradient, in float32, beside qpax."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import objpen_jax as op
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds

MEMBERS, SIZES = 256, (4, 16, 24, 32, 100)
# A member's solution is right if it is this near the one in float64.
ACCURACY = 1e-3


def ours(cost, hessian, rows):
    f = lambda x: x @ hessian @ x / 2 + cost @ x  # noqa: E731
    return op.minimize(f, jnp.zeros_like(cost), ineq=lambda x: rows @ x - 1).x


def by_qpax(backend, tolerance):
    def solve(cost, hessian, rows):
        limits = jnp.ones(len(rows))
        options = {"backend": backend, "solver_tol": tolerance, "target_kappa": tolerance}
        return qpax.solve_qp_primal(hessian, cost, rows[:0], limits[:0], rows, limits, **options)

    return solve


def layer(solve):
    def loss(costs, hessian, rows):
        x = jax.vmap(solve, (0, None, None))(costs, hessian, rows)
        return jnp.sum(x**2), x

    return jax.grad(loss, has_aux=True)


def measure(size):
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(2, size, size)) / size**0.5
    inputs = 3 * random.normal(size=(MEMBERS, size)), root.T @ root + np.eye(size), rows
    with jax.enable_x64(True):
        truth = np.asarray(jax.jit(jax.vmap(ours, (0, None, None)))(*inputs))

    def tried(solve):
        compiling, call = compiled(layer(solve), *inputs)
        slopes, x = map(np.asarray, call())
        right = (np.abs(x - truth).max(1) < ACCURACY) & np.isfinite(slopes).all(1)
        return {"compiling": compiling, "right": int(right.sum())}, call

    settings = itertools.product("ei", [1e-3, 1e-4, 1e-5])
    records, calls = zip(tried(ours), *(tried(by_qpax(*each)) for each in settings), strict=True)
    for record, seconds in zip(records, median_seconds(calls, 3), strict=True):
        record["seconds"] = seconds
    # Its quickest setting, among those that are about as often right as its best.
    most = max(each["right"] for each in records[1:])
    good = [each for each in records[1:] if each["right"] >= 0.95 * most]
    return {"size": size, "pair": [records[0], min(good, key=lambda each: each["seconds"])]}


def summary(records):
    def row(record):
        mine, theirs = pair = record["pair"]
        return (
            record["size"],
            " / ".join(str(each["right"]) for each in pair),
            " / ".join(f"{1e3 * each['seconds']:,.1f}" for each in pair),
            f"{theirs['seconds'] / mine['seconds']:.1f}",
            " / ".join(f"{each['compiling']:.1f}" for each in pair),
        )

    header = "variables", f"right of {MEMBERS}, ours / qpax", "warm ms", "gain", "compiling, s"
    return results.table(header, map(row, records))


if __name__ == "__main__":
    records = processes.each(measure, [(size,) for size in SIZES])
    results.save("layers", records)
    print(summary(records))
