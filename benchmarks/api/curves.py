"""How often `op.least_squares` and SciPy reach the least cost, on fits in their natural units."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import objpen_jax as op
from benchmarks.problems import curves
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE

jax.config.update("jax_enable_x64", True)

COUNT = 200
# A cost is the least if it is within this share of the lowest that any run found.
LEAST = 1e-4
# A success is short if MINPACK lowers its cost by this share.
SHORT = 0.05
TIGHT = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-12}


def ours(model, inputs, double):
    def fit(t, data, start):
        found = op.least_squares(lambda p: model(p, t, jnp) - data, start)
        return found.x, found.success

    with jax.enable_x64(double):
        return jax.device_get(jax.jit(jax.vmap(fit), compiler_options=QUICK_COMPILE)(*inputs))


def theirs(model, t, data, start, method):
    """With exact derivatives, by a complex step."""

    def jacobian(p):
        return (
            np.stack([model(p + 1e-100j * unit, t, np).imag for unit in np.eye(p.size)], 1) * 1e100
        )

    return scipy.optimize.least_squares(
        lambda p: model(p, t, np) - data, start, jacobian, method=method, x_scale="jac", **TIGHT
    ).cost


def run_family(name):
    model, inputs = curves.FAMILIES[name].model, curves.sample(name, COUNT)
    warnings.simplefilter("ignore")
    fits = list(zip(*inputs, strict=True))
    costs = {method: [theirs(model, *fit, method) for fit in fits] for method in ("lm", "trf")}
    record = {}
    for bits in 64, 32:
        points, success = ours(model, inputs, bits == 64)
        cost, short = np.full(COUNT, np.inf), 0
        for index in np.flatnonzero(success):
            # The data as that precision holds them.
            t, data = (np.float64(each.astype(points.dtype)) for each in fits[index][:2])
            x = np.float64(points[index])
            cost[index] = np.sum((model(x, t, np) - data) ** 2) / 2
            short += cost[index] > (1 + SHORT) * theirs(model, t, data, x, "lm")
        record[bits] = {"success": int(success.sum()), "short": int(short)}
        costs.setdefault("ours", cost)
    least = (1 + LEAST) * np.nanmin(list(costs.values()), axis=0)
    reached = [int(np.sum(costs[solver] <= least)) for solver in ("ours", "lm", "trf")]
    counts = record[32]["success"], record[64]["short"], record[32]["short"]
    return name, *reached, *counts


def summary(rows):
    header = "fits", "ours", "`lm`", "`trf`", "successes in float32", "short", "short in float32"
    totals = COUNT * len(rows), *np.sum([row[1:] for row in rows], axis=0)
    return results.table(header, [[f"{each:,}" for each in totals]])


if __name__ == "__main__":
    found = processes.each(run_family, [(name,) for name in curves.FAMILIES])
    print(*found, summary(found), sep="\n")
    results.save("curves", found)
